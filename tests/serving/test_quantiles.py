"""A service gets the quantiles that the tables and SQL have."""

import numpy as np
import pandas as pd
import pytest

from lowrank_spark import InputError, fit_mixed, load_scorer


def orders(rng, products):
    """One product is common and sells in ones. The others are rare, and sell in tens."""
    rare = pd.DataFrame({"x": products, "y": rng.poisson(30, len(products))})
    return pd.concat([rare, pd.DataFrame({"x": -1, "y": rng.poisson(1, 3000)})]).assign(g="shop")


@pytest.fixture(scope="module")
def stored(spark, tmp_path_factory):
    events = orders(np.random.default_rng(0), np.arange(600) // 2)
    output = tmp_path_factory.mktemp("q")
    return fit_mixed(events, "x", "y", group_by="g", output=output), output


def test_an_interval_is_that_of_the_table(stored):
    model, output = stored
    table = model.percentiles().toPandas().set_index("x")
    for scorer in (model.scorer(), load_scorer(output, labels=[-1, 7, 999])):
        for x, percent in ((-1, 50), (7, 99)):
            expected = tuple(table.loc[x, [f"p{percent}_low", f"p{percent}_high"]])
            assert scorer.quantile_interval(x, percent / 100, group="shop") == expected
        assert scorer.quantile_interval(999, 0.9, group="shop") is None
    with pytest.raises(InputError, match="intervals are kept for the levels"):
        scorer.quantile_interval(7, 0.8, group="shop")


def test_a_new_label_is_like_the_rare_ones(spark, stored):
    model, scorer, levels = stored[0], load_scorer(stored[1]), [0.1, 0.5, 0.905, 0.99]
    found = [scorer.new_label_quantile(level, group="shop") for level in levels]
    later = np.random.default_rng(1).poisson(30, 10**5)
    assert found == pytest.approx(np.quantile(later, levels), abs=2)
    model.register(prefix="new_")
    calls = ", ".join(f"new_new_label_quantile('shop', {level})" for level in [*levels, 0, 1])
    ends = [scorer.new_label_quantile(level, group="shop") for level in (0, 1)]
    assert list(spark.sql(f"SELECT {calls}").first()) == found + ends
    assert scorer.new_label_quantile(0.5, group="web") is None
    assert "mostly borrowed from other labels (own share" in model.report()

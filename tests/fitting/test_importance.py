"""Survey weights and amounts."""

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from marks import mostly_slow
from pages import Page
from scipy import stats

from lowrank_spark import Catalog, InputError, fit_density, fit_joint, fit_mixed

SIDE, ROWS = 60, 8000


@pytest.fixture(scope="module")
def survey():
    """Rows of one rank-one table, whose weights tilt it to another."""
    rng = np.random.default_rng(0)
    p_x, p_y = rng.dirichlet(np.full(SIDE, 3), 2)
    tilt = np.linspace(500, 1500, SIDE)
    x, y = rng.choice(SIDE, ROWS, p=p_x), rng.choice(SIDE, ROWS, p=p_y)
    table = pd.DataFrame({"x": x, "y": y, "w": tilt[x] * rng.uniform(0.8, 1.2, ROWS)})
    return table, np.outer(p_x * tilt, p_y) / (p_x @ tilt)


def matrix(model, column="probability"):
    return model.cells().toPandas().pivot(index="x", columns="y", values=column).to_numpy()


def test_rows_stay_the_unit_of_noise(spark, survey, caplog):
    table, truth = survey
    model = fit_joint(table, "x", "y", importance="w")
    sums = pd.crosstab(table.x, table.y, table.w, aggfunc="sum").fillna(0).to_numpy()
    assert np.abs(matrix(model) - truth).sum() < np.abs(sums / sums.sum() - truth).sum() / 3
    np.testing.assert_array_equal(matrix(model, "observed"), pd.crosstab(table.x, table.y))
    assert model.run["events"] == ROWS

    other = fit_joint(table.assign(w=table.w / 1024), "x", "y", importance="w")
    np.testing.assert_allclose(matrix(other), matrix(model), rtol=1e-6)
    assert fit_joint(table, "x", "y").drift(model).p_value < 0.01

    fit_joint(table.round(), "x", "y", weight="w", method="histogram")
    assert "give it as importance" in caplog.text


@pytest.fixture(scope="module")
def sales():
    """Shops and items are unrelated, and each item costs ten times as much as the one before."""
    shop, item = np.random.default_rng(0).integers([8, 6], size=(5000, 2)).T
    return pd.DataFrame({"x": shop, "y": item, "w": 10.0**item})


def test_a_label_of_little_importance_expects_as_little(spark, sales):
    expected = matrix(fit_joint(sales, "x", "y", importance="w"), "expected").sum(0)
    shares = sales.groupby("y").w.sum() / sales.w.sum()
    # The cheapest items are worth a hundredth of one effective event, so the prior shows.
    np.testing.assert_allclose(expected, len(sales) * shares, rtol=0.2)


def test_a_pair_surprises_by_its_importance_and_not_by_its_rows(spark, sales):
    planted = pd.concat([sales, sales[(sales.x == 2) & (sales.y == 5)].assign(y=4).head(90)])
    planted.loc[(planted.x == 2) & (planted.y == 4), "w"] = 1e5
    both = pd.concat([sales.assign(g="usual"), planted.assign(g="planted")])
    fit_joint(both, "x", "y", importance="w", group_by="g", method="histogram").register(
        prefix="sale_"
    )
    assert abs(spark.sql("SELECT z FROM sale_surprising_pairs('usual', 1)").first().z) < 3
    top = spark.sql("SELECT * FROM sale_surprising_pairs('planted', 1)").first()
    assert (top.x, top.y) == (2, 4)

    # Its rows have the largest importance there is, so they are its unit of noise.
    rows = top.observed
    mean = top.expected * planted.w.mean() / 1e5
    deviance = 2 * (stats.poisson.logpmf(rows, rows) - stats.poisson.logpmf(rows, mean))
    assert top.z == pytest.approx(deviance**0.5)


@pytest.mark.slow
def test_a_lasting_function_follows_later_runs_that_add_and_drop_importance(spark, sales):
    schema = Catalog("weighted_sales")
    plain, weighted = (fit_joint(sales, "x", "y", importance=name) for name in (None, "w"))
    plain.register(schema, prefix="lasting_")
    for model in (weighted, plain):
        model.save(schema)
        model.register(prefix="own_")
        own = spark.sql("SELECT * FROM own_surprising_pairs(5)").toPandas()
        spark.sql("USE weighted_sales")  # Spark 4.0 takes no schema in a table function's name
        try:
            lasting = spark.sql("SELECT * FROM lasting_surprising_pairs(5)").toPandas()
        finally:
            spark.sql("USE default")
        pd.testing.assert_frame_equal(lasting, own)


@pytest.mark.parametrize("fit", mostly_slow([fit_joint, fit_mixed, fit_density]))
def test_the_report_weighs_the_counts_as_it_does_the_estimate(spark, sales, fit):
    page = Page(fit(sales, "x", "y", importance="w").report())
    assert any("weighted by w." in text for text in page.texts)
    assert "Pairs that break the pattern" not in page.texts

    entry = page.entries[0]
    shown = sales if fit is fit_density else sales[sales.x == int(entry["name"])]
    by_item = np.reshape(entry["counted"], (len(entry["counted"]), -1)).sum(1)
    expected = len(shown) * shown.groupby("y").w.sum() / shown.w.sum()
    np.testing.assert_allclose(np.sort(by_item)[-3:], expected[-3:], rtol=0.01)
    for chart in page.charts("pairs"):
        sums = pd.crosstab(sales.x, sales.y, sales.w, aggfunc="sum").rename(str).rename(columns=str)
        expected = sums.loc[chart["rows"]["names"], chart["columns"]["names"]] / sales.w.mean()
        np.testing.assert_allclose(chart["counted"], expected, rtol=0.01, atol=1e-4)


def test_numbers_are_weighed_too(spark):
    y = np.random.default_rng(1).uniform(size=4000)
    table = pd.DataFrame({"x": np.arange(4000) % 2, "u": y[::-1], "y": y})
    table["w"] = y * (1 + 2 * table.x)  # the weighted density of y is 2y, with mean 2/3
    mixed = fit_mixed(table, "x", "y", importance="w")
    labels = mixed.percentiles().toPandas()
    assert labels.events.tolist() == [2000, 2000]
    np.testing.assert_allclose(labels[["mean", "p50"]], [[2 / 3, 0.5**0.5]] * 2, atol=0.025)
    share = mixed.cells().where("x = 1").groupBy().sum("probability").first()[0]
    assert share == pytest.approx(table.w[table.x == 1].sum() / table.w.sum())

    cells = fit_density(table, "u", "y", importance="w", method="histogram").cells().toPandas()
    assert cells.probability @ (cells.y_low + cells.y_high) / 2 == pytest.approx(2 / 3, abs=0.02)
    assert cells.observed.sum() == 4000


def test_missing_importance_is_counted_and_updates_equal_a_full_count(spark, tmp_path):
    table = pd.DataFrame({"x": [1, 1, 2, 2, 2], "y": 1, "w": [0.5, 0, np.nan, 1.25, 0.25]})
    options = {"importance": "w", "method": "histogram", "incremental": True}
    for rows in (table[:4], table[4:]):
        write_deltalake(tmp_path / "in", rows.reset_index(drop=True), mode="append")
        model = fit_joint(tmp_path / "in", "x", "y", output=tmp_path / "out", **options)
    assert [model.run[name] for name in ("events", "dropped", "incremental")] == [3, 2, True]
    np.testing.assert_allclose(matrix(model), [[0.25], [0.75]], rtol=1e-5)

    with pytest.raises(InputError, match="importances from 0"):
        fit_joint(table.assign(w=-1), "x", "y", importance="w")
    with pytest.raises(InputError, match="use the option importance"):
        fit_joint(table.dropna(), "x", "y", weight="w")

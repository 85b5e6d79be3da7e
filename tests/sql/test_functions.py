"""SQL functions, against the array estimates."""

import numpy as np
import pandas as pd
import pytest
from example_models import DENSITY, TRUTH
from scipy import stats

from lowrank_spark import fit_joint


def test_top_and_surprising_pairs(spark, pairs):
    top = spark.sql("SELECT * FROM j_top_y_given_x(NULL, 3, 40)").toPandas()
    row = TRUTH[None][3]
    assert top.y.tolist() == np.argsort(-row).tolist()
    assert top.p_y_given_x.to_numpy() == pytest.approx(np.sort(row)[::-1] / row.sum())
    cells = pairs.cells().where("g = 'p'").toPandas()
    deviance = 2 * (
        stats.poisson.logpmf(cells.observed, cells.observed)
        - stats.poisson.logpmf(cells.observed, cells.expected)
    )
    z = spark.sql("SELECT z FROM j_surprising_pairs('p', 4)").toPandas().z
    assert (z**2).to_numpy() == pytest.approx(np.sort(deviance)[::-1][:4])


def test_the_top_pairs_intervals_are_wilsons_and_allow_for_bursts(spark):
    """Each of 3,000 sessions repeats one pair nine times."""
    rng = np.random.default_rng(0)
    sessions = pd.DataFrame({"a": rng.integers(30, size=3000), "b": rng.integers(20, size=3000)})
    events, of_label = sessions.assign(n=9).reset_index(), sessions.b[sessions.a == 0]
    for unit, repeats, tolerance in ((None, 9, 1e-9), ("index", 1, 0.05)):
        fit_joint(events, "a", "b", weight="n", unit=unit, method="histogram").register(prefix="w_")
        top = spark.sql("SELECT * FROM w_top_y_given_x_with_intervals(0, 1)").first()
        counted = stats.binomtest(repeats * int(sum(of_label == top.y)), repeats * len(of_label))
        assert (top.p_low, top.p_high) == pytest.approx(
            counted.proportion_ci(0.9, "wilson"), tolerance
        )


def test_density_functions_match_numerical_integration(spark, points):
    row = spark.sql(
        """SELECT d_rectangle_probability(1, -0.3, 0.8, 0.1, 1.2),
            d_rectangle_probability(1, NULL, NULL, NULL, NULL),
            d_conditional_mean(1, 0.5), d_conditional_quantile(1, 0.5, 0.9),
            d_conditional_mean(1, 1e9),
            (SELECT sum(probability) FROM d_likely_region(1, 0.95))"""
    ).first()
    steps = (np.arange(2000) + 0.5) / 2000
    box = DENSITY.pdf(-0.3 + 1.1 * steps[:, None], 0.1 + 1.1 * steps).mean() * 1.21
    y = np.linspace(*DENSITY.y_edges[[0, -1]], 400_000)
    weights = DENSITY.pdf(0.5, y)
    quantile = float(np.quantile(y, 0.9, weights=weights, method="inverted_cdf"))
    assert row[:4] == pytest.approx((box, 1, np.average(y, weights=weights), quantile), abs=1e-3)
    assert row[4] is None
    assert 0.95 <= row[5] < 0.951

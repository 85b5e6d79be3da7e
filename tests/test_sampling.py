"""Samples follow their model."""

import numpy as np
from example_models import COUNTS, DENSITY, TRUTH
from scipy import stats


def test_pair_samples_fit_the_model(pairs):
    seen = pairs.sample(300_000, seed=1).groupBy("g", "a", "b").count().collect()
    total = sum(counts.sum() for counts in COUNTS.values())
    expected = np.array([300_000 * COUNTS[r.g].sum() / total * TRUTH[r.g][r.a, r.b] for r in seen])
    assert sum(r["count"] for r in seen) == 300_000
    large = expected > 5
    assert (
        stats.chisquare(
            np.array([r["count"] for r in seen])[large], expected[large], sum_check=False
        ).pvalue
        > 1e-3
    )


def test_point_samples_fit_the_model_and_repeat(points):
    first, again = (points.sample(20_000, seed=4).where("g = 1").toPandas() for _ in range(2))
    assert first.equals(again)
    for values, edges, axis in ((first.u, DENSITY.x_edges, 1), (first.v, DENSITY.y_edges, 0)):
        levels = np.append(0, np.cumsum(DENSITY.mass.sum(axis)))
        assert stats.kstest(np.interp(values, edges, levels), "uniform").pvalue > 1e-3
    quadrant = DENSITY.mass[:30, :30].sum()
    inside = ((first.u < DENSITY.x_edges[30]) & (first.v < DENSITY.y_edges[30])).sum()
    assert stats.binomtest(int(inside), len(first), quadrant).pvalue > 1e-3

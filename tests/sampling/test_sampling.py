"""Samples follow their model."""

import numpy as np
import pytest
from example_models import COUNTS, DENSITY, TRUTH
from limited import fit_within, within
from marks import slow
from pyspark.sql import functions as F
from scipy import stats
from tables import low_rank_counts, weighted

from lowrank_spark import fit_mixed, sampling
from lowrank_spark.limits import Limits
from lowrank_spark.sampling import as_events


@pytest.mark.compiled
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


@pytest.mark.parametrize("long", ["x", *slow("y")])
def test_a_few_events_drawn_label_by_label_fit_the_model(spark, long):
    counts = {"p": low_rank_counts((60, 20), 900), "q": low_rank_counts((50, 25), 500, seed=1)}
    first, second = (weighted(spark, c).withColumn("g", F.lit(g)) for g, c in counts.items())
    events, axes = first.union(second), "ab" if long == "x" else "ba"
    model = fit_within(Limits(listed_cells=10), "joint", events, *axes, weight="n", group_by="g")
    drawn, again = (
        as_events(*sampling.draw_by_label(model._estimate, 100_000, 2)).toPandas() for _ in range(2)
    )
    assert drawn.equals(again)
    seen = model.scorer().score(drawn.value_counts().reset_index())
    shares = seen.g.map({g: c.sum() / sum(map(np.sum, counts.values())) for g, c in counts.items()})
    expected = 100_000 * shares * seen.probability
    assert expected.sum() == pytest.approx(100_000, rel=0.01)
    large = expected > 5
    assert stats.chisquare(seen["count"][large], expected[large], sum_check=False).pvalue > 1e-3


def test_a_few_values_of_a_large_mixed_estimate_lie_in_their_labels_cells(spark):
    events = spark.range(6000).selectExpr("id % 600 AS label", "id % 600 + id % 7 * 10 AS value")
    model = within(fit_mixed(events, "label", "value"), broadcast_cells=10)
    assert sampling.is_quicker_by_label(model._estimate, 60)
    drawn, scorer = model.sample(60, seed=1).toPandas(), model.scorer()
    assert stats.kstest(drawn.label / 600, "uniform").pvalue > 1e-3
    medians = [scorer.conditional_quantile(label, 0.5) for label in drawn.label]
    assert stats.binomtest(int((drawn.value > medians).sum()), 60).pvalue > 1e-3
    assert np.corrcoef(drawn.value, medians)[0, 1] > 0.8

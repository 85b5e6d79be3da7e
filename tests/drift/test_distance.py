"""Drift, against the array estimates."""

import numpy as np
import pytest
from example_models import COUNTS, DENSITY, POINTS, TRUTH
from pyspark.sql import functions as F
from tables import low_rank_counts, weighted

from lowrank_spark import InputError, estimate_density, estimate_joint, fit_density, fit_joint


def test_joint_drift_is_the_total_variation(spark, pairs):
    counts = low_rank_counts((50, 40), 700, seed=2)
    drift = pairs.drift(
        fit_joint(
            weighted(spark, counts).withColumn("k", F.lit("p")), "a", "b", weight="n", group_by="k"
        )
    )
    change = estimate_joint(counts).to_dense() - np.pad(TRUTH["p"], ((0, 2), (0, 0)))
    distance = np.abs(change).sum() / 2
    assert drift.exact == pairs.run["complete"]
    by_group = dict(row[:2] for row in drift.by_group.collect())
    assert by_group == pytest.approx({"p": distance, None: 1})
    weights = counts.sum() + COUNTS["p"].sum(), COUNTS[None].sum()
    assert drift.total_variation == pytest.approx(np.average([distance, 1], weights=weights))
    top = drift.cells.where("k = 'p'").first()
    assert (top.x, top.y) == np.unravel_index(np.abs(change).argmax(), change.shape)


@pytest.mark.slow
def test_density_drift_is_the_total_variation(spark, points):
    moved = POINTS + 0.7
    later = fit_density(
        spark.createDataFrame(moved).withColumn("g", F.lit(1)), "u", "v", group_by="g"
    )
    drift, grid = points.drift(later), np.linspace(-8, 8, 3000)
    gap = DENSITY.pdf(grid[:, None], grid) - estimate_density(moved.u, moved.v).pdf(
        grid[:, None], grid
    )
    assert dict(row[:2] for row in drift.by_group.collect()) == pytest.approx(
        {1: np.abs(gap).mean() * 128, 2: 1}, abs=0.005
    )
    assert drift.cells.where("g = 1").agg(F.sum("before"), F.sum("after")).first() == pytest.approx(
        (1, 1)
    )
    with pytest.raises(InputError, match="cannot compare a density"):
        points.drift(fit_joint(spark.range(1), "id", "id"))

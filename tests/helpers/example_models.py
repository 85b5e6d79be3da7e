"""Two small models with their array estimates, as fixtures for the tests of queries."""

import numpy as np
import pandas as pd
import pytest
from limited import fit_within
from pyspark.sql import functions as F
from tables import low_rank_counts, weighted

from lowrank_spark import estimate_density, estimate_joint, fit_density
from lowrank_spark.limits import Limits

COUNTS = {"p": low_rank_counts((48, 40), 400), None: low_rank_counts((48, 40), 500, seed=1)}


TRUTH = {group: estimate_joint(counts).to_dense() for group, counts in COUNTS.items()}


POINTS = pd.DataFrame(
    np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 400),
    columns=["u", "v"],
)


DENSITY = estimate_density(POINTS.u, POINTS.v)


@pytest.fixture(scope="module", params=["listed", "wide"])
def pairs(spark, request):
    p, null = (
        weighted(spark, c).withColumn("g", F.lit(g).cast("string")) for g, c in COUNTS.items()
    )
    limits = Limits(listed_cells=10) if request.param == "wide" else Limits()
    model = fit_within(limits, "joint", p.union(null), "a", "b", weight="n", group_by="g")
    assert model.run["complete"] == (request.param == "listed")
    model.register(prefix="j_")
    return model


@pytest.fixture(scope="module")
def points(spark):
    events = spark.createDataFrame(POINTS)
    events = events.withColumn("g", F.lit(1)).union(events.limit(50).withColumn("g", F.lit(2)))
    model = fit_density(events, "u", "v", group_by="g")
    model.register(prefix="d_")
    return model

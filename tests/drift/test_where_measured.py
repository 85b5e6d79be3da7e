"""A drift is the same on the driver as in Spark."""

from dataclasses import replace

import pandas as pd
import pytest
from nights import requests

from lowrank_spark import Model
from lowrank_spark.api import FITS
from lowrank_spark.limits import Limits

pytestmark = pytest.mark.slow


def in_spark(model):
    estimate = model._estimate
    rows = {name: estimate.tables[name] for name in estimate.rows}
    return Model(
        replace(estimate, rows=rows, limits=Limits(broadcast_cells=1, cells_in_a_call=200))
    )


@pytest.mark.parametrize(
    ("kind", "x", "y"),
    [("joint", "page", "server"), ("mixed", "page", "ms"), ("density", "bytes", "ms")],
)
def test_with_groups_and_labels_that_one_side_lacks(spark, kind, x, y):
    earlier, later = requests(2, 500, seed=1), requests(2, 400, seed=2)
    later = later.replace({"region": {"us": "asia"}, "page": {"/cart": "/basket"}})
    models = [FITS[kind](events, x, y, group_by=["region"]) for events in (earlier, later)]
    ours, sparks = Model.drift(*models), Model.drift(*map(in_spark, models))
    for name in ("total_variation", "noise", "p_value"):
        assert getattr(ours, name) == pytest.approx(getattr(sparks, name))
    for name in ("by_group", "cells", *["labels"] * (kind != "density")):
        tables = [getattr(drift, name).toPandas() for drift in (ours, sparks)]
        pd.testing.assert_frame_equal(
            *(t.sort_values([*t.columns], ignore_index=True) for t in tables)
        )
    assert ours.by_group.where("total_variation = 1").count() == 2

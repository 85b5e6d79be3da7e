"""The scan that comes before counting on a grid: a sketch of each axis that holds numbers."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.lake.rows import Rows
from lowrank_spark.maths.density.sketch import PRECISIONS, Sketch, bucket
from lowrank_spark.maths.density.units import check_size
from lowrank_spark.stages.collect import Columns, by_group
from lowrank_spark.stages.counting import Counting
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.tally import Tally, tally

log = logging.getLogger("lowrank_spark")

_MOST_BUCKETS = 50_000_000
_TOO_MANY = "the groups are too many for their ranges to be collected; use fewer"
_COLUMNS = "value_least", "value_greatest", "events"

Sketches = Mapping[int, Mapping[str, Sketch]]
"""For each group that has events, the sketches of its grid axes by name."""


def sketch_axes(counting: Counting) -> tuple[Tally, Sketches]:
    """One scan, and one more for each precision that some crowded bucket needs."""
    spec, buckets = counting.spec, counting.buckets(PRECISIONS[:1])
    is_first = F.col("axis") if isinstance(buckets, DataFrame) else pc.field("axis")
    totals = tally(buckets.filter(is_first == 0), spec)
    if totals.cells.sum() > _MOST_BUCKETS:
        raise InputError(_TOO_MANY)
    sketches = _collect(totals.occupied(buckets), spec)
    for passes in range(2, len(PRECISIONS) + 1):
        sketches = _refined(sketches, counting, totals, PRECISIONS[:passes])
    return totals, sketches


def _refined(
    sketches: Sketches, counting: Counting, totals: Tally, precisions: Sequence[int]
) -> Sketches:
    *_, coarse, fine = precisions
    every = [sketch for axes in sketches.values() for sketch in axes.values()]
    crowded = np.concatenate(
        [bucket(sketch.lows[sketch.crowded(fine)], coarse) for sketch in every]
    )
    if len(crowded) == 0:
        return sketches
    log.info("Looking closer at %s crowded ranges", f"{len(crowded):,}")
    counts = counting.buckets(precisions, np.unique(crowded))
    finer = _collect(totals.occupied(counts), counting.spec)
    return {
        group: {
            name: sketch.refined(fine, finer[group][name])
            if name in finer.get(group, {})
            else sketch
            for name, sketch in axes.items()
        }
        for group, axes in sketches.items()
    }


def _collect(buckets: Rows, spec: Spec) -> Sketches:
    table, most = buckets.select(["group_id", "axis", *_COLUMNS]), 2 * _MOST_BUCKETS
    if isinstance(table, DataFrame) and len(table := table.limit(most).toArrow()) == most:
        raise InputError(_TOO_MANY)
    groups = by_group(table, "axis", "value_least")
    return {group: _sketches(own, spec) for group, own in groups.items()}


def _sketches(buckets: Columns, spec: Spec) -> dict[str, Sketch]:
    sketches = {}
    for place in np.unique(buckets["axis"]):
        axis = spec.grid_axes[place]
        sketch = Sketch(*(buckets[name][buckets["axis"] == place] for name in _COLUMNS))
        check_size(f"column {spec.column(axis)!r}", sketch.low, sketch.high)
        sketches[axis] = sketch
    return sketches

"""The scan that comes before counting on a grid: a sketch of each axis that holds numbers."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.lake.rows import send
from lowrank_spark.maths.density.sketch import PRECISIONS, Sketch, bucket
from lowrank_spark.maths.density.units import check_size
from lowrank_spark.stages.collect import Columns, by_group
from lowrank_spark.stages.count import Tally, count_by, kept, tally
from lowrank_spark.stages.spec import Spec

log = logging.getLogger("lowrank_spark")

_MOST_BUCKETS = 50_000_000
_TOO_MANY = "the groups are too many for their ranges to be collected; use fewer"
_COLUMNS = "value_least", "value_greatest", "events"

Sketches = Mapping[int, Mapping[str, Sketch]]
"""For each group that has events, the sketches of its grid axes by name."""


def sketch_axes(events: DataFrame, spec: Spec) -> tuple[Tally, Sketches]:
    """One scan, and one more for each precision that some crowded bucket needs."""
    with kept(_count_buckets(_values(events, spec), spec, PRECISIONS[:1])) as buckets:
        totals = tally(buckets.where(F.col("axis") == 0), spec)
        if totals.cells.sum() > _MOST_BUCKETS:
            raise InputError(_TOO_MANY)
        sketches = _collect(totals.occupied(buckets), spec)
    for passes in range(2, len(PRECISIONS) + 1):
        sketches = _refined(sketches, events, spec, totals, PRECISIONS[:passes])
    return totals, sketches


def _refined(
    sketches: Sketches, events: DataFrame, spec: Spec, totals: Tally, precisions: Sequence[int]
) -> Sketches:
    *_, coarse, fine = precisions
    every = [sketch for axes in sketches.values() for sketch in axes.values()]
    crowded = np.concatenate(
        [bucket(sketch.lows[sketch.crowded(fine)], coarse) for sketch in every]
    )
    if len(crowded) == 0:
        return sketches
    log.info("Looking closer at %s crowded ranges", f"{len(crowded):,}")
    wanted = send(events.sparkSession, pa.table({"crowded": np.unique(crowded)}))
    is_crowded = bucket(F.col("value"), coarse) == F.col("crowded")
    values = _values(events.where("usable"), spec).join(
        F.broadcast(wanted), is_crowded, "left_semi"
    )
    counts = _count_buckets(values, spec, precisions).where("events > 0")
    finer = _collect(totals.identify(counts).limit(len(spec.grid_axes) * _MOST_BUCKETS), spec)
    return {
        group: {
            name: sketch.refined(fine, finer[group][name])
            if name in finer.get(group, {})
            else sketch
            for name, sketch in axes.items()
        }
        for group, axes in sketches.items()
    }


def _values(events: DataFrame, spec: Spec) -> DataFrame:
    """A row for each event and grid `axis`, with its `value`."""
    others = tuple(name for name in events.columns if name not in ("x", "y", "time"))
    return events.unpivot(others, [*spec.grid_axes], "axis", "value")  # `stack` would allocate


def _count_buckets(values: DataFrame, spec: Spec, precisions: Sequence[int]) -> DataFrame:
    """`count_by` for each bucket. `axis` becomes a place in `spec.grid_axes`."""
    # One narrow key is the quickest to count by: the axis, whether the row is usable, and 62 bits
    # of the bucket's hash. Spark's fast hash map would see only the bucket's low bits, all zero.
    buckets = (bucket(F.col("value"), bits) for bits in precisions)
    hashed = F.shiftleft(F.xxhash64(*buckets), 2).bitwiseOR(2)
    second = (F.col("axis") != spec.grid_axes[0]).cast("int")
    key = F.when(F.col("usable"), hashed).otherwise(0).bitwiseOR(second)
    usable, axis = F.col("key").bitwiseAND(2) > 0, F.col("key").bitwiseAND(1)
    counts = count_by(values.withColumn("key", key), spec, ["key"], usable, ["value"])
    return counts.withColumn("axis", axis).drop("key")


def _collect(buckets: DataFrame, spec: Spec) -> Sketches:
    table = buckets.select("group_id", "axis", *_COLUMNS).toArrow()
    if len(table) >= len(spec.grid_axes) * _MOST_BUCKETS:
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

"""The scan that comes before counting on a grid: a sketch of each axis that holds numbers."""

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.maths.density.sketch import Sketch, bucket
from lowrank_spark.maths.density.units import check_size
from lowrank_spark.stages.collect import Columns, by_group
from lowrank_spark.stages.count import Tally, count_by, kept, tally
from lowrank_spark.stages.spec import Spec

_MOST_BUCKETS = 50_000_000

Sketches = Mapping[int, Mapping[str, Sketch]]
"""For each group that has events, the sketches of its grid axes by name."""


def sketch_axes(events: DataFrame, spec: Spec) -> tuple[Tally, Sketches]:
    with kept(_count_buckets(events, spec)) as buckets:
        totals = tally(buckets.where(F.col("axis") == 0), spec)
        if totals.cells.sum() > _MOST_BUCKETS:
            raise InputError("the groups are too many for their ranges to be collected; use fewer")
        table = totals.occupied(buckets).drop("bad").toArrow()
    groups = by_group(table, "axis", "value_least")
    return totals, {group: _sketches(buckets, spec) for group, buckets in groups.items()}


def _count_buckets(events: DataFrame, spec: Spec) -> DataFrame:
    """`count_by` for each bucket. `axis` is a place in `spec.grid_axes`."""
    others = tuple(name for name in events.columns if name not in ("x", "y", "time"))
    values = events.unpivot(others, [*spec.grid_axes], "axis", "value")  # `stack` would allocate
    # One narrow key is the quickest to count by: the axis, whether the row is usable, and 62 bits
    # of the bucket's hash. Spark's fast hash map would see only the bucket's low bits, all zero.
    hashed = F.shiftleft(F.xxhash64(bucket(F.col("value"))), 2).bitwiseOR(2)
    second = (F.col("axis") != spec.grid_axes[0]).cast("int")
    key = F.when(F.col("usable"), hashed).otherwise(0).bitwiseOR(second)
    usable, axis = F.col("key").bitwiseAND(2) > 0, F.col("key").bitwiseAND(1)
    counts = count_by(values.withColumn("key", key), spec, ["key"], usable, ["value"])
    return counts.withColumn("axis", axis).drop("key")


def _sketches(buckets: Columns, spec: Spec) -> dict[str, Sketch]:
    sketches = {}
    for place, axis in enumerate(spec.grid_axes):
        own = buckets["axis"] == place
        sketch = Sketch(*(buckets[n][own] for n in ("value_least", "value_greatest", "events")))
        check_size(f"column {spec.column(axis)!r}", sketch.low, sketch.high)
        sketches[axis] = sketch
    return sketches

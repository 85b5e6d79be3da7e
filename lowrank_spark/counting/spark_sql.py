"""Count events by cell, or by bucket of a sketch, in Spark's own aggregation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.count_columns import IMPORTANCE, UNIT_PARTS, Y_SUM
from lowrank_spark.counting.counting_grids import UNUSABLE, CountingGrids
from lowrank_spark.counting.period_scan import PeriodColumns
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.sketch import bucket
from lowrank_spark.spec import Spec


def count_cells(
    events: DataFrame,
    spec: Spec,
    grids: CountingGrids | None = None,
    periods: PeriodColumns | None = None,
) -> DataFrame:
    """Count the events of each group, `x` and `y`; `_count_by` describes the columns.

    On a grid axis, the value is the index of a bin of `grids`. `periods` adds its columns.
    """
    subsets = periods.conditions(events) if periods else {}
    if grids:
        events = grids.locate(events, spec)
    keys = (
        _combined_indices(grids)
        if grids and not spec.label_axes
        else _scrambled_labels(events.schema)
    )
    names, usable = list(keys.coded), F.lit(True)
    if grids:
        usable = keys.decoded[spec.grid_axes[0]] != UNUSABLE
    # Otherwise only nulls are unusable, and another key costs time.
    elif spec.time_column or spec.importance:
        names, usable = ["usable", *names], F.col("usable")
    for axis in () if spec.keep_nulls else spec.label_axes:
        usable &= F.col(axis).isNotNull()
    ranges = [f"{axis}_value" for axis in spec.grid_axes]
    summed = {Y_SUM: F.col("y_value")} if KINDS[spec.kind].counts_y_sums else {}
    coded = events.withColumns(dict(keys.coded))
    counts = _count_by(coded, spec, names, usable, ranges, subsets, summed)
    return counts.withColumns(dict(keys.decoded)).drop("usable", "cell")


def _count_by(
    events: DataFrame,
    spec: Spec,
    keys: Sequence[str],
    usable: Column,
    ranges: Sequence[str] = (),
    subsets: Mapping[str, Column] = {},
    summed: Mapping[str, Column] = {},
) -> DataFrame:
    """One row for each group and `keys`, with `events`, `dropped`, `rows_read` and `bad`.

    `usable` tells from the keys whether the events count or are dropped. A row whose count is null
    is dropped as one event. Each column in `ranges` gives the `_least` and `_greatest` value of
    the events, each of `subsets` the events that meet its condition, and each of `summed` its sum
    over the events, by their importance.
    """
    weight = F.coalesce("weight", F.lit(0)) if spec.weight is not None else F.lit(1)
    sums = {"rows_read": F.count("*")}
    total, unweighted, bad = F.col("rows_read"), F.lit(0), F.lit(None).cast("string")
    if spec.weight is not None:
        sums |= {"total": F.try_sum(weight), "weighted": F.count("weight"), "bad": F.min("bad")}
        total, unweighted = F.col("total"), F.col("rows_read") - F.col("weighted")
        bad = F.coalesce("bad", F.when(total.isNull(), "counts that add up past 2^63"))
    if spec.unit is not None:
        subsets = {**subsets, **{name: F.col("part") == n for n, name in enumerate(UNIT_PARTS)}}
    for name, condition in subsets.items():
        sums[name] = _events_where(condition, weight if spec.weight is not None else None)
    if spec.importance is not None:
        summed = {**summed, **dict(zip(IMPORTANCE, (F.lit(1), F.col("importance")), strict=True))}
        summed = {name: value * F.col("importance") for name, value in summed.items()}
    for name, value in summed.items():
        sums[name] = F.coalesce(F.sum(weight * value), F.lit(0.0))
    seen = {name: F.when(weight > 0, F.col(name)) for name in ranges}
    extremes = {f"{name}_least": F.min(value) for name, value in seen.items()}
    extremes |= {f"{name}_greatest": F.max(value) for name, value in seen.items()}

    keys = [*spec.group_keys, *keys]
    counted = events.groupBy(*keys).agg(*_named(sums | extremes))
    return counted.select(
        *keys,
        F.when(usable, total).otherwise(0).alias("events"),
        (F.when(usable, 0).otherwise(total) + unweighted).alias("dropped"),
        "rows_read",
        bad.alias("bad"),
        *(F.when(usable, F.col(name)).otherwise(0).alias(name) for name in (*subsets, *summed)),
        *extremes,
    )


def _events_where(condition: Column, weight: Column | None) -> Column:
    if weight is None:
        return F.count_if(condition)
    return F.try_sum(F.when(condition, weight).otherwise(0))


def count_buckets(
    events: DataFrame, spec: Spec, precisions: Sequence[int], heavy: Floats | None
) -> DataFrame:
    """`_count_by` for each bucket of a sketch. `axis` is a place in `spec.grid_axes`.

    With `heavy`, only usable values in those buckets of the last precision but one are counted.
    """
    others = tuple(name for name in events.columns if name not in ("x", "y", "time"))
    values = events.unpivot(others, [*spec.grid_axes], "axis", "value")  # `stack` would allocate
    if heavy is not None:
        wanted = F.broadcast(to_frame(events.sparkSession, pa.table({"heavy": heavy})))
        is_heavy = bucket(F.col("value"), precisions[-2]) == F.col("heavy")
        values = values.where("usable").join(wanted, is_heavy, "left_semi")
    # One narrow key is the quickest to count by: the axis, whether the row is usable, and 62 bits
    # of the bucket's hash. Spark's fast hash map would see only the bucket's low bits, all zero.
    buckets = (bucket(F.col("value"), bits) for bits in precisions)
    hashed = F.shiftleft(F.xxhash64(*buckets), 2).bitwiseOR(2)
    second = (F.col("axis") != spec.grid_axes[0]).cast("int")
    key = F.when(F.col("usable"), hashed).otherwise(0).bitwiseOR(second)
    usable, axis = F.col("key").bitwiseAND(2) > 0, F.col("key").bitwiseAND(1)
    counts = _count_by(values.withColumn("key", key), spec, ["key"], usable, ["value"])
    return counts.withColumn("axis", axis)


def _named(columns: dict[str, Column]) -> list[Column]:
    return [column.alias(name) for name, column in columns.items()]


@dataclass(frozen=True)
class HashKeys:
    """The columns that replace `x` and `y` during the aggregation, and those that restore them.

    Most of a row's cost is its look-up in Spark's hash map.
    """

    coded: Mapping[str, Column]
    decoded: Mapping[str, Column]


def _combined_indices(grids: CountingGrids) -> HashKeys:
    """Both indices in one small integer.

    Such keys never collide, which halves the cost of a row.
    """
    bits, cell = (grids.longest("y") - UNUSABLE).bit_length(), F.col("cell")
    x, y = F.col("x") - UNUSABLE, F.col("y") - UNUSABLE
    return HashKeys(
        {"cell": F.shiftleft(x, bits).bitwiseOR(y)},
        {"x": F.shiftright(cell, bits) + UNUSABLE, "y": cell.bitwiseAND(2**bits - 1) + UNUSABLE},
    )


def _scrambled_labels(schema: T.StructType) -> HashKeys:
    """`x` and `y`, with one of them scrambled where that saves a third of the time.

    Spark's fast hash map mixes numbers so poorly that most pairs collide. Flipping the bits of a
    whole number by the other key's hash spreads them, and undoes itself.
    """
    plain = {axis: F.col(axis) for axis in "xy"}
    types = {axis: schema[axis].dataType for axis in "xy"}
    whole = next((axis for axis in "yx" if isinstance(types[axis], T.IntegralType)), None)
    if whole is None or any(isinstance(data_type, T.StringType) for data_type in types.values()):
        return HashKeys(plain, plain)
    flipped = F.col(whole).cast("long").bitwiseXOR(F.xxhash64("x" if whole == "y" else "y"))
    return HashKeys(plain | {whole: flipped}, plain | {whole: flipped.cast(types[whole])})

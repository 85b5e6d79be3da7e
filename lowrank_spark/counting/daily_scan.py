"""Count events by day: the total, and the largest groups, labels and pairs.

However wide the table, a day gives at most `DAILY_SERIES` rows of the `daily_counts` table, and
fewer if their labels are long. A level with more has a floor, and keeps only its rows above that.
"""

import operator
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lowrank_spark.counting.bin_expressions import locate
from lowrank_spark.distributed.serverless import persist
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.inputs.columns.axis_values import axis_values, label_text
from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.inputs.events import event_count, requirements, window_time
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.incidents.bins import edge_probabilities, lasting_edges
from lowrank_spark.maths.incidents.cube import DAILY_SERIES, GROUP, X, Y, last_axis, levels_of
from lowrank_spark.spec import DaySet, Spec

BinEdges = Mapping[str, Floats]
"""For each numeric axis."""

AXIS_BITS = {"group": GROUP, "x": X, "y": Y}

_BYTES_OF_A_SERIES = 100  # on average; the labels of a whole history then take at most 600 MB
_BYTES_AT_A_TIME = 2**26

# Even steps, and steps in each doubling. Both axes of a density are coarse, so that its cells fill.
_BINS = {"mixed": (64, 4.0), "density": (16, 0.5)}


def daily_events(rows: DataFrame, spec: Spec, days: DaySet, y: Column | None = None) -> DataFrame:
    """`day`, the group keys, `x`, `y` and `events`. A `y` that is given replaces the spec's.

    An unusable value becomes null. So does the y of an event that is unusable in another column.
    """
    needed = requirements(rows, spec, with_labels=False)
    columns = {"day": window_time(rows, days.windows[0]).cast("date")}
    for key, name in zip(spec.group_keys, spec.group_by, strict=True):
        columns[key] = find(rows, name).as_counted_label()
    of_x = [need.is_met for need in needed if need.column == spec.x]
    of_y = [need.is_met for need in needed if need.column != spec.x or spec.x == spec.y]
    if spec.weight is not None:
        of_y.append(find(rows, spec.weight).as_quantity().column.isNotNull())
    for axis, conditions in (("x", of_x), ("y", of_y)):
        is_usable = reduce(operator.and_, conditions, F.lit(True))
        columns[axis] = F.when(is_usable, axis_values(rows, spec, axis))
    columns |= {"events": event_count(rows, spec)} | ({} if y is None else {"y": y})
    named = (column.alias(name, metadata={}) for name, column in columns.items())
    return rows.select(*named).where("events > 0")


def lay_out_bins(events: DataFrame, spec: Spec) -> BinEdges:
    """Edges for each numeric axis that has any value."""
    if not spec.grid_axes:
        return {}
    bins, per_octave = _BINS[spec.kind]
    probabilities = edge_probabilities(bins).tolist()
    quantiles = events.select([F.percentile_approx(a, probabilities) for a in spec.grid_axes])
    found = zip(spec.grid_axes, quantiles.collect()[0], strict=True)
    return {axis: lasting_edges(np.array(values), per_octave) for axis, values in found if values}


def count_days(
    events: DataFrame, spec: Spec, edges: BinEdges, wanted: Collection[str] = ()
) -> tuple[pa.Table, pd.DataFrame]:
    """The rows that are kept, and the `floor` of each `day` and `level` that has one.

    Rows whose labels are all among `wanted` are kept whatever their size.
    """
    numeric = sum(AXIS_BITS[axis] for axis in edges)
    cube = _with_size(_cube(_cells(events, spec, edges), spec), numeric)
    with ExitStack() as cached:
        persist(cube, cached)
        text = F.sum(F.octet_length(F.concat_ws("", *AXIS_BITS))).alias("bytes")
        by_size = cube.groupBy("day", "level", "size").agg(F.count("*").alias("count"), text)
        sizes = by_size.toArrow().to_pandas()
        floors = _floors(sizes, DAILY_SERIES // (len(levels_of(bool(spec.group_by))) - 1))
        if floors.empty:
            return _collected(cube.drop("size"), sizes), floors
        known = to_frame(events.sparkSession, pa.Table.from_pandas(floors, preserve_index=False))
        is_wanted = [F.col(name).isNull() | F.col(name).isin(*wanted) for name in AXIS_BITS]
        is_kept = F.col("size") > F.coalesce("floor", F.lit(0))
        if wanted:
            is_kept |= reduce(operator.and_, is_wanted)
        kept = cube.join(F.broadcast(known), ["day", "level"], "left").where(is_kept)
        above = sizes.merge(floors, how="left").fillna({"floor": 0}).query("size > floor")
        return _collected(kept.drop("size", "floor"), above), floors


def _collected(rows: DataFrame, sizes: pd.DataFrame) -> pa.Table:
    """Some days at a time, since the driver's JVM holds all that one query collects."""
    pieces = sizes.groupby("day")["bytes"].sum().cumsum() // _BYTES_AT_A_TIME
    if pieces.nunique() <= 1:
        return rows.toArrow()
    starts = [*pieces.drop_duplicates().index[1:]]
    piece = sum(((F.col("day") >= start).cast("int") for start in starts), F.lit(0))
    return pa.concat_tables(rows.where(piece == n).toArrow() for n in range(len(starts) + 1))


def _cells(events: DataFrame, spec: Spec, edges: BinEdges) -> DataFrame:
    """Count each day, group, x and y, with labels and bins as text."""
    for axis in "xy":
        value = F.col(axis) if axis in edges else F.lit(None).cast("double")
        events = events.withColumn(f"{axis}_value", value)
    for axis, ends in edges.items():
        inside = F.greatest(F.least(F.col(axis), F.lit(ends[-1])), F.lit(ends[0]))
        events = locate(
            events.withColumn("inside", inside), events, {0: [ends]}, [], ["inside"], ["bin"]
        )
        events = events.withColumn(axis, F.when(F.col(axis).isNotNull(), F.col("bin")))
    extremes = [
        function(f"{axis}_value").alias(f"{axis}_{name}")
        for axis in "xy"
        for name, function in (("least", F.min), ("greatest", F.max))
    ]
    keys = [*spec.group_keys, "x", "y"]
    cells = events.groupBy("day", *keys).agg(F.sum("events").alias("events"), *extremes)
    texts = {key: label_text(F.col(key), cells.schema[key].dataType) for key in keys}
    group = F.to_json(F.array(*(texts.pop(key) for key in spec.group_keys)).cast("array<string>"))
    return cells.withColumns({"group": group, **texts})


def _cube(cells: DataFrame, spec: Spec) -> DataFrame:
    """Sum the cells to each level."""
    cells = cells.withColumn("level", F.explode(F.lit([*levels_of(bool(spec.group_by))])))
    keys = [
        F.when(_level_has_axis(bit), F.col(name)).alias(name) for name, bit in AXIS_BITS.items()
    ]
    least, greatest = (
        F.when(_level_has_axis(Y), F.col(f"y_{name}")).when(_level_has_axis(X), F.col(f"x_{name}"))
        for name in ("least", "greatest")
    )
    sums = F.sum("events").alias("events"), F.min(least).alias("least")
    return cells.groupBy("day", "level", *keys).agg(*sums, F.max(greatest).alias("greatest"))


def _with_size(cube: DataFrame, numeric: int) -> DataFrame:
    """A row's `size` is its events. For a bin it is its whole histogram's, which is never cut."""
    if not numeric:
        return cube.withColumn("size", F.col("events"))
    binned = [level for level in levels_of(True) if last_axis(level) & numeric]
    is_bin = F.col("level").isin(binned)
    x, y = F.when(_level_has_axis(Y) | ~is_bin, F.col("x")), F.when(~is_bin, F.col("y"))
    histogram = Window.partitionBy("day", "level", "group", x, y)
    return cube.withColumn("size", F.sum("events").over(histogram))


def _level_has_axis(axis: int) -> Column:
    return F.col("level").bitwiseAND(axis) > 0


def _floors(sizes: pd.DataFrame, most: int) -> pd.DataFrame:
    """Given the `count` and the `bytes` of the rows of each `size`, the greatest size that is not
    among the `most`.
    """
    sizes = sizes.sort_values("size", ascending=False)
    so_far = sizes.groupby(["day", "level"])[["count", "bytes"]].cumsum()
    left_out = sizes[(so_far["count"] > most) | (so_far["bytes"] > most * _BYTES_OF_A_SERIES)]
    return left_out.groupby(["day", "level"], as_index=False).agg(floor=("size", "max"))

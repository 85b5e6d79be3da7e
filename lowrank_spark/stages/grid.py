"""The two scans of a density: sketch each axis, then count on the grid."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.sketch import Sketch, bucket
from lowrank_spark.maths.density.units import LARGEST_VALUE, check_size
from lowrank_spark.stages.collect import by_group
from lowrank_spark.stages.count import Tally, count_cells, kept, tally
from lowrank_spark.stages.spec import Spec

OFF_GRID = -1
_MOST_BUCKETS = 50_000_000

GroupEdges = Mapping[int, Sequence[Floats]]
"""The x and y edges of each group that has a grid."""


def sketch_axes(events: DataFrame, spec: Spec) -> tuple[Tally, dict[int, list[Sketch]]]:
    """The first scan: the groups, and for each that has events a sketch of x and of y."""
    others = [name for name in events.columns if name not in ("x", "y")]
    values = events.select(*others, F.expr("stack(2, 0, x, 1, y) AS (x, value)"))
    bounded = F.least(F.greatest("value", F.lit(-LARGEST_VALUE)), F.lit(LARGEST_VALUE))
    values = values.withColumn("y", F.when(F.col("usable"), bucket(bounded)))
    with kept(count_cells(values, spec, ["value"])) as buckets:
        totals = tally(buckets.where(F.col("x") == 0), spec)
        if totals.cells.sum() > _MOST_BUCKETS:
            raise InputError("the groups are too many for their ranges to be collected; use fewer")
        table = totals.occupied(buckets).drop("y", "bad").toArrow()
    sketches = {}
    for group, columns in by_group(table, "x", "value_least").items():
        sides = [columns["x"] == axis for axis in (0, 1)]
        names = "value_least", "value_greatest", "events"
        sketches[group] = [Sketch(*(columns[name][side] for name in names)) for side in sides]
        for name, sketch in zip((spec.x, spec.y), sketches[group], strict=True):
            check_size(f"column {name!r}", sketch.low, sketch.high)
    return totals, sketches


def count_on_grid(events: DataFrame, spec: Spec, groups: DataFrame, edges: GroupEdges) -> DataFrame:
    """The second scan: `count_cells` with cell numbers as `x` and `y`, and each cell's extremes."""
    keys = spec.group_keys
    values = events.withColumnsRenamed({"x": "x_value", "y": "y_value"})
    located = locate(
        values, groups, edges, [F.col(key) for key in keys], ("x_value", "y_value"), ("x", "y")
    )
    return count_cells(located, spec, ["x_value", "y_value"])


def locate(
    frame: DataFrame,
    groups: DataFrame,
    edges: GroupEdges,
    keys: Sequence[Column],
    values: Sequence[str],
    cells: Sequence[str],
) -> DataFrame:
    """Add the columns `cells`: where the columns `values` lie on the grid of the group `keys`.

    This is `maths.density.edges.locate` as a binary search that Spark compiles.
    """
    steps = max(len(axis) - 1 for pair in edges.values() for axis in pair).bit_length()
    held = [f"{name}_edges" for name in cells]
    known = [f"{cells[0]}_key_{position}" for position in range(len(keys))]
    if keys:
        lists = {
            name: [_search_table(pair[axis], steps) for pair in edges.values()]
            for axis, name in enumerate(held)
        }
        grids = frame.sparkSession.createDataFrame(pa.table({"group_id": list(edges), **lists}))
        grids = groups.toDF(*known, "group_id").join(grids, "group_id", "inner").drop("group_id")
        same = [key.eqNullSafe(F.col(name)) for key, name in zip(keys, known, strict=True)]
        frame = frame.join(F.broadcast(grids), same, "left")
    for axis, (value, cell) in enumerate(zip(values, cells, strict=True)):
        table = F.col(held[axis]) if keys else _array(_search_table(edges[0][axis], steps))
        frame = frame.withColumn(cell, F.lit(0))
        for step in reversed(range(steps)):
            further = F.col(cell).bitwiseOR(1 << step)
            reached = F.get(table, further) <= F.col(value)
            frame = frame.withColumn(cell, F.when(reached, further).otherwise(F.col(cell)))
        inside = F.col(value).between(F.get(table, 0), F.get(table, 1 << steps))
        # The result is never null. Otherwise Spark would push a null check down through the steps,
        # and each would triple the size of the expression.
        frame = frame.withColumn(cell, F.when(inside, F.col(cell)).otherwise(OFF_GRID))
    return frame.drop(*held, *known) if keys else frame


def _search_table(edges: Floats, steps: int) -> Floats:
    """The lower edges, padded to a power of two so that no step needs a check, then the top."""
    padded = np.pad(edges[:-1], (0, 2**steps - len(edges) + 1), constant_values=np.inf)
    return np.append(padded, edges[-1])


def _array(values: Floats) -> Column:
    # One string is far quicker to send and to analyse than hundreds of literals.
    return F.split(F.lit(" ".join(map(repr, values.tolist()))), " ").cast("array<double>")

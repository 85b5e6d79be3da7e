"""Find the grid cell of a value in Spark: `maths.density.edges.locate` as compiled expressions.

A binary search over all edges would cost more than the count itself. So arithmetic first puts the
value in a slot, and only the edges in that slot are searched: usually one.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.maths.arrays import Floats

OFF_GRID = -1
_SLOTS_FOR_AN_EDGE = 8

GroupEdges = Mapping[int, Sequence[Floats]]
"""For each group that has a grid, the edges of each axis that is located."""


def locate(
    frame: DataFrame,
    groups: DataFrame,
    edges: GroupEdges,
    keys: Sequence[Column],
    values: Sequence[str],
    cells: Sequence[str],
) -> DataFrame:
    """Add the columns `cells`: where the columns `values` lie on the grid of the group `keys`."""
    rulers = [[_ruler(axes[place]) for axes in edges.values()] for place in range(len(values))]
    held: dict[str, list[Any]] = {}
    known = [f"{cells[0]}_key_{position}" for position in range(len(keys))]
    if keys:
        for cell, of_groups in zip(cells, rulers, strict=True):
            held |= {f"{cell}_{part}": [r[part] for r in of_groups] for part in of_groups[0]}
        grids = frame.sparkSession.createDataFrame(pa.table({"group_id": list(edges), **held}))
        grids = groups.toDF(*known, "group_id").join(grids, "group_id", "inner").drop("group_id")
        same = [key.eqNullSafe(F.col(name)) for key, name in zip(keys, known, strict=True)]
        frame = frame.join(F.broadcast(grids), same, "left")
    for value, cell, of_groups in zip(values, cells, rulers, strict=True):
        ruler = {
            part: F.col(f"{cell}_{part}") if keys else _literal(constant)
            for part, constant in of_groups[0].items()
        }
        crowd = max(int(np.diff(r["first"]).max()) for r in of_groups)
        frame = _search_slot(frame, F.col(value), cell, ruler, crowd)
    return frame.drop(*held, *known) if keys else frame


def search(
    frame: DataFrame, value: Column, cell: str, lower_edges: Column, inside: Column, most: int
) -> DataFrame:
    """Move the column `cell` on to the last lower edge that `value` reaches, at `most` so far."""
    for step in reversed(range(most.bit_length())):
        further = F.col(cell) + (1 << step)
        reached = F.get(lower_edges, further) <= value  # null past the last edge
        frame = frame.withColumn(cell, F.when(reached, further).otherwise(F.col(cell)))
    # The result is never null. Otherwise Spark would push a null check down through the steps, and
    # each would triple the size of the expression.
    return frame.withColumn(cell, F.coalesce(F.when(inside, F.col(cell)), F.lit(OFF_GRID)))


def _slot(value: Any, ruler: Mapping[str, Any], sign: Callable[[Any], Any]) -> Any:
    """A number from 0 to twice `half`, for NumPy arrays and Spark columns alike.

    Slots widen away from the centre, as cells do. Each operation is exactly rounded and keeps the
    order of its inputs, so a value above an edge never gets an earlier slot than that edge.
    """
    offset = value - ruler["centre"]
    side = sign(offset)
    return (side * (1 - ruler["width"] / (side * offset + ruler["width"])) + 1) * ruler["half"]


def _ruler(edges: Floats) -> dict[str, Any]:
    """What a search needs of an axis. `first` is the first cell that reaches into each slot."""
    quarter, half = len(edges) // 4, _SLOTS_FOR_AN_EDGE * len(edges) // 2
    ruler: dict[str, Any] = {
        "low": float(edges[0]),
        "high": float(edges[-1]),
        "centre": float(edges[len(edges) // 2]),
        "width": float(edges[-1 - quarter] - edges[quarter]),
        "half": float(half),
    }
    slots = _slot(edges[1:-1], ruler, np.sign).astype(int)
    first = np.searchsorted(slots, np.arange(2 * half + 2)).astype(np.int32)
    return ruler | {"first": first, "lower_edges": edges[:-1]}


def _search_slot(
    frame: DataFrame, value: Column, cell: str, ruler: Mapping[str, Column], crowd: int
) -> DataFrame:
    """`crowd` is the most edges in one slot."""
    inside = value.between(ruler["low"], ruler["high"])
    # On a frame of local rows the optimiser would do all this itself, and parse the ruler anew for
    # each row. It leaves alone whatever depends on a subquery.
    slot = F.when(inside, _slot(value, ruler, F.signum).cast("int")).otherwise(F.expr("(SELECT 0)"))
    frame = frame.withColumn(cell, F.get(ruler["first"], slot))
    return search(frame, value, cell, ruler["lower_edges"], inside, crowd)


def _literal(constant: Any) -> Column:
    if not isinstance(constant, np.ndarray):
        return F.lit(constant)
    # One string is far quicker to send and to analyse than hundreds of literals.
    items = F.split(F.lit(" ".join(map(repr, constant.tolist()))), " ")
    return items.cast("array<int>" if constant.dtype.kind == "i" else "array<double>")

"""Find a value's bin in Spark SQL, exactly as `maths.density.axis` does in NumPy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.axis import OFF_GRID, BinLookup, slot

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
    """Add the columns `cells`: the bins of the columns `values` on the grid of each row's group
    `keys`.
    """
    lookups = [
        [vars(BinLookup.of(axes[axis])) for axes in edges.values()] for axis in range(len(values))
    ]
    held: dict[str, list[Any]] = {}
    known = [f"{cells[0]}_key_{position}" for position in range(len(keys))]
    if keys:
        for cell, of_groups in zip(cells, lookups, strict=True):
            held |= {f"{cell}_{part}": [r[part] for r in of_groups] for part in of_groups[0]}
        grids = to_frame(frame.sparkSession, pa.table({"group_id": list(edges), **held}))
        grids = groups.toDF(*known, "group_id").join(grids, "group_id", "inner").drop("group_id")
        same = [key.eqNullSafe(F.col(name)) for key, name in zip(keys, known, strict=True)]
        frame = frame.join(F.broadcast(grids), same, "left")
    for value, cell, of_groups in zip(values, cells, lookups, strict=True):
        lookup = {
            part: F.col(f"{cell}_{part}") if keys else _literal(constant)
            for part, constant in of_groups[0].items()
        }
        most_in_a_slot = max(int(np.diff(r["first"]).max()) for r in of_groups)
        frame = _search_slot(frame, F.col(value), cell, lookup, most_in_a_slot)
    return frame.drop(*held, *known) if keys else frame


def search(
    frame: DataFrame, value: Column, cell: str, lower_edges: Column, inside: Column, most: int
) -> DataFrame:
    """Binary search: advance the column `cell` by at most `most`, to the last lower edge that
    `value` reaches.
    """
    for step in reversed(range(most.bit_length())):
        further = F.col(cell) + (1 << step)
        reached = F.get(lower_edges, further) <= value  # null past the last edge
        frame = frame.withColumn(cell, F.when(reached, further).otherwise(F.col(cell)))
    # The result is never null. Otherwise Spark would push a null check down through the steps, and
    # each would triple the size of the expression.
    return frame.withColumn(cell, F.coalesce(F.when(inside, F.col(cell)), F.lit(OFF_GRID)))


def _search_slot(
    frame: DataFrame, value: Column, cell: str, lookup: Mapping[str, Column], most_in_a_slot: int
) -> DataFrame:
    """Find the value's slot, and search its edges. `most_in_a_slot` bounds their number."""
    inside = value.between(lookup["low"], lookup["high"])
    # On a local relation, the optimiser would evaluate all this itself and parse the look-up table
    # again for each row. It leaves alone whatever depends on a subquery.
    position = F.when(inside, slot(value, lookup, F.signum).cast("int")).otherwise(
        F.expr("(SELECT 0)")
    )
    frame = frame.withColumn(cell, F.get(lookup["first"], position))
    return search(frame, value, cell, lookup["lower_edges"], inside, most_in_a_slot)


def _literal(constant: Any) -> Column:
    if not isinstance(constant, np.ndarray):
        return F.lit(constant)
    # One string is far quicker to send and to analyse than hundreds of literals.
    items = F.split(F.lit(" ".join(map(repr, constant.tolist()))), " ")
    return items.cast("array<int>" if constant.dtype.kind == "i" else "array<double>")

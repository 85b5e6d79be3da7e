"""Read the `counts` table: its parts and periods as arrays, and the labels of its indices."""

from collections.abc import Sequence

import numpy as np

from lowrank_spark.counting.count_columns import Y_SUM
from lowrank_spark.distributed.arrow_arrays import Columns
from lowrank_spark.distributed.relational import Rows, column, look_up, project
from lowrank_spark.maths.arrays import Integers, chunks
from lowrank_spark.maths.mixed.means import CellSums
from lowrank_spark.maths.split import PARTS


def with_labels(cells: Rows, marginals: Rows, axes: Sequence[str], broadcast: bool = False) -> Rows:
    """Add the labels of `axes` to rows that have their indices."""
    for axis in axes:
        of_axis = marginals.filter(column(marginals, "axis") == axis)
        renamed = {"group_id": "group_id", f"{axis}_index": "index", axis: axis}
        labels = project(of_axis, {new: column(of_axis, old) for new, old in renamed.items()})
        cells = look_up(cells, labels, ["group_id", f"{axis}_index"], broadcast=broadcast)
    return cells


def parts_of(cells: Columns) -> Integers:
    return np.array([cells[part] for part in PARTS])


def periods_of(cells: Columns) -> Integers:
    """The events of shape (periods, cells). There are no periods unless the cells have `since`."""
    if "since" not in cells:
        return np.zeros((0, len(cells["x_index"])), dtype=np.int64)
    since = cells["since"]
    periods = np.empty((1 + since.shape[1], len(since)), dtype=np.int64)
    periods[0] = parts_of(cells).sum(0)
    for part in chunks(*since.shape):  # transposed in pieces that stay in the processor's cache
        periods[1:, part] = since[part].T
    for period in range(since.shape[1]):
        periods[period] -= periods[period + 1]
    return periods


def sums_of(cells: Columns) -> CellSums:
    """They are empty unless the cells are those of a mixed estimate."""
    if Y_SUM not in cells:
        return CellSums(np.zeros(0), np.zeros(0))
    weights = cells["importance"][:, 0] if "importance" in cells else parts_of(cells).sum(0)
    return CellSums(weights.astype(float), cells[Y_SUM])

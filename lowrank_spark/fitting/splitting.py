"""Give counted cells their indices, and divide their events among the parts of the sample split."""

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.count_columns import IMPORTANCE, UNIT_PARTS, Y_SUM
from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.distributed.arrow_arrays import as_lists, dense_ranks
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.split import PARTS, split_parts
from lowrank_spark.spec import Spec

COUNT_COLUMNS = ("group_id", "x_index", "y_index", *PARTS)


def indices_of(cells: pa.Table, spec: Spec) -> dict[str, Integers]:
    """The index of each cell on both axes: a label's rank within its group, or
    the bin of a grid.
    """
    groups = cells["group_id"].to_numpy()
    indices = {axis: cells[axis].to_numpy() for axis in spec.grid_axes}
    for axis in spec.label_axes:
        positions = dense_ranks(cells, ["group_id", axis])
        first = np.full(groups.max() + 1, len(cells))
        np.minimum.at(first, groups, positions)
        indices[axis] = positions - first[groups]
    return indices


def split_cells(cells: pa.Table, indices: Mapping[str, Integers], spec: Spec) -> pa.Table:
    """Add `x_index`, `y_index` and a column for each part."""
    fixed = _columns(cells, UNIT_PARTS) if spec.unit is not None else np.zeros((1, 1), np.int64)
    loose = cells["events"].to_numpy() - fixed.sum(0)
    parts = split_parts(loose, indices["x"], indices["y"], spec.options.seed) + fixed
    added = {f"{axis}_index": index.astype(np.int32) for axis, index in indices.items()}
    for name, column in (added | dict(zip(PARTS, parts, strict=True))).items():
        cells = cells.append_column(name, pa.array(column))
    return cells


def stored_counts(cells: pa.Table, spec: Spec, periods: Periods | None) -> pa.Table:
    """The columns of split cells that the `counts` table holds."""
    lists = {"by_unit": pa.nulls(len(cells), pa.list_(pa.int64()))}
    if spec.unit is not None:
        lists["by_unit"] = as_lists(_columns(cells, UNIT_PARTS).T)
    if periods:
        lists["since"] = as_lists(_columns(cells, periods.columns.starts).T)
    if spec.importance is not None:
        lists["importance"] = as_lists(_columns(cells, IMPORTANCE).T)
    sums = [Y_SUM] if KINDS[spec.kind].counts_y_sums else []
    return pa.table({name: cells[name] for name in (*COUNT_COLUMNS, *sums)} | lists)


def _columns(cells: pa.Table, names: Iterable[str]) -> Integers:
    """Shape (names, cells)."""
    columns = [cells[name].to_numpy() for name in names]
    return np.array(columns) if columns else np.zeros((0, len(cells)), dtype=np.int64)

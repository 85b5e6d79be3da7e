"""An estimate's listed cells as arrays, row by row. A row is one label or bin of x in one group."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.maths.ragged import SortedRows, along_rows, run_starts

CELL_KEYS = ["group_id", "x_index", "y_index"]


def packed_keys(groups: pa.ChunkedArray, indices: pa.ChunkedArray) -> Integers:
    """One number for each `group_id` and index along an axis, in the same order as the two."""
    return np.asarray(groups.to_numpy().astype(np.int64) << 32 | indices.to_numpy())


class CellsByRow:
    """Whole rows of a `joint`, `density` or `mixed` table, with any of its columns."""

    def __init__(self, cells: pa.Table) -> None:
        keys, columns = (
            packed_keys(cells["group_id"], cells["x_index"]),
            cells["y_index"].to_numpy(),
        )
        steps = np.diff(keys)
        if not np.all((steps > 0) | ((steps == 0) & (np.diff(columns) > 0))):
            order = np.lexsort((columns, keys))
            cells, keys = cells.take(order), keys[order]
        self.table = cells.combine_chunks()
        self.starts = run_starts(keys)
        self.keys = keys[self.starts[:-1]]
        self._arrays: dict[str, NDArray[Any]] = {}

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A column, with NaN for null."""
        if name not in self._arrays:
            self._arrays[name] = self.table[name].to_numpy()
        return self._arrays[name]

    def sums(self, name: str) -> NDArray[Any]:
        """A column's sum in each row."""
        return np.asarray(np.add.reduceat(self[name], self.starts[:-1]))

    def with_row_keys(self, **columns: Any) -> pa.Table:
        """A table of `group_id`, `x_index`, and these arrays, which have a value for each row."""
        keys = {name: self[name][self.starts[:-1]] for name in CELL_KEYS[:2]}
        return pa.table(keys | {n: pa.array(a, from_pandas=True) for n, a in columns.items()})

    @cached_property
    def p_y_given_x(self) -> Floats:
        """Each cell's probability within its row, or 0 in a row that has none."""
        if "p_y_given_x" in self.table.column_names:
            return np.asarray(np.nan_to_num(self["p_y_given_x"]))
        return ratio(self["probability"], np.repeat(self.sums("probability"), np.diff(self.starts)))

    def quantiles(self, rows: Integers, level: float) -> Floats:
        """A quantile of a number y in each of some rows, before any rounding.

        It is NaN for a row without probability.
        """
        level = max(level, np.finfo(float).tiny)  # the quantile at 0 is in the first cell with mass
        before = self._cumulative.last_up_to(rows, np.full(len(rows), np.nextafter(level, 0)))
        cells = np.clip(before + 1, self.starts[rows], self.starts[rows + 1] - 1)
        low, high, mass = self["y_low"][cells], self["y_high"][cells], self.p_y_given_x[cells]
        if "tied" in self.table.column_names:
            high = np.where(self["tied"][cells], low, high)
        if "y_tie" in self.table.column_names:
            ties = self["y_tie"][cells]
            low, high = (np.where(np.isnan(ties), end, ties) for end in (low, high))
        over = ratio(self._cumulative.items[cells] - level, mass)
        return np.where(mass > 0, np.clip(high - (high - low) * over, low, high), np.nan)

    @cached_property
    def _cumulative(self) -> SortedRows:
        def cumulative(mass: Floats) -> Floats:
            so_far = np.cumsum(mass, axis=1)
            return ratio(so_far, so_far[:, -1:])

        return SortedRows.of(along_rows(cumulative, self.starts, self.p_y_given_x), self.starts)

"""The pairs that a wide joint does not list: their probabilities, and their tails."""

from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from lowrank_spark.limits import LIMITS
from lowrank_spark.maths.arrays import Floats, Integers, chunks, ratio
from lowrank_spark.maths.joint.listing import curve_steps
from lowrank_spark.maths.joint.row_tails import KNOTS, ColumnSample
from lowrank_spark.maths.ragged import SortedRows, interpolated
from lowrank_spark.precomputed.conditional_tails import column_samples, row_knots
from lowrank_spark.serving.run_index import RunIndex, sorted_lists


class WideJoint:
    """A row's knots are worked out when it is first asked about, and kept.

    Two threads may both do that. They write the same values, and only then mark the row as done.
    """

    def __init__(self, index: RunIndex) -> None:
        self._index = index
        self._factors = [sorted_lists(index.tables[axis]["factors"]) for axis in "xy"]
        rows = len(index.cells.keys)
        self._knots, self._tails = np.zeros((2, rows, KNOTS))
        self._by_row = SortedRows.of(self._knots.ravel(), KNOTS * np.arange(rows + 1))
        self._has_knots = np.zeros(rows, dtype=bool)

    def products(self, x: Integers, y: Integers) -> Floats:
        """For positions in the tables `x` and `y`. The number of factors differs between groups."""
        left, right = self._factors
        values, ranks = np.zeros(len(x)), left.stops.take(x) - left.starts.take(x)
        for rank in np.unique(ranks[ranks > 0]):
            pairs = np.flatnonzero(ranks == rank)
            of_x, of_y = (sliding_window_view(side.items, rank) for side in self._factors)
            starts = left.starts.take(x[pairs]), right.starts.take(y[pairs])
            values[pairs] = _dot_products(of_x, of_y, *starts)
        return np.maximum(values, 0)

    def tails(self, groups: Integers, probability: Floats) -> Floats:
        return interpolated(
            self._curves.items, self._curves.starts.take(groups), curve_steps(probability)
        )

    def tails_given_x(self, x: Integers, rows: Integers, given_x: Floats) -> Floats:
        """Interpolate between the knots of each row, which is that of the label at `x`."""
        if len(new := np.flatnonzero(~self._has_knots.take(rows))):
            new_rows, firsts = np.unique(rows[new], return_index=True)
            labels = self._labels.take(x[new][firsts])
            made = row_knots(self._samples, self._index.cells, new_rows, labels)
            self._knots[new_rows], self._tails[new_rows] = made
            self._has_knots[new_rows] = True
        below = self._by_row.last_up_to(rows, given_x * (1 + 1e-9))
        above = np.minimum(below + 1, KNOTS * rows + KNOTS - 1)
        knots, tails = self._knots.ravel(), self._tails.ravel()
        way = np.maximum(ratio(given_x - knots[below], knots[above] - knots[below]), 0)
        return np.asarray(tails[below] + way * (tails[above] - tails[below]))

    @cached_property
    def _labels(self) -> pa.Table:
        return self._index.tables["x"].select(["probability", "factors"]).combine_chunks()

    @cached_property
    def _curves(self) -> SortedRows:
        return sorted_lists(self._index.tables["groups"]["tail_curve"])

    @cached_property
    def _samples(self) -> dict[int, ColumnSample]:
        groups = self._index.tables["groups"].select(["group_id", "columns"]).to_pydict()
        labels = self._index.tables["y"].select(["group_id", "index", "probability", "factors"])
        return column_samples(
            labels, dict(zip(*groups.values(), strict=True)), LIMITS.candidate_columns
        )


def _dot_products(left: Floats, right: Floats, rows: Integers, columns: Integers) -> Floats:
    """As `products_at`, whose `take` would copy these overlapping windows whole."""
    values = np.empty(len(rows))
    for part in chunks(len(rows), 4 * left.shape[1]):
        values[part] = np.einsum("ek,ek->e", left[rows[part]], right[columns[part]])
    return values

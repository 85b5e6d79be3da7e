"""A probability matrix held as factors plus listed cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import (
    CHUNK,
    Floats,
    Integers,
    chunks,
    products_at,
    row_indices,
    values_at,
    with_values,
)

_LARGEST_CLIPPED = 10**10  # cells; a pass over more would take many minutes


@dataclass(frozen=True, eq=False, repr=False)
class Factored:
    """A listed cell has its value in `cells`; any other has `max(0, left[row] @ right[column])`."""

    left: Floats
    right: Floats
    cells: sp.csr_array

    @classmethod
    def product(cls, left: Floats, right: Floats) -> "Factored":
        return cls(left, right, sp.csr_array((len(left), len(right))))

    @classmethod
    def listed(cls, cells: sp.csr_array) -> "Factored":
        return cls(np.zeros((cells.shape[0], 0)), np.zeros((cells.shape[1], 0)), cells)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    def at(self, rows: Integers, columns: Integers) -> Floats:
        values = values_at(self.cells, rows, columns)
        rest = values == 0
        values[rest] = np.maximum(products_at(self.left, self.right, rows[rest], columns[rest]), 0)
        return values

    def scaled(self, rows: Floats, columns: Floats) -> "Factored":
        """With each row and each column multiplied by its own number, from 0 up."""
        columns, cells = np.broadcast_to(columns, self.shape[1]), self.cells
        values = cells.data * rows[row_indices(cells)] * columns[cells.indices]
        left, right = self.left * rows[:, None], self.right * columns[:, None]
        return Factored(left, right, with_values(cells, values))

    def dense(self, rows: slice | Integers = slice(None)) -> Floats:
        matrix = np.maximum(self.left[rows] @ self.right.T, 0)
        cells = self.cells[rows]
        matrix[row_indices(cells), cells.indices] = cells.data
        return np.asarray(matrix)

    @cached_property
    def marginals(self) -> tuple[Floats, Floats]:
        """The row and column sums. Only factors of both signs need a visit to every cell."""
        if self._is_nonnegative:
            change = self._beyond_factors()
            return (
                self.left @ self.right.sum(0) + change.sum(1),
                self.right @ self.left.sum(0) + change.sum(0),
            )
        height, width = self.shape
        if height * width > _LARGEST_CLIPPED:
            raise InputError(
                f"{height:,} x {width:,} labels are too many for a method that clips every cell "
                f"at zero (the limit is {_LARGEST_CLIPPED:.0e} cells); use method auto"
            )
        row_sums, column_sums = np.zeros(height), np.zeros(width)
        for part in chunks(height, width // 16):
            matrix = self.dense(part)
            row_sums[part] = matrix.sum(1)
            column_sums += matrix.sum(0)
        return row_sums, column_sums

    def summed(self, row_classes: Integers, column_classes: Integers) -> Floats:
        """The sum for each two classes, which are numbered from 0."""
        of_rows, of_columns = (
            sp.csr_array((np.ones(len(classes)), (classes, np.arange(len(classes)))))
            for classes in (row_classes, column_classes)
        )
        if self._is_nonnegative:
            of_factors = (of_rows @ self.left) @ (of_columns @ self.right).T
            return np.asarray(of_factors + of_rows @ self._beyond_factors() @ of_columns.T)
        sums = np.zeros((of_rows.shape[0], of_columns.shape[0]))
        for part in chunks(self.shape[0], self.shape[1] // 16):
            np.add.at(sums, row_classes[part], self.dense(part) @ of_columns.T)
        return sums

    @property
    def _is_nonnegative(self) -> bool:
        return bool(self.left.min(initial=0) >= 0 and self.right.min(initial=0) >= 0)

    def _beyond_factors(self) -> sp.csr_array:
        hidden = products_at(self.left, self.right, row_indices(self.cells), self.cells.indices)
        return with_values(self.cells, self.cells.data - hidden)

    @property
    def total(self) -> float:
        return float(self.marginals[0].sum())

    def normalised(self) -> "Factored":
        return Factored(self.left / self.total, self.right, self.cells / self.total)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Integers, Integers]:
        """Draw independent cells from this distribution, without visiting every cell."""
        rows, columns = np.zeros((2, size), dtype=np.int64)
        listed_mass = self.cells.data.sum()
        listed = rng.random(size) < listed_mass
        if listed.any():
            picked = rng.choice(self.cells.nnz, listed.sum(), p=self.cells.data / listed_mass)
            rows[listed] = np.searchsorted(self.cells.indptr, picked, side="right") - 1
            columns[listed] = self.cells.indices[picked]
        waiting = np.flatnonzero(~listed)
        while len(waiting):
            drawn_rows, drawn_columns = self._draw_unlisted(min(CHUNK, 4 * size + 64), rng)
            filled, waiting = np.split(waiting, [len(drawn_rows)])
            rows[filled], columns[filled] = drawn_rows[: len(filled)], drawn_columns[: len(filled)]
        return rows, columns

    def _draw_unlisted(self, tries: int, rng: np.random.Generator) -> tuple[Integers, Integers]:
        """Rejection sampling under `|left| @ |right|.T`, a mixture of products."""
        left, right = np.abs(self.left), np.abs(self.right)
        masses = left.sum(0) * right.sum(0)
        sizes = rng.multinomial(tries, masses / masses.sum())
        order = rng.permutation(tries)
        rows, columns = (
            np.concatenate(
                [
                    rng.choice(len(side), sizes[k], p=side[:, k] / side[:, k].sum())
                    for k in np.flatnonzero(sizes)
                ]
            )[order]
            for side in (left, right)
        )
        bound = rng.random(tries) * products_at(left, right, rows, columns)
        kept = bound < products_at(self.left, self.right, rows, columns)
        kept &= values_at(self.cells, rows, columns) == 0
        return rows[kept], columns[kept]

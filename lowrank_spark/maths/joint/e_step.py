"""The E-step of EM: divide each cell's events among the components of a mixture."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, SparseProduct, chunks, with_values

_DENSE = 0.2  # from this share of non-zero cells, BLAS on all cells beats sparse products
_LEAST_FIT = 1e-150  # only the cells of a label without events get here

Sides = tuple[Floats, Floats]
"""An array with a row for each row label, and one with a row for each column label."""


def is_dense(shape: tuple[int, int], cells: int) -> bool:
    return cells >= _DENSE * shape[0] * shape[1]


class EStep:
    """A table of counts, for repeated E-steps under changing non-negative factors."""

    def __init__(self, counts: sp.csr_array) -> None:
        self._counts, self._sample = counts, SparseProduct(counts)

    @cached_property
    def _dense(self) -> Floats | None:
        return self._counts.toarray() if is_dense(self._counts.shape, self._counts.nnz) else None

    def log_likelihood(self, left: Floats, right: Floats) -> float:
        return float(self._counts.data @ np.log(self._sample(left, right)))

    def responsibilities(self, left: Floats, right: Floats, powers: int = 1) -> list[Sides]:
        """Each component's responsibility for an event, summed over the events of each row and
        column.

        Item p of the result sums the responsibilities to the power p + 1.
        """
        factors = [(left**p, right**p) for p in range(1, powers + 1)]
        sums = [(np.empty_like(left), np.zeros_like(right)) for _ in factors]
        for chunk, ratios in self._ratios(left, right, powers):
            for quotient, (a, b), (rows, columns) in zip(ratios, factors, sums, strict=True):
                rows[chunk] = quotient @ b
                columns += quotient.T @ a[chunk]
        return [
            (a * rows, b * columns) for (a, b), (rows, columns) in zip(factors, sums, strict=True)
        ]

    def row_responsibilities(self, left: Floats, right: Floats) -> Floats:
        """The sums of `responsibilities` for the rows alone."""
        pulled: Floats = np.vstack(
            [quotient @ right for _, [quotient] in self._ratios(left, right, 1)]
        )
        return left * pulled

    def _ratios(
        self, left: Floats, right: Floats, powers: int
    ) -> Iterator[tuple[slice, list[Any]]]:
        """The counts divided by each power of the fit, in chunks of rows that stay in the cache."""
        if self._dense is None:
            ratios = _over_powers(self._counts.data, self._sample(left, right), powers)
            yield slice(None), [with_values(self._counts, quotient) for quotient in ratios]
            return
        for chunk in chunks(len(left), 8 * len(right)):
            fitted = np.maximum(left[chunk] @ right.T, _LEAST_FIT)
            yield chunk, _over_powers(self._dense[chunk], fitted, powers)


def _over_powers(counts: Floats, fitted: Floats, powers: int) -> list[Floats]:
    ratios = [counts / fitted]
    while len(ratios) < powers:
        ratios.append(ratios[-1] / fitted)
    return ratios

"""The costly step of EM: share out each cell's events among the components of a mixture."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Sampler, chunks, with_values

_DENSE = 0.2  # from this share of non-zero cells, BLAS on all cells beats sparse products
_LEAST_FIT = 1e-150  # only the cells of a label without events get here

Sides = tuple[Floats, Floats]
"""An array with a row for each row label, and one with a row for each column label."""


def is_dense(shape: tuple[int, int], cells: int) -> bool:
    return cells >= _DENSE * shape[0] * shape[1]


class Cells:
    """A table of counts, held against one pair of non-negative factors after another."""

    def __init__(self, counts: sp.csr_array) -> None:
        self._counts, self._sample = counts, Sampler(counts)

    @cached_property
    def _dense(self) -> Floats | None:
        return self._counts.toarray() if is_dense(self._counts.shape, self._counts.nnz) else None

    def log_likelihood(self, left: Floats, right: Floats) -> float:
        return float(self._counts.data @ np.log(self._sample(left, right)))

    def share_out(self, left: Floats, right: Floats, powers: int = 1) -> list[Sides]:
        """Each component's share of an event's cell, summed over the events of each label.

        Item p of the result sums the shares to the power p + 1.
        """
        factors = [(left**p, right**p) for p in range(1, powers + 1)]
        sums = [(np.empty_like(left), np.zeros_like(right)) for _ in factors]
        for band, pulls in self._pulls(left, right, powers):
            for pull, (a, b), (rows, columns) in zip(pulls, factors, sums, strict=True):
                rows[band] = pull @ b
                columns += pull.T @ a[band]
        return [
            (a * rows, b * columns) for (a, b), (rows, columns) in zip(factors, sums, strict=True)
        ]

    def share_out_rows(self, left: Floats, right: Floats) -> Floats:
        """The rows' side of `share_out` alone."""
        pulled: Floats = np.vstack([pull @ right for _, [pull] in self._pulls(left, right, 1)])
        return left * pulled

    def _pulls(self, left: Floats, right: Floats, powers: int) -> Iterator[tuple[slice, list[Any]]]:
        """The counts over each power of the fit, for bands of rows that stay in the cache."""
        if self._dense is None:
            pulls = _over_powers(self._counts.data, self._sample(left, right), powers)
            yield slice(None), [with_values(self._counts, pull) for pull in pulls]
            return
        for band in chunks(len(left), 8 * len(right)):
            fitted = np.maximum(left[band] @ right.T, _LEAST_FIT)
            yield band, _over_powers(self._dense[band], fitted, powers)


def _over_powers(counts: Floats, fitted: Floats, powers: int) -> list[Floats]:
    pulls = [counts / fitted]
    while len(pulls) < powers:
        pulls.append(pulls[-1] / fitted)
    return pulls

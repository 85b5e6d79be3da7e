"""Array types, and the few array operations that several estimators need."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from lowrank_spark.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

Task = TypeVar("Task")
Result = TypeVar("Result")

CHUNK = 2**18
"""Entries in a temporary array: small enough for the processor's cache."""

_MOST_THREADS = 8  # each holds the arrays of a task
_LONG_ROW = 200  # stored cells; from here a binary search in NumPy beats a scan in C


class Runner(Protocol):
    """Applies a function to independent tasks, here or elsewhere, and keeps their order."""

    def __call__(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]: ...


def run_here(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The `Runner` that stays in this process."""
    return [work(task) for task in tasks]


def run_in_threads(work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The `Runner` for a driver's cores. It gains more than BLAS threads within one task do."""
    if len(tasks) < 2:
        return run_here(work, tasks)
    with threadpool_limits(1), ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(work, tasks))


def reuse_pages() -> None:
    """Free one large block.

    That raises glibc's mmap threshold, so that later arrays reuse memory.
    """
    np.empty(2**25 - 2**13, dtype=np.uint8)


def broadcast(first: NDArray[Any], second: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """A user's two coordinate arrays, brought to one shape."""
    try:
        return np.broadcast_arrays(first, second)
    except ValueError:
        raise InputError(f"shapes {first.shape} and {second.shape} do not match") from None


def chunks(length: int, width: int) -> Iterator[slice]:
    """Slices of `length` rows, such that `width` entries for each row fit in one chunk."""
    step = max(1, CHUNK // max(1, width))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def products_at(left: Floats, right: Floats, rows: Integers, columns: Integers) -> Floats:
    """`(left @ right.T)[rows, columns]` without the full product."""
    values = np.empty(len(rows))
    for part in chunks(len(rows), 4 * left.shape[1]):
        values[part] = np.einsum("ek,ek->e", left.take(rows[part], 0), right.take(columns[part], 0))
    return values


def row_indices(matrix: sp.csr_array) -> Integers:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def with_values(matrix: sp.csr_array, values: Floats) -> sp.csr_array:
    """A matrix with the same stored positions and other values."""
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def values_at(matrix: sp.csr_array, rows: Integers, columns: Integers) -> Floats:
    """`matrix[rows, columns]` as a dense vector, also for no positions at all."""
    if len(rows) == 0:
        return np.zeros(0)
    is_few = len(rows) <= matrix.nnz // 10  # SciPy then scans each one's row, without bisection
    if is_few and matrix.nnz > _LONG_ROW * matrix.shape[0] and matrix.has_canonical_format:
        return _bisected(matrix, rows, columns)
    # SciPy 1.17 fails on indices that view read-only memory, as Arrow's and pandas' do.
    return np.asarray(matrix[rows.copy(), columns.copy()], dtype=float)


def _bisected(matrix: sp.csr_array, rows: Integers, columns: Integers) -> Floats:
    """`values_at`, by a binary search in all the rows at once."""
    at, stops = matrix.indptr[rows].astype(np.int64), matrix.indptr[rows + 1]
    for power in reversed(range(matrix.shape[1].bit_length())):
        further = at + 2**power
        is_reached = (further < stops) & (matrix.indices.take(further, mode="clip") <= columns)
        at = np.where(is_reached, further, at)
    is_stored = (at < stops) & (matrix.indices.take(at, mode="clip") == columns)
    return np.where(is_stored, matrix.data.take(at, mode="clip"), 0.0)


def totals(labels: Integers, counts: Integers, size: int) -> Integers:
    """The sum of the counts of each label. `bincount` would add them up as floats."""
    sums = np.zeros(size, dtype=np.int64)
    np.add.at(sums, labels, counts)
    return sums


def weighted_totals(labels: Integers, values: Floats, size: int = 0) -> Floats:
    """The sum of the values of each label: of `size` labels, or up to the last that has any."""
    return np.asarray(np.bincount(labels, values, size), dtype=float)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, with 0 where the denominator is 0."""
    out = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    np.divide(numerator, denominator, out=out, where=denominator != 0)
    return out


def systematic_sample(sizes: Floats, most: int) -> tuple[Integers, Floats]:
    """Sample at most `most` items in proportion to their sizes, without randomness.

    The result has their indices, and the inverse of their inclusion probabilities. If no more than
    `most` have a positive size, all of those are taken.
    """
    if np.count_nonzero(sizes) <= most:
        return np.flatnonzero(sizes), np.ones(np.count_nonzero(sizes))
    chances = np.minimum(most * sizes / sizes.sum(), 1)
    picked = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
    return picked, 1 / chances[picked]


class SparseProduct:
    """Evaluates `left @ right.T` at the stored positions of one sparse matrix, for many pairs of
    factors.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix, self._rows = matrix, row_indices(matrix)
        height, width = matrix.shape
        # A dense product is so much quicker than gathering rows that it wins from 4% of the cells.
        self._chunks = list(chunks(height, width)) if height * width <= 25 * matrix.nnz else []
        if self._chunks:
            self._offsets = self._rows % self._chunks[0].stop * np.int64(width) + matrix.indices

    def __call__(self, left: Floats, right: Floats) -> Floats:
        if not self._chunks:
            return products_at(left, right, self._rows, self._matrix.indices)
        values = np.empty(self._matrix.nnz)
        for chunk in self._chunks:
            stored = slice(self._matrix.indptr[chunk.start], self._matrix.indptr[chunk.stop])
            (left[chunk] @ right.T).take(self._offsets[stored], out=values[stored], mode="clip")
        return values

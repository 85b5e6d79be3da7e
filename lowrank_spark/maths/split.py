"""Split counts as if the events behind them had been split at random.

Each cell's count is halved three times by a draw keyed on the seed and the cell, so the result does
not depend on row order, partitions or retries. The draws are built from Spark's `xxhash64`, and
must stay as they are: an incremental run splits its counts anew, and should split them alike.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from lowrank_spark.maths.arrays import Floats, Integers, totals

PARTS = ("first", "second", "validation", "test")
"""The parts, which get 1/2, 1/4, 1/8 and 1/8 of the events."""

FIRST, SECOND, VALIDATION, TEST = range(4)
TRAINING = (FIRST, SECOND)
EVERYTHING = (FIRST, SECOND, VALIDATION, TEST)

MOST_EVENTS = 2**62  # so that sums of counts cannot overflow a BIGINT
WORD_BITS = 64  # of the hash that a draw is made from

_Words = NDArray[np.uint64]
_SPARK_HASH_SEED = 42  # fixed in Spark's `xxhash64`, as are the algorithm's primes
_PRIMES = np.array(
    [
        0x9E3779B185EBCA87,
        0xC2B2AE3D27D4EB4F,
        0x165667B19E3779F9,
        0x85EBCA77C2B2AE63,
        0x27D4EB2F165667C5,
    ],
    dtype=np.uint64,
)


@dataclass(frozen=True)
class SplitCounts:
    """The non-zero cells of a table in row-major order, split, with the labels' dyadic bins."""

    rows: Integers
    columns: Integers
    parts: Integers
    """Shape (4, cells), in the order of `PARTS`."""
    row_bins: Integers
    column_bins: Integers
    by_unit: bool = False
    """Whether each unit's events were kept in one part, so that no part may be split again."""
    periods: Integers = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))
    """For a forecast, the same events by period, oldest first: shape (periods, cells)."""
    weeks_back: tuple[int, ...] = ()
    """For a forecast that may have a weekly rhythm, `forecast.weeks.weeks_back` of each period."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_bins), len(self.column_bins)

    @property
    def size(self) -> int:
        """The number of non-zero cells."""
        return len(self.rows)

    @property
    def events(self) -> int:
        return int(self.parts.sum())

    @property
    def row_events(self) -> Integers:
        return totals(self.rows, self.parts.sum(0), self.shape[0])

    @property
    def column_events(self) -> Integers:
        return totals(self.columns, self.parts.sum(0), self.shape[1])

    def moved(self, rows: Integers, columns: Integers, shape: tuple[int, int]) -> "SplitCounts":
        """The same counts in other cells of a table of this shape.

        Some of those cells may coincide.
        """
        moved = bin_labels(rows, columns, self.parts, shape)
        return replace(
            moved, by_unit=self.by_unit, periods=self.periods, weeks_back=self.weeks_back
        )

    def dense_parts(self) -> Floats:
        """Shape (4, rows, columns)."""
        size, cells = math.prod(self.shape), self.rows * np.int64(self.shape[1]) + self.columns
        parts: Floats = np.array([np.bincount(cells, part, size) for part in self.parts], float)
        return parts.reshape(-1, *self.shape)

    def exact(self) -> sp.csr_array:
        """The sum of all parts, as integers."""
        return sp.csr_array((self.parts.sum(0), (self.rows, self.columns)), shape=self.shape)

    def counts_at(self, rows: Integers, columns: Integers) -> Integers:
        """The events in these cells, as exact integers."""
        return np.asarray(self.exact()[rows, columns])

    def matrix(self, *parts: int) -> sp.csr_array:
        """The sum of some parts, as floats."""
        return self.with_values(np.sum([self.parts[part] for part in parts], axis=0, dtype=float))

    def with_values(self, values: Floats) -> sp.csr_array:
        """A matrix with a value for each cell, of which only the positive ones are stored."""
        kept = np.flatnonzero(values > 0)
        if not self._is_canonical:
            cells = self.rows[kept], self.columns[kept]
            return sp.csr_array((values[kept].astype(float), cells), shape=self.shape)
        firsts = np.searchsorted(kept, self._row_starts).astype(self._columns.dtype)
        arrays = values.take(kept).astype(float, copy=False), self._columns.take(kept), firsts
        return sp.csr_array(arrays, shape=self.shape)

    @cached_property
    def _is_canonical(self) -> bool:
        """Whether the cells are in order and distinct, which they need not be once `moved`."""
        return bool(np.all(np.diff(self.rows * np.int64(self.shape[1]) + self.columns) > 0))

    @cached_property
    def _row_starts(self) -> Integers:
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    @cached_property
    def _columns(self) -> Integers:
        return self.columns.astype(sp.get_index_dtype(maxval=max(self.size, *self.shape)))


def split_counts(counts: sp.csr_array, seed: int) -> SplitCounts:
    """Split a canonical matrix of whole counts, and bin its labels by the first half."""
    cells = counts.tocoo()
    parts = split_parts(cells.data.astype(np.int64), cells.row, cells.col, seed)
    return bin_labels(cells.row, cells.col, parts, counts.shape)


def split_parts(events: Integers, rows: Integers, columns: Integers, seed: int) -> Integers:
    """Divide each cell's events among the four parts. The result has shape (4, cells)."""
    parts = []
    for step in range(len(PARTS) - 1):
        parts.append(halve(events, spark_hash(seed, rows, columns, step)))
        events = events - parts[-1]
    return np.array([*parts, events])


def bin_labels(
    rows: Integers, columns: Integers, parts: Integers, shape: tuple[int, int]
) -> SplitCounts:
    """Complete cells that are already split with the dyadic bins of their rows and columns."""
    row_bins = dyadic_bins(totals(rows, parts[FIRST], shape[0]), max(shape))
    column_bins = dyadic_bins(totals(columns, parts[FIRST], shape[1]), max(shape))
    return SplitCounts(rows, columns, parts, row_bins, column_bins)


def dyadic_bins(marginal: Integers, dimension: int, total: int | None = None) -> Integers:
    """Bin t holds the labels whose share lies in (2^-(t+1), 2^-t].

    The last bin, floor(log2 `dimension`) or the paper's T + 1, takes all rarer labels too. Whole
    numbers decide, so a share of exactly 2^-t is never misplaced by rounding. If these are only
    some of the labels, `total` is the events of all.
    """
    last = dimension.bit_length() - 1
    inverse_share = (marginal.sum() if total is None else total) // np.maximum(marginal, 1)
    bins = np.searchsorted(2 ** np.arange(1, last + 1), inverse_share, side="right")
    return np.where(marginal > 0, bins, last)


def halve(counts: Integers, words: _Words) -> Integers:
    """A Binomial(count, 1/2) draw for each count, from one random word each.

    Up to 64 events take one bit each. Larger counts take a rounded normal draw of the same mean and
    variance, whose distribution function is within 0.0003 of the binomial's.
    """
    unused_bits = (WORD_BITS - np.clip(counts, 1, WORD_BITS)).astype(np.uint64)
    heads = np.where(counts > 0, np.bitwise_count(words >> unused_bits), 0).astype(np.int64)
    large = counts > WORD_BITS
    events, word = counts[large], words[large]
    radius = np.sqrt(-2 * np.log(((word >> np.uint64(32)) + 0.5) / 2**32))
    normal = radius * np.cos(2 * np.pi * ((word & np.uint64(2**32 - 1)) / 2**32))
    # Rounding adds a variance of 1/12.
    excess = np.floor((events % 2) / 2 + np.sqrt(events / 4 - 1 / 12) * normal + 0.5)
    heads[large] = events // 2 + excess.astype(np.int64)
    return heads


def spark_hash(*keys: int | Integers) -> _Words:
    """What Spark's `xxhash64` gives for these BIGINT arguments, as unsigned words."""
    p1, p2, p3, p4, p5 = _PRIMES
    state = np.full(1, _SPARK_HASH_SEED, dtype=np.uint64)
    for key in keys:
        word = np.atleast_1d(key).astype(np.int64).view(np.uint64)
        state = (state + p5 + np.uint64(8)) ^ (_rotate(word * p2, 31) * p1)
        state = _rotate(state, 27) * p1 + p4
        state = (state ^ (state >> np.uint64(33))) * p2
        state = (state ^ (state >> np.uint64(29))) * p3
        state ^= state >> np.uint64(32)
    return state


def _rotate(words: _Words, bits: int) -> _Words:
    return (words << np.uint64(bits)) | (words >> np.uint64(WORD_BITS - bits))

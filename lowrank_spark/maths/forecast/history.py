"""A table's counts by period, and the ways to give the newer periods more weight."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio
from lowrank_spark.maths.split import SplitCounts

HALF_LIVES = (1 / 4, 1 / 16, 1 / 64)
"""Of the decayed counts.

An event's age is the share of all events that are newer, so these suit any span of time.
"""

WINDOWS = (1.0, *HALF_LIVES)
"""The newest shares of the events that each get their own estimate, where y is a number."""


@dataclass(frozen=True)
class History:
    """The counts of a table, or of some of its rows, up to some moment. Periods run old to new."""

    split: SplitCounts
    counts: Floats
    """Shape (periods, cells of `split`)."""
    column_counts: Floats
    """Shape (periods, columns), over all rows of the table."""
    weeks_back: Integers
    """For each period, as in `SplitCounts`."""
    is_weekly: bool = False
    """Whether the backtests have shown a weekly rhythm, so that the like days are to be used."""

    @classmethod
    def of(
        cls, split: SplitCounts, of_table: Floats | None = None, is_weekly: bool = False
    ) -> "History":
        """`of_table` are the `column_counts` of the table, if `split` is only some of its rows.

        Periods without events are left out.
        """
        counts = np.ascontiguousarray(split.periods, dtype=float)
        by_column = column_counts(split) if of_table is None else of_table
        lived = np.asarray(by_column.any(1))
        weeks_back = np.array(split.weeks_back or [0] * len(lived), dtype=int)
        history = cls(split, counts, by_column, weeks_back, is_weekly)
        return history if lived.all() else history.only(lived)

    @cached_property
    def sizes(self) -> Floats:
        """The events of each period in the whole table."""
        return np.asarray(self.column_counts.sum(1))

    @cached_property
    def ages(self) -> Floats:
        """The age of the middle of each period, measured from the middle of the newest."""
        middles = (np.cumsum(self.sizes) - self.sizes / 2) / self.sizes.sum()
        return np.asarray(middles[-1] - middles)

    @cached_property
    def total(self) -> sp.csr_array:
        return self.weighted(np.ones(len(self.sizes)))

    def during(self, start: int, stop: int | None = None) -> "History":
        return self.only(slice(start, stop))

    def only(self, periods: slice | Flags) -> "History":
        arrays = self.counts[periods], self.column_counts[periods], self.weeks_back[periods]
        return History(self.split, *arrays, self.is_weekly)

    @property
    def like_days(self) -> list[Floats]:
        """Weights of the periods that keep just the like days; none without a weekly rhythm."""
        return [(self.weeks_back > 0).astype(float)] if self.is_weekly else []

    def windows(self) -> list["History"]:
        """The parts that each get their own estimate: the `WINDOWS`, and then any like days."""
        return [*map(self.only, self.window_periods())]

    def window(self, number: int) -> "History":
        return self.only(self.window_periods()[number])

    def window_periods(self) -> list[Flags]:
        """For each of the `windows`, which periods it has."""
        periods = np.arange(len(self.sizes))
        newest = [periods >= self._start_of_newest(share) for share in WINDOWS]
        return [*newest, *(days > 0 for days in self.like_days)]

    def _start_of_newest(self, share: float) -> int:
        """The first of the newest periods that together come closest to this share of events."""
        shares = np.cumsum(self.sizes[::-1])[::-1] / self.sizes.sum()
        return int(np.abs(np.log(shares / share)).argmin())

    def of_rows(self, rows: Integers) -> "History":
        """The history of these sorted rows only, which are numbered from 0."""
        if len(rows) == self.split.shape[0]:
            return self
        split, kept = self.split, np.isin(self.split.rows, rows)
        subset = replace(
            split,
            rows=np.searchsorted(rows, split.rows[kept]),
            columns=split.columns[kept],
            parts=split.parts[:, kept],
            row_bins=split.row_bins[rows],
        )
        return replace(self, split=subset, counts=self.counts.compress(kept, axis=1))

    def decay(self, half_life: float) -> Floats:
        """The weight of each period."""
        return np.asarray(0.5 ** (self.ages / half_life))

    def weighted(self, weights: Floats) -> sp.csr_array:
        """The sum of the periods, each times its weight."""
        return self.split.with_values(weights @ self.counts)

    def decayed(self, half_life: float) -> sp.csr_array:
        return self.weighted(self.decay(half_life))

    def resplit(self, seed: int) -> SplitCounts:
        """Divide these periods' events among the parts of the split, in each cell's own
        proportions.
        """
        parts = self.split.parts.T.astype(float)
        chances = ratio(parts, parts.sum(1, keepdims=True))
        events = self.counts.sum(0).astype(np.int64)
        drawn = np.random.default_rng(seed).multinomial(events, chances)
        return replace(self.split, parts=drawn.T)


def column_counts(split: SplitCounts) -> Floats:
    """Shape (periods, columns)."""
    width = split.shape[1]
    return np.reshape(
        [np.bincount(split.columns, counts, width) for counts in split.periods], (-1, width)
    )

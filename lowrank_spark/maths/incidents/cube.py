"""The daily counts of a cube over group, x and y: each label and pair, and their totals.

A series has a key of three codes. Its level is a bit mask of the axes that it does not sum over.
Its parent sums over one more axis, the last: a pair's is its x, and that of an x is its group.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.seasons import Days

GROUP, X, Y = AXES = 4, 2, 1
ALL, NULL = 0, 1
"""The codes of a sum over an axis, and of a null or unusable value. Labels and bins follow."""

DAILY_SERIES = 60_000
"""The most series that are kept for one day, divided evenly among the levels."""


def levels_of(has_groups: bool) -> range:
    return range(2 * GROUP if has_groups else GROUP)


def parent_level(level: int) -> int:
    return level & (level - 1)


def last_axis(level: int) -> int:
    return level & -level


@dataclass(frozen=True)
class CountRows:
    """One row for each day and series that had events."""

    day: Integers
    """A position in `Cube.days`."""
    keys: Integers
    """Shape (3, rows)."""
    events: Floats
    extremes: Floats
    """Shape (2, rows): the least and greatest value, where the last axis is a bin."""


@dataclass(frozen=True)
class Cube:
    days: Days
    """The days to learn from, and then the day to judge."""
    is_accepted: Flags
    levels: range
    numeric: int
    """The bit mask of the axes whose codes are ordered bins."""
    floors: Floats
    """Shape (days, levels). A label or pair with at most so many events was not kept."""
    keys: Integers
    """Shape (3, series), sorted by level and key. So siblings are neighbours, and the total leads.
    """
    counts: Floats
    """Shape (days, series)."""
    past_extremes: Floats
    last_extremes: Floats

    @cached_property
    def level(self) -> Integers:
        return _levels(self.keys)

    @cached_property
    def ancestors(self) -> Integers:
        """Shape (levels, series): the series of that level which includes this one; -1 if none."""
        found = np.array([_positions(self.keys, _summed(self.keys, n)) for n in self.levels])
        is_finer = [self.level & level == level for level in self.levels]
        return np.where(is_finer, found, -1)

    @cached_property
    def nested_levels(self) -> list[int]:
        """The total, and each finer level that divides all events of the one before."""
        finest = self.levels[-1]
        return sorted({finest & ~(axis - 1) for axis in (2 * GROUP, *AXES)})

    @cached_property
    def summing(self) -> sp.csr_array:
        """The matrix that turns `cells` back into counts."""
        is_nested = np.isin(self.level, self.nested_levels)
        is_own = self.level == np.array(self.levels)[:, None]
        level, cell = np.nonzero((self.ancestors >= 0) & (is_nested | is_own))
        shape = len(self.level), len(self.level)
        return sp.csr_array((np.ones(len(cell)), (self.ancestors[level, cell], cell)), shape=shape)

    def cells(self, counts: Floats) -> Floats:
        """What each series has beyond the finer ones: all of a pair, and the rest of a label."""
        cells = np.zeros(len(counts))
        for level in reversed(self.levels):
            cells += (self.level == level) * (counts - self.summing @ cells)
        return cells


def make_cube(
    rows: CountRows, days: Days, is_accepted: Flags, floors: Floats, numeric: int
) -> Cube:
    levels = range(floors.shape[1])
    chosen = rows.keys[:, _chosen(rows, len(days), DAILY_SERIES // (len(levels) - 1))]
    keys = _distinct(np.hstack([np.zeros((3, 1), int), _distinct(chosen)]))
    keys = _distinct(np.hstack([_summed(keys, level) for level in levels]))
    keys = keys[:, np.lexsort((*keys[::-1], _levels(keys)))]

    series = _positions(keys, rows.keys)
    counts, is_kept = np.zeros((len(days), keys.shape[1])), series >= 0
    np.add.at(counts, (rows.day[is_kept], series[is_kept]), rows.events[is_kept])

    def extremes(among: Flags) -> Floats:
        least, greatest = ends = np.full((2, keys.shape[1]), np.nan)
        np.fmin.at(least, series[among], rows.extremes[0, among])
        np.fmax.at(greatest, series[among], rows.extremes[1, among])
        return ends

    is_last = rows.day == len(days) - 1
    ends = extremes(is_kept & ~is_last), extremes(is_kept & is_last)
    return Cube(days, is_accepted, levels, numeric, floors, keys, counts, *ends)


def _chosen(rows: CountRows, days: int, most: int) -> Flags:
    """The rows whose series are followed. Where labels come and go, not all can be.

    A level then keeps the `most` series that recur on the most days, and each day's largest others.
    That treats the past days like the last, so their largest residuals stay comparable.
    """
    series, levels = _numbered(rows.keys), _levels(rows.keys)
    recurrences = np.bincount(series, rows.events / (rows.events + 1))[series]
    chosen = np.ones(len(series), dtype=bool)
    for level in np.unique(levels):
        at = np.flatnonzero(levels == level)
        distinct, first = np.unique(series[at], return_index=True)
        if len(distinct) <= 1.5 * most:
            continue
        steady = distinct[np.argsort(-recurrences[at[first]], kind="stable")[:most]]
        others = at[~np.isin(series[at], steady)]
        others = others[np.lexsort((-rows.events[others], rows.day[others]))]
        rank = np.arange(len(others)) - np.searchsorted(rows.day[others], rows.day[others])
        chosen[others] = rank < most / (2 * days)
    return chosen


def _levels(keys: Integers) -> Integers:
    return np.asarray(np.array(AXES) @ (keys != ALL))


def _summed(keys: Integers, level: int) -> Integers:
    return np.asarray(keys * (np.array(AXES)[:, None] & level > 0))


def _numbered(keys: Integers) -> Integers:
    """Equal keys get equal numbers, from 0."""
    numbers = keys[0].astype(np.int64)
    for codes in keys[1:]:
        numbers = np.unique(numbers * (codes.max(initial=0) + 1) + codes, return_inverse=True)[1]
    return np.asarray(numbers)


def _distinct(keys: Integers) -> Integers:
    return keys[:, np.unique(_numbered(keys), return_index=True)[1]]


def _positions(keys: Integers, wanted: Integers) -> Integers:
    """Where each wanted key is among `keys`; -1 if it is not."""
    numbers = _numbered(np.hstack([keys, wanted]))
    positions = np.full(numbers.max() + 1, -1)
    positions[numbers[: keys.shape[1]]] = np.arange(keys.shape[1])
    return np.asarray(positions[numbers[keys.shape[1] :]])

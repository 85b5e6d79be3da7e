"""Turn the counts of any sets of keys into series: one count in each period, with its exposure.

A series is the share of a slice's events that have some values of one more key. The slice is given
by one value of each of its keys, and may be the whole table. The first series is the total.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowrank_spark.maths.arrays import Flags, Floats, Integers

NULL = 0
"""The code of a null or unusable value, in every key."""

FEWEST_EVENTS = 5
"""A change by fewer is never an incident, so a series that never has as many is not followed."""

MOST_IN_A_BLOCK = 30_000


@dataclass(frozen=True, eq=False)
class Dimension:
    """The codes of one key. Several dimensions may code one column, more or less finely."""

    column: int
    size: int
    is_binned: bool = False
    """Whether its codes after `NULL` are the bins of a number, in order."""
    first_label: int = NULL + 1
    """The codes between `NULL` and this one stand for all labels that have no code."""
    can_slice: bool = True
    """Whether a fault may be said to lie in the rows that have one of its codes."""
    shows_gaps_only: bool = False
    """Whether a code matters only when its events all but stop, as the times of day do."""
    is_known: Flags | None = None
    """Shape (periods, size): whether a period told this label apart, or had this lower edge."""

    @classmethod
    def of_bins(
        cls, column: int, edges: Floats, used: Sequence[Floats], which: Integers
    ) -> "Dimension":
        """For the bins between `edges`, of which each period had only those of `used[which]`."""
        if all(len(each) == len(edges) for each in used):
            return cls(column, len(edges), is_binned=True)
        is_known = np.array([[True, *np.isin(edges[:-1], each)] for each in used])
        return cls(column, len(edges), is_binned=True, is_known=is_known[which])

    def is_other(self, codes: Integers | int) -> Flags:
        return np.asarray((codes > NULL) & (codes < self.first_label))


@dataclass(frozen=True)
class Tally:
    """The events of one set of keys: a row for each period and cell that had any."""

    dimensions: tuple[Dimension, ...]
    period: Integers
    codes: Integers
    """Shape (dimensions, rows)."""
    events: Floats
    floors: Floats | None = None
    """For each period, the count up to which rows were left out."""

    def transposed(self) -> "Tally":
        return Tally(self.dimensions[::-1], self.period, self.codes[::-1], self.events, self.floors)


@dataclass(frozen=True)
class Subject:
    """What a series counts: the events of a slice whose code in `dimension` lies in a range."""

    conditions: tuple[tuple[Dimension, int], ...] = ()
    dimension: Dimension | None = None
    """None for the total."""
    first: int = 0
    stop: int = 0
    is_tail: bool = False
    """Whether it is all bins from `first` on, as a share of the values that are not null."""


@dataclass(frozen=True)
class SeriesBlock:
    """The series of one tally: the last key's codes, or its tails, within the other keys."""

    dimensions: tuple[Dimension, ...]
    codes: Integers
    """Shape (dimensions, series)."""
    is_tail: bool
    counts: NDArray[np.floating]
    """Shape (periods, series); NaN where the count is not known."""
    exposures: NDArray[np.floating]
    """Shape (periods, slices)."""
    slices: Integers
    """For each series, its column of `exposures`."""

    def subject(self, member: int) -> Subject:
        *conditions, (last, code) = zip(
            self.dimensions, self.codes[:, member].tolist(), strict=True
        )
        stop = last.size if self.is_tail else code + 1
        return Subject(tuple(conditions), last, code, stop, self.is_tail)


@dataclass(frozen=True)
class Series:
    totals: Floats
    blocks: Sequence[SeriesBlock]
    fewest_events: int = FEWEST_EVENTS
    """By which a series other than the total must change for anyone to act on it."""

    def __len__(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def starts(self) -> Integers:
        """The position of each block's first series, and the number of series."""
        return np.cumsum([1, *(len(block.slices) for block in self.blocks)])

    def in_period(self, period: int) -> tuple[Floats, Floats]:
        """The counts and the exposures. Both are 0 where a count is not known."""
        counts = [self.totals[[period]], *(block.counts[period] for block in self.blocks)]
        exposures = [np.ones(1), *(block.exposures[period][block.slices] for block in self.blocks)]
        counted, exposure = np.concatenate(counts, dtype=float), np.concatenate(exposures)
        is_unknown = np.isnan(counted)
        counted[is_unknown] = exposure[is_unknown] = 0
        return counted, exposure

    def block_of(self, series: Integers | int) -> Integers:
        """-1 for the total."""
        return np.asarray(np.searchsorted(self.starts, series, "right") - 1)

    def subject(self, series: int) -> Subject:
        if series == 0:
            return Subject()
        block = int(self.block_of(series))
        return self.blocks[block].subject(series - int(self.starts[block]))

    def marginal_shares(self, period: int) -> Floats:
        """Those of the series after the total whose slice is the whole table."""
        marginal = (block for block in self.blocks if len(block.dimensions) == 1)
        each = (b.counts[period] / np.maximum(b.exposures[period][b.slices], 1) for b in marginal)
        return np.concatenate([np.zeros(0), *each])

    @cached_property
    def is_other(self) -> Flags:
        """Whether a series counts the labels that have no code."""
        each = (block.dimensions[-1].is_other(block.codes[-1]) for block in self.blocks)
        return np.concatenate([[False], *each])

    @cached_property
    def is_null(self) -> Flags:
        return np.concatenate([[False], *(block.codes[-1] == NULL for block in self.blocks)])

    @cached_property
    def is_marginal(self) -> Flags:
        """Whether its slice is the whole table."""
        return self._by_series(True, (len(block.dimensions) == 1 for block in self.blocks))

    @cached_property
    def shows_gaps_only(self) -> Flags:
        return self._by_series(
            False, (block.dimensions[-1].shows_gaps_only for block in self.blocks)
        )

    @cached_property
    def families(self) -> Integers:
        """Series are of one family if they count the nulls, the labels or the tails of one column,
        either in the whole table or within slices. The total is family 0.
        """
        kinds = [(len(b.dimensions) > 1, b.dimensions[-1].column, b.is_tail) for b in self.blocks]
        numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds), 1)}
        of_blocks = self._by_series(0, map(numbers.__getitem__, kinds))
        return np.unique(3 * of_blocks + self.is_null + 2 * self.is_other, return_inverse=True)[1]

    @cached_property
    def siblings(self) -> Integers:
        """A number that the series of one column within one slice share."""
        each = (
            block.slices + start for block, start in zip(self.blocks, self.starts, strict=False)
        )
        return np.concatenate([[0], *each])

    @cached_property
    def margins(self) -> Integers:
        """Shape (2, series): the marginal series of its last condition, and of its own values.

        Where there is none, it is the total.
        """
        marginal = {}
        for block, start in zip(self.blocks, self.starts, strict=False):
            if len(block.dimensions) == 1:
                (dimension,), numbers = (
                    block.dimensions,
                    np.zeros(block.dimensions[0].size, dtype=int),
                )
                numbers[block.codes[0]] = start + np.arange(len(block.slices))
                marginal[dimension.column, dimension.is_binned, block.is_tail] = numbers

        def of(block: SeriesBlock, key: int, is_tail: bool) -> Integers:
            if len(block.dimensions) == 1:
                return 0 * block.slices
            dimension = block.dimensions[key]
            numbers = marginal.get(
                (dimension.column, dimension.is_binned, is_tail), np.zeros(1, dtype=int)
            )
            return np.asarray(numbers.take(block.codes[key], mode="clip"))

        each = (
            np.array([of(block, -2, False), of(block, -1, block.is_tail)]) for block in self.blocks
        )
        return np.hstack([np.zeros((2, 1), dtype=int), *each])

    def _by_series(self, of_total: int, of_blocks: Iterable[int]) -> NDArray[Any]:
        return np.repeat([of_total, *of_blocks], np.diff(self.starts, prepend=0))


def blocks_of(
    tally: Tally,
    periods: int,
    parent: Tally | None = None,
    most: int = MOST_IN_A_BLOCK,
    by_bin: bool = False,
) -> list[SeriesBlock]:
    """The series of a tally. If labels were left out, the `parent` has the totals of the slices.

    A number is followed by its tails and its nulls, and if asked `by_bin` too.
    """
    tally = _without_other_slices(tally)
    if not tally.dimensions[-1].is_binned:
        return [_shares(tally, periods, parent or tally, most)]
    single = tally if by_bin else _rows_where(tally, tally.codes[-1] == NULL)
    return [_tails(tally, periods, most), _shares(single, periods, tally, most)]


def _shares(tally: Tally, periods: int, parent: Tally, most: int) -> SeriesBlock:
    """A series for each cell."""
    cell, codes = number_columns(tally.codes)
    is_followed = _followed(cell, tally.period, tally.events, periods, most)
    codes = codes[:, is_followed]
    counts = _by_period(tally, _positions(is_followed)[cell], codes.shape[1], periods)

    depth = len(tally.dimensions) - 1
    both, _ = number_columns(np.hstack([codes[:depth], parent.codes[:depth]]))
    own, slices = np.unique(both[: codes.shape[1]], return_inverse=True)
    is_wanted = np.zeros(both.max(initial=0) + 1, dtype=bool)
    is_wanted[own] = True
    exposures = _by_period(parent, _positions(is_wanted)[both[codes.shape[1] :]], len(own), periods)

    if tally.floors is not None and not tally.dimensions[-1].is_binned:
        # A count that was left out is taken to be as large as it can be.
        np.maximum(counts, np.minimum(tally.floors[:, None], exposures[:, slices]), out=counts)
    _mark_unknown(counts, tally.dimensions, codes, is_tail=False)
    return SeriesBlock(tally.dimensions, codes, False, counts, exposures, slices)


def _tails(tally: Tally, periods: int, most: int) -> SeriesBlock:
    """For each slice and each of its bins but the lowest, the events from that bin up."""
    tally = _rows_where(tally, tally.codes[-1] != NULL)
    cell, codes = number_columns(tally.codes)
    histogram, _ = number_columns(codes[:-1])
    in_period, pairs = number_columns(np.array([histogram[cell], tally.period]))
    sizes = np.bincount(in_period, tally.events, pairs.shape[1]).astype(float)
    bins = np.bincount(histogram)
    is_followed = _followed(pairs[0], pairs[1], sizes, periods, most, bins)[histogram]

    codes, (slices, _) = codes[:, is_followed], number_columns(histogram[None, is_followed])
    counts = _by_period(tally, _positions(is_followed)[cell], codes.shape[1], periods)
    starts = np.flatnonzero(np.diff(slices, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], len(slices)][: len(starts)], strict=True):
        counts[:, start:stop] = np.cumsum(counts[:, start:stop][:, ::-1], 1)[:, ::-1]
    exposures, is_tail = counts[:, starts], np.diff(slices, prepend=-1) == 0
    rest = exposures[:, slices] - counts
    is_tail &= np.minimum(counts.max(0, initial=0), rest.max(0, initial=0)) >= FEWEST_EVENTS
    counts, codes = counts[:, is_tail], codes[:, is_tail]
    _mark_unknown(counts, tally.dimensions, codes, is_tail=True)
    return SeriesBlock(tally.dimensions, codes, True, counts, exposures, slices[is_tail])


def _without_other_slices(tally: Tally) -> Tally:
    """The labels that have no code are no slice, since no condition names them."""
    others = map(Dimension.is_other, tally.dimensions[:-1], tally.codes)
    return _rows_where(tally, ~np.any([np.zeros(len(tally.events), bool), *others], 0))


def _rows_where(tally: Tally, rows: Flags) -> Tally:
    if rows.all():
        return tally
    period, codes, events = tally.period[rows], tally.codes[:, rows], tally.events[rows]
    return Tally(tally.dimensions, period, codes, events, tally.floors)


def _followed(
    item: Integers,
    period: Integers,
    events: Floats,
    periods: int,
    most: int,
    costs: Integers | None = None,
) -> Flags:
    """Which items are followed, given their events in each period. Each costs so many series.

    Where labels come and go, not all can be. Then those are kept that have most events in all, and
    each period's largest others. That treats the past periods like the last one.
    """
    peaks = np.zeros(item.max(initial=-1) + 1)
    np.maximum.at(peaks, item, events)
    is_large = peaks >= FEWEST_EVENTS
    cost = is_large * (1 if costs is None else costs)
    if cost.sum() <= most:
        return is_large
    order = np.argsort(-np.bincount(item, events), kind="stable")
    is_kept = np.zeros(len(peaks), dtype=bool)
    is_kept[order[np.cumsum(cost[order]) <= 2 * most // 3]] = True
    rows = np.flatnonzero((is_large & ~is_kept)[item])
    rows = rows[np.lexsort((-events[rows], period[rows]))]
    spent = np.cumsum(cost[item[rows]])
    before = np.append(0, spent)[np.searchsorted(period[rows], period[rows])]
    is_kept[item[rows[spent - before <= most / (3 * periods)]]] = True
    return is_kept & is_large


def number_columns(codes: Integers) -> tuple[Integers, Integers]:
    """Number the columns of `codes` from 0 in their sorted order, and give the distinct ones."""
    numbers = np.zeros(codes.shape[1], dtype=np.int64)
    for row in codes:
        numbers = numbers * (int(row.max(initial=0)) + 1) + row
        if numbers.max(initial=0) <= 8 * len(numbers):  # then a table is quicker than a sort
            numbers = _positions(np.bincount(numbers) > 0)[numbers]
        else:
            numbers = np.unique(numbers, return_inverse=True)[1]
    example = np.zeros(numbers.max(initial=-1) + 1, dtype=np.intp)
    example[numbers] = np.arange(len(numbers))
    return numbers, codes[:, example]


def _positions(is_kept: Flags) -> Integers:
    """Each item's position among those that are kept, or -1."""
    return np.where(is_kept, np.cumsum(is_kept) - 1, -1)


def _by_period(tally: Tally, column: Integers, width: int, periods: int) -> NDArray[np.floating]:
    """Add up the rows in a table of periods and columns. A row whose column is -1 is left out."""
    is_kept = column >= 0
    cells = tally.period[is_kept].astype(np.int64) * width + column[is_kept]
    table = np.bincount(cells, tally.events[is_kept], periods * width).reshape(periods, width)
    is_exact = table.sum(1).max(initial=0) < 2**24
    return table.astype(np.float32 if is_exact else float)


def _mark_unknown(
    counts: NDArray[np.floating], dimensions: Sequence[Dimension], codes: Integers, is_tail: bool
) -> None:
    """A tail needs its lower edge, and a single bin needs the next edge too."""
    for dimension, own in zip(dimensions, codes, strict=True):
        if (is_known := dimension.is_known) is None:
            continue
        counts[~is_known[:, own]] = np.nan
        if dimension.is_binned and not (is_tail and dimension is dimensions[-1]):
            following = np.where(own == NULL, NULL, np.minimum(own + 1, dimension.size - 1))
            counts[~is_known[:, following]] = np.nan

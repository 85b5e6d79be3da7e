"""Each label's distribution as its own few cells, and the figures that are read off them."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import betainc

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.joint.listing import tail_probabilities
from lowrank_spark.maths.mixed.intervals import Intervals

COVERAGE = 0.9
BORROWED_BELOW = 0.5
"""Under this `own_share`, a label's p99 lies beyond what its own events can show."""

_PRIOR_EVENTS = 3.0  # what the other labels are worth; with more, narrow labels are not covered
_ENOUGH_BEYOND = 5.0  # events; the usual rule for treating a binomial count as measured
_SIZES = np.geomspace(1, 1e9, 181)  # the levels are interpolated between these numbers of events
_BISECTIONS = 50


@dataclass(frozen=True)
class LabelCells:
    """The cells of a chunk of labels, by label and then by value. They cover the whole axis."""

    axis: Intervals
    labels: Integers
    starts: Integers
    """Each cell's first interval."""
    given_label: Floats
    """Each cell's probability within its label."""
    observed: Integers
    effective_events: Floats
    """For each label, as in `LabelEstimates`."""
    forecast_ratios: sp.csr_array | None
    """Where a label has events, its forecast divided by its ordinary estimate."""
    shows_its_events: bool
    """Whether `observed` is a sample of what is estimated: not so for a forecast or importance."""
    of_new_labels: Floats
    """For each interval, these labels' part of the distribution of a label not yet seen, unscaled.

    Such a label is like those that were nearly missed, so each weighs the inverse of its events.
    """

    @cached_property
    def firsts(self) -> Integers:
        """Each label's first cell."""
        return np.flatnonzero(self.starts == 0)

    @cached_property
    def owners(self) -> Integers:
        """Each cell's label, numbered from 0 within the chunk."""
        return np.asarray(np.cumsum(self.starts == 0) - 1)

    @cached_property
    def positions(self) -> Integers:
        """Each cell's number within its label."""
        return np.asarray(np.arange(len(self.starts)) - self.firsts[self.owners])

    @cached_property
    def as_counted(self) -> "LabelCells":
        """With each label's own events in place of its estimate."""
        events = np.add.reduceat(self.observed, self.firsts)
        return replace(self, given_label=self.observed / events[self.owners])

    @cached_property
    def stops(self) -> Integers:
        following = np.roll(self.starts, -1)
        return np.where(following == 0, self.axis.size, following)

    @cached_property
    def tied(self) -> Flags:
        return np.asarray(self.axis.tied[self.starts] & (self.stops == self.starts + 1))

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """Between which values the probability is spread evenly. For a tie they are the same."""
        low, high = self.axis.edges[self.starts], self.axis.edges[self.stops]
        value = self.axis.ties[self.starts]
        return np.where(self.tied, value, low), np.where(self.tied, value, high)

    @cached_property
    def density(self) -> Floats:
        """Each cell's density within its label.

        A tied value is spread over its interval, so that it can be ranked.
        """
        edges = self.axis.edges
        widths = np.maximum(edges[self.stops] - edges[self.starts], self.axis.widths[self.starts])
        return np.asarray(self.given_label / widths)

    @cached_property
    def cumulative(self) -> Floats:
        """The label's probability up to each cell's upper end; exactly 1 at the last."""
        so_far = np.cumsum(self._by_label(self.given_label), axis=1)
        return np.asarray((so_far / so_far[:, -1:])[self.owners, self.positions])

    @property
    def tails(self) -> Floats:
        """`tail_probabilities` within each label."""
        tails = tail_probabilities(self._by_label(self.density), self._by_label(self.given_label))
        return tails[self.owners, self.positions]

    def _by_label(self, values: Floats) -> Floats:
        """A row for each label, filled up with zeros."""
        rows = np.zeros((len(self.firsts), self.positions.max() + 1))
        rows[self.owners, self.positions] = values
        return rows

    def quantiles(self, level: float | Floats) -> Floats:
        """Each label's quantile at a level above 0, which may be its own."""
        is_below = self.cumulative < np.broadcast_to(level, len(self.firsts))[self.owners]
        cell = self.firsts + np.add.reduceat(1 * is_below, self.firsts)
        low, high = (end[cell] for end in self.ends)
        over = (self.cumulative[cell] - level) / self.given_label[cell]
        return np.asarray(np.maximum(high - (high - low) * over, low))


def own_share(cells: LabelCells) -> Floats:
    """For each label, 1% over 1% plus the chance of an event above all its own.

    That chance is the estimate's, and at least the 1 / (n + 1) of exchangeable events.
    """
    last = np.maximum.reduceat(np.arange(len(cells.starts)) * (cells.observed > 0), cells.firsts)
    above = np.maximum(1 - cells.cumulative[last], 1 / (cells.effective_events + 1))
    unlike = np.abs(cells.given_label - cells.as_counted.given_label)
    is_histogram = np.add.reduceat(unlike, cells.firsts) < 1e-12
    return np.where(is_histogram, 1, 0.01 / (0.01 + above))


def quantile_with_interval(cells: LabelCells, level: float) -> tuple[Floats, Floats, Floats]:
    """Each label's quantile, and the two ends that hold it between them.

    The label's true distribution is taken to be a Dirichlet process round its estimate, worth its
    events and a few more. The share of the truth below any value then has a beta distribution, and
    so the interval's ends are two other quantiles of the estimate. Where the label has enough
    events beyond the quantile, they are two of its own order statistics, which no smoothing has
    biased.
    """
    events, estimate = cells.effective_events, cells.quantiles(level)
    ends = [cells.quantiles(end) for end in _levels(level, events + _PRIOR_EVENTS)]
    is_measured = events * min(level, 1 - level) >= _ENOUGH_BEYOND
    if cells.shows_its_events and is_measured.any():
        of_events = (cells.as_counted.quantiles(end) for end in _levels(level, events))
        ends = [np.where(is_measured, *pair) for pair in zip(of_events, ends, strict=True)]
    low, high = np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)
    return estimate, *_rounded_outwards(cells, low, high)


def _rounded_outwards(cells: LabelCells, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Counting does not tell where in an interval the events lie, however many they are."""
    axis = cells.axis
    first, last = (locate(axis.edges, end).clip(0) for end in (low, high))
    return np.fmin(low, axis.least[first]), np.fmax(high, axis.greatest[last])


def _levels(level: float, events: Floats) -> list[Floats]:
    """The levels of the two ends."""
    sizes = np.log(np.maximum(events, 1))
    return [np.interp(sizes, np.log(_SIZES), table) for table in _level_table(level)]


@cache
def _level_table(level: float) -> Floats:
    """For each of `_SIZES`, the levels below which the true quantile lies with 5% and 95%."""
    chances = np.array([[1 - COVERAGE], [1 + COVERAGE]]) / 2
    low, high = np.zeros((2, len(_SIZES))), np.ones((2, len(_SIZES)))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_short = 1 - betainc(_SIZES * middle, _SIZES * (1 - middle), level) < chances
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return low

"""A 90% interval for each label's true quantile.

The label's true distribution is taken to be a Dirichlet process round its estimate, worth its
events and a few more. The share of the truth below any value then has a beta distribution, and so
the interval's ends are two other quantiles of the estimate. Where the label has enough events
beyond the quantile, they are two of its own order statistics, which no smoothing has biased.
"""

from functools import cache

import numpy as np
from scipy.special import betainc

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.bin_lookup import locate
from lowrank_spark.maths.mixed.label_cells import LabelCells

COVERAGE = 0.9

_PRIOR_EVENTS = 3.0  # what the other labels are worth; with more, narrow labels are not covered
_ENOUGH_BEYOND = 5.0  # events; the usual rule for treating a binomial count as measured
_SIZES = np.geomspace(1, 1e9, 181)  # the levels are interpolated between these numbers of events
_BISECTIONS = 50


def quantile_with_interval(cells: LabelCells, level: float) -> tuple[Floats, Floats, Floats]:
    """Each label's quantile, and the two ends that hold it between them."""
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

"""The mean of y in each x-bin of a density: the estimate's, kept in agreement with the events.

The estimate's own mean will not do. The least probability that is spread towards an outlier, or
along a long tail, would decide it.
"""

import math

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, ratio, weighted_totals
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.density.axis_cells import AxisCells
from lowrank_spark.maths.density.piecewise import Grid

_MOST_NEAREST = 300  # events in the narrowest window of x; a small sample has fewer
_WIDER = 4  # each window has so many times the events of the last
_FAR_OUT = 3  # interquartile ranges past a quartile; Tukey's outer fence
_BY_CHANCE = 2  # standard errors by which a window's average may differ from the estimate's
# From so many events, a single value of x is within so many standard errors of its own average.
_PLENTY, _WITH_PLENTY = 200, 0.5


def conditional_means(
    grid: Grid, x_axis: AxisCells, y_axis: AxisCells, counts: sp.coo_array
) -> Floats:
    """`counts` are independent events, in the cells of the two axes."""
    (x_edges, y_edges), unit = grid.edges, np.abs(grid.edges[1]).max()
    bins = locate(x_edges, x_axis.edges[:-1])[counts.row]
    values = y_axis.values[counts.col] / unit  # so that no square overflows or underflows
    windows = _NearestEvents(bins, counts.data, len(x_edges) - 1)
    nearest = min(2 * math.sqrt(counts.data.sum()), _MOST_NEAREST)

    ties = y_axis.ties_of(y_edges[:-1], y_edges[1:])
    centres = np.where(np.isnan(ties), (y_edges[:-1] + y_edges[1:]) / 2, ties) / unit
    low, high = _with_outer_fences(grid.mass, centres, *windows.usual_range(values, nearest))
    drawn_in = centres.clip(low[:, None], high[:, None])
    means = ratio(np.einsum("ij,ij->i", grid.mass, drawn_in), grid.mass.sum(1))
    widenings = math.floor(math.log(max(counts.data.sum() / nearest, 1), _WIDER))
    for size in nearest * _WIDER ** np.arange(widenings, -1, -1.0):
        residual, error = windows.average(values - means[bins], size)
        means += residual * np.maximum(1 - ratio(_BY_CHANCE * error, residual) ** 2, 0)
        means = means.clip(low, high)  # a wide window must not carry an outlier to other bins

    residual, error = windows.average(values - means[bins], 0)
    is_plain = (windows.events >= _PLENTY) & ~np.isnan(x_axis.ties_of(x_edges[:-1], x_edges[1:]))
    means += is_plain * (residual - residual.clip(-_WITH_PLENTY * error, _WITH_PLENTY * error))
    return np.asarray(unit * means.clip(values.min(), values.max()))


class _NearestEvents:
    """For each x-bin, the bins round it that hold some number of events."""

    def __init__(self, bins: Integers, weights: Floats, size: int) -> None:
        self._bins, self._weights = bins, weights
        self.events = weighted_totals(bins, weights, size)
        self._own, self._so_far = np.arange(size), np.cumsum(self.events)

    def average(self, values: Floats, events: float) -> tuple[Floats, Floats]:
        """The average in each window, and its standard error."""
        first, last = self._ends(events) if events else (self._own, self._own)
        total, first_moment, second_moment = (
            _over(np.add, weighted_totals(self._bins, terms, len(self.events)), first, last)
            for terms in (self._weights, self._weights * values, self._weights * values**2)
        )
        mean = ratio(first_moment, total)
        return mean, np.sqrt(ratio(np.maximum(ratio(second_moment, total) - mean**2, 0), total))

    def usual_range(self, values: Floats, events: float) -> tuple[Floats, Floats]:
        """The range that both halves of each window reach, extended by its length at both ends.

        One outlier is in one half only, unless it is in the bin itself.
        """
        first, last = self._ends(events)
        middle, ends = self._own.clip(first, last), []
        for outwards, inwards in ((np.fmin, np.fmax), (np.fmax, np.fmin)):
            outwards.at(extremes := np.full(len(middle), np.nan), self._bins, values)
            halves = (
                _over(outwards, extremes, first, middle),
                _over(outwards, extremes, middle, last),
            )
            ends.append(inwards(*halves))
        low, high = np.sort(ends, axis=0)
        return 2 * low - high, 2 * high - low

    def _ends(self, events: float) -> tuple[Integers, Integers]:
        """The first and the last bin of each window. Both have events."""
        occupied, centres = np.flatnonzero(self.events), self._so_far - self.events / 2
        centres = centres.clip(events / 2, self._so_far[-1] - events / 2)
        first, last = (
            occupied.take(np.searchsorted(self._so_far[occupied], centres + way), mode="clip")
            for way in (-events / 2, events / 2)
        )
        return first, last


def _over(combine: np.ufunc, values: Floats, first: Integers, last: Integers) -> Floats:
    """Combine the values from each `first` to its `last`. Differences of running sums would lose
    everything after an outlier to rounding.
    """
    ends = np.column_stack([first, last + 1]).ravel()
    return np.asarray(combine.reduceat(np.append(values, 0), ends)[::2])


def _with_outer_fences(
    mass: Floats, centres: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Widen a range for each row to that row's own outer fences."""
    so_far = np.cumsum(mass, axis=1)
    lower, upper = (centres[(so_far < q * so_far[:, -1:]).sum(1)] for q in (0.25, 0.75))
    reach = _FAR_OUT * (upper - lower)
    return np.minimum(low, lower - reach), np.maximum(high, upper + reach)

"""Find two shapes of data that a density's grid serves badly, so that a summary can say so."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Flags, Floats, ratio, weighted_totals
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.density.axis_cells import AxisCells

UNDRAWN = 0.002
"""The share of the events at each end of an axis that a picture leaves out."""

_MOST_STRAY = 0.3  # of the events; more are a second population
_LEAST_GAP = 0.9  # of a picture's axis, between a stray place and the other events
_FEWEST_CELLS = 10  # that the other events must fill, or there is nothing to squeeze
# An x-bin hides a ridge if y scatters in it by less than this share of its rise across the bin.
# Where y does not scatter at all, the cells alone give about 0.4.
_THIN_RIDGE = 0.7
_ON_THE_RIDGE = 0.5  # of the events


@dataclass(frozen=True)
class StrayPlace:
    """Some events that lie together, far from all others: on both axes, or on the one not None."""

    x: float | None
    y: float | None
    events: int


def stray_place(x: AxisCells, y: AxisCells, counts: sp.coo_array, total: int) -> StrayPlace | None:
    """The `counts` stand for a `total` of so many events."""
    cells = x.values[counts.row], y.values[counts.col]
    is_far = [_far_cells(axis)[at] for axis, at in ((x, counts.row), (y, counts.col))]
    if not any(flags.any() for flags in is_far):
        return None
    is_stray = max(is_far, key=lambda flags: counts.data[flags].sum())
    events = counts.data[is_stray]
    places: list[float | None] = []
    for values, flags in zip(cells, is_far, strict=True):
        median = np.quantile(values[is_stray], 0.5, weights=events, method="inverted_cdf")
        is_shared = events[flags[is_stray] | (values[is_stray] == median)].sum() > events.sum() / 2
        places.append(float(median) if is_shared else None)
    return StrayPlace(places[0], places[1], round(total * events.sum() / counts.data.sum()))


def _far_cells(axis: AxisCells) -> Flags:
    """The cells past a gap that takes up nearly all of a picture's axis, if few events are."""
    seen, is_far = axis.seen, np.zeros(axis.size, dtype=bool)
    so_far = np.cumsum(seen.events) / seen.events.sum()
    first, last = np.searchsorted(so_far, [UNDRAWN, 1 - UNDRAWN])
    if last - first < _FEWEST_CELLS:
        return is_far
    gaps = seen.lows[first + 1 : last + 1] - seen.highs[first:last]
    before = first + int(gaps.argmax())
    is_beyond = (np.arange(len(so_far)) <= before) == (so_far[before] < 0.5)
    is_few = min(so_far[before], 1 - so_far[before]) < _MOST_STRAY
    is_wide = gaps.max() > _LEAST_GAP * (seen.highs[last] - seen.lows[first])
    if is_few and is_wide and np.count_nonzero(~is_beyond) >= _FEWEST_CELLS:
        is_far[axis.events > 0] = is_beyond
    return is_far


def has_hidden_ridge(x: AxisCells, y: AxisCells, counts: sp.coo_array, x_edges: Floats) -> bool:
    """Whether y follows x so closely that the bins between `x_edges` decide its spread given x."""
    bins, size = locate(x_edges, x.edges[:-1])[counts.row], len(x_edges) - 1
    values = y.values[counts.col] / np.abs(y.edges).max()
    events = weighted_totals(bins, counts.data, size)
    means = ratio(weighted_totals(bins, counts.data * values, size), events)
    squares = weighted_totals(bins, counts.data * (values - means[bins]) ** 2, size)
    is_exact = ~np.isnan(x.ties_of(x_edges[:-1], x_edges[1:]))

    is_telling = events >= 3
    events, means, squares = events[is_telling], means[is_telling], squares[is_telling]
    if len(events) < _FEWEST_CELLS:
        return False
    rises = np.diff(means)
    is_steady = rises[:-1] * rises[1:] > 0
    rise, spread = np.abs(rises[:-1] + rises[1:]) / 2, np.sqrt(squares / (events - 1))[1:-1]
    is_hidden = is_steady & (spread < _THIN_RIDGE * rise) & ~is_exact[is_telling][1:-1]
    # Among unrelated bins, one in three rises steadily by chance.
    is_trend = np.mean(is_steady) > 0.8
    return bool(is_trend and events[1:-1] @ is_hidden > _ON_THE_RIDGE * counts.data.sum())

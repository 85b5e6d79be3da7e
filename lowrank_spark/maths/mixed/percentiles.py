"""Hold a label's percentiles to its own events, the more closely the more it has of those."""

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Flags, Floats, weighted_totals
from lowrank_spark.maths.mixed.intervals import Intervals

LARGE = 5000
"""From so many events, each percent of a label is measured well enough to need no smoothing."""

_TRACE = 0.1  # pseudo-counts of the smoothed estimate
_MOST_IN_A_HOLE = 0.5  # events; more could move a percentile off its own event
# Beyond the whole percents, down to one event in `LARGE`.
_TAIL_LEVELS = np.array([0, 0.0002, 0.0005, 0.001, 0.002, 0.005])
LEVELS = np.concatenate([_TAIL_LEVELS, np.arange(1, 100) / 100, 1 - _TAIL_LEVELS[::-1]])

_HELD_LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
_FEWEST_EVENTS = 100  # with fewer, the limit is over five standard errors, and hardly ever binds
_LEEWAY = 0.8  # it allows one standard error at 1,000 events
_NEGLIGIBLE = 1e-12  # a smaller mass would be lost in a difference of cumulative sums


def percentile_intervals(counts: sp.csr_array) -> Flags:
    """For each label and interval, whether the label is large and has a percentile there."""
    marked = np.zeros(counts.shape, dtype=bool)
    for row in np.flatnonzero(counts.sum(1) >= LARGE):
        stored = slice(counts.indptr[row], counts.indptr[row + 1])
        so_far = np.cumsum(counts.data[stored])
        ranks = np.append(LEVELS * so_far[-1], LEVELS * so_far[-1] - 0.5)  # see `_with_margins`
        marked[row, counts.indices[stored][np.searchsorted(so_far, ranks)]] = True
    return marked


def limited(distributions: Floats, counts: sp.csr_array, effective_events: Floats) -> Floats:
    """Limit how far each label's percentiles lie from its empirical ones, as Efron and Morris limit
    a shrunken mean. In binomial standard errors, the limit falls to 0 at `LARGE` events.

    The estimate keeps its shape between the percentiles.
    """
    rows = np.flatnonzero((effective_events >= _FEWEST_EVENTS) & (counts.sum(1) < LARGE))
    if not len(rows):
        return distributions
    events, mass = effective_events[rows, None], distributions[rows]
    errors = np.sqrt(_HELD_LEVELS * (1 - _HELD_LEVELS) / events)
    reach = _LEEWAY * (np.sqrt(LARGE / events) - 1) * errors
    so_far = np.pad(np.cumsum(mass, axis=1), ((0, 0), (1, 0)))
    low, high = (
        _estimate_below(so_far, counts[rows], _HELD_LEVELS + sign * reach) for sign in (-1, 1)
    )
    # Each percentile moves to where the estimate now has so much below.
    knots = np.sort(np.clip(_HELD_LEVELS, low, high), axis=1)
    held = distributions.copy()
    for n in np.flatnonzero((knots != _HELD_LEVELS).any(1)):
        moved = np.diff(np.interp(so_far[n], [0, *knots[n], 1], [0, *_HELD_LEVELS, 1]))
        moved = np.where(mass[n] > _NEGLIGIBLE, moved, mass[n])
        held[rows[n]] = moved / moved.sum()
    return held


def _estimate_below(so_far: Floats, counts: sp.csr_array, levels: Floats) -> Floats:
    """The estimate's mass below each label's empirical quantiles at its `levels`.

    `so_far` has that below each edge. A level past a label's extreme event sets no limit.
    """
    counted = np.append(0, np.cumsum(counts.data))
    before, after = counted[counts.indptr[:-1], None], counted[counts.indptr[1:], None]
    ranks = before + levels * (after - before)
    is_within = (ranks > before + 0.5) & (ranks < after - 0.5)
    items = np.searchsorted(counted, np.clip(ranks, before + 0.25, after - 0.25)) - 1
    rows, columns = np.arange(len(so_far))[:, None], counts.indices[items]
    start, stop = so_far[rows, columns], so_far[rows, columns + 1]
    below = start + (stop - start) * (ranks - counted[items]) / counts.data[items]
    return np.where(is_within, below, 1.0 * (levels > 0.5))


def pinned(distributions: Floats, counts: sp.csr_array) -> Floats:
    """Give each interval with a percentile, and each stretch between them, its
    share of the counts.
    """
    if not len(large := np.flatnonzero(counts.sum(1) >= LARGE)):
        return distributions
    marked, held = percentile_intervals(counts), distributions.copy()
    for row, events in zip(large, counts[large].toarray(), strict=True):
        segments = np.cumsum(marked[row] | np.roll(marked[row], 1))
        estimated = weighted_totals(segments, held[row])
        counted = weighted_totals(segments, _with_margins(events, held[row]))
        counted = _without_holes(counted, estimated * events.sum())
        # A trace of the estimate keeps every value possible.
        held[row] *= (counted[segments] / estimated[segments] + _TRACE) / (events.sum() + _TRACE)
    return held


def _without_holes(counted: Floats, expected: Floats) -> Floats:
    """Give each empty stretch between two percentiles a part of an event from its two neighbours.

    That no event fell there is little evidence where less than one was `expected`.
    """
    holes = np.flatnonzero((counted[1:-1] == 0) & (counted[:-2] > 0) & (counted[2:] > 0)) + 1
    most = _MOST_IN_A_HOLE * np.minimum(np.minimum(counted[holes - 1], counted[holes + 1]), 1)
    moved, filled = np.minimum(expected[holes], most), counted.copy()
    filled[holes] = moved
    for neighbours in (holes - 1, holes + 1):
        filled[neighbours] -= moved / 2
    return filled


def _with_margins(events: Floats, estimate: Floats) -> Floats:
    """The counts, with a part of each extreme event moved past it, where the next may well fall.

    Half an event also goes from the top percent to the bottom one, so that a percentile which ends
    on an event lies inside that event's interval, and not in the gap after it.
    """
    moved, so_far = events.copy(), np.cumsum(events)
    np.add.at(moved, np.searchsorted(so_far, np.array([0.005, 0.995]) * so_far[-1]), [0.5, -0.5])
    first, last = np.flatnonzero(events)[[0, -1]]
    for end, beyond in ((first, slice(first)), (last, slice(last + 1, None))):
        moved[beyond] = estimate[beyond] * min(events.sum(), 0.25 / (estimate[beyond].sum() or 1))
        moved[end] -= moved[beyond].sum()
    return moved


def quantiles_of(mass: Floats, axis: Intervals) -> Floats:
    """At `LEVELS`, for a `mass` in each interval that need not sum to 1."""
    low, high = (np.where(axis.tied, axis.ties, ends) for ends in (axis.edges[:-1], axis.edges[1:]))
    so_far, has_mass = np.cumsum(mass) / mass.sum(), mass > 0
    levels = np.column_stack([np.append(0, so_far[:-1]), so_far])[has_mass]
    return np.asarray(
        np.interp(LEVELS, levels.ravel(), np.column_stack([low, high])[has_mass].ravel())
    )

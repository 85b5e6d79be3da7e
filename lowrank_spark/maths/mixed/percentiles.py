"""Keep a large label's empirical percentiles, and smooth only what lies between them."""

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Flags, Floats, weighted_totals

LARGE = 5000
"""From so many events, each percent of a label is measured well enough to need no smoothing."""

_TRACE = 0.1  # pseudo-counts of the smoothed estimate
_MOST_IN_A_HOLE = 0.5  # events; more could move a percentile off its own event
# Beyond the whole percents, down to one event in `LARGE`.
_TAIL_LEVELS = np.array([0, 0.0002, 0.0005, 0.001, 0.002, 0.005])
_LEVELS = np.concatenate([_TAIL_LEVELS, np.arange(1, 100) / 100, 1 - _TAIL_LEVELS])


def percentile_intervals(counts: sp.csr_array) -> Flags:
    """For each label and interval, whether the label is large and has a percentile there."""
    marked = np.zeros(counts.shape, dtype=bool)
    for row in np.flatnonzero(counts.sum(1) >= LARGE):
        stored = slice(counts.indptr[row], counts.indptr[row + 1])
        so_far = np.cumsum(counts.data[stored])
        ranks = np.append(_LEVELS * so_far[-1], _LEVELS * so_far[-1] - 0.5)  # see `_with_margins`
        marked[row, counts.indices[stored][np.searchsorted(so_far, ranks)]] = True
    return marked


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

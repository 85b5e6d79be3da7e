"""Choose the edges of the cells along one axis: evenly, or following the data."""

from functools import cache

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.density.sketch import Sketch

_LEAF_SHARE = 1 / 32  # of the events; a segment with more is halved again
_BESIDE_ATOM = 1 / 1024  # the share of other events that may lie in a point mass's segment

NARROWEST = 2.0**-256
"""Of a cell, as a share of its axis. Values that underflow would otherwise have no finite density.
"""


def even_edges(low: float, high: float, cells: int) -> Floats:
    """Equal cells, or fewer where floating point cannot tell their edges apart."""
    lower_edges = np.minimum(low + (high - low) * (np.arange(cells) / cells), high)
    return np.unique(np.append(lower_edges, high))


def smoothing_cells(events: int) -> int:
    """The cells on each axis that `auto` smooths: far narrower than any useful bandwidth, and
    bounded for speed.
    """
    return int(np.clip(events ** (2 / 3), 8, 640))


def nearest_edges(edges: Floats, wanted: Floats) -> Integers:
    """The positions of the first and the last of `edges`, and of the nearest to each wanted one."""
    nearest = np.rint(np.interp(wanted, edges, np.arange(len(edges)))).astype(int)
    return np.union1d(nearest, [0, len(edges) - 1])


def adaptive_edges(sketch: Sketch, low: float, high: float, cells: int) -> Floats:
    """About `cells` cells on [low, high], narrow where events are dense.

    Segments come from halving the range, not from quantiles: edges at the quantiles would carry the
    held-out events' noise into every candidate, and so mislead the choice among them.
    """
    if cells == 1:
        return np.array([low, high])
    knots, shares = _segments(sketch, low, high, max(_LEAF_SHARE, 4 / cells))
    sizes = np.maximum(np.rint(cells * resolution(shares, np.diff(knots))), 1).astype(int)
    pieces = [even_edges(knots[i], knots[i + 1], size) for i, size in enumerate(sizes)]
    return np.unique(np.concatenate(pieces))


def resolution(shares: Floats, widths: Floats) -> Floats:
    """How much of an axis's detail each interval deserves; the result sums to 1.

    Half follows the mass. Half follows the root of the density, which serves the flanks too; widths
    are capped there so that the void before an outlier gets next to nothing.
    """
    root = np.sqrt(shares * np.minimum(widths, bulk_width(shares, widths)))
    return np.asarray((shares / shares.sum() + root / root.sum()) / 2)


def bulk_width(shares: Floats, widths: Floats) -> float:
    """The length of the densest intervals that hold 95% of the mass."""
    order = np.argsort(-shares / widths, kind="stable")
    needed = np.searchsorted(np.cumsum(shares[order]), 0.95 * shares.sum()) + 1
    return float(widths[order[:needed]].sum())


def _segments(sketch: Sketch, low: float, high: float, most: float) -> tuple[Floats, Floats]:
    knots: list[float] = [low]
    shares: list[float] = []
    pending, share_below = [(low, high)], cache(sketch.share_below)
    while pending:
        start, stop = pending.pop()
        end = np.inf if stop == high else stop
        share, middle = share_below(end) - share_below(start), (start + stop) / 2
        heavy = share > most and share - sketch.largest_atom(start, end) > _BESIDE_ATOM
        if heavy and start < middle < stop and stop - start > NARROWEST * (high - low):
            pending += [(middle, stop), (start, middle)]
        elif share == 0 and shares[-1:] == [0]:
            knots[-1] = stop
        else:
            knots.append(stop)
            shares.append(share)
    return np.array(knots), np.array(shares)

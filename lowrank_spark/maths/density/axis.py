"""One axis of the grid that events are counted on: its edges, and the bin that holds a value.

Bin i holds `edges[i] <= value < edges[i + 1]`, and the last holds its upper edge too. A value off
the grid, or NaN, gets `OFF_GRID`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers, chunks
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.method_options import Bounds

OFF_GRID = -1
_SLOTS_FOR_AN_EDGE = 8  # so that most slots hold no edge, and few hold two

_LEAF_SHARE = 1 / 32  # of the events; a segment with more is halved again
_BESIDE_ATOM = 1 / 1024  # the share of other events that may lie in a point mass's segment

NARROWEST = 2.0**-256
"""Of a cell, as a share of its axis. Values that underflow would otherwise have no finite density.
"""


@dataclass(frozen=True)
class Axis:
    edges: Floats
    core: tuple[float, float]
    """The range without its far outliers. Even grids divide this range."""
    extent: float
    """The core's share of the domain, which is the paper's unit interval."""
    least: Floats
    greatest: Floats
    """The least and greatest value counted in each cell, or NaN."""

    @classmethod
    def empty(cls, edges: Floats, core: tuple[float, float], extent: float) -> "Axis":
        unseen = np.full(len(edges) - 1, np.nan)
        return cls(edges, core, extent, unseen, unseen)

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    def seen(self, cells: Integers, least: Floats, greatest: Floats) -> "Axis":
        """A copy whose extremes include values from `least` to `greatest` that were counted in
        `cells`.
        """
        lows, highs = self.least.copy(), self.greatest.copy()
        np.fmin.at(lows, cells, least)
        np.fmax.at(highs, cells, greatest)
        return replace(self, least=lows, greatest=highs)


def possible_range(bounds: Bounds | None, least: float, greatest: float) -> Bounds:
    """Where an estimate may reach, given the extreme values.

    A side without a bound has no sign that the data lack, so that a latency cannot turn negative.
    """
    low, high = bounds or (-np.inf, np.inf)
    if low == -np.inf and least >= 0 and high > 0:
        return 0.0, high
    return low, 0.0 if high == np.inf and least < 0 and greatest <= 0 else high


def locate(edges: Floats, values: Floats) -> Integers:
    """The bin of each value, in an array of the same shape."""
    return BinLookup.of(edges).locate(np.ravel(values)).reshape(np.shape(values))


def slot(value: Any, lookup: Mapping[str, Any], sign: Callable[[Any], Any]) -> Any:
    """A number from 0 to twice `half`, for NumPy arrays and Spark columns alike.

    Slots widen away from the centre, as cells do. Each operation is exactly rounded and keeps the
    order of its inputs, so a value above an edge never gets an earlier slot than that edge.
    """
    offset = value - lookup["centre"]
    side = sign(offset)
    return (side * (1 - lookup["width"] / (side * offset + lookup["width"])) + 1) * lookup["half"]


@dataclass(frozen=True)
class BinLookup:
    """A table from slots to bins, for one axis.

    A binary search over all edges would cost more than counting does. So arithmetic first puts the
    value in a slot, and only the edges in that slot are searched: usually one.
    """

    low: float
    high: float
    centre: float
    width: float
    half: float
    first: Integers
    """The first bin that reaches into each slot."""
    lower_edges: Floats

    @classmethod
    def of(cls, edges: Floats) -> "BinLookup":
        quarter, half = len(edges) // 4, _SLOTS_FOR_AN_EDGE * len(edges) // 2
        scale = {
            "centre": float(edges[len(edges) // 2]),
            "width": float(edges[-1 - quarter] - edges[quarter]),
            "half": float(half),
        }
        slots = slot(edges[1:-1], scale, np.sign).astype(int)
        first = np.searchsorted(slots, np.arange(2 * half + 2)).astype(np.int32)
        return cls(float(edges[0]), float(edges[-1]), **scale, first=first, lower_edges=edges[:-1])

    def locate(self, values: Floats) -> Integers:
        cells, upper = np.empty(len(values), dtype=np.intp), np.append(self.lower_edges[1:], np.inf)
        for part in chunks(len(values), 16):
            inside = np.fmin(np.fmax(values[part], self.low), self.high)  # NaN becomes `low`
            bins = self.first.take(slot(inside, vars(self), np.sign).astype(np.intp)).astype(
                np.intp
            )
            bins += upper.take(bins) <= inside
            if len(further := np.flatnonzero(upper.take(bins) <= inside)):
                bins[further] = np.searchsorted(upper, inside[further], side="right")
            bins[inside != values[part]] = OFF_GRID
            cells[part] = bins
        return cells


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

"""From the first scan's sketches to the grid that the second scan counts on."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density import even_grids
from lowrank_spark.maths.density.axis import (
    NARROWEST,
    Axis,
    adaptive_edges,
    even_edges,
    smoothing_cells,
)
from lowrank_spark.maths.density.rounding import Rounding
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.method_options import Bounds, Options

# The most cells of an axis with clusters. The non-zero cells of the grid are at most the events,
# and past `_MANY_EVENTS` the second figure keeps them to a few million.
_MOST_CELLS, _MOST_OF_MANY_EVENTS, _MANY_EVENTS = 8192, 2048, 4_000_000
_SHARED_CELLS = 2_000_000  # among all groups, since every task that counts holds all their grids
_FEW_EVENTS = 3  # in a cell; halving it would show nothing more
_TAIL_STEP = 0.1  # the widest cell of a long tail, as a share of its distance from the median
_NEIGHBOURS = 3  # on each side of a cell; their median density is what a smooth one would have
_LEAST_EXCESS = 0.2  # over that density; a cluster with less is not worth finer cells
_SURE = 4  # standard errors, by which one of hundreds of cells seldom stands out by chance
_HALVINGS = 40


def lay_out(
    sketches: Sequence[Sketch], options: Options, groups: int = 1, *, one_column: bool = False
) -> list[Axis]:
    """Two axes fine enough for every candidate that the method will compare.

    They are those of one of so many `groups`.
    """
    n = int(sketches[0].events.sum())
    bounds = options.x_bounds, options.y_bounds
    supports, cores, extents = zip(
        *(_ranges(*pair, options.method) for pair in zip(sketches, bounds, strict=True)),
        strict=True,
    )
    if options.method == "auto":
        sizes = [smoothing_cells(n) if extent else 1 for extent in extents]
        most = min(
            _MOST_CELLS if n <= _MANY_EVENTS else _MOST_OF_MANY_EVENTS, _SHARED_CELLS // groups
        )
        edges = _following_events(sketches, supports, sizes, most)
    else:
        candidates = even_grids.candidate_resolutions(options, n, extents, one_column=one_column)
        sizes = [math.lcm(*(plan.cells[axis] for plan in candidates)) for axis in (0, 1)]
        edges = [
            np.union1d(even_edges(core[0], core[1], size), support)
            for core, size, support in zip(cores, sizes, supports, strict=True)
        ]
    return [Axis.empty(*parts) for parts in zip(edges, cores, extents, strict=True)]


def _ranges(sketch: Sketch, bounds: Bounds | None, method: str) -> tuple[Bounds, Bounds, float]:
    """The support, its core, and the core's share of the domain."""
    low, high = sketch.low + 0.0, sketch.high + 0.0  # adding 0.0 turns -0.0 into 0.0
    lower, upper = bounds or (-math.inf, math.inf)
    is_closed = math.isfinite(upper - lower)
    if is_closed and (method != "paper" or low == high):
        return (lower, upper), (lower, upper), 1.0
    if low == high:
        rounding = Rounding.of(sketch.lows, 1)
        half = rounding.width / 2 if rounding else max(0.5, math.ulp(low))
        return (low - half, low + half), (low - half, low + half), 0.0
    start, stop = sketch.quantile(0.01), sketch.quantile(0.99)
    reach = (stop - start) or math.inf
    core = max(low, start - reach), min(high, stop + reach)
    return (low, high), core, (core[1] - core[0]) / (upper - lower) if is_closed else 1.0


def _following_events(
    sketches: Sequence[Sketch], supports: Sequence[Bounds], sizes: Sequence[int], most: int
) -> list[Floats]:
    """The edges for `auto`: those of the cells that it smooths, with a cell for each common value.

    If either axis shows clusters, both are cut into up to `most`. Smooth data do not pay for that.
    """
    axes = [_CountingEdges(*axis) for axis in zip(sketches, supports, sizes, strict=True)]
    has_clusters = any(axis.has_clusters() for axis in axes)
    return [axis.halved(most) if has_clusters else axis.edges for axis in axes]


class _CountingEdges:
    def __init__(self, sketch: Sketch, support: Bounds, cells: int) -> None:
        self._sketch, self._support, self._events = sketch, support, int(sketch.events.sum())
        self._rounding = Rounding.of(np.append(sketch.lows, sketch.highs), self._events)
        self._smoothed = self._between_values(adaptive_edges(sketch, *support, cells))
        further = [self._in_long_tails(), self._round_common_values()] if cells > 1 else []
        self.edges = self._between_values(np.concatenate([self._smoothed, *further]))

    def has_clusters(self) -> bool:
        """Whether cells stand out from their neighbours: one of them by far, or many a little."""
        widths, events = np.diff(self._smoothed), self._sketch.events_between(self._smoothed)
        if len(widths) <= 2 * _NEIGHBOURS:
            return False
        around = np.pad(events / (widths / widths.max()), _NEIGHBOURS, mode="edge")
        usual = np.median(sliding_window_view(around, 2 * _NEIGHBOURS + 1), axis=1)
        expected = usual * (widths / widths.max())
        z = 2 * (np.sqrt(events + 1) - np.sqrt((1 + _LEAST_EXCESS) * expected + 1))
        return bool(z.max() > _SURE or np.count_nonzero(z > 2.5) > 3 + len(z) / 100)

    def halved(self, most: int) -> Floats:
        """Halve the fullest cells, until they are nearly empty or there are `most`."""
        edges, sketch, (low, high) = self.edges, self._sketch, self._support
        for _ in range(_HALVINGS):
            events = sketch.events_between(edges)
            first = np.searchsorted(sketch.highs, edges[:-1]).clip(max=len(sketch.lows) - 1)
            is_one_value = sketch.lows[first] == sketch.highs[first]
            is_one_value &= np.rint(events) == sketch.events[first]
            is_full = events > max(2 * self._events / most, _FEW_EVENTS)
            is_wide = np.diff(edges) > NARROWEST * (high - low)
            cells = np.flatnonzero(is_full & is_wide & ~is_one_value)
            cells = cells[np.argsort(-events[cells], kind="stable")[: max(most - len(events), 0)]]
            finer = self._between_values(np.append(edges, (edges[cells] + edges[cells + 1]) / 2))
            if len(finer) == len(edges):
                break
            edges = finer
        return edges

    def _in_long_tails(self) -> Floats:
        """More edges where a tail's cells are so wide that they would misplace its mean."""
        sketch, edges = self._sketch, self._smoothed
        start, median, stop = (sketch.quantile(level) for level in (0.05, 0.5, 0.95))
        values = sketch.lows[(sketch.lows < start) | (sketch.lows > stop)]
        cells = np.searchsorted(edges[1:-1], values, "right")
        values = values[np.diff(edges)[cells] > _TAIL_STEP * np.abs(values - median)]
        steps = np.floor(np.log(np.abs(values - median)) / np.log1p(_TAIL_STEP))
        begins = np.diff(steps, prepend=np.inf) != 0
        return np.asarray(values[begins][-smoothing_cells(self._events) // 2 :])

    def _round_common_values(self) -> Floats:
        common, (low, high) = self._sketch.common_values(_SURE), self._support
        if self._rounding:
            return np.append(common, common + self._rounding.width / 2)
        common = common[(common == 0) | (np.abs(common) > NARROWEST * (high - low))]
        return np.append(common, np.nextafter(common + NARROWEST * (high - low), np.inf))

    def _between_values(self, edges: Floats) -> Floats:
        """Sort the edges. Those of rounded values move to half way between two possible ones."""
        if not self._rounding:
            return np.unique(edges[(edges >= self._support[0]) & (edges <= self._support[1])])
        moved = self._rounding.edge_below(self._rounding.first_from(edges))
        ends = self._rounding.widened(*self._support)
        return np.union1d(moved.clip(*ends), ends)

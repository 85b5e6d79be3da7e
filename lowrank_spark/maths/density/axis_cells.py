"""The narrowest cells that a density may have along one axis, from what was counted on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio, totals
from lowrank_spark.maths.density.axis import (
    NARROWEST,
    Axis,
    adaptive_edges,
    locate,
    nearest_edges,
    possible_range,
    smoothing_cells,
)
from lowrank_spark.maths.density.rounding import Rounding
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.method_options import Bounds

TIED_EVENTS = 8
"""A value that so many independent events have is a tie: it gets a cell of its own."""

_NEARLY = 1.1  # times the wanted cells; a counting grid with no more is smoothed as it is
_TIE_WIDTH = 1e-3  # of the axis without its outliers, unless another value lies nearer


@dataclass(frozen=True)
class AxisCells:
    """They are the counting cells, fitted round the rounded and the common values."""

    counted: Axis
    edges: Floats
    of_counted: Integers
    """The cell that holds the events of each counting cell."""
    events: Integers
    ties: Floats
    """For a cell that holds one common value, that value; otherwise NaN."""
    rounding: Rounding | None
    limits: Bounds
    """The ends past which nothing is possible. They may be infinite."""

    @classmethod
    def of(
        cls, axis: Axis, events: Integers, bounds: Bounds | None, tied_events: float
    ) -> "AxisCells":
        """`events` are those of each counting cell. A tie needs `tied_events` of them."""
        occupied = np.flatnonzero(~np.isnan(axis.least))
        seen = Sketch(axis.least[occupied], axis.greatest[occupied], events[occupied])
        limits = possible_range(bounds, seen.low, seen.high)
        rounding = Rounding.of(np.append(seen.lows, seen.highs), int(events.sum()))
        is_tie = (seen.lows == seen.highs) & (seen.events >= tied_events)
        if rounding:
            limits = rounding.widened(*limits)
            edges = _between_rounded_values(axis.edges, occupied, seen, is_tie, rounding)
        else:
            edges, is_tie = _round_ties(axis, seen, is_tie, limits)
        edges = np.unique(edges.clip(*limits)) + 0.0  # adding 0.0 turns -0.0 into 0.0

        of_counted, ties = np.zeros(axis.size, dtype=np.int64), np.full(len(edges) - 1, np.nan)
        of_counted[occupied] = cells = locate(edges, seen.lows)
        ties[cells[is_tie]] = seen.lows[is_tie] + 0.0
        moved = totals(cells, seen.events, len(ties))
        return cls(axis, edges, of_counted, moved, ties, rounding, limits)

    @property
    def size(self) -> int:
        return len(self.ties)

    @cached_property
    def tied(self) -> Flags:
        return ~np.isnan(self.ties)

    @cached_property
    def seen(self) -> Sketch:
        """The extreme values and the events of the cells that have any."""
        counted = self.counted
        moved = Axis.empty(self.edges, counted.core, counted.extent)
        moved = moved.seen(self.of_counted, counted.least, counted.greatest)
        occupied = self.events > 0
        return Sketch(moved.least[occupied], moved.greatest[occupied], self.events[occupied])

    @cached_property
    def values(self) -> Floats:
        """The middle of the values that were counted in each cell, or NaN."""
        values = np.full(self.size, np.nan)
        values[self.events > 0] = (self.seen.lows + self.seen.highs) / 2
        return values

    def ties_of(self, lows: Floats, highs: Floats) -> Floats:
        """For each cell between these ends that is a tie's own, that value; otherwise NaN."""
        if not self.tied.any():
            return np.full(len(lows), np.nan)
        cells = locate(self.edges, lows)
        is_same = (self.edges[cells] == lows) & (self.edges[cells + 1] == highs)
        return np.where(is_same, self.ties[cells], np.nan)

    def smoothing_cuts(self) -> Integers:
        """The positions in `edges` of the wider cells that `auto` smooths."""
        cells = smoothing_cells(int(self.events.sum()))
        if self.size <= _NEARLY * cells and not self.tied.any():
            return np.arange(self.size + 1)
        wanted = adaptive_edges(self.seen, self.edges[0], self.edges[-1], cells)
        cuts = nearest_edges(self.edges, wanted)
        # Between two ties nothing happens, and smoothing must not move events there. So one cut
        # is enough, and `shares_within` leaves the rest of the two cells empty.
        occupied = np.flatnonzero(self.events)
        gaps = np.searchsorted(occupied, cuts)
        is_between_ties = np.pad(self.tied[occupied[:-1]] & self.tied[occupied[1:]], 1)[gaps]
        centres = np.pad((self.seen.highs[:-1] + self.seen.lows[1:]) / 2, 1)[gaps]
        order = np.lexsort((np.abs(self.edges[cuts] - centres), gaps))
        is_central = np.isin(np.arange(len(cuts)), order[np.diff(gaps[order], prepend=-1) > 0])
        return np.asarray(cuts[~is_between_ties | is_central])

    def shares_within(self, cuts: Integers) -> Floats:
        """Each cell's share of the wider cell that holds it, which lies between two `cuts`.

        A tie gets its share of the events, and the other cells divide the rest by their widths.
        """
        owners = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
        widths, untied = np.diff(self.edges) * ~self.tied, self.events * ~self.tied
        pseudo_count = min((untied.sum() + 1) / (len(cuts) - 1), 1)
        rest = np.add.reduceat(untied, cuts[:-1]) + pseudo_count
        spread = ratio(widths, np.add.reduceat(widths, cuts[:-1])[owners]) * rest[owners]
        weights = np.where(self.tied, self.events, spread)
        return np.asarray(weights / np.add.reduceat(weights, cuts[:-1])[owners])


def _between_rounded_values(
    edges: Floats, occupied: Integers, seen: Sketch, is_tie: Flags, rounding: Rounding
) -> Floats:
    """Move each edge to half way between two possible values, without parting a cell's events."""
    least, greatest = (np.rint(rounding.position(ends)) for ends in (seen.lows, seen.highs))
    positions = np.append(rounding.first_from(edges[:-1]), rounding.last_up_to(edges[-1]) + 1)
    following = np.searchsorted(occupied, np.arange(len(edges)))
    lowest, highest = np.append(-np.inf, greatest + 1), np.append(least, np.inf)
    positions = positions.clip(lowest[following], highest[following])
    return rounding.edge_below(np.concatenate([positions, least[is_tie], least[is_tie] + 1]))


def _round_ties(axis: Axis, seen: Sketch, is_tie: Flags, limits: Bounds) -> tuple[Floats, Flags]:
    """The edges with a narrow cell that starts at each tie; and the ties that have room for one.

    That of a tie at the upper limit ends there instead.
    """
    ends = np.abs(axis.edges[[0, -1]])
    sliver = 4 * np.maximum(np.spacing(np.abs(axis.edges)), NARROWEST * ends.sum())
    is_apart = np.diff(axis.edges, prepend=-np.inf) > sliver
    edges = np.append(axis.edges[:-1][is_apart[:-1]], axis.edges[-1])
    edges = (
        np.delete(edges, -2) if len(edges) > 2 and edges[-1] - edges[-2] <= sliver[-1] else edges
    )

    gaps = np.pad(seen.lows[1:] - seen.highs[:-1], 1, constant_values=np.inf)
    widths = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 3, _TIE_WIDTH * np.diff(axis.core))
    is_tie = is_tie & (widths > np.interp(seen.lows, axis.edges, sliver))
    values, widths = seen.lows[is_tie], widths[is_tie]
    is_last = values + widths > limits[1]
    lower, upper = values - widths * is_last, values + widths * ~is_last
    # An old edge in or near a tie's cell would part it, or leave a sliver.
    nearest = np.searchsorted(lower - widths / 2, edges, "right")
    is_near = edges < np.append(-np.inf, upper + widths / 2)[nearest]
    return np.concatenate([edges[~is_near], lower, upper]), is_tie

"""The axis of the number: the grid that it is counted on, and the intervals of the estimate.

The counting grid only has to keep values apart. Counting then tells the least and greatest value
in each of its cells, and the estimate's intervals are drawn round those.
"""

from dataclasses import dataclass

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.density.axis import Axis, adaptive_edges, locate, possible_range
from lowrank_spark.maths.density.rounding import Rounding
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.method_options import Bounds

STEP = 0.015
"""The values in a cell differ by at most this share of their size, which bounds the error of a
percentile.
"""

_MOST_STEPS = 2500  # 16 orders of magnitude; values that fill more get wider steps
_MOST_SLICES = 512  # cells that follow the events rather than their size
_FEWEST_SLICES = 160  # about the steps that a small sample fills, if it lies near zero
_EVENTS_IN_A_SLICE = 16  # with fewer, the slices would cut noise
_FEW_EVENTS = 4  # fewer say nothing about how narrow their cluster is
_TAIL_CELLS = 8  # on each side, each twice as wide as the last
_GAP_STEPS = 3.0 ** np.arange(5)  # in widths of the interval at the rim
_LEAST_WIDTH = 1e-290  # keeps a density finite


@dataclass(frozen=True)
class Intervals:
    """A partition of the line that all labels share. `BinLookup` has the rule for its edges."""

    edges: Floats
    widths: Floats
    """Each interval's width.

    A tied value keeps its whole width, even if the axis ends within it.
    """
    ties: Floats
    """For an interval whose several events all have one value, that value; otherwise NaN."""
    least: Floats
    greatest: Floats
    """The extreme values that were counted in each interval, or NaN."""
    seen: tuple[int, int]
    """The first and the last interval with events. Those beyond them are the tails."""
    of_cell: Integers
    """The interval of each cell of the counting grid that has events."""
    rounding: Rounding | None

    @property
    def size(self) -> int:
        return len(self.ties)

    @property
    def tied(self) -> Flags:
        return ~np.isnan(self.ties)

    @property
    def beyond(self) -> Integers:
        """How many intervals out in a tail each one lies; 0 between the tails."""
        positions = np.arange(self.size)
        return np.asarray(np.maximum(self.seen[0] - positions, positions - self.seen[1]).clip(0))


def counting_grid(sketch: Sketch, bounds: Bounds | None) -> Axis:
    """Cells that are narrow both for their values and for their share of the events.

    The first serves a label that fills a small part of a wide range; the second serves values that
    lie far from zero, as times do.
    """
    events, end = int(sketch.events.sum()), float(_above(sketch.high))
    slices = int(np.clip(events // _EVENTS_IN_A_SLICE, min(events, _FEWEST_SLICES), _MOST_SLICES))
    common = sketch.common_values()
    cuts = [
        sketch.lows[_new_step(sketch.lows)],
        adaptive_edges(sketch, sketch.low, end, slices if sketch.low < sketch.high else 1),
        common,
        _above(common),
    ]
    edges = np.unique(np.concatenate([*cuts, _given(bounds)])) + 0.0  # that turns -0.0 into 0.0
    return Axis.empty(edges, (sketch.low, sketch.high), 1.0)


def is_outgrown(axis: Axis, events: Integers) -> bool:
    """Whether many events have come to lie in a cell that is too wide for their values."""
    size = np.maximum(np.abs(axis.least), np.abs(axis.greatest))
    wide = axis.greatest - axis.least > 1.1 * STEP * size
    return bool(np.any(wide & (events > _EVENTS_IN_A_SLICE)))


def intervals(axis: Axis, events: Integers, bounds: Bounds | None) -> Intervals:
    """One interval for each cell with `events`, and empty ones in the gaps and past both ends."""
    occupied = np.flatnonzero(events)
    least, greatest, counts = axis.least[occupied], axis.greatest[occupied], events[occupied]
    lower, upper = _surround(least, greatest, counts)
    below = -_tail(-upper[::-1], -lower[::-1], counts[::-1])
    above = _tail(lower, upper, counts)
    low, high = possible_range(bounds, least[0], greatest[-1])
    if rounding := Rounding.of(np.append(least, greatest), int(counts.sum())):
        widest = rounding.widened(low, high)  # nothing may round to a value that is not possible
        low, high = max(low, widest[0]), min(high, widest[1])
    high = max(high, float(_above(lower[-1])))  # the last interval must not vanish
    gaps = _across_gaps(lower, upper)
    edges = np.concatenate([below, lower, upper, gaps, above, _given(bounds)])
    edges = np.unique(edges.clip(low, high)) + 0.0

    of_cell = np.zeros(axis.size, dtype=np.int32)
    of_cell[occupied] = positions = locate(edges, least)
    ties = np.full(len(edges) - 1, np.nan)
    ties[positions] = np.where((least == greatest) & (counts > 1), least + 0.0, np.nan)
    widths = np.maximum(np.diff(edges), _LEAST_WIDTH)
    uncut = np.maximum(upper - lower, _LEAST_WIDTH)
    widths[~np.isnan(ties)] = uncut[~np.isnan(ties[positions])]
    extremes = Axis.empty(edges, axis.core, axis.extent).seen(positions, least, greatest)
    return Intervals(
        edges,
        widths,
        ties,
        extremes.least,
        extremes.greatest,
        (positions[0], positions[-1]),
        of_cell,
        rounding,
    )


def _given(bounds: Bounds | None) -> list[float]:
    return [bound for bound in bounds or () if np.isfinite(bound)]


def _new_step(values: Floats) -> Flags:
    """Which of these rising values begin a step of the logarithmic scale, on either side of 0."""
    logs = np.log(np.where(values == 0, 1, np.abs(values))) / np.log1p(STEP)
    while True:
        new = np.append(True, (np.diff(np.floor(logs)) != 0) | (np.diff(np.sign(values)) != 0))
        if new.sum() <= _MOST_STEPS:
            return new
        logs /= 2


def _surround(least: Floats, greatest: Floats, events: Integers) -> tuple[Floats, Floats]:
    """The ends of each occupied interval. Neighbours meet, unless a real gap lies between them."""
    gaps, reach = least[1:] - greatest[:-1], _reach(least, greatest, events)
    lower, upper = least - reach, np.maximum(greatest + reach, _above(greatest))
    both = reach[:-1] + reach[1:]
    meet = (gaps < 1.5 * both) | (upper[:-1] >= lower[1:])
    middle = greatest[:-1] + gaps * (reach[:-1] / both)
    # A common value keeps its own reach, or its density would depend on its neighbours' cells.
    side = np.diff(1 * ((least == greatest) & (events >= _FEW_EVENTS)))
    middle = np.select([side < 0, side > 0], [upper[:-1], lower[1:]], middle)
    middle = np.clip(middle, _above(greatest[:-1]), least[1:])
    upper[:-1][meet] = lower[1:][meet] = middle[meet]
    return lower, upper


def _reach(least: Floats, greatest: Floats, events: Integers) -> Floats:
    """How far an interval extends past its values: by half of their spacing, as far as known."""
    widths, gaps = greatest - least, least[1:] - greatest[:-1]
    if len(gaps) == 0:
        return np.where(widths > 0, np.maximum(widths, _LEAST_WIDTH), 1) / 2
    rounding = max(np.append(gaps, widths[widths > 0]).min(), _LEAST_WIDTH)
    nearest = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))
    # Many events at one value, far from all others, do not make their surroundings likely.
    of_tie = np.minimum(nearest, STEP * _to_next_tenth(least, greatest, events))
    of_many = np.where(widths > 0, widths, of_tie)
    spacing = np.where(events < _FEW_EVENTS, np.maximum(widths, nearest), of_many)
    return np.asarray(np.maximum(spacing, rounding) / 2)


def _to_next_tenth(least: Floats, greatest: Floats, events: Integers) -> Floats:
    """How far from each interval a tenth of the events are reached, on the side that is nearer."""
    so_far, tenth = np.cumsum(events), events.sum() / 10
    above = least[np.searchsorted(so_far, so_far + tenth).clip(max=len(events) - 1)] - greatest
    below = least - greatest[np.searchsorted(so_far, so_far - events - tenth, "right")]
    return np.asarray(np.minimum(*(np.where(way > 0, way, np.inf) for way in (above, below))))


def _across_gaps(lower: Floats, upper: Floats) -> Floats:
    """Edges that step into each wide gap from both sides, ever further apart.

    The label at the rim of a gap can then have a tail without reaching across it.
    """
    widths, half_gaps = upper - lower, (lower[1:] - upper[:-1])[:, None] / 2
    steps = np.maximum(widths, STEP * np.maximum(np.abs(lower), np.abs(upper)))[:, None]
    ways = steps * _GAP_STEPS
    rising, falling = upper[:-1, None] + ways[:-1], lower[1:, None] - ways[1:]
    return np.append(rising[2 * ways[:-1] < half_gaps], falling[2 * ways[1:] < half_gaps])


def _tail(lower: Floats, upper: Floats, events: Integers) -> Floats:
    """Edges past the last interval, ever wider apart, on the scale of the last few events."""
    last_few = min(int(np.searchsorted(np.cumsum(events[::-1]), _FEW_EVENTS)) + 1, len(events))
    scale = upper[-1] - lower[-last_few]
    return np.asarray(upper[-1] + scale / 2 * (2.0 ** np.arange(1, _TAIL_CELLS + 1) - 1))


def _above(values: Floats | float) -> Floats:
    return np.asarray(np.nextafter(values, np.inf))

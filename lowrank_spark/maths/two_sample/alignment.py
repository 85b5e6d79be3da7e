"""Put the counts of two samples on the same cells, and find the repeated values that they share.

A density spreads a repeated value over one narrow cell, whose width is an accident of the sample.
To cut both densities at all their edges would count that accident as a change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers, ratio, totals
from lowrank_spark.maths.density.axis import Axis, locate
from lowrank_spark.maths.density.rounding import Rounding

_QUANTILE_BINS = 32  # of a grid axis; a test on finer ones would only lose power

_SPIKE = 4  # times the density of both neighbours; a smooth density has no such cell


@dataclass(frozen=True)
class SplitSample:
    """Split counts. Both samples number their labels alike, but each has its own grids."""

    positions: Mapping[str, Integers]
    """The index of each non-zero cell along "x" and "y"."""
    parts: Integers
    """Shape (4, cells)."""
    grids: Mapping[str, Axis]

    @property
    def events(self) -> int:
        return int(self.parts.sum())

    def marginal(self, axis: str) -> Integers:
        """The events in each cell of a grid."""
        return totals(self.positions[axis], self.parts.sum(0), self.grids[axis].size)


@dataclass(frozen=True)
class AlignedCounts:
    """The cells that either sample has, in row-major order."""

    rows: Integers
    columns: Integers
    counts: Integers
    """Shape (2, 4, cells): the parts of the earlier sample, and those of the later."""
    grids: Mapping[str, Axis]
    segments: Mapping[str, Integers]
    """For each cell of a grid axis, its bin among a few that hold about equally many events."""

    def only(self, cells: Integers) -> "AlignedCounts":
        return replace(
            self, rows=self.rows[cells], columns=self.columns[cells], counts=self.counts[..., cells]
        )


def align(before: SplitSample, after: SplitSample, rng: np.random.Generator) -> AlignedCounts:
    """Put both samples on the grids of the smaller one, which are the coarser."""
    is_swapped = after.events < before.events
    small, large = (after, before) if is_swapped else (before, after)
    matched = {axis: with_values_of(large.grids[axis], grid) for axis, grid in small.grids.items()}
    large = replace(large, grids=matched)
    segments = {axis: _quantile_bins(small, large, axis) for axis in small.grids}
    for axis, grid in small.grids.items():
        large = _rebinned(large, axis, grid, rng)

    sides = (large, small) if is_swapped else (small, large)
    width = 1 + max(int(side.positions["y"].max()) for side in sides)
    keys = [side.positions["x"].astype(np.int64) * width + side.positions["y"] for side in sides]
    cells = np.union1d(*keys)
    counts = [
        [totals(np.searchsorted(cells, side_keys), part, len(cells)) for part in side.parts]
        for side, side_keys in zip(sides, keys, strict=True)
    ]
    return AlignedCounts(cells // width, cells % width, np.array(counts), large.grids, segments)


def _quantile_bins(small: SplitSample, large: SplitSample, axis: str) -> Integers:
    """Cut near each quantile, at the edge where rebinning errs least, unless it errs too much at
    all of them.
    """
    edges, fine, events = small.grids[axis].edges[1:-1], large.grids[axis], large.marginal(axis)
    cut = np.searchsorted(fine.edges[1:-1], edges, "right")
    is_parted = (fine.least[cut] < edges) & (edges <= fine.greatest[cut])
    error = is_parted * _misplaced(fine, events)[cut] / large.events

    small_cdf = np.cumsum(small.marginal(axis))[:-1] / small.events
    ranks = _QUANTILE_BINS * (small_cdf + np.append(0, np.cumsum(events))[cut] / large.events) / 2
    slots = np.rint(ranks)
    order = np.lexsort((np.abs(ranks - slots), error, slots))
    best = order[np.unique(slots[order], return_index=True)[1]]
    standard_error = (_QUANTILE_BINS * small.events) ** -0.5
    begins = np.zeros(len(edges) + 1, dtype=int)
    begins[1 + best[error[best] < standard_error / 2]] = 1
    return np.cumsum(begins)


def _misplaced(grid: Axis, events: Integers) -> Floats:
    """Roughly how many events of each cell even spreading misplaces, going by
    the slope across it.
    """
    density = np.pad(events / np.maximum(np.diff(grid.edges), 1e-280), 1)
    below, middle, above = density[:-2], density[1:-1], density[2:]
    step = np.maximum(np.abs(above - middle), np.abs(middle - below))
    return np.asarray(events * ratio(np.minimum(step, middle), middle) / 4)


def _rebinned(
    sample: SplitSample, axis: str, target: Axis, rng: np.random.Generator
) -> SplitSample:
    """Move events to another grid, as if they lay evenly between the extremes of their cells."""
    source, edges, positions = sample.grids[axis], target.edges, sample.positions[axis]
    low, high = (ends[positions].clip(*edges[[0, -1]]) for ends in (source.least, source.greatest))
    origins, cells, rest, pieces = np.arange(len(positions)), locate(edges, low), sample.parts, []
    while len(origins):
        stop = edges[cells + 1]
        beyond = np.divide(high - stop, high - low, out=np.zeros(len(low)), where=high > stop)
        further = rng.binomial(rest, beyond)
        greatest = np.maximum(low, np.minimum(high, np.nextafter(stop, -np.inf)))
        pieces.append((origins, cells, low, greatest, rest - further))
        more = further.any(0)
        origins, cells, rest = origins[more], cells[more] + 1, further[:, more]
        low, high = stop[more], high[more]

    origins, cells, low, high, parts = (np.concatenate(p, -1) for p in zip(*pieces, strict=True))
    kept = parts.any(0)
    grid = target.seen(cells[kept], *_possible_ends(low[kept], high[kept], source, sample.events))
    moved = {name: indices[origins] for name, indices in sample.positions.items()} | {axis: cells}
    return SplitSample(
        {name: indices[kept] for name, indices in moved.items()},
        parts[:, kept],
        {**sample.grids, axis: grid},
    )


def _possible_ends(low: Floats, high: Floats, source: Axis, events: int) -> tuple[Floats, Floats]:
    """Narrow some ranges to the rounded values of the `source` that they hold, if they hold any."""
    is_seen = ~np.isnan(source.least)
    rounding = Rounding.of(np.append(source.least[is_seen], source.greatest[is_seen]), events)
    if rounding is None:
        return low, high
    first = rounding.value_at(rounding.first_from(low))
    last = rounding.value_at(rounding.last_up_to(high))
    is_held = first <= last
    return np.where(is_held, first, low).clip(low, high), np.where(is_held, last, high).clip(
        low, high
    )


def with_values_of(axis: Axis, other: Axis) -> Axis:
    """Where a cell's extreme is a value of `other` but for rounding to 32 bits, it becomes that."""
    values = np.sort(other.least[other.least == other.greatest])
    if not len(values):
        return axis

    def matched(ends: Floats) -> Floats:
        position = np.searchsorted(_single(values), _single(ends)).clip(max=len(values) - 1)
        near = values[position]
        return np.where((_single(near) == ends) | (_single(ends) == near), near, ends)

    return replace(axis, least=matched(axis.least), greatest=matched(axis.greatest))


def shared_edges(
    edges: Sequence[Floats], masses: Sequence[Floats], counted: Sequence[Axis]
) -> list[Floats]:
    """The edges of two densities along one axis, with the same cell for each repeated value.

    `masses` lie between those edges, and `counted` are that axis of their counting grids.
    """
    axes = counted[0], with_values_of(counted[1], counted[0])
    first, second = (_point_masses(*side) for side in zip(edges, masses, axes, strict=True))
    moved = [side.copy() for side in edges]
    for interval, least, greatest in zip(*first, strict=True):
        for other in second[0][(second[1] <= greatest) & (least <= second[2])]:
            low = max(moved[0][interval], moved[1][other])
            high = min(moved[0][interval + 1], moved[1][other + 1])
            if low < high:
                moved[0][interval : interval + 2] = moved[1][other : other + 2] = low, high
    return moved


def _point_masses(edges: Floats, mass: Floats, counted: Axis) -> tuple[Integers, Floats, Floats]:
    """The intervals that mostly hold one value, with their least and their greatest value."""
    is_filled = ~np.isnan(counted.least)
    least, greatest = counted.least[is_filled], counted.greatest[is_filled]
    inner = counted.edges[:-1][is_filled], np.nextafter(counted.edges[1:][is_filled], -np.inf)
    intervals = locate(edges, least.clip(*inner).clip(edges[0], edges[-1]))
    density = np.pad(mass / np.diff(edges), 1)
    is_spike = density[1:-1] > _SPIKE * np.maximum(density[:-2], density[2:])
    is_alone = np.bincount(intervals)[intervals] == 1
    chosen = is_alone & ((least == greatest) | is_spike[intervals])
    return intervals[chosen], least[chosen], greatest[chosen]


def _single(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(np.float64)

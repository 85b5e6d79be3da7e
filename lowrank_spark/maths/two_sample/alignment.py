"""Put the counts of two samples on the same cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers, ratio, totals
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.bin_lookup import locate

_STRETCHES = 32  # of a grid; a test on finer ones would only lose power


@dataclass(frozen=True)
class Sample:
    """Split counts. Both samples number their labels alike, but each has its own grids."""

    places: Mapping[str, Integers]
    """The index of each non-zero cell along "x" and "y"."""
    parts: Integers
    """Shape (4, cells)."""
    grids: Mapping[str, Axis]

    @property
    def events(self) -> int:
        return int(self.parts.sum())

    def marginal(self, axis: str) -> Integers:
        """The events in each cell of a grid."""
        return totals(self.places[axis], self.parts.sum(0), self.grids[axis].size)


@dataclass(frozen=True)
class Samples:
    """The cells that either sample has, in row-major order."""

    rows: Integers
    columns: Integers
    counts: Integers
    """Shape (2, 4, cells): the parts of the earlier sample, and those of the later."""
    grids: Mapping[str, Axis]
    stretches: Mapping[str, Integers]
    """For each cell of a grid, which of a few stretches of about equal events it lies in."""

    def only(self, cells: Integers) -> "Samples":
        return replace(
            self, rows=self.rows[cells], columns=self.columns[cells], counts=self.counts[..., cells]
        )


def align(before: Sample, after: Sample, rng: np.random.Generator) -> Samples:
    """The grids are those of the smaller sample, which are the coarser."""
    is_swapped = after.events < before.events
    small, large = (after, before) if is_swapped else (before, after)
    stretches = {axis: _stretches(small, large, axis) for axis in small.grids}
    for axis, grid in small.grids.items():
        large = _spread(large, axis, grid, rng)

    sides = (large, small) if is_swapped else (small, large)
    width = 1 + max(int(side.places["y"].max()) for side in sides)
    keys = [side.places["x"].astype(np.int64) * width + side.places["y"] for side in sides]
    cells = np.union1d(*keys)
    counts = [
        [totals(np.searchsorted(cells, own), part, len(cells)) for part in side.parts]
        for side, own in zip(sides, keys, strict=True)
    ]
    return Samples(cells // width, cells % width, np.array(counts), large.grids, stretches)


def _stretches(small: Sample, large: Sample, axis: str) -> Integers:
    """Near each quantile, cut at the edge that spreading gets most nearly right, if any is."""
    edges, fine, events = small.grids[axis].edges[1:-1], large.grids[axis], large.marginal(axis)
    cut = np.searchsorted(fine.edges[1:-1], edges, "right")
    is_parted = (fine.least[cut] < edges) & (edges <= fine.greatest[cut])
    doubt = is_parted * _misplaced(fine, events)[cut] / large.events

    own = np.cumsum(small.marginal(axis))[:-1] / small.events
    ranks = _STRETCHES * (own + np.append(0, np.cumsum(events))[cut] / large.events) / 2
    slots = np.rint(ranks)
    order = np.lexsort((np.abs(ranks - slots), doubt, slots))
    best = order[np.unique(slots[order], return_index=True)[1]]
    standard_error = (_STRETCHES * small.events) ** -0.5
    begins = np.zeros(len(edges) + 1, dtype=int)
    begins[1 + best[doubt[best] < standard_error / 2]] = 1
    return np.cumsum(begins)


def _misplaced(grid: Axis, events: Integers) -> Floats:
    """Roughly the events of each cell that even spreading misplaces, by the slope across it."""
    density = np.pad(events / np.maximum(np.diff(grid.edges), 1e-280), 1)
    below, own, above = density[:-2], density[1:-1], density[2:]
    step = np.maximum(np.abs(above - own), np.abs(own - below))
    return np.asarray(events * ratio(np.minimum(step, own), own) / 4)


def _spread(sample: Sample, axis: str, target: Axis, rng: np.random.Generator) -> Sample:
    """Move events to another grid, as if they lay evenly between the extremes of their cells."""
    source, edges, places = sample.grids[axis], target.edges, sample.places[axis]
    low, high = (ends[places].clip(*edges[[0, -1]]) for ends in (source.least, source.greatest))
    origins, cells, rest, pieces = np.arange(len(places)), locate(edges, low), sample.parts, []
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
    was_empty = np.isnan(target.least[cells]) & parts.any(0)
    grid = target.seen(cells[was_empty], low[was_empty], high[was_empty])
    moved = {name: own[origins] for name, own in sample.places.items()} | {axis: cells}
    kept = parts.any(0)
    return Sample(
        {name: own[kept] for name, own in moved.items()},
        parts[:, kept],
        {**sample.grids, axis: grid},
    )

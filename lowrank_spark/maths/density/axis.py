"""One axis of the grid that events are counted on, and its adjustment for rounded values."""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.density.bin_lookup import locate

_MANY_GAPS = 20  # so many equal gaps do not occur by chance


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

    def for_rounded_values(self, events: Integers, bounded: bool) -> tuple[Floats, Integers]:
        """Edges that suit rounded values, and the new cell of each old one that has events.

        Each occupied cell is made to reach half a rounding step past its values, and cells one step
        apart meet half way. No value is parted from the others of its cell.
        """
        occupied = np.flatnonzero(events)
        least, greatest = self.least[occupied], self.greatest[occupied]
        gaps = least[1:] - greatest[:-1]
        step = _rounding_step(least, greatest, events[occupied])
        if step == 0:
            return self.edges, np.arange(self.size)

        lower, upper = least - step / 2, greatest + step / 2
        middle = np.maximum(greatest[:-1] + gaps / 2, np.nextafter(greatest[:-1], np.inf))
        meet = gaps < 1.5 * step
        upper[:-1][meet] = lower[1:][meet] = middle[meet]
        ends = self.edges[[0, -1]] if bounded else np.array([lower[0], upper[-1]])
        # Old edges stay in the empty stretches, unless they would leave a sliver.
        after = np.searchsorted(lower, self.edges, side="right")
        below, above = np.append(-np.inf, upper)[after], np.append(lower, np.inf)[after]
        spare = self.edges[np.minimum(self.edges - below, above - self.edges) > step / 2]
        edges = np.unique(np.concatenate([lower, upper, spare, ends]).clip(*ends))
        cells = np.zeros(self.size, dtype=np.int64)
        cells[occupied] = locate(edges, least)
        return edges, cells


def _rounding_step(least: Floats, greatest: Floats, events: Integers) -> float:
    """The gap between the values of neighbouring occupied cells, if most are alike; else 0.

    Among unrounded values about one gap in nine lies within a tenth of the median, while all of
    the months do, as dates. A few gaps can agree by chance, so then the spread within each cell
    must be a whole number of steps as well.
    """
    gaps, weights = least[1:] - greatest[:-1], np.minimum(events[1:], events[:-1])
    if len(gaps) == 0:
        return 0.0
    step = float(np.quantile(gaps, 0.5, weights=weights, method="inverted_cdf"))
    alike = np.average(np.abs(gaps - step) <= step / 10, weights=weights) > 0.5
    spreads = (greatest - least)[events > 1]
    whole = len(spreads) > 0 and spreads.max() < 1e9 * step
    whole = whole and np.abs(spreads / step - np.rint(spreads / step)).max() < 1e-3
    return step if alike and (whole or len(gaps) >= _MANY_GAPS) else 0.0

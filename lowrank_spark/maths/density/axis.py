"""One axis of the grid that events are counted on."""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.method_options import Bounds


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

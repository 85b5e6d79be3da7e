"""The series of a cube that are tested, in families that are forecast and limited together.

Each level gives one family: the share of each series in its parent. A level of bins gives a second:
the share of each histogram that lies beyond some of its usual quantiles.
"""

from dataclasses import dataclass

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.cube import AXES, NULL, Cube, X, Y, last_axis, parent_level

_QUANTILES = 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99


@dataclass(frozen=True)
class Family:
    """Counts and exposures are sums over ranges of the cube's series, of shape (2, members)."""

    level: int
    counted: Integers
    exposed: Integers | None
    """None for the total, whose exposure is one day."""
    floors: Floats
    """For each day, the count up to which a member may have been left out."""
    quantiles: Floats | None = None
    """For a family of tails, the quantile at which each begins."""

    @property
    def series(self) -> Integers:
        """The series of the cube that each member is, or begins with."""
        return np.asarray(self.counted[0])

    @property
    def is_of_pairs(self) -> bool:
        return self.level & (X | Y) == X | Y

    @property
    def subject(self) -> int:
        """The level that a fault in a member is about: a pair's x, or a tail's whole histogram."""
        is_part = self.is_of_pairs or self.quantiles is not None
        return parent_level(self.level) if is_part else self.level

    def sums(self, counts: Floats) -> tuple[Floats, Floats]:
        """The members' counts and exposures. The cube's series are the last axis of `counts`."""
        running = np.insert(np.cumsum(counts, -1), 0, 0, -1)

        def over(ranges: Integers) -> Floats:
            return np.asarray(np.maximum(running[..., ranges[1]] - running[..., ranges[0]], 0))

        counted = over(self.counted)
        return counted, np.ones_like(counted) if self.exposed is None else over(self.exposed)

    def censored(self, counts: Floats) -> tuple[Floats, Floats]:
        """As `sums`, for the last so many days, but no count lies below that day's floor."""
        counted, exposure = self.sums(counts)
        floors = self.floors[-len(counts) :, None]
        return np.maximum(counted, np.minimum(floors, exposure)), exposure


def families_of(cube: Cube) -> list[Family]:
    """Parents come before their children."""
    no_floors = np.zeros(len(cube.days))
    families = [Family(0, np.array([[0], [1]]), None, no_floors)]
    for level in cube.levels[1:]:
        if not len(series := np.flatnonzero(cube.level == level)):
            continue
        own, parents = np.array([series, series + 1]), cube.ancestors[parent_level(level), series]
        if not last_axis(level) & cube.numeric:
            exposed = np.array([parents, parents + 1])
            families.append(Family(level, own, exposed, cube.floors[:, level]))
            continue
        # A histogram is kept whole or not at all, so its own sum is its exposure.
        families.append(Family(level, own, _siblings(series, parents), no_floors))
        is_bin = cube.keys[AXES.index(last_axis(level)), series] != NULL
        families += _tails(cube, level, series[is_bin], parents[is_bin])
    return families


def _siblings(series: Integers, parents: Integers) -> Integers:
    first, stop = np.searchsorted(parents, parents), np.searchsorted(parents, parents, "right")
    return np.array([series[first], series[stop - 1] + 1])


def _tails(cube: Cube, level: int, bins: Integers, parents: Integers) -> list[Family]:
    if not len(bins):
        return []
    histograms = np.unique(_siblings(bins, parents), axis=1)
    running = np.append(0, np.cumsum(cube.counts[:-1].sum(0)))
    histograms = histograms[:, running[histograms[1]] > running[histograms[0]]]
    quantiles = np.repeat(_QUANTILES, histograms.shape[1])
    start, stop = exposed = np.tile(histograms, len(_QUANTILES))
    rank = running[start] + quantiles * (running[stop] - running[start])
    holding = np.searchsorted(running, rank) - 1  # the bin that holds the quantile
    counted = np.where(quantiles < 0.5, [start, holding], [holding + 1, stop])

    # Where several quantiles lie in one bin, the tail is named after the most central.
    order = np.argsort(abs(quantiles - 0.5), kind="stable")
    is_kept: Flags = np.zeros(len(order), dtype=bool)
    is_kept[order[np.unique(counted[:, order], axis=1, return_index=True)[1]]] = True
    is_kept &= counted[1] > counted[0]
    if not is_kept.any():
        return []
    floors = np.zeros(len(cube.days))
    return [Family(level, counted[:, is_kept], exposed[:, is_kept], floors, quantiles[is_kept])]

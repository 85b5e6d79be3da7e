"""The shape of all labels together, and kernels that smooth a label's counts along it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio
from lowrank_spark.maths.mixed.intervals import Intervals

_LOUDEST = 1000  # events; a larger label counts as this many, or the others' range would vanish
_IN_A_GAP = 0.5  # the events that an empty interval is worth
_WIDEST_GAP = 0.3  # its length on the scale, where all ranks together have 1
_TAIL_DECAY = 3.0  # from one interval of a tail to the next, which is twice as wide


@dataclass(frozen=True)
class Overall:
    shape: Floats
    """Each interval's share of all events, positive everywhere."""
    scale: Floats
    """Each interval's place from 0 to 1, by which intervals count as near each other."""

    @classmethod
    def of(cls, counts: sp.csr_array, axis: Intervals) -> "Overall":
        shape = _shape(counts, axis)
        return cls(shape, _scale(shape, (counts.sum(0) == 0) & (axis.beyond == 0), axis))

    def binned(self, counts: sp.csr_array, bins: int) -> sp.csr_array:
        """The counts in at most so many equal parts of the scale."""
        _, places = np.unique(np.floor(bins * self.scale), return_inverse=True)
        merged = counts @ sp.csr_array((np.ones(len(places)), (np.arange(len(places)), places)))
        return merged.sorted_indices()


@dataclass(frozen=True)
class Kernel:
    """Shares an event among overlapping bumps, and spreads each bump as the overall shape does.

    So a smoothed label keeps the gaps, rounding and common values that all labels have.
    """

    bumps: Floats
    """Shape (intervals, bumps); each row sums to 1."""
    spreads: Floats
    """Shape (bumps, intervals); each row sums to 1."""

    @classmethod
    def along(cls, overall: Overall, spans: int) -> "Kernel":
        """Quadratic B-splines on so many equal `spans` of the scale."""
        distance = np.abs(spans * overall.scale[:, None] - np.arange(-0.5, spans + 1))
        bumps = np.where(distance < 0.5, 0.75 - distance**2, (1.5 - distance).clip(0) ** 2 / 2)
        bumps = bumps[:, overall.shape @ bumps > 0]
        return cls(bumps, bumps.T * overall.shape / (overall.shape @ bumps)[:, None])

    def at(self, counts: sp.csr_array, rows: Integers, columns: Integers) -> Floats:
        """Some cells of `counts @ bumps @ spreads`. An interval lies under three bumps at most."""
        heights, smoothed = counts @ self.bumps, np.zeros(len(rows))
        starts, intervals = rows * np.intp(heights.shape[1]), np.arange(len(self.bumps))
        for bump in np.argsort(-self.bumps)[:, :3].T:
            spread = self.spreads[bump, intervals]
            smoothed += heights.take(starts + bump.take(columns)) * spread.take(columns)
        return smoothed

    @property
    def own(self) -> Floats:
        """The share of an event that stays in its interval."""
        return np.asarray(np.einsum("jk,kj->j", self.bumps, self.spreads))


def _shape(counts: sp.csr_array, axis: Intervals) -> Floats:
    """The next event is a new extreme as often as any one event was, so each tail is worth one."""
    voices = np.minimum(1, ratio(np.full(1, _LOUDEST), counts.sum(1)))
    mass, variance = voices @ counts, voices**2 @ counts
    occupied = np.flatnonzero(mass)
    one_event = np.interp(np.arange(axis.size), occupied, mass[occupied] / counts.sum(0)[occupied])
    unseen = np.where(axis.beyond > 0, (_TAIL_DECAY - 1) / _TAIL_DECAY**axis.beyond, _IN_A_GAP)
    events = np.maximum(ratio(mass**2, variance), _IN_A_GAP)
    shape = _without_noise(np.where(mass > 0, mass, unseen * one_event), events, axis)
    return np.asarray(shape / shape.sum())


def _scale(shape: Floats, gaps: Flags, axis: Intervals) -> Floats:
    """The sum of the rank, the normal score and the gaps so far. None depends on the units.

    Ranks alone would squeeze a long tail into one bump, and make neighbours of labels that have
    orders of magnitude between them.
    """
    ranks = np.cumsum(shape) - shape / 2
    scores = ndtri(ranks.clip(1e-5, 1 - 1e-5))
    size = np.maximum(np.abs(axis.edges[:-1]), np.abs(axis.edges[1:]))
    voids = _WIDEST_GAP * gaps * axis.widths / np.maximum(size, axis.widths)
    voids /= max(voids.sum(), 1)
    places = ranks + scores / (np.ptp(scores) or 1) + np.cumsum(voids) - voids / 2
    return np.asarray((places - places[0]) / (np.ptp(places) or 1))


def _without_noise(mass: Floats, events: Floats, axis: Intervals) -> Floats:
    """Move each interval to its neighbours' density, by two standard errors at most."""
    free = (axis.beyond == 0) & ~axis.tied
    log_density = np.log(mass) - np.log(axis.widths)
    weights = free * np.minimum(events, 1) ** 2
    width = max(2.0, axis.size / 2 / np.sqrt(events.sum()))  # about the root of all events
    local = ratio(*(gaussian_filter1d(v, width) for v in (weights * log_density, weights)))
    most = free * np.log1p(2 / np.sqrt(events))
    return np.asarray(mass * np.exp(np.clip(local - log_density, -most, most)))

"""The shape of all labels together, and kernels that smooth a label's counts along it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from lowrank_spark.maths.arrays import Floats, ratio
from lowrank_spark.maths.mixed.intervals import Intervals

_LOUDEST = 1000  # events; a larger label counts as this many, or the others' range would vanish
_IN_A_GAP = 0.5  # the events that an empty interval is worth
_TAIL_DECAY = 3.0  # from one interval of a tail to the next, which is twice as wide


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
    def along(cls, overall: Floats, spans: int) -> "Kernel":
        """Quadratic B-splines on so many equal `spans` of `scale(overall)`."""
        distance = np.abs(spans * scale(overall)[:, None] - np.arange(-0.5, spans + 1))
        bumps = np.where(distance < 0.5, 0.75 - distance**2, (1.5 - distance).clip(0) ** 2 / 2)
        bumps = bumps[:, overall @ bumps > 0]
        return cls(bumps, bumps.T * overall / (overall @ bumps)[:, None])

    def __call__(self, counts: sp.csr_array) -> Floats:
        return np.asarray(counts @ self.bumps @ self.spreads)

    @property
    def own(self) -> Floats:
        """The share of an event that stays in its interval."""
        return np.asarray(np.einsum("jk,kj->j", self.bumps, self.spreads))


def overall_shape(counts: sp.csr_array, axis: Intervals) -> Floats:
    """Each interval's share of all events, positive everywhere.

    The next event is a new extreme as often as any one event was, so each tail is worth one.
    """
    voices = np.minimum(1, ratio(np.full(1, _LOUDEST), counts.sum(1)))
    mass, variance = voices @ counts, voices**2 @ counts
    occupied = np.flatnonzero(mass)
    one_event = np.interp(np.arange(axis.size), occupied, mass[occupied] / counts.sum(0)[occupied])
    unseen = np.where(axis.beyond > 0, (_TAIL_DECAY - 1) / _TAIL_DECAY**axis.beyond, _IN_A_GAP)
    events = np.maximum(ratio(mass**2, variance), _IN_A_GAP)
    shape = _without_noise(np.where(mass > 0, mass, unseen * one_event), events, axis)
    return np.asarray(shape / shape.sum())


def scale(overall: Floats) -> Floats:
    """Each interval's place from 0 to 1: the mean of its rank and its normal score.

    Neither depends on the units. Ranks alone would squeeze a long tail into one bump.
    """
    ranks = np.cumsum(overall) - overall / 2
    scores = ndtri(ranks.clip(1e-5, 1 - 1e-5))
    return np.asarray((ranks + (scores - scores[0]) / (np.ptp(scores) or 1)) / 2)


def _without_noise(mass: Floats, events: Floats, axis: Intervals) -> Floats:
    """Move each interval to its neighbours' density, by two standard errors at most."""
    free = (axis.beyond == 0) & ~axis.tied
    log_density = np.log(mass) - np.log(axis.widths)
    weights = free * np.minimum(events, 1) ** 2
    width = max(2.0, axis.size / 2 / np.sqrt(events.sum()))  # about the root of all events
    local = ratio(*(gaussian_filter1d(v, width) for v in (weights * log_density, weights)))
    most = free * np.log1p(2 / np.sqrt(events))
    return np.asarray(mass * np.exp(np.clip(local - log_density, -most, most)))

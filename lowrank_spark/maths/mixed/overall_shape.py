"""The shape of all labels together, and kernels that smooth a label's counts along it."""

from dataclasses import dataclass

import numpy as np
import scipy
import scipy.sparse as sp
from scipy.special import ndtri

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio
from lowrank_spark.maths.mixed.intervals import Intervals

# A larger label counts as this many events, or it would hide the range of the others.
_EVENT_CAP_FOR_OVERALL_SHAPE = 1000
_IN_A_GAP = 0.5  # the pseudo-count of a gap between occupied intervals, which its pieces share
_WIDEST_GAP = 0.3  # its length on the scale, where all ranks together have 1
_TAIL_DECAY = 3.0  # from one interval of a tail to the next, which is twice as wide


@dataclass(frozen=True)
class OverallShape:
    shape: Floats
    """Each interval's share of all events, positive everywhere."""
    scale: Floats
    """Each interval's place from 0 to 1, by which intervals count as near each other."""

    @classmethod
    def of(cls, counts: sp.csr_array, axis: Intervals) -> "OverallShape":
        shape = _shape(counts, axis)
        return cls(shape, _scale(shape, (counts.sum(0) == 0) & (axis.beyond == 0), axis))

    def binned(self, counts: sp.csr_array, bins: int) -> sp.csr_array:
        """The counts in at most so many equal parts of the scale."""
        _, positions = np.unique(np.floor(bins * self.scale), return_inverse=True)
        merged = counts @ sp.csr_array(
            (np.ones(len(positions)), (np.arange(len(positions)), positions))
        )
        return merged.sorted_indices()


@dataclass(frozen=True)
class SplineKernel:
    """Divides an event among overlapping B-splines, and spreads each of them as the overall shape
    does.

    So a smoothed label keeps the gaps, rounding and common values that all labels have.
    """

    splines: Floats
    """Shape (intervals, splines); each row sums to 1."""
    spreads: Floats
    """Shape (splines, intervals); each row sums to 1."""

    @classmethod
    def along(cls, overall: OverallShape, spans: int) -> "SplineKernel":
        """Quadratic B-splines on so many equal `spans` of the scale."""
        distance = np.abs(spans * overall.scale[:, None] - np.arange(-0.5, spans + 1))
        splines = np.where(distance < 0.5, 0.75 - distance**2, (1.5 - distance).clip(0) ** 2 / 2)
        splines = splines[:, overall.shape @ splines > 0]
        return cls(splines, splines.T * overall.shape / (overall.shape @ splines)[:, None])

    def at(self, counts: sp.csr_array, rows: Integers, columns: Integers) -> Floats:
        """Some cells of `counts @ splines @ spreads`. At most three splines cover an interval."""
        heights, smoothed = counts @ self.splines, np.zeros(len(rows))
        starts, intervals = rows * np.intp(heights.shape[1]), np.arange(len(self.splines))
        for spline in np.argsort(-self.splines)[:, :3].T:
            spread = self.spreads[spline, intervals]
            smoothed += heights.take(starts + spline.take(columns)) * spread.take(columns)
        return smoothed

    @property
    def self_weight(self) -> Floats:
        """The share of an event that stays in its interval."""
        return np.asarray(np.einsum("jk,kj->j", self.splines, self.spreads))


def _shape(counts: sp.csr_array, axis: Intervals) -> Floats:
    """The overall distribution.

    Each tail gets one event's worth, as the chance of a new extreme.
    """
    influence = np.minimum(1, ratio(np.full(1, _EVENT_CAP_FOR_OVERALL_SHAPE), counts.sum(1)))
    mass, variance = influence @ counts, influence**2 @ counts
    occupied = np.flatnonzero(mass)
    one_event = np.interp(np.arange(axis.size), occupied, mass[occupied] / counts.sum(0)[occupied])
    gaps = np.cumsum(mass > 0)
    in_gaps = _IN_A_GAP / np.maximum(np.bincount(gaps, mass == 0), 1)[gaps]
    unseen = np.where(axis.beyond > 0, (_TAIL_DECAY - 1) / _TAIL_DECAY**axis.beyond, in_gaps)
    events = np.maximum(ratio(mass**2, variance), _IN_A_GAP)
    shape = _without_noise(np.where(mass > 0, mass, unseen * one_event), events, axis)
    return np.asarray(shape / shape.sum())


def _scale(shape: Floats, gaps: Flags, axis: Intervals) -> Floats:
    """Each interval's position: the sum of its rank, its normal score and the gaps so far. None
    depends on units.

    Ranks alone would squeeze a long tail under one spline, and make neighbours of labels that lie
    orders of magnitude apart.
    """
    ranks = np.cumsum(shape) - shape / 2
    scores = ndtri(ranks.clip(1e-5, 1 - 1e-5))
    size = np.maximum(np.abs(axis.edges[:-1]), np.abs(axis.edges[1:]))
    voids, whole_gaps = gaps * axis.widths / np.maximum(size, axis.widths), np.cumsum(~gaps)
    voids *= _WIDEST_GAP / np.maximum(np.bincount(whole_gaps, voids), 1)[whole_gaps]
    voids /= max(voids.sum(), 1)
    positions = ranks + scores / (np.ptp(scores) or 1) + np.cumsum(voids) - voids / 2
    return np.asarray((positions - positions[0]) / (np.ptp(positions) or 1))


def _without_noise(mass: Floats, events: Floats, axis: Intervals) -> Floats:
    """Move each interval towards its neighbours' density, by two standard errors at most."""
    free = (axis.beyond == 0) & ~axis.tied
    log_density = np.log(mass) - np.log(axis.widths)
    weights = free * np.minimum(events, 1) ** 2
    width = max(2.0, axis.size / 2 / np.sqrt(events.sum()))  # about the root of all events
    local = ratio(
        *(scipy.ndimage.gaussian_filter1d(v, width) for v in (weights * log_density, weights))
    )
    most = free * np.log1p(2 / np.sqrt(events))
    return np.asarray(mass * np.exp(np.clip(local - log_density, -most, most)))

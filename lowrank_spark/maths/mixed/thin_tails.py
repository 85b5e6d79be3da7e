"""Limit the probability that a label's estimate puts beyond the label's own extremes.

Smoothing spills a share of a label's mass over its neighbours, however far away those lie, and that
share does not shrink as its events grow. But of n + 1 exchangeable events, the last is the greatest
with a chance of 1 / (n + 1). How far beyond it then lies is learnt from the labels' own extremes.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.mixed.intervals import Intervals

_BEYOND = 2.0  # the most events' worth of mass past each extreme; a label alone would expect one
_FAR = 3.0  # in lengths of a label's range. Even a lognormal's next extreme is seldom further.
_BY_CHANCE = 1e-4  # a range is narrow if events of the overall shape fall so close less often
_PRIOR_FAR_SHARE = 0.01  # with the weight of one label
_NEAR_DECAY = 3.0  # in each length of the range; the excess of a dozen normal events falls so fast


@dataclass(frozen=True)
class ThinTails:
    edges: Floats
    so_far: Floats
    """The overall shape's mass below each edge."""
    far_shares: tuple[float, float]
    """Of the narrow labels, the share whose least, and whose greatest, event lies far out."""

    @classmethod
    def learn(cls, counts: sp.csr_array, overall: Floats, axis: Intervals) -> "ThinTails":
        """Leave out each label's extreme event, and see how far it lies from the others."""
        counts = counts[counts.sum(1) > 2]
        tails = cls(axis.edges, np.append(0, np.cumsum(overall)), (1.0, 1.0))
        (first, last), (second, last_but_one) = _extremes(counts), _next_extremes(counts)
        others = counts.sum(1) - 1

        def share(is_far: Flags, start: Integers, stop: Integers) -> float:
            is_narrow = tails._is_narrow(start, stop, others)
            return float((np.sum(is_far & is_narrow) + _PRIOR_FAR_SHARE) / (np.sum(is_narrow) + 1))

        below = share(first < tails._near(second, last)[0], second, last)
        above = share(last > tails._near(first, last_but_one)[1], first, last_but_one)
        return replace(tails, far_shares=(below, above))

    def applied(self, distributions: Floats, counts: sp.csr_array) -> Floats:
        """`distributions` has a row for each row of `counts`, and is changed in place."""
        (first, last), events = _extremes(counts), counts.sum(1)
        positions, new_extreme = np.arange(counts.shape[1]), 1 / (events + 1)
        is_narrow, (lowest, highest) = self._is_narrow(first, last, events), self._near(first, last)
        for side, beyond, far in (
            (0, positions < first[:, None], positions < lowest[:, None]),
            (1, positions > last[:, None], positions > highest[:, None]),
        ):
            most_far = np.where(is_narrow, self.far_shares[side] * new_extreme, 1)
            taken = _cap(distributions, far, most_far)
            # What is taken from afar lies just past the extreme instead, as far as that lacks it.
            lacking = np.minimum(taken, new_extreme - distributions.sum(1, where=beyond))
            rows = np.flatnonzero(lacking > _PRIOR_FAR_SHARE * new_extreme)
            near = self._just_past(first[rows], last[rows], side) * ~far[rows]
            distributions[rows] += lacking[rows, None] * near
            _cap(distributions, beyond, _BEYOND * new_extreme)
        return np.asarray(distributions / distributions.sum(1, keepdims=True))

    def _is_narrow(self, first: Integers, last: Integers, events: Floats) -> Flags:
        """n events lie within a share s of their distribution with a chance of under n s^(n-1)."""
        share = np.clip(self.so_far[last + 1] - self.so_far[first], 1e-300, 1)
        return np.asarray(np.log(events) + (events - 1) * np.log(share) < np.log(_BY_CHANCE))

    def _near(self, first: Integers, last: Integers) -> tuple[Integers, Integers]:
        """The outermost intervals that are not far from these ranges."""
        low, high = self.edges[first], self.edges[last + 1]
        lowest = np.searchsorted(self.edges, low - _FAR * (high - low))
        highest = np.searchsorted(self.edges, high + _FAR * (high - low), "right") - 2
        return np.minimum(lowest, first - 1), np.maximum(highest, last + 1)

    def _just_past(self, first: Integers, last: Integers, side: int) -> Floats:
        """For each range, an exponential tail below it (side 0) or above it, over all intervals."""
        low, high = self.edges[first, None], self.edges[last + 1, None]
        with np.errstate(over="ignore"):
            excess = (self.edges - high if side else low - self.edges) / (high - low)
        return np.asarray(np.abs(np.diff(np.exp(-_NEAR_DECAY * excess.clip(0, 100)))))


def _cap(distributions: Floats, where: Flags, most: Floats) -> Floats:
    """Scale a part of each row down to a mass of at most `most`, and give the mass taken."""
    held = np.maximum(distributions.sum(1, where=where), most)
    np.multiply(distributions, (most / held)[:, None], out=distributions, where=where)
    return np.asarray(held - most)


def _extremes(counts: sp.csr_array) -> tuple[Integers, Integers]:
    """Each label's first and last interval with events."""
    return counts.indices[counts.indptr[:-1]], counts.indices[counts.indptr[1:] - 1]


def _next_extremes(counts: sp.csr_array) -> tuple[Integers, Integers]:
    """The same, with one event's worth left out at that end."""
    so_far = np.append(0, np.cumsum(counts.data))
    second = np.searchsorted(so_far, so_far[counts.indptr[:-1]] + 1.5) - 1
    last_but_one = np.searchsorted(so_far, so_far[counts.indptr[1:]] - 1.5) - 1
    return counts.indices[second], counts.indices[last_but_one]

"""The default method for a number by label: each label's own blend of the candidates.

Weights are first learnt for each size class of labels. A label then moves them towards the
candidates that predict its own events best, as far as it has the events to tell.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from lowrank_spark.maths.arrays import Flags, Floats, Integers, with_values
from lowrank_spark.maths.effective_events import design_effect
from lowrank_spark.maths.held_out import best_weights
from lowrank_spark.maths.joint.blocks import Spectrum
from lowrank_spark.maths.mixed.candidates import (
    CANDIDATES,
    SPANS,
    HeldOutPredictions,
    LabelCandidates,
    learn_shapes,
)
from lowrank_spark.maths.mixed.intervals import Intervals
from lowrank_spark.maths.mixed.overall_shape import OverallShape, SplineKernel

_CLASSES = 10  # of size: 1 event, 2 to 3, 4 to 7, and so on
# Pseudo-counts that shrink a class's weights towards the class below, and a label's towards its
# class.
_PRIOR_EVENTS = 10.0
# A larger label counts as this many events, so that a few do not set the weights of their class.
_EVENT_CAP_FOR_WEIGHTS = 100
# Of a class's weights is spread evenly, so that a label can take up any candidate.
_EVEN_SHARE = 0.003
# With nothing to learn from, the wide candidates lead.
_FIRST_WEIGHTS = softmax(-0.7 * np.arange(CANDIDATES))
_STEPS = 12  # of EM for each label's weights, which start near their optimum
_BURST_BINS = 8  # few, so that one unit's events mostly share a bin
_SAMPLED_LABELS, _SAMPLED_CELLS = 3000, 100_000  # of each class; more would only cost time
_CHUNK_CELLS = 2**22  # 32 MB of doubles

_BEYOND = 2.0  # the most events' worth of mass past each extreme; a label alone would expect one
_FAR = 3.0  # in lengths of a label's range. Even a lognormal's next extreme is seldom further.
_BY_CHANCE = 1e-4  # a range is narrow if events of the overall shape fall so close less often
_PRIOR_FAR_SHARE = 0.01  # with the weight of one label
_NEAR_DECAY = 3.0  # in each length of the range; the excess of a dozen normal events falls so fast


@dataclass(frozen=True)
class LabelEstimates:
    """The estimates of some labels, on all intervals."""

    distributions: Floats
    """Shape (labels, intervals); each row sums to 1."""
    effective_events: Floats
    """How many independent events would measure each label's distribution as well."""
    of_history: Floats | None = None
    """If the distributions are forecasts, the ordinary ones that they depart from."""


@dataclass(frozen=True)
class ThinTails:
    """Smoothing spills a share of a label's mass over its neighbours, however far away those lie,
    and that share does not shrink as its events grow. But of n + 1 exchangeable events, the last is
    the greatest with a chance of 1 / (n + 1). How far beyond it then lies is learnt from the
    labels' own extremes.
    """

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


@dataclass(frozen=True)
class MixedHyperparameters:
    """All that the labels share. Any labels can be estimated from this and their own counts."""

    candidates: LabelCandidates
    class_weights: Floats
    tails: ThinTails
    pooled: Spectrum
    dispersion: float
    """The overdispersion: how many events carry the information of one independent event."""

    def estimates(self, counts: sp.csr_array, folds: Sequence[sp.csr_array]) -> LabelEstimates:
        """For each row of `counts`, none of which may be empty."""
        counts, folds = counts / self.dispersion, [fold / self.dispersion for fold in folds]
        events = counts.sum(1)
        prior = self.class_weights[_size_class(events)]
        weights = _adapt_weights(prior, self.candidates.held_out(counts, folds))
        distributions = self.tails.applied(self.candidates.blended(counts, weights), counts)
        return LabelEstimates(distributions, events)


def learn(
    counts: sp.csr_array, folds: Sequence[sp.csr_array], axis: Intervals, seed: int
) -> MixedHyperparameters:
    """Learn what the labels share.

    If events come in bursts, `folds` are parts of `counts` that hold whole units.
    """
    dispersion = binned_design_effect(folds, axis)
    counts, folds = counts / dispersion, [fold / dispersion for fold in folds]
    overall, sample = OverallShape.of(counts, axis), _sample(counts)
    shapes, pooled = learn_shapes(counts[sample], overall, seed)
    candidates = LabelCandidates(
        overall.shape, shapes, [SplineKernel.along(overall, spans) for spans in SPANS]
    )
    held_out = [
        candidates.held_out(counts[rows], [fold[rows] for fold in folds])
        for rows in row_chunks(sample, axis.size)
    ]
    weights = _class_weights(HeldOutPredictions.joined(held_out))
    tails = ThinTails.learn(counts[sample], overall.shape, axis)
    return MixedHyperparameters(candidates, weights, tails, pooled, dispersion)


def row_chunks(rows: Integers, width: int) -> Iterator[Integers]:
    """Divide rows into chunks that are cheap to hold as dense arrays."""
    step = max(1, _CHUNK_CELLS // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def binned_design_effect(folds: Sequence[sp.csr_array], axis: Intervals) -> float:
    """The design effect in broad bins of y, which one unit's events mostly share."""
    if not folds:
        return 1.0
    overall = OverallShape.of(sum(folds[1:], folds[0]), axis)
    return design_effect([overall.binned(fold, _BURST_BINS) for fold in folds])


def _size_class(events: Floats) -> Integers:
    return np.asarray(np.log2(np.maximum(events, 1)).astype(int).clip(0, _CLASSES - 1))


def _sample(counts: sp.csr_array) -> Integers:
    """Evenly spaced labels of each size, among those that have events."""
    events, cells, picked = counts.sum(1), np.diff(counts.indptr), []
    for size in range(_CLASSES):
        rows = np.flatnonzero((_size_class(events) == size) & (events > 0))
        stride = max(len(rows) / _SAMPLED_LABELS, cells[rows].sum() / _SAMPLED_CELLS, 1)
        picked.append(rows[:: int(np.ceil(stride))])
    return np.sort(np.concatenate(picked))


def _class_weights(held_out: HeldOutPredictions) -> Floats:
    classes, weights = _size_class(held_out.known), [_FIRST_WEIGHTS]
    for size in range(_CLASSES):
        of_class = held_out.only(np.flatnonzero(classes == size))
        # Each pseudo-count of the prior is predicted by one candidate alone.
        predictions = np.vstack([of_class.predictions.T, np.eye(CANDIDATES)])
        influence = of_class.events * np.minimum(1, _EVENT_CAP_FOR_WEIGHTS / of_class.known)
        events = np.append(influence, _PRIOR_EVENTS * weights[-1])
        best = best_weights(predictions, events, np.full(CANDIDATES, events.sum()))
        weights.append((1 - _EVEN_SHARE) * best / best.sum() + _EVEN_SHARE / CANDIDATES)
    return np.array(weights[1:])


def _adapt_weights(prior: Floats, held_out: HeldOutPredictions) -> Floats:
    """Fit each label's weights by EM. They start at its row of `prior`, and are
    shrunk towards it.
    """
    items = np.arange(len(held_out.labels))
    by_label = sp.csr_array(
        (held_out.events, (held_out.labels, items)), shape=(len(prior), len(items))
    )
    predictions, weights = np.ascontiguousarray(held_out.predictions.T), prior
    for _ in range(_STEPS):
        blend = np.einsum("ek,ek->e", predictions, weights.take(held_out.labels, 0))
        ratios = with_values(by_label, by_label.data / blend.take(by_label.indices))
        credit = weights * (ratios @ predictions) + _PRIOR_EVENTS * prior
        weights = credit / credit.sum(1, keepdims=True)
    return weights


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

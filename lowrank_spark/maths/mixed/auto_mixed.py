"""The default method for a number by label: each label's own blend of the rivals.

Weights are first learnt for each size of label. A label then moves them towards the rivals that
predict its own events best, as far as it has events to tell.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from lowrank_spark.maths.arrays import Floats, Integers, with_values
from lowrank_spark.maths.joint.blocks import Spectrum
from lowrank_spark.maths.mixed.candidates import RIVALS, SPANS, Rivals, Trials
from lowrank_spark.maths.mixed.intervals import Intervals
from lowrank_spark.maths.mixed.overall_shape import Kernel, Overall
from lowrank_spark.maths.mixed.shared_shapes import learn_shapes
from lowrank_spark.maths.weights import best_weights

_CLASSES = 10  # of size: 1 event, 2 to 3, 4 to 7, and so on
_PRIOR_EVENTS = 10.0  # how strongly a class is drawn to the one below, and a label to its class
_LOUDEST = 100  # events; a larger label counts as this many towards the weights of its class
_EVEN_SHARE = 0.003  # of a class's weights, so that a label can take up any rival
_FIRST_WEIGHTS = softmax(-0.7 * np.arange(RIVALS))  # with nothing to learn from, the wide ones lead
_STEPS = 12
_BURST_BINS = 8
_BEYOND = 2.0  # events' worth at most, past each extreme; one is what a label alone would expect
_SAMPLED_LABELS, _SAMPLED_CELLS = 3000, 100_000  # of each class; more would only cost time
_BAND_CELLS = 2**22


@dataclass(frozen=True)
class Recipe:
    """All that is shared between labels. Any band of labels can be estimated from it alone."""

    rivals: Rivals
    class_weights: Floats
    pooled: Spectrum
    burst: float
    """How many events say as much as one independent event."""

    def distributions(self, counts: sp.csr_array, folds: Sequence[sp.csr_array]) -> Floats:
        """A row that sums to 1 for each row of `counts`, none of which may be empty."""
        counts, folds = counts / self.burst, [fold / self.burst for fold in folds]
        prior = self.class_weights[_size_class(counts.sum(1))]
        weights = _adapted(prior, self.rivals.trials(counts, folds))
        return _with_thin_tails(self.rivals.blended(counts, weights), counts)


def learn(
    counts: sp.csr_array, folds: Sequence[sp.csr_array], axis: Intervals, seed: int
) -> Recipe:
    """`folds` are parts of `counts` that hold whole bursts, if events come in bursts."""
    burst = _burst(counts, folds[0], Overall.of(counts, axis)) if folds else 1.0
    counts, folds = counts / burst, [fold / burst for fold in folds]
    overall, sample = Overall.of(counts, axis), _sample(counts)
    shapes, pooled = learn_shapes(counts[sample], overall, seed)
    rivals = Rivals(overall.shape, shapes, [Kernel.along(overall, spans) for spans in SPANS])
    trials = [
        rivals.trials(counts[rows], [fold[rows] for fold in folds])
        for rows in bands(sample, axis.size)
    ]
    return Recipe(rivals, _class_weights(Trials.joined(trials)), pooled, burst)


def bands(rows: Integers, width: int) -> Iterator[Integers]:
    """As many rows at a time as are cheap to hold densely."""
    step = max(1, _BAND_CELLS // width)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def _burst(counts: sp.csr_array, fold: sp.csr_array, overall: Overall) -> float:
    """How much more a fold's counts vary than they would if each event were placed on its own."""
    share = fold.sum() / counts.sum()
    variance = overall.binned(fold - share * counts, _BURST_BINS).power(2).sum()
    return float(max(variance / (share * (1 - share) * counts.sum() or np.inf), 1))


def _with_thin_tails(distributions: Floats, counts: sp.csr_array) -> Floats:
    """Cut what lies beyond a label's extremes to what its having no event there allows.

    Smoothing spills a share of a label over its neighbours, which does not shrink with its events.
    """
    places, most = np.arange(counts.shape[1]), _BEYOND / (counts.sum(1) + 1)
    first, last = counts.indices[counts.indptr[:-1]], counts.indices[counts.indptr[1:] - 1]
    for beyond in (places < first[:, None], places > last[:, None]):
        kept = most / np.maximum(distributions.sum(1, where=beyond), most)
        np.multiply(distributions, kept[:, None], out=distributions, where=beyond)
    return np.asarray(distributions / distributions.sum(1, keepdims=True))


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


def _class_weights(trials: Trials) -> Floats:
    classes, weights = _size_class(trials.known), [_FIRST_WEIGHTS]
    for size in range(_CLASSES):
        own = trials.only(np.flatnonzero(classes == size))
        # Each made-up event of the prior is predicted by one rival alone.
        predictions = np.vstack([own.predictions.T, np.eye(RIVALS)])
        voices = own.events * np.minimum(1, _LOUDEST / own.known)
        events = np.append(voices, _PRIOR_EVENTS * weights[-1])
        best = best_weights(predictions, events, np.full(RIVALS, events.sum()))
        weights.append((1 - _EVEN_SHARE) * best / best.sum() + _EVEN_SHARE / RIVALS)
    return np.array(weights[1:])


def _adapted(prior: Floats, trials: Trials) -> Floats:
    """EM for each label's weights, which start at and are drawn to its row of `prior`."""
    items = np.arange(len(trials.labels))
    by_label = sp.csr_array((trials.events, (trials.labels, items)), shape=(len(prior), len(items)))
    predictions, weights = np.ascontiguousarray(trials.predictions.T), prior
    for _ in range(_STEPS):
        blend = np.einsum("ek,ek->e", predictions, weights.take(trials.labels, 0))
        pulls = with_values(by_label, by_label.data / blend.take(by_label.indices))
        credit = weights * (pulls @ predictions) + _PRIOR_EVENTS * prior
        weights = credit / credit.sum(1, keepdims=True)
    return weights

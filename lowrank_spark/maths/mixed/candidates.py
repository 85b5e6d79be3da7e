"""The distributions that a label's estimate is blended from, and how well each predicts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from lowrank_spark.maths.arrays import Floats, Integers, products_at, row_indices, values_at
from lowrank_spark.maths.joint.blocks import Spectrum
from lowrank_spark.maths.joint.mixture import pooled_spectrum
from lowrank_spark.maths.mixed.overall_shape import OverallShape, SplineKernel

SPANS = (2, 8, 32, 128)
"""The number of spline spans of each kernel, from the widest to the narrowest."""

CANDIDATES = len(SPANS) + 3

_SPANS = 40  # of the splines at most; shapes are broad, and a label's own counts add the detail
_MOST_SHAPES = 32  # bounds the time of EM, and of every label's estimate
_SINGULAR_VALUES = 12  # more than it takes to reach `_MOST_SHAPES`
_FOR_A_SINGULAR_VALUE = 4  # shapes; a label has one of them, so each direction takes several
_LABELS_IN_A_SHAPE = 4  # with fewer, a shape would be fitted to one label's own events
_EVENTS_IN_A_SPAN = 10  # of a shape, for the same reason
# A larger label counts as this many events, so that the shapes serve the small labels.
_EVENT_CAP_FOR_SHAPES = 30
_PRIOR_EVENTS = 2.0  # pseudo-counts of the overall shape, which keep every shape positive
_STEPS = 25  # of EM; the blend that follows makes up for an unconverged fit


@dataclass(frozen=True)
class HeldOutPredictions:
    """Events that were each predicted from other events. An item is a non-zero cell."""

    labels: Integers
    events: Floats
    known: Floats
    """The events of its label that the prediction was made from."""
    predictions: Floats
    """The probability that each candidate gave the item's interval; of shape (CANDIDATES, items).
    """

    @classmethod
    def joined(cls, pieces: Sequence["HeldOutPredictions"]) -> "HeldOutPredictions":
        columns = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return cls(*(np.concatenate(column, axis=-1) for column in columns))

    def only(self, items: Integers) -> "HeldOutPredictions":
        return HeldOutPredictions(*(column.take(items, axis=-1) for column in vars(self).values()))


@dataclass(frozen=True)
class SharedShapes:
    shapes: Floats
    """Shape (rank, intervals); each row is a distribution."""
    shares: Floats
    """The share of the labels that have each shape."""

    @property
    def rank(self) -> int:
        return len(self.shares)

    def chances(self, counts: sp.csr_array) -> Floats:
        """For each label, the posterior probability that it has each shape."""
        return np.asarray(softmax(counts @ np.log(self.shapes).T + np.log(self.shares), axis=1))


@dataclass(frozen=True)
class LabelCandidates:
    """In order: the overall shape, the shared shapes, a label's counts smoothed, and its counts."""

    overall: Floats
    shapes: SharedShapes
    kernels: Sequence[SplineKernel]

    def blended(self, counts: sp.csr_array, weights: Floats) -> Floats:
        """The labels' distributions under `weights` of shape (labels, CANDIDATES)."""
        overall, shared, *smoothed, observed = weights.T[:, :, None]
        events = counts.sum(1)[:, None]
        # All candidates but the last are products of thin factors, so one product gives their sum.
        left = [overall, shared * self.shapes.chances(counts)]
        left += [
            w / events * (counts @ k.splines) for w, k in zip(smoothed, self.kernels, strict=True)
        ]
        right = [self.overall, self.shapes.shapes, *(kernel.spreads for kernel in self.kernels)]
        mass, rows = np.hstack(left) @ np.vstack(right), row_indices(counts)
        mass[rows, counts.indices] += (observed / events)[rows, 0] * counts.data
        return np.asarray(mass)

    def held_out(self, counts: sp.csr_array, folds: Sequence[sp.csr_array]) -> HeldOutPredictions:
        """Predict each of the `folds` from the rest; without folds, leave out
        one event at a time.
        """
        if not folds:
            return self._predict(counts, counts, itself=1)
        return HeldOutPredictions.joined(
            [self._predict(fold, counts - fold, itself=0) for fold in folds]
        )

    def _predict(self, asked: sp.csr_array, given: sp.csr_array, itself: int) -> HeldOutPredictions:
        """`itself` is 1 to leave each event out of the `given` ones, and 0 if they are separate
        already.
        """
        known = given.sum(1)[row_indices(asked)] - itself
        rows, columns = row_indices(asked)[known > 0], asked.indices[known > 0]
        events, known = asked.data[known > 0], known[known > 0]

        chances, shapes = self.shapes.chances(given), self.shapes.shapes.T.copy()
        if itself:  # taking an event out of Bayes' rule turns the mean into the harmonic mean
            shared = 1 / products_at(chances, 1 / shapes, rows, columns)
        else:
            shared = products_at(chances, shapes, rows, columns)
        from_counts = [
            k.at(given, rows, columns) - itself * k.self_weight[columns] for k in self.kernels
        ]
        from_counts.append(events - 1 if itself else values_at(given, rows, columns))
        predictions = np.vstack([self.overall[columns], shared, np.maximum(from_counts, 0) / known])
        return HeldOutPredictions(rows, events, known, predictions)


def learn_shapes(
    counts: sp.csr_array, overall: OverallShape, seed: int
) -> tuple[SharedShapes, Spectrum]:
    """Fit by EM as many shapes as the singular values above the noise call for.

    No row may be empty.
    """
    # On wide bins, a difference between labels stands out of the noise soonest.
    binned = overall.binned(counts, _SPANS).ceil()
    events, spectrum = counts.sum(1), pooled_spectrum(binned, _SINGULAR_VALUES, seed)
    capped = sp.diags_array(np.minimum(1, _EVENT_CAP_FOR_SHAPES / events)) @ counts
    wanted = min(1 + _FOR_A_SINGULAR_VALUE * spectrum.rank, _MOST_SHAPES)
    rank = max(1, min(wanted, len(events) // _LABELS_IN_A_SHAPE))
    spans = int(np.clip(capped.sum() / rank / _EVENTS_IN_A_SPAN, 1, _SPANS))
    kernel = SplineKernel.along(overall, spans)

    # Labels that lie alike start together.
    order = np.argsort(np.argsort(counts @ overall.scale / events, kind="stable"))
    chances = np.eye(rank)[order * rank // len(events)]
    in_splines, prior = capped @ kernel.splines, _PRIOR_EVENTS * overall.shape @ kernel.splines
    for _ in range(_STEPS):
        heights, labels = chances.T @ in_splines + prior, chances.sum(0) + 0.5
        shapes = SharedShapes(
            heights / heights.sum(1)[:, None] @ kernel.spreads, labels / labels.sum()
        )
        chances = shapes.chances(capped)
    return shapes, spectrum

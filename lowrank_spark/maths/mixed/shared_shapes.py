"""The low-rank part: a few shapes, each of which many labels have in common."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.joint.blocks import Spectrum
from lowrank_spark.maths.joint.mixture import pooled_spectrum
from lowrank_spark.maths.mixed.overall_shape import OverallShape, SplineKernel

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

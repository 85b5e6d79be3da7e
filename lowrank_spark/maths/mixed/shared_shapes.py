"""The low-rank part: a few shapes, each of which many labels have in common."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.joint.blocks import Spectrum
from lowrank_spark.maths.joint.mixture import pooled_spectrum
from lowrank_spark.maths.mixed.overall_shape import Kernel, Overall

_SPANS = 40
_MOST_SHAPES = 32
_SINGULAR_VALUES = 12
_FOR_A_SINGULAR_VALUE = 4  # shapes; a label has one of them, so each direction takes several
_LABELS_IN_A_SHAPE = 4  # with fewer, a label's own events would vouch for its shape
_EVENTS_IN_A_SPAN = 10  # of a shape, for the same reason
_LOUDEST = 30  # events; a larger label counts as this many, so that shapes serve the small ones
_PRIOR_EVENTS = 2.0
_STEPS = 25


@dataclass(frozen=True)
class Shapes:
    shapes: Floats
    """Shape (rank, intervals); each row is a distribution."""
    shares: Floats
    """How many of the labels have each."""

    @property
    def rank(self) -> int:
        return len(self.shares)

    def chances(self, counts: sp.csr_array) -> Floats:
        """For each label, the posterior probability that it has each shape."""
        return np.asarray(softmax(counts @ np.log(self.shapes).T + np.log(self.shares), axis=1))


def learn_shapes(counts: sp.csr_array, overall: Overall, seed: int) -> tuple[Shapes, Spectrum]:
    """As many as the singular values above the noise call for, by EM. No row may be empty."""
    # On wide bins, a difference between labels stands out of the noise soonest.
    binned = overall.binned(counts, _SPANS).ceil()
    events, spectrum = counts.sum(1), pooled_spectrum(binned, _SINGULAR_VALUES, seed)
    quieter = sp.diags_array(np.minimum(1, _LOUDEST / events)) @ counts
    wanted = min(1 + _FOR_A_SINGULAR_VALUE * spectrum.rank, _MOST_SHAPES)
    rank = max(1, min(wanted, len(events) // _LABELS_IN_A_SHAPE))
    spans = int(np.clip(quieter.sum() / rank / _EVENTS_IN_A_SPAN, 1, _SPANS))
    kernel = Kernel.along(overall, spans)

    # Labels that lie alike start together.
    order = np.argsort(np.argsort(counts @ overall.scale / events, kind="stable"))
    chances = np.eye(rank)[order * rank // len(events)]
    in_bumps, prior = quieter @ kernel.bumps, _PRIOR_EVENTS * overall.shape @ kernel.bumps
    for _ in range(_STEPS):
        heights, labels = chances.T @ in_bumps + prior, chances.sum(0) + 0.5
        shapes = Shapes(heights / heights.sum(1)[:, None] @ kernel.spreads, labels / labels.sum())
        chances = shapes.chances(quieter)
    return shapes, spectrum

"""The two estimates that need no decomposition: plain counting, and independence."""

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, ratio
from lowrank_spark.maths.joint.blocks import JointFit
from lowrank_spark.maths.joint.factored import Factored


def histogram(counts: sp.csr_array) -> JointFit:
    """Each cell's share of the counts."""
    return JointFit(Factored.listed(counts / counts.sum()), independence(counts))


def independence(counts: sp.csr_array) -> Factored:
    """The product of the smoothed marginals, which is positive everywhere."""
    return Factored.product(*(marginal(counts.sum(axis))[:, None] for axis in (1, 0)))


def marginal(totals: Floats) -> Floats:
    """The labels' shares, shrunk towards equal shares by the James-Stein rule.

    It leaves skewed marginals almost untouched, and keeps one event's worth of mass for labels
    without events. The labels lie along the last axis.
    """
    events, size = totals.sum(-1, keepdims=True), totals.shape[-1]
    spread = np.sum((totals - events / size) ** 2, -1, keepdims=True)
    noise = np.where(spread > 0, ratio((size - 3) * events / size, spread), 1.0)
    shrinkage = np.clip(noise, (totals.min(-1, keepdims=True) == 0) / (events + 1), 1)
    return np.asarray((1 - shrinkage) * totals / np.maximum(events, 1) + shrinkage / size)

"""The two estimates that need no decomposition: plain counting, and independence."""

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats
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
    without events.
    """
    events, size = totals.sum(), len(totals)
    spread = np.sum((totals - events / size) ** 2)
    noise = (size - 3) * events / size / spread if spread > 0 else 1.0
    shrinkage = np.clip(noise, (totals.min() == 0) / (events + 1), 1)
    return np.asarray((1 - shrinkage) * totals / max(events, 1) + shrinkage / size)

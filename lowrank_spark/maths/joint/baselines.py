"""The estimates that need no decomposition: counting, independence, and modified Kneser-Ney
smoothing (Chen and Goodman, 1998), which is also a part of `auto`.

That takes a discount off each observed pair, and spreads it over its row by a base distribution.
The base is fitted to the distinct pairs, since without repeats they best predict which pairs will
be new.
"""

from dataclasses import dataclass

import numpy as np
import scipy
import scipy.sparse as sp

from lowrank_spark.maths.arrays import (
    Floats,
    Integers,
    ratio,
    row_indices,
    systematic_sample,
    values_at,
    with_values,
)
from lowrank_spark.maths.joint.blocks import JointFit
from lowrank_spark.maths.joint.factored import Factored

_SIZES = np.arange(1, 4)  # a count of 1, of 2, and of 3 or more
# Fewer events cannot tune four parameters, and more cells would only cost time.
_FEWEST_HELD_OUT, _MOST_CELLS = 100, 50_000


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


@dataclass(frozen=True)
class Discounts:
    taken: Floats
    """The discount for a count of 1, of 2, and of 3 or more."""
    strength: float
    """The pseudo-counts of the base distribution that every row gets besides."""

    def kept(self, counts: sp.csr_array) -> sp.csr_array:
        """The events that each observed pair keeps."""
        kept = counts.data - self.taken[_size(counts.data)]
        return with_values(counts, kept * self._shrinkage(counts)[row_indices(counts)])

    def spread(self, counts: sp.csr_array, base: Factored) -> Factored:
        """The other events of each row, spread as that row of the product `base` is."""
        lost = with_values(counts, self.taken[_size(counts.data)]).sum(1)
        events = (lost + self.strength) * self._shrinkage(counts)
        scale = ratio(events, base.left @ base.right.sum(0))
        return Factored.product(base.left * scale[:, None], base.right)

    def smoothed(self, counts: sp.csr_array, base: Factored) -> Factored:
        """The smoothed probability matrix."""
        spread, kept = self.spread(counts, base), self.kept(counts)
        cells = with_values(kept, kept.data + spread.at(row_indices(kept), kept.indices))
        return Factored(spread.left, spread.right, cells).normalised()

    def _shrinkage(self, counts: sp.csr_array) -> Floats:
        """Scale each row to the marginal that a mixture gives it, so that a blend is judged on y
        given x.
        """
        totals = counts.sum(1)
        return np.asarray(totals.sum() * marginal(totals) / (totals + self.strength))


USUAL = Discounts(np.array([0.5, 1.0, 1.5]), 1.0)
"""For a table with too few held-out events to tune them: half of each size of count."""


def learn_discounts(counts: sp.csr_array, validation: sp.csr_array, base: Factored) -> Discounts:
    """The discounts under which the `validation` events are likeliest, given their rows."""
    if validation.sum() < _FEWEST_HELD_OUT:
        return USUAL
    cells, factors = systematic_sample(validation.data, _MOST_CELLS)
    rows, columns = row_indices(validation)[cells], validation.indices[cells]
    events = factors * validation.data[cells]

    seen, totals = values_at(counts, rows, columns), counts.sum(1)[rows]
    chances = base.at(rows, columns) / (base.left @ base.right.sum(0))[rows]
    pairs = [with_values(counts, 1.0 * (_size(counts.data) == n)).sum(1)[rows] for n in range(3)]
    # What a cell gains when a discount rises by 1: its share of its row's loss, less its own.
    slopes = np.array(pairs) * chances - (seen > 0) * (_size(seen) == np.arange(3)[:, None])

    def loss(values: Floats) -> tuple[float, Floats]:
        strength = np.exp(values[3])
        share = seen + values[:3] @ slopes + strength * chances
        by_strength = strength * events @ (chances / share - 1 / (totals + strength))
        slope = np.append(slopes @ (events / share), by_strength)
        return -events @ np.log(share / (totals + strength)) / events.sum(), -slope / events.sum()

    bounds = [*((0, 0.999 * size) for size in _SIZES), (-7, 14)]
    best = scipy.optimize.minimize(
        loss, [*USUAL.taken, 0], jac=True, bounds=bounds, options={"ftol": 1e-8}
    ).x
    return Discounts(best[:3], float(np.exp(best[3])))


def _size(counts: Floats) -> Integers:
    return np.asarray(np.minimum(counts, _SIZES[-1]).astype(np.int8) - 1)

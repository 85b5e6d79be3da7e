"""Hold the probability of unseen pairs to what the pairs that were seen once suggest.

By Good and Turing, about as many of the next events fall on unseen pairs as there are pairs with
one event. That needs no held-out events, so it serves the smallest tables too.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.special import kl_div

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio, values_at, weighted_totals
from lowrank_spark.maths.joint.blocks import JointFit
from lowrank_spark.maths.joint.factored import Factored

_SIGNIFICANT = 6.6  # a deviance that chance reaches once in a hundred tables
_PSEUDO_COUNT = 0.5


def most_share(seen_once: Floats, unseen_events: Floats) -> Floats:
    """The largest share that an estimate may have in a blend with the counts.

    It expects `unseen_events` on the unseen pairs. Both figures must leave out the labels of one
    event, whose pair is always seen once.
    """
    upper_limit = seen_once + 2 * np.sqrt(seen_once) + 1
    return np.asarray(upper_limit / np.maximum(unseen_events, upper_limit))


def self_pair_weight(counts: Floats, expected: Floats, independent: Floats) -> Floats:
    """By what to multiply the unseen pairs of a label with itself; 1 if nothing sets them apart.

    The last axis runs over such pairs: their events, and those that the estimate and that
    independence expect. Bursts leave no pair with one event, so the totals must point the same
    way, and a weight under 1 is no lower than theirs.
    """
    observed = np.array([np.sum(counts == 1, axis=-1), counts.sum(-1)])
    predicted = np.array([np.sum(expected * (counts == 0), axis=-1), independent.sum(-1)])
    weights = (observed + _PSEUDO_COUNT) / (predicted + _PSEUDO_COUNT)
    weights = np.where(2 * kl_div(observed, predicted) > _SIGNIFICANT, weights, 1)
    unseen, in_all = weights
    return np.asarray(np.where(in_all > 1, np.maximum(unseen, 1), np.clip(unseen, in_all, 1)))


def with_self_pairs(fit: JointFit, counts: sp.csr_array, twins: Integers) -> JointFit:
    """Apply the `self_pair_weight`, and keep the probability of each row.

    `twins` has the column with each row's label, or -1.
    """
    matrix, events, rows = fit.matrix, counts.sum(), np.flatnonzero(twins >= 0)
    pairs, totals = (rows, twins[rows]), matrix.marginals[0]
    observed, fitted = values_at(counts, *pairs), matrix.at(*pairs)
    independent = counts.sum(1)[rows] * counts.sum(0)[pairs[1]] / events
    weight = self_pair_weight(observed, fitted * events / totals.sum(), independent)
    if weight == 1:
        return fit
    wanted = np.where(observed == 0, weight * fitted, fitted)
    is_twin = sp.csr_array((np.ones(len(rows)), pairs), shape=matrix.shape)
    others = matrix.cells - matrix.cells.multiply(is_twin)
    cells = others + sp.csr_array((wanted, pairs), shape=matrix.shape)
    scales = ratio(totals, totals + weighted_totals(rows, wanted - fitted, len(totals)))
    weighted = Factored(matrix.left, matrix.right, cells).scaled(scales, np.ones(1))
    return replace(fit, matrix=weighted)


def stacks_with_self_pairs(mass: Floats, counts: Floats, is_twin: Flags) -> tuple[Floats, Floats]:
    """The same for a dense stack of tables: their new mass, and the scale of each row."""
    events = counts.sum((1, 2), keepdims=True)
    independent = counts.sum(2, keepdims=True) * counts.sum(1, keepdims=True) / events
    weights = self_pair_weight(
        *((each * is_twin).sum(2) for each in (counts, events * mass, independent))
    )
    weighted = np.where(is_twin & (counts == 0), weights[:, None, None] * mass, mass)
    scales = mass.sum(2) / weighted.sum(2)
    return weighted * scales[..., None], scales

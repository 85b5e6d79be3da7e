"""Blend low-rank estimates with the counts, by stacking weights from held-out counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import (
    Floats,
    Integers,
    SparseProduct,
    products_at,
    row_indices,
    values_at,
    with_values,
)
from lowrank_spark.maths.held_out import best_weights
from lowrank_spark.maths.joint.baselines import Discounts
from lowrank_spark.maths.joint.blocks import Block, Denoised
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.unseen_pairs import most_share

# Of cells, each with its own weights: 0 has the unlisted cells, and the others go by factors of 4
# in the expected count.
_CLASSES = 16
_PRIOR_EVENTS = 20.0  # pseudo-counts that shrink a class's weights towards those of the whole table
FEWEST_HELD_OUT = 100  # with fewer validation events, learnt weights do worse than fixed ones
# Of the choices in `weigh`: the mixture alone, and the first whose parameters are learnt.
_ALONE, _FIRST_LEARNT = 1, 2
# Nats: twice the AIC penalty, since the weights are then used on other counts.
_PARAMETER_COST = 2.0
_INDEPENDENCE, _MIXTURE, _FLAT_BASE, _COUNTS, _KEPT = 0, 1, 2, -3, -2  # among the candidates


@dataclass(frozen=True)
class Bases:
    """The low-rank estimates for some rows, in the order of `Ensemble.members`."""

    products: Sequence[Factored]
    distinct: Sequence[bool]
    """Whether each was fitted to distinct pairs, and so is a base distribution for Kneser-Ney."""
    discounts: Discounts
    columns: Floats
    """The marginal of the whole table's columns."""


@dataclass(frozen=True)
class BlendWeights:
    weights: Floats
    """Shape (classes, candidates)."""
    is_learnt: bool
    """Whether they were learnt from the validation counts."""
    score: float = 0.0
    """The log-likelihood of the validation counts, minus the penalty for the parameters."""
    over_mixture: float = 0.0
    """By how much that exceeds the score of the main mixture alone."""


@dataclass(frozen=True)
class BlendCandidates:
    """The candidate predictions of every cell's probability.

    The `products`, independence first and the main mixture second, cover all cells. Four more cover
    only the listed cells: the localized SVD, the counts, the discounted counts, and the mixture on
    observed cells, which lets pairs that cannot occur fall towards zero.
    """

    products: Sequence[Factored]
    listed: sp.csr_array
    """Each listed cell's row in `values`, plus 1."""
    values: Floats
    classes: Integers
    events: float

    def combine(self, weights: Floats) -> Factored:
        """The estimate for `weights` of shape (classes, candidates)."""
        used = [(w, p) for w, p in zip(weights[0], self.products, strict=False) if w > 0]
        left = np.hstack([weight * product.left for weight, product in used])
        right = np.hstack([product.right for _, product in used])
        cells = np.einsum("ek,ek->e", self.values, weights[self.classes])
        return Factored(left, right, with_values(self.listed, cells)).normalised()

    def shares(self, weights: Floats) -> list[float]:
        """The share of the blended estimate that comes from each of the `Bases`."""
        return list(np.sum(weights * _totals(self), axis=0)[_MIXTURE : len(self.products)])


def make_candidates(
    counts: sp.csr_array,
    bases: Bases,
    blocks: Sequence[Block] = (),
    denoised: Sequence[Denoised] = (),
) -> BlendCandidates:
    """The candidates for the observed cells and all cells of `blocks`, which
    have been `denoised`.
    """
    events, products = counts.sum(), _products(counts, bases)
    rows, columns, changes = [row_indices(counts)], [counts.indices], [np.zeros(counts.nnz)]
    for block, part in zip(blocks, denoised, strict=True):
        rows.append(np.repeat(block.rows, len(block.columns)))
        columns.append(np.tile(block.columns, len(block.rows)))
        changes.append((part.left @ part.right.T).ravel() / events)
    positions = np.concatenate(rows), np.concatenate(columns)
    change = sp.csr_array((np.concatenate(changes), positions), shape=counts.shape)

    sample = SparseProduct(change)
    smooth = [sample(product.left, product.right) for product in products]
    observed, kept = (
        values_at(table, row_indices(change), change.indices)
        for table in (counts, bases.discounts.kept(counts))
    )
    local = [
        np.maximum(smooth[_INDEPENDENCE] + change.data, 0),
        observed / events,
        kept / events,
        smooth[_MIXTURE] * (observed > 0),
    ]
    classes = np.clip(np.floor(np.log2(events * smooth[_MIXTURE]) / 2) + 4, 1, _CLASSES - 1)
    listed = with_values(change, np.arange(1.0, change.nnz + 1))
    return BlendCandidates(
        products, listed, np.column_stack(smooth + local), classes.astype(np.int8), events
    )


def _products(counts: sp.csr_array, bases: Bases) -> list[Factored]:
    products = [Factored.product(bases.products[0].marginals[0][:, None], bases.columns[:, None])]
    for product, distinct in zip(bases.products, bases.distinct, strict=True):
        if distinct:
            spread = bases.discounts.spread(counts, product)
            product = Factored.product(spread.left / counts.sum(), spread.right)
        products.append(product)
    return products


def weigh(candidates: BlendCandidates, validation: sp.csr_array) -> BlendWeights:
    """Choose the weights on the `validation` counts.

    In order of their parameters, the choices are: Stein's weights, the mixture alone, Kneser-Ney
    with its three discounts, one learnt set of weights, and a set for each class. More weights are
    used only if they beat twice the AIC penalty; otherwise small tables would be fitted to noise.
    """
    events, width = validation.sum(), candidates.values.shape[1]
    stein = _stein_weights(candidates)
    if events < FEWEST_HELD_OUT:
        return BlendWeights(np.tile(stein, (_CLASSES, 1)), is_learnt=False)
    predictions, classes = _predictions(candidates, validation)
    totals = events * _totals(candidates)
    shared = best_weights(predictions, validation.data, totals.sum(0))
    shared[_INDEPENDENCE] = max(shared[_INDEPENDENCE], 0.1 / events)  # no pair is impossible
    separate = np.tile(shared, (_CLASSES, 1))
    for c in np.flatnonzero(totals.any(1)):
        cells = np.flatnonzero(classes == c)
        separate[c] = best_weights(
            np.vstack([predictions.take(cells, 0), np.eye(width)]),
            np.append(validation.data[cells], _PRIOR_EVENTS * shared),
            totals[c] + _PRIOR_EVENTS,
            guess=shared,
        )
    unit = np.eye(width)
    fixed = stein, unit[_MIXTURE], unit[_FLAT_BASE] + unit[_KEPT]
    choices = [*(np.tile(weights, (_CLASSES, 1)) for weights in (*fixed, shared)), separate]
    parameters = np.array([0, 1, 3, 3 + np.sum(shared > 0.01), 3 + np.sum(totals * separate > 5)])
    scores = [
        validation.data @ np.log(np.einsum("ek,ek->e", predictions, weights[classes]))
        - np.sum(totals * weights)
        - _PARAMETER_COST * count
        for weights, count in zip(choices, parameters, strict=True)
    ]
    best = int(np.argmax(scores))
    return BlendWeights(
        choices[best], best >= _FIRST_LEARNT, scores[best], scores[best] - scores[_ALONE]
    )


def stein_share(
    observed: Floats, fitted: Floats, events: Floats | float, shape: Sequence[int], rank: int
) -> Floats:
    """The mixture's weight against the counts: the share of its Pearson residuals that noise
    explains.

    `observed` and `fitted` are the probabilities of at least all cells that have events, along
    the last axis.
    """
    pearson = events * (np.sum(observed**2 / fitted, axis=-1) - 1)
    freedom = float(shape[0] - rank) * (shape[1] - rank)
    return np.asarray(np.clip(max(freedom - 2, 0) / np.maximum(pearson, 1), 1 / (events + 1), 1))


def _stein_weights(candidates: BlendCandidates) -> Floats:
    fitted, observed = candidates.values[:, _MIXTURE], candidates.values[:, _COUNTS]
    mixture = candidates.products[_MIXTURE]
    share = stein_share(observed, fitted, candidates.events, mixture.shape, mixture.left.shape[1])
    counts = with_values(candidates.listed, np.rint(observed * candidates.events))
    rows, columns = counts.sum(1) > 1, counts.sum(0) > 1
    is_telling = rows[row_indices(counts)] & columns[counts.indices]
    unseen = (rows @ mixture.left) @ (columns @ mixture.right) - fitted @ (
        is_telling & (observed > 0)
    )
    seen_once = np.sum(is_telling & (counts.data == 1), dtype=float)
    share = np.minimum(share, most_share(np.asarray(seen_once), candidates.events * unseen))
    weights = np.zeros(candidates.values.shape[1])
    weights[[_MIXTURE, _COUNTS]] = share, 1 - share
    return weights


def _predictions(candidates: BlendCandidates, validation: sp.csr_array) -> tuple[Floats, Integers]:
    rows, columns = row_indices(validation), validation.indices
    position = values_at(candidates.listed, rows, columns).astype(np.intp) - 1
    predictions, unlisted = candidates.values[position], position < 0
    predictions[unlisted] = 0
    for k, product in enumerate(candidates.products):
        predictions[unlisted, k] = products_at(
            product.left, product.right, rows[unlisted], columns[unlisted]
        )
    return predictions, np.where(unlisted, 0, candidates.classes[position])


def _totals(candidates: BlendCandidates) -> Floats:
    totals = np.column_stack(
        [np.bincount(candidates.classes, v, _CLASSES) for v in candidates.values.T]
    )
    whole = np.array([product.total for product in candidates.products])
    totals[0, : len(whole)] = np.maximum(whole - totals[:, : len(whole)].sum(0), 0)
    return np.asarray(totals, dtype=float)

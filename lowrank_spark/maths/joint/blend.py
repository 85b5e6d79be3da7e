"""Mix low-rank estimates with the counts, by weights learnt on held-out counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import (
    Floats,
    Integers,
    Sampler,
    products_at,
    row_indices,
    values_at,
    with_values,
)
from lowrank_spark.maths.joint.blocks import Block, Denoised
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.kneser_ney import Discounts
from lowrank_spark.maths.weights import best_weights

_CLASSES = 16  # class 0 has the unlisted cells; the others step by 4 in the expected count
_PRIOR_EVENTS = 20.0  # how strongly a class is drawn to the weights of the whole table
FEWEST_HELD_OUT = 100  # with fewer events, a chance win costs more than a true one gains
_FIRST_LEARNT = 2  # of the choices in `weigh`
_PARAMETER_COST = 2.0  # nats: twice Akaike's, since the weights are then used on other counts
_INDEPENDENCE, _MIXTURE, _FLAT_BASE, _COUNTS, _KEPT = 0, 1, 2, -3, -2  # among the candidates


@dataclass(frozen=True)
class Bases:
    """The low-rank estimates for some rows; in the order of `ranks.Ensemble.parts`."""

    products: Sequence[Factored]
    distinct: Sequence[bool]
    """Whether each is of distinct pairs, and so spreads only what the discounts take."""
    discounts: Discounts
    columns: Floats
    """The marginal of the whole table's columns."""


@dataclass(frozen=True)
class Weighed:
    weights: Floats
    """Shape (classes, candidates)."""
    is_learnt: bool
    """Whether they were learnt from the validation counts."""
    score: float = 0.0
    """The log-likelihood of those counts, less the cost of the parameters."""


@dataclass(frozen=True)
class Candidates:
    """Rival predictions of every cell's probability.

    The `products`, independence first and the main mixture second, cover all cells. Four more cover
    the listed cells alone: the localized SVD, the counts, what the discounts leave of them, and the
    mixture on observed cells only, which lets pairs that cannot occur fall towards zero.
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
        """How much of that estimate each of the `Bases` gives."""
        return list(np.sum(weights * _totals(self), axis=0)[_MIXTURE : len(self.products)])


def candidates(
    counts: sp.csr_array,
    bases: Bases,
    blocks: Sequence[Block] = (),
    denoised: Sequence[Denoised] = (),
) -> Candidates:
    """List the observed cells and all of `blocks`, given how they depart from independence."""
    events, products = counts.sum(), _products(counts, bases)
    rows, columns, changes = [row_indices(counts)], [counts.indices], [np.zeros(counts.nnz)]
    for block, part in zip(blocks, denoised, strict=True):
        rows.append(np.repeat(block.rows, len(block.columns)))
        columns.append(np.tile(block.columns, len(block.rows)))
        changes.append((part.left @ part.right.T).ravel() / events)
    positions = np.concatenate(rows), np.concatenate(columns)
    change = sp.csr_array((np.concatenate(changes), positions), shape=counts.shape)

    sample = Sampler(change)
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
    return Candidates(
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


def weigh(rivals: Candidates, validation: sp.csr_array) -> Weighed:
    """The weights that suit the `validation` counts.

    The choices, ever freer, are Stein's weights, the mixture alone, Kneser-Ney with its three
    discounts, one learnt set of weights, and a set for each class. A freer one must pay for its
    parameters, or small tables would be fitted to noise.
    """
    events, width = validation.sum(), rivals.values.shape[1]
    stein = _stein_weights(rivals)
    if events < FEWEST_HELD_OUT:
        return Weighed(np.tile(stein, (_CLASSES, 1)), is_learnt=False)
    predictions, classes = _predictions(rivals, validation)
    totals = events * _totals(rivals)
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
    return Weighed(choices[best], best >= _FIRST_LEARNT, scores[best])


def stein_share(
    observed: Floats, fitted: Floats, events: float, shape: Sequence[int], rank: int
) -> float:
    """A mixture gets the share of its residuals that noise explains, and the counts the rest.

    `observed` and `fitted` are probabilities, of at least all cells that have events.
    """
    pearson = events * (np.sum(observed**2 / fitted) - 1)
    freedom = float(shape[0] - rank) * (shape[1] - rank)
    return float(min(max(max(freedom - 2, 0) / max(pearson, 1), 1 / (events + 1)), 1))


def _stein_weights(rivals: Candidates) -> Floats:
    fitted, observed = rivals.values[:, _MIXTURE], rivals.values[:, _COUNTS]
    mixture = rivals.products[_MIXTURE]
    share = stein_share(observed, fitted, rivals.events, mixture.shape, mixture.left.shape[1])
    weights = np.zeros(rivals.values.shape[1])
    weights[[_MIXTURE, _COUNTS]] = share, 1 - share
    return weights


def _predictions(rivals: Candidates, validation: sp.csr_array) -> tuple[Floats, Integers]:
    rows, columns = row_indices(validation), validation.indices
    position = values_at(rivals.listed, rows, columns).astype(np.intp) - 1
    predictions, unlisted = rivals.values[position], position < 0
    predictions[unlisted] = 0
    for k, product in enumerate(rivals.products):
        predictions[unlisted, k] = products_at(
            product.left, product.right, rows[unlisted], columns[unlisted]
        )
    return predictions, np.where(unlisted, 0, rivals.classes[position])


def _totals(rivals: Candidates) -> Floats:
    totals = np.column_stack([np.bincount(rivals.classes, v, _CLASSES) for v in rivals.values.T])
    whole = np.array([product.total for product in rivals.products])
    totals[0, : len(whole)] = np.maximum(whole - totals[:, : len(whole)].sum(0), 0)
    return np.asarray(totals, dtype=float)

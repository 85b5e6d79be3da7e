"""A gating model: weights for candidate forecasts that vary smoothly with a label's features.

A candidate's weight is proportional to the events that it rests on, as under a Dirichlet prior,
times the exponential of a linear function of the features. This is a mixture of experts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
import scipy.sparse as sp
from scipy.special import kl_div, softmax

from lowrank_spark.maths.arrays import Flags, Floats, Integers

_BASE_PENALTY, _SLOPE_PENALTY = 0.5, 5.0  # the precisions of normal priors
_LEAST_USE = 0.002  # of all weight; a lighter candidate is not worth computing
_FLOOR = 0.001  # the first candidate's least weight, which keeps every cell possible
_TRUST_PENALTY = 0.02  # nats an event for leaving the ordinary estimate wholly
_STEPS = 200  # of L-BFGS at most; the weights hardly move after that


@dataclass(frozen=True)
class GatingInputs:
    """What is known of each label before its next events are seen."""

    features: Floats
    """Shape (labels, features), on a logarithmic scale."""
    events: Floats
    """The label's events that each candidate rests on, or 1 if none; of shape (labels, candidates).
    """

    @classmethod
    def none(cls, labels: int, candidates: int) -> "GatingInputs":
        return cls(np.zeros((labels, 0)), np.ones((labels, candidates)))


@dataclass(frozen=True)
class Outcomes:
    """Held-out events with the candidates' predictions for them. An item is a non-zero cell."""

    gating_inputs: GatingInputs
    labels: Integers
    events: Floats
    predictions: Floats
    """Shape (items, candidates). The first candidate gives every cell some probability."""

    @classmethod
    def joined(cls, pieces: Sequence["Outcomes"]) -> "Outcomes":
        firsts = np.cumsum([0, *(len(piece.gating_inputs.events) for piece in pieces)])
        return cls(
            GatingInputs(
                np.vstack([piece.gating_inputs.features for piece in pieces]),
                np.vstack([piece.gating_inputs.events for piece in pieces]),
            ),
            np.concatenate([p.labels + first for p, first in zip(pieces, firsts, strict=False)]),
            np.concatenate([piece.events for piece in pieces]),
            np.vstack([piece.predictions for piece in pieces]),
        )

    @cached_property
    def by_label(self) -> sp.csr_array:
        """The matrix that adds up the events of each label's items."""
        items = np.arange(len(self.labels))
        shape = len(self.gating_inputs.events), len(items)
        return sp.csr_array((self.events, (self.labels, items)), shape=shape)

    @cached_property
    def label_events(self) -> Floats:
        return np.asarray(self.by_label.sum(1))

    def blended(self, weights: Floats) -> Floats:
        return np.asarray(np.einsum("ek,ek->e", self.predictions, weights[self.labels]))


@dataclass(frozen=True)
class GatingModel:
    centre: Floats
    """The features of the average event's label."""
    bases: Floats
    slopes: Floats
    """Shape (features, candidates)."""
    used: Flags
    floor: float

    def weights(self, gating_inputs: GatingInputs) -> Floats:
        """Shape (labels, candidates); each row sums to 1."""
        weights = (1 - self.floor) * self.shares(gating_inputs)
        weights[:, 0] += self.floor
        return weights

    def predicted(self, outcomes: Outcomes) -> Floats:
        """The blend's probability of each item."""
        return outcomes.blended(self.weights(outcomes.gating_inputs))

    def shares(self, gating_inputs: GatingInputs) -> Floats:
        """The weights before the first candidate's floor is added."""
        with np.errstate(divide="ignore"):
            evidence = np.log(gating_inputs.events * self.used)
        logits = evidence + self.bases + (gating_inputs.features - self.centre) @ self.slopes
        return np.asarray(softmax(logits, axis=1))


def learn_gating(outcomes: Outcomes) -> GatingModel:
    """The gating model under which the outcomes are likeliest, shrunk towards equal weights."""
    first = _fit_gating(outcomes, dispersion=1.0)
    gating = _fit_gating(outcomes, _dispersion(outcomes, first))
    used = (
        outcomes.label_events @ gating.shares(outcomes.gating_inputs)
        >= _LEAST_USE * outcomes.events.sum()
    )
    used[0] = True
    return replace(gating, used=used)


def with_fallback(gating: GatingModel, folds: Sequence[Outcomes]) -> GatingModel:
    """Give the first candidate, the ordinary estimate, all weight that the others have not earned.

    Events within a fold are correlated, so a few folds are only a few observations. Each is
    predicted with the weights of the others, and the gain must outweigh a ridge penalty.
    """
    trusts = np.linspace(0, 1 - _FLOOR, 21)
    gains = np.zeros(len(trusts))
    for number, fold in enumerate(folds):
        others = [*folds[:number], *folds[number + 1 :]]
        learnt = learn_gating(Outcomes.joined(others)) if others else gating
        ratios = learnt.predicted(fold) / fold.predictions[:, 0]
        blends = np.log1p(np.outer(trusts, ratios - 1))
        gains += np.average(blends, axis=1, weights=fold.events) / len(folds)
    return replace(gating, floor=1 - trusts[np.argmax(gains - _TRUST_PENALTY * trusts**2)])


def _dispersion(outcomes: Outcomes, gating: GatingModel) -> float:
    """The overdispersion of the outcomes, from the Poisson deviance of their cells.

    Each cell's first event is left out, since in a sparse table every one would look like a
    surprise.
    """
    events, probability = outcomes.events, gating.predicted(outcomes)
    expected = outcomes.label_events[outcomes.labels] * probability + 1
    return float(max(1, 2 * np.mean(kl_div(events, expected))))


def _fit_gating(outcomes: Outcomes, dispersion: float) -> GatingModel:
    gating_inputs, total = outcomes.gating_inputs, outcomes.events.sum()
    influence, candidates = outcomes.label_events / total, gating_inputs.events.shape[1]
    centre, even = influence @ gating_inputs.features, -influence @ np.log1p(gating_inputs.events)
    design = np.column_stack([np.ones(len(influence)), gating_inputs.features - centre])
    penalties = np.full((design.shape[1], 1), _SLOPE_PENALTY * dispersion / total)
    penalties[0] = _BASE_PENALTY * dispersion / total

    def gating(values: Floats) -> GatingModel:
        table = values.reshape(-1, candidates)
        return GatingModel(
            centre, even + table[0], table[1:], np.ones(candidates, dtype=bool), _FLOOR
        )

    def loss(values: Floats) -> tuple[float, Floats]:
        table, shares = values.reshape(-1, candidates), gating(values).shares(gating_inputs)
        blend = (1 - _FLOOR) * outcomes.blended(shares) + _FLOOR * outcomes.predictions[:, 0]
        relative = outcomes.by_label @ (outcomes.predictions / blend[:, None])
        credit = (1 - _FLOOR) * shares * relative
        slope = design.T @ (shares * credit.sum(1, keepdims=True) - credit) / total
        value = np.sum(penalties * table**2) / 2 - outcomes.events @ np.log(blend) / total
        return float(value), (slope + penalties * table).ravel()

    start, limits = np.zeros(design.shape[1] * candidates), {"maxiter": _STEPS, "ftol": 1e-8}
    return gating(
        scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=limits).x
    )

"""Weights for rival forecasts that vary smoothly with what is known of a label.

A rival's weight is proportional to the events that it rests on, as under a Dirichlet prior, times
the exponential of a linear function of the label's features: a mixture of experts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import kl_div, softmax

from lowrank_spark.maths.arrays import Flags, Floats, Integers

_BASE_PENALTY, _SLOPE_PENALTY = 0.5, 5.0  # the precisions of normal priors
_LEAST_USE = 0.002  # of all weight; a lighter rival is not worth working out
_FLOOR = 0.001  # the first rival's least weight
_STEPS = 200


@dataclass(frozen=True)
class Clues:
    """What is known of each label before its next events are seen."""

    features: Floats
    """Shape (labels, features), on a logarithmic scale."""
    events: Floats
    """Shape (labels, rivals): the label's events that a rival rests on, or 1 if on none."""

    @classmethod
    def none(cls, labels: int, rivals: int) -> "Clues":
        return cls(np.zeros((labels, 0)), np.ones((labels, rivals)))


@dataclass(frozen=True)
class Outcomes:
    """Events that the rivals had not seen. An item is a non-zero cell."""

    clues: Clues
    labels: Integers
    events: Floats
    predictions: Floats
    """Shape (items, rivals). The first rival gives every cell some probability."""

    @classmethod
    def joined(cls, pieces: Sequence["Outcomes"]) -> "Outcomes":
        firsts = np.cumsum([0, *(len(piece.clues.events) for piece in pieces)])
        return cls(
            Clues(
                np.vstack([piece.clues.features for piece in pieces]),
                np.vstack([piece.clues.events for piece in pieces]),
            ),
            np.concatenate([p.labels + first for p, first in zip(pieces, firsts, strict=False)]),
            np.concatenate([piece.events for piece in pieces]),
            np.vstack([piece.predictions for piece in pieces]),
        )

    @cached_property
    def by_label(self) -> sp.csr_array:
        """Adds up the events of each label's items."""
        items = np.arange(len(self.labels))
        shape = len(self.clues.events), len(items)
        return sp.csr_array((self.events, (self.labels, items)), shape=shape)

    @cached_property
    def label_events(self) -> Floats:
        return np.asarray(self.by_label.sum(1))

    def blended(self, weights: Floats) -> Floats:
        return np.asarray(np.einsum("ek,ek->e", self.predictions, weights[self.labels]))


@dataclass(frozen=True)
class Gate:
    centre: Floats
    """The features of the average event's label."""
    bases: Floats
    slopes: Floats
    """Shape (features, rivals)."""
    used: Flags
    floor: float

    def weights(self, clues: Clues) -> Floats:
        """Shape (labels, rivals); each row sums to 1."""
        weights = (1 - self.floor) * self.shares(clues)
        weights[:, 0] += self.floor
        return weights

    def shares(self, clues: Clues) -> Floats:
        """The weights before the floor."""
        with np.errstate(divide="ignore"):
            evidence = np.log(clues.events * self.used)
        logits = evidence + self.bases + (clues.features - self.centre) @ self.slopes
        return np.asarray(softmax(logits, axis=1))


def learn_gate(outcomes: Outcomes) -> Gate:
    """The gate under which the outcomes are likeliest, drawn towards equal weights."""
    first = _best_gate(outcomes, burst=1.0)
    gate = _best_gate(outcomes, _burst(outcomes, first))
    used = outcomes.label_events @ gate.shares(outcomes.clues) >= _LEAST_USE * outcomes.events.sum()
    used[0] = True
    return replace(gate, used=used)


def _burst(outcomes: Outcomes, gate: Gate) -> float:
    """How many events say as much as one independent event, from the deviance of their cells.

    A cell's first event is left out: in a sparse table each would seem a surprise.
    """
    events, probability = outcomes.events, outcomes.blended(gate.weights(outcomes.clues))
    expected = outcomes.label_events[outcomes.labels] * probability + 1
    return float(max(1, 2 * np.mean(kl_div(events, expected))))


def _best_gate(outcomes: Outcomes, burst: float) -> Gate:
    clues, total = outcomes.clues, outcomes.events.sum()
    voices, rivals = outcomes.label_events / total, clues.events.shape[1]
    centre, even = voices @ clues.features, -voices @ np.log1p(clues.events)
    design = np.column_stack([np.ones(len(voices)), clues.features - centre])
    penalties = np.full((design.shape[1], 1), _SLOPE_PENALTY * burst / total)
    penalties[0] = _BASE_PENALTY * burst / total

    def gate(values: Floats) -> Gate:
        table = values.reshape(-1, rivals)
        return Gate(centre, even + table[0], table[1:], np.ones(rivals, dtype=bool), _FLOOR)

    def loss(values: Floats) -> tuple[float, Floats]:
        table, shares = values.reshape(-1, rivals), gate(values).shares(clues)
        blend = (1 - _FLOOR) * outcomes.blended(shares) + _FLOOR * outcomes.predictions[:, 0]
        relative = outcomes.by_label @ (outcomes.predictions / blend[:, None])
        credit = (1 - _FLOOR) * shares * relative
        slope = design.T @ (shares * credit.sum(1, keepdims=True) - credit) / total
        value = np.sum(penalties * table**2) / 2 - outcomes.events @ np.log(blend) / total
        return float(value), (slope + penalties * table).ravel()

    start, limits = np.zeros(design.shape[1] * rivals), {"maxiter": _STEPS, "ftol": 1e-8}
    return gate(minimize(loss, start, jac=True, method="L-BFGS-B", options=limits).x)

"""A mixture of product distributions.

One SVD of the whole table gives its rank and start, and EM refines it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp
from scipy.linalg.lapack import dgeqp3

from lowrank_spark.maths.arrays import Floats, SparseProduct, chunks, ratio, with_values
from lowrank_spark.maths.joint.baselines import marginal
from lowrank_spark.maths.joint.blocks import Spectrum
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.svd import ROUGH, Residual, leading_triplets, noise_level

_ROUND = 10  # EM steps between two evaluations of the likelihood, which costs as much as a step
ROUNDS = 4  # by default; with momentum, the likelihood has usually settled by then
_MOMENTUM = 0.85  # extrapolates each EM step, since plain EM converges slowly
# Nats gained in a round for each parameter; far below the 1/2 that estimating one costs.
_SETTLED = 1e-3
_LOG_PRIOR_RANGE = (-3.0, 7.0)  # from 0.05 to about 1,000 pseudo-counts

_DENSE = 0.2  # from this share of non-zero cells, BLAS on all cells beats sparse products
_LEAST_FIT = 1e-150  # only the cells of a label without events get here

Sides = tuple[Floats, Floats]
"""An array with a row for each row label, and one with a row for each column label."""


@dataclass(frozen=True)
class Mixture:
    """How the events of each row and column divide among the components.

    A label's shares are smoothed by `priors` (for rows, for columns) events of the overall shares.
    `shares` and `sides` also serve a stack of mixtures, whose arrays have one more leading axis.
    """

    row_events: Floats
    column_events: Floats
    priors: tuple[float, float] = (1.0, 1.0)

    @property
    def rank(self) -> int:
        return int(self.row_events.shape[1])

    @property
    def shares(self) -> Floats:
        """Each component's share of the events."""
        return _shares(self.column_events)

    def without_rows(self) -> "Mixture":
        """The mixture with all rows merged into one. That is all that `fold_in` needs."""
        return replace(self, row_events=self.column_events.sum(0, keepdims=True))

    def of_rows(self, counts: sp.csr_array) -> "Mixture":
        """The mixture with these rows in place of its own."""
        return replace(self, row_events=fold_in(self, counts).row_events)

    def sides(self) -> Sides:
        """The positive factors of the probability matrix."""
        right = _smooth(self.column_events, self.priors[1])
        return _smooth(self.row_events, self.priors[0]), right / right.sum(-2, keepdims=True)

    def factors(self) -> Factored:
        return Factored.product(*self.sides())


def pooled_spectrum(counts: sp.csr_array, most: int, seed: int) -> Spectrum:
    """The singular values of the whole table less independence, against the measured noise.

    All blocks share their row and column spaces, so together they reveal weaker components than any
    one of them does.
    """
    residual, scales = _pooled(counts)
    threshold = noise_level(counts, *scales, seed) * noise_margin(counts.shape)
    return Spectrum(
        leading_triplets(residual, threshold, most=most, tolerance=ROUGH).values, threshold
    )


def noise_margin(shape: Sequence[int]) -> float:
    """The largest value of pure noise varies by about side^(-2/3) of itself (Tracy and Widom)."""
    return float(1 + min(shape) ** (-2 / 3))


def pooling_scales(rows: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """The row and column scales that even out the noise of a table with these totals.

    Adding the mean total stops one event between two rare labels from looking like a component.
    """
    pooled_rows, pooled_columns = (side + side.mean(-1, keepdims=True) for side in (rows, columns))
    return 1 / np.sqrt(pooled_rows), np.sqrt(rows.sum(-1, keepdims=True) / pooled_columns)


def first_shares(overall: Floats, vectors: Floats) -> Floats:
    """The starting share of each column in each component, from the scaled totals and singular
    vectors.

    The vectors are rotated so that each points at one cluster of columns. The rotation comes from a
    pivoted QR (Damle, Minden and Ying, 2019) and needs no random draws. The first axis of all
    arrays runs over some tables.
    """
    if (rank := 1 + vectors.shape[-1]) == 1:
        return np.ones((*overall.shape, 1))
    unit = overall / np.linalg.norm(overall, axis=-1, keepdims=True)
    bases = np.concatenate([unit[..., None], vectors], axis=-1)
    anchors = np.array([basis[dgeqp3(basis.T)[1][:rank] - 1] for basis in bases])
    left, _, right = np.linalg.svd(anchors.mT)
    shares = np.maximum(bases @ (left @ right), 0)  # that product is the nearest rotation
    # EM cannot revive a share of zero.
    shares = ratio(shares, shares.sum(-1, keepdims=True)) + 0.1 / rank
    return np.asarray(shares / shares.sum(-1, keepdims=True))


def _start(counts: sp.csr_array, rank: int) -> Mixture:
    totals = counts.sum(0)
    shares = np.ones((len(totals), 1))
    if rank > 1:
        residual, (_, column_scale) = _pooled(counts)
        vectors = leading_triplets(residual, -1, most=rank - 1, tolerance=ROUGH).right
        shares = first_shares((totals * column_scale)[None], vectors[None])[0]
    return Mixture(counts @ shares, shares * totals[:, None])


def train(counts: sp.csr_array, validation: sp.csr_array, rank: int) -> Mixture:
    """Fit a mixture to `counts`, with the priors that suit the `validation` counts."""
    mixture = refine(_start(counts, rank), counts, 2 * ROUNDS)
    if rank == 1 or validation.nnz == 0:
        return mixture
    # The priors are tuned only now. An unconverged fit would ask for strong ones, and then adapt to
    # them.
    return _tune(refine(_tune(mixture, validation), counts), validation)


def enlarge(mixture: Mixture, counts: sp.csr_array, rank: int, rounds: int) -> Mixture:
    """Fit a mixture of another rank with the same priors."""
    return refine(replace(_start(counts, rank), priors=mixture.priors), counts, rounds)


def refine(mixture: Mixture, counts: sp.csr_array, rounds: int = ROUNDS) -> Mixture:
    """Run EM on `counts` until the likelihood settles.

    An event must not count towards its own responsibilities, or rare labels stay in their first
    component. So each label's mean responsibility is subtracted from its events before each E-step.
    This comes close to collapsed variational Bayes (CVB0), without its cells x rank memory.
    """
    if mixture.rank == 1:
        return _start(counts, 1)
    cells = EStep(counts)
    growth = counts.sum() / mixture.row_events.sum()
    events = previous = (growth * mixture.row_events, growth * mixture.column_events)
    self_share = (np.zeros(1), np.zeros(1))
    last = -np.inf
    for _ in range(rounds):
        for step in range(_ROUND):
            shares = _shares(events[0])
            left, right = (
                np.maximum(np.maximum(now + _MOMENTUM * (now - before), now / 2) - own_share, 0)
                + prior * shares
                for now, before, own_share, prior in zip(
                    events, previous, self_share, mixture.priors, strict=True
                )
            )
            right /= right.sum(0)
            # The mean responsibility changes slowly.
            shared, *squares = cells.responsibilities(left, right, 1 if step % 3 else 2)
            previous, events = events, shared
            if squares:
                self_share = ratio(squares[0][0], events[0]), ratio(squares[0][1], events[1])
        mixture = Mixture(*events, mixture.priors)
        likelihood = _log_likelihood(mixture, cells)
        if abs(likelihood - last) < _SETTLED * mixture.rank * sum(counts.shape):
            break
        last = likelihood
    return mixture


def fold_in(mixture: Mixture, counts: sp.csr_array) -> Mixture:
    """Divide the events of new rows among the components, with the column factors held fixed."""
    if mixture.rank == 1:
        return replace(_start(counts, 1), priors=mixture.priors)
    shares, cells, priors = mixture.shares, EStep(counts), mixture.priors
    right = mixture.column_events + priors[1] * shares
    right /= right.sum(0)
    events = np.outer(counts.sum(1), shares)
    for _ in range(_ROUND - 1):
        events = cells.row_responsibilities(events + priors[0] * shares, right)
    return Mixture(*cells.responsibilities(events + priors[0] * shares, right)[0], priors)


def _pooled(counts: sp.csr_array) -> tuple[Residual, tuple[Floats, Floats]]:
    rows, columns, events = counts.sum(1), counts.sum(0), counts.sum()
    scales = pooling_scales(rows, columns)
    return Residual(counts, rows[:, None], columns[:, None] / events).scaled(*scales), scales


def _shares(events: Floats) -> Floats:
    totals = events.sum(-2) + 1e-6  # a component may die out
    return np.asarray(totals / totals.sum(-1, keepdims=True))


def _smooth(events: Floats, prior: float) -> Floats:
    totals, prior_events = events.sum(-1), prior * _shares(events)[..., None, :]
    return np.asarray((events + prior_events) * (marginal(totals) / (totals + prior))[..., None])


class EStep:
    """A table of counts, for repeated E-steps under changing non-negative factors."""

    def __init__(self, counts: sp.csr_array) -> None:
        self._counts, self._sample = counts, SparseProduct(counts)

    @cached_property
    def _dense(self) -> Floats | None:
        return self._counts.toarray() if is_dense(self._counts.shape, self._counts.nnz) else None

    def log_likelihood(self, left: Floats, right: Floats) -> float:
        return float(self._counts.data @ np.log(self._sample(left, right)))

    def responsibilities(self, left: Floats, right: Floats, powers: int = 1) -> list[Sides]:
        """Each component's responsibility for an event, summed over the events of each row and
        column.

        Item p of the result sums the responsibilities to the power p + 1.
        """
        factors = [(left**p, right**p) for p in range(1, powers + 1)]
        sums = [(np.empty_like(left), np.zeros_like(right)) for _ in factors]
        for chunk, ratios in self._ratios(left, right, powers):
            for quotient, (a, b), (rows, columns) in zip(ratios, factors, sums, strict=True):
                rows[chunk] = quotient @ b
                columns += quotient.T @ a[chunk]
        return [
            (a * rows, b * columns) for (a, b), (rows, columns) in zip(factors, sums, strict=True)
        ]

    def row_responsibilities(self, left: Floats, right: Floats) -> Floats:
        """The sums of `responsibilities` for the rows alone."""
        pulled: Floats = np.vstack(
            [quotient @ right for _, [quotient] in self._ratios(left, right, 1)]
        )
        return left * pulled

    def _ratios(
        self, left: Floats, right: Floats, powers: int
    ) -> Iterator[tuple[slice, list[Any]]]:
        """The counts divided by each power of the fit, in chunks of rows that stay in the cache."""
        if self._dense is None:
            ratios = _over_powers(self._counts.data, self._sample(left, right), powers)
            yield slice(None), [with_values(self._counts, quotient) for quotient in ratios]
            return
        for chunk in chunks(len(left), 8 * len(right)):
            fitted = np.maximum(left[chunk] @ right.T, _LEAST_FIT)
            yield chunk, _over_powers(self._dense[chunk], fitted, powers)


def _log_likelihood(mixture: Mixture, cells: EStep) -> float:
    matrix = mixture.factors()
    return cells.log_likelihood(matrix.left, matrix.right)


def _tune(mixture: Mixture, validation: sp.csr_array) -> Mixture:
    cells = EStep(validation)

    def with_prior(log_prior: float, side: int) -> Mixture:
        prior, (for_rows, for_columns) = float(np.exp(log_prior)), mixture.priors
        return replace(mixture, priors=(for_rows, prior) if side else (prior, for_columns))

    def loss(log_prior: float, side: int) -> float:
        return -_log_likelihood(with_prior(log_prior, side), cells)

    for side in (0, 1):
        best = scipy.optimize.minimize_scalar(
            loss, bounds=_LOG_PRIOR_RANGE, args=(side,), options={"xatol": 0.5}
        )
        mixture = with_prior(best.x, side)
    return mixture


def is_dense(shape: tuple[int, int], cells: int) -> bool:
    return cells >= _DENSE * shape[0] * shape[1]


def _over_powers(counts: Floats, fitted: Floats, powers: int) -> list[Floats]:
    ratios = [counts / fitted]
    while len(ratios) < powers:
        ratios.append(ratios[-1] / fitted)
    return ratios

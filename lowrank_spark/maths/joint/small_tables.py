"""The method `auto` for tables with too few events to tune anything on held-out ones.

The tuning steps are left out, and the others work on a dense stack of tables of one shape. That is
about fifty times as quick, which matters where a run has a hundred thousand such groups. No table's
result depends on the others in its stack.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.held_out import HeldOut, compare_stacks
from lowrank_spark.maths.joint.baselines import USUAL, marginal
from lowrank_spark.maths.joint.blend import stein_share
from lowrank_spark.maths.joint.blocks import BlockRecord, JointFit, Spectrum
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.mixture import Mixture, first_shares, noise_margin, pooling_scales
from lowrank_spark.maths.joint.unseen_pairs import most_share
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import FIRST, SECOND, TEST, VALIDATION, SplitCounts

_MOST_CELLS = 40_000  # up to here dense arrays are quicker than sparse ones
_STEPS = 15  # of EM; so few events do not repay more
_PRIOR_EVENTS = 1.0  # the pseudo-counts that tuning starts from in a larger table
_ROUNDING = 1e-9  # the noise of a few events can be exactly 0


def suits(split: SplitCounts, options: Options) -> bool:
    is_small = split.shape[0] * split.shape[1] <= _MOST_CELLS
    return (
        options.method == "auto" and is_small and split.events < options.limits.small_table_events
    )


@dataclass(frozen=True)
class SmallFit:
    """One table's estimate: a share of the mixture `left @ right.T`, and the rest of its counts."""

    left: Floats
    right: Floats
    share: float
    mass: Floats
    pooled: Spectrum
    blocks: tuple[BlockRecord, ...] = ()
    constants: None = None

    @property
    def rank(self) -> int:
        return int(self.left.shape[1])

    @property
    def limited(self) -> bool:
        return self.rank <= self.pooled.rank

    def factored(self, counts: Floats) -> JointFit:
        cells = sp.csr_array(self.mass * (counts > 0))
        matrix = Factored(self.share * self.left, self.right, cells)
        mixture = Factored.product(self.left, self.right)
        return JointFit(matrix, mixture, self.rank, (), self.pooled, self.limited)


def fit(counts: Floats, options: Options) -> list[SmallFit]:
    """Stein's blend of the counts with a mixture of the rank that the singular values show.

    `counts` has shape (tables, rows, columns).
    """
    spectra, fits = _Spectra.of(counts, options.seed), {}
    for tables, mixture in _mixtures(counts, spectra, options):
        left, right = mixture.sides()
        shares, masses = _blend_with_counts(counts[tables], left, right)
        for n, table in enumerate(tables.tolist()):
            fits[table] = SmallFit(left[n], right[n], shares[n], masses[n], spectra.of_table(table))
    return [fits[table] for table in range(len(counts))]


def test(parts: Floats, options: Options) -> list[HeldOut | None]:
    """The test loss of each estimate from the training counts.

    `parts` has shape (4, tables, rows, columns).
    """
    results: list[HeldOut | None] = [None] * parts.shape[1]
    if not len(trained := np.flatnonzero(parts[: SECOND + 1].any((0, 2, 3)))):
        return results
    parts = parts[:, trained]
    training = parts[FIRST] + parts[SECOND]
    estimates = np.empty_like(training)
    for tables, mixture in _mixtures(training, _Spectra.of(training, options.seed), options):
        estimates[tables] = _blend_with_counts(training[tables], *mixture.sides())[1]
    rows, columns = training.sum(2), training.sum(1)
    is_known = _outer(rows, columns) > 0
    tested = compare_stacks(
        np.array([estimates, training / rows.sum(1)[:, None, None], _kneser_ney(training)]),
        _outer(marginal(rows), marginal(columns)),
        parts[VALIDATION] * is_known,
        parts[TEST] * is_known,
    )
    for table, held_out in zip(trained, tested, strict=True):
        results[table] = held_out
    return results


@dataclass(frozen=True)
class _Spectra:
    """The pooled SVD of each table, and its noise threshold."""

    values: Floats
    vectors: Floats
    """Shape (tables, columns, values)."""
    thresholds: Floats
    detected: Integers
    column_scales: Floats

    @classmethod
    def of(cls, counts: Floats, seed: int) -> "_Spectra":
        rows, columns = counts.sum(2), counts.sum(1)
        row_scales, column_scales = pooling_scales(rows, columns)
        scales = _outer(row_scales, column_scales)
        noise = scales * (2 * _halves(counts, seed) - counts)
        gram = noise @ noise.mT if rows.shape[1] < columns.shape[1] else noise.mT @ noise
        largest = np.sqrt(np.linalg.eigvalsh(gram)[:, -1])
        thresholds = np.maximum(largest * noise_margin(counts.shape[1:]), _ROUNDING)
        independent = _outer(rows, columns / rows.sum(1, keepdims=True))
        _, values, vectors = np.linalg.svd(scales * (counts - independent), full_matrices=False)
        detected = np.count_nonzero(values > thresholds[:, None], axis=1)
        return cls(values, vectors.mT, thresholds, detected, column_scales)

    def of_table(self, table: int) -> Spectrum:
        values = self.values[table, : self.detected[table] + 4]
        return Spectrum(values, float(self.thresholds[table]))


def _halves(counts: Floats, seed: int) -> Floats:
    """A random half of each table's events. Every table's draws start from the same seed."""
    rng, halves = np.random.default_rng(seed), np.empty_like(counts)
    start = rng.bit_generator.state
    for half, table in zip(halves, counts.astype(np.int64), strict=True):
        rng.bit_generator.state = start
        half[:] = rng.binomial(table, 0.5)
    return halves


def _mixtures(
    counts: Floats, spectra: _Spectra, options: Options
) -> Iterator[tuple[Integers, Mixture]]:
    """For each rank, the tables that have it and the stack of their mixtures."""
    most = spectra.values.shape[1]
    ranks = np.minimum(1 + spectra.detected, min(options.max_rank or most, most))
    for rank in np.unique(ranks):
        tables = np.flatnonzero(ranks == rank)
        stack, vectors = counts[tables], spectra.vectors[tables, :, : rank - 1]
        columns = stack.sum(1)
        shares = first_shares(columns * spectra.column_scales[tables], vectors)
        mixture = Mixture(stack @ shares, shares * columns[..., None], (_PRIOR_EVENTS,) * 2)
        yield tables, _refined(mixture, stack) if rank > 1 else mixture


def _refined(mixture: Mixture, counts: Floats) -> Mixture:
    """A few plain steps of EM."""
    rows, columns = mixture.row_events, mixture.column_events
    prior = _PRIOR_EVENTS * mixture.shares[:, None]
    for _ in range(_STEPS):
        left, right = rows + prior, columns + prior
        right /= np.einsum("tck->tk", right)[:, None]
        quotient = counts / (left @ right.mT)
        rows, columns = left * (quotient @ right), right * (quotient.mT @ left)
    return Mixture(rows, columns, mixture.priors)


def _blend_with_counts(counts: Floats, left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Each mixture's share, and the probability matrices."""
    fitted, flat = (left @ right.mT).reshape(len(counts), -1), counts.reshape(len(counts), -1)
    observed = flat / (events := flat.sum(1))[:, None]
    shares = stein_share(observed, fitted, events, counts.shape[1:], left.shape[2])
    is_telling = (_outer(counts.sum(2) > 1, counts.sum(1) > 1)).reshape(flat.shape)
    unseen = events * np.sum(fitted, axis=1, where=is_telling & (flat == 0))
    shares = np.minimum(shares, most_share(np.sum(is_telling & (flat == 1), axis=1), unseen))
    masses = shares[:, None] * fitted + (1 - shares[:, None]) * observed
    return shares, masses.reshape(counts.shape)


def _kneser_ney(counts: Floats) -> Floats:
    """Kneser-Ney smoothing with the `USUAL` discounts, over the columns' distinct pairs."""
    lost = np.append(0, USUAL.taken)[np.minimum(counts, len(USUAL.taken)).astype(int)]
    spread = _outer(lost.sum(2) + USUAL.strength, marginal((counts > 0).sum(1)))
    rows = counts.sum(2)
    scales = marginal(rows) / (rows + USUAL.strength)
    return np.asarray((counts - lost + spread) * scales[..., None])


def _outer(rows: Floats, columns: Floats) -> Floats:
    return rows[:, :, None] * columns[:, None, :]

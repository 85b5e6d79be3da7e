"""Choose the mixtures of `auto`, and double a rank while the validation likelihood rises."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.joint import blend
from lowrank_spark.maths.joint.baselines import Discounts, learn_discounts, marginal
from lowrank_spark.maths.joint.blocks import BlockRecord, JointFit, Spectrum
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.localized import MOST_RANK
from lowrank_spark.maths.joint.mixture import (
    ROUNDS,
    Mixture,
    enlarge,
    is_dense,
    pooled_spectrum,
    refine,
    train,
)
from lowrank_spark.maths.method_options import Options

_ALWAYS_ALLOWED = 64  # a rank that any table may have, whatever `Limits.rank_budget` says
# That budget and that rank for the first fit,
# which stays low since repeated pairs inflate singular values.
_FIRST_BUDGET, _FIRST_RANK = 2e6, 32
_LABEL_COST, _DENSE_CELL_COST = 4, 0.1  # relative to a non-zero cell of a sparse table
_LEAST_GAIN = 10.0  # nats on all validation events that one more mixture must gain
# Nats an event that a rank must gain if the singular values do not show it.
_LEAST_GAIN_IN_NOISE = 0.003
_LEAST_SHARE = 0.05  # of the low-rank part that a mixture needs for its rank to be reported


@dataclass(frozen=True)
class EnsembleMember:
    mixture: Mixture
    distinct: bool = False
    """Whether it is fitted to the distinct pairs, and is a base for Kneser-Ney."""

    def view(self, counts: sp.csr_array) -> sp.csr_array:
        """The table that this mixture is fitted to: the counts, or 1 for each distinct pair."""
        return counts.sign() if self.distinct else counts


@dataclass(frozen=True)
class Ensemble:
    """The mixtures that are blended."""

    members: Sequence[EnsembleMember]
    """First the main mixture of the counts, and second that of rank 1 for distinct pairs."""
    discounts: Discounts
    pooled: Spectrum
    rank: int
    """The highest rank among the mixtures that the blend uses."""
    limited: bool = False
    """Whether the rank would have risen further, had the budget allowed."""

    def bases(self) -> blend.Bases:
        products = [member.mixture.factors() for member in self.members]
        distinct = [member.distinct for member in self.members]
        columns = marginal(self.members[0].mixture.column_events.sum(1))
        return blend.Bases(products, distinct, self.discounts, columns)

    def as_fit(
        self, matrix: Factored, low_rank: Factored, blocks: Sequence[BlockRecord] = ()
    ) -> JointFit:
        return JointFit(matrix, low_rank, self.rank, blocks, self.pooled, self.limited)

    def refined(self, counts: sp.csr_array) -> "Ensemble":
        """Refine the mixtures on more counts.

        The main one may be the whole estimate, and gets more steps.
        """
        return self.with_mixtures(
            refine(member.mixture, member.view(counts), ROUNDS // 2 if n else ROUNDS)
            for n, member in enumerate(self.members)
        )

    def with_mixtures(self, mixtures: Iterable[Mixture]) -> "Ensemble":
        pairs = zip(self.members, mixtures, strict=True)
        return replace(
            self, members=[replace(member, mixture=mixture) for member, mixture in pairs]
        )

    def with_member(self, member: EnsembleMember) -> "Ensemble":
        return replace(self, members=[*self.members, member])


def highest_rank(shape: tuple[int, int], cells: int, options: Options) -> int:
    """`max_rank`, or what the budget allows a table with so many non-zero `cells`."""
    affordable = options.limits.rank_budget / _cost(shape, cells)
    return options.max_rank or int(np.clip(affordable, _ALWAYS_ALLOWED, MOST_RANK))


def choose_ensemble(
    training: sp.csr_array, validation: sp.csr_array, most_rank: int, seed: int
) -> Ensemble:
    """Fit mixtures of the counts and of the distinct pairs, and search the better one's rank."""
    labels = min(int(np.count_nonzero(training.sum(axis))) for axis in (0, 1))
    most, validate = min(most_rank, labels), _Validator(training, validation)
    pooled, main = _first_fit(training, validation, most, seed)
    flat = EnsembleMember(train(training.sign(), validation, 1), distinct=True)
    discounts = learn_discounts(training, validation, flat.mixture.factors())
    best = validate(Ensemble([main.member, flat], discounts, pooled, main.rank))

    current, new = main, validation.sign() - validation.sign().multiply(training.sign())
    # Where the counts add nothing to the main mixture, no pair repeats more than that expects.
    has_repeats = best.is_learnt and best.over_mixture > _LEAST_GAIN_IN_NOISE * validation.sum()
    if has_repeats and new.nnz >= blend.FEWEST_HELD_OUT:
        _, of_pairs = _first_fit(training.sign(), new, most, seed, distinct=True)
        if of_pairs.rank > 1:
            with_pairs = validate(best.ensemble.with_member(of_pairs.member))
            if with_pairs.score > best.score + _LEAST_GAIN:
                best = with_pairs
                current = of_pairs if best.shares[-1] > best.shares[0] else main
    ensemble, wants_more = _search_rank(best, current, most, validate)
    return replace(ensemble, limited=wants_more and most < labels)


@dataclass(frozen=True)
class _ValidationResult:
    ensemble: Ensemble
    score: float
    shares: Sequence[float]
    """Each member's share of the blended estimate."""
    is_learnt: bool
    over_mixture: float


@dataclass(frozen=True)
class _Validator:
    training: sp.csr_array
    validation: sp.csr_array

    def __call__(self, ensemble: Ensemble) -> _ValidationResult:
        candidates = blend.make_candidates(self.training, ensemble.bases())
        weighed = blend.weigh(candidates, self.validation)
        shares = candidates.shares(weighed.weights)
        ranks = [
            member.mixture.rank
            for member, share in zip(ensemble.members, shares, strict=True)
            if share >= _LEAST_SHARE * sum(shares) and member.mixture.rank > 1
        ]
        ensemble = replace(ensemble, rank=max(ranks, default=ensemble.members[0].mixture.rank))
        return _ValidationResult(
            ensemble, weighed.score, shares, weighed.is_learnt, weighed.over_mixture
        )


@dataclass(frozen=True)
class _RankFit:
    """One step of the rank search."""

    member: EnsembleMember
    detected: int
    """The rank that the singular values show above the noise."""
    table: sp.csr_array
    validation: sp.csr_array

    @property
    def rank(self) -> int:
        return self.member.mixture.rank

    def next_rank(self, most: int) -> int:
        """Double the rank, but stop at the detected one on the way.

        Beyond that, a small step is not taken.
        """
        doubled = min(2 * self.rank, most)
        if self.rank < self.detected:
            return min(doubled, self.detected)
        return doubled if doubled > 1.2 * self.rank else self.rank

    def raised(self, rank: int) -> "_RankFit":
        """Fit a higher rank.

        Beyond the detected one the priors are not tuned, since it is only part of a blend.
        """
        if rank <= self.detected:
            mixture = train(self.table, self.validation, rank)
        else:
            mixture = enlarge(self.member.mixture, self.table, rank, ROUNDS)
        return replace(self, member=replace(self.member, mixture=mixture))


def _cost(shape: tuple[int, int], cells: int) -> float:
    """The time and memory that one component takes, in units of one non-zero cell."""
    of_cells = _DENSE_CELL_COST * shape[0] * shape[1] if is_dense(shape, cells) else cells
    return of_cells + _LABEL_COST * sum(shape)


def _first_fit(
    table: sp.csr_array, validation: sp.csr_array, most: int, seed: int, distinct: bool = False
) -> tuple[Spectrum, _RankFit]:
    pooled = pooled_spectrum(table, max(most - 1, 1), seed)
    rank = detected = min(1 + pooled.rank, most)
    while rank > max(_FIRST_RANK, _FIRST_BUDGET / _cost(table.shape, table.nnz)):
        rank = math.ceil(rank / 2)
    member = EnsembleMember(train(table, validation, rank), distinct)
    return pooled, _RankFit(member, detected, table, validation)


def _search_rank(
    best: _ValidationResult, current: _RankFit, most: int, validate: _Validator
) -> tuple[Ensemble, bool]:
    """The best ensemble, and whether the search stopped only because it reached the rank `most`."""
    in_noise = max(_LEAST_GAIN, _LEAST_GAIN_IN_NOISE * validate.validation.sum())
    gain = math.inf
    # Beyond the detected rank, each step gains less than half as much as the last.
    while current.rank < current.detected or (best.is_learnt and gain > 2 * in_noise):
        if (rank := current.next_rank(most)) == current.rank:
            return best.ensemble, True
        higher, is_detected = current.raised(rank), rank <= current.detected
        candidate = validate(
            _with_higher_rank(best.ensemble, current.member, higher.member, is_main=is_detected)
        )
        gain = candidate.score - best.score
        if gain < (_LEAST_GAIN if is_detected else in_noise):
            return best.ensemble, False
        best, current = candidate, higher
    return best.ensemble, current.detected == most


def _with_higher_rank(
    ensemble: Ensemble, lower: EnsembleMember, higher: EnsembleMember, is_main: bool
) -> Ensemble:
    """Keep the last two ranks of the search: their errors differ, so their blend beats either."""
    main, flat, *others = ensemble.members
    others = [member for member in others if member.distinct != higher.distinct or member is lower]
    if is_main and not higher.distinct:
        return replace(ensemble, members=[higher, flat, *others, main])
    return replace(ensemble, members=[main, flat, *others, higher])

"""Choose the mixtures of `auto`, and double the rank of one for as long as that pays."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.joint import blend
from lowrank_spark.maths.joint.baselines import marginal
from lowrank_spark.maths.joint.blocks import BlockRecord, Fit, Spectrum
from lowrank_spark.maths.joint.e_step import is_dense
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.kneser_ney import Discounts, learn_discounts
from lowrank_spark.maths.joint.localized import MOST_RANK
from lowrank_spark.maths.joint.mixture import (
    ROUNDS,
    Mixture,
    enlarge,
    pooled_spectrum,
    refine,
    train,
)

_BUDGET, _ALWAYS_ALLOWED = 4e7, 64  # the rank times `_cost`, and a rank that any table may have
_FIRST_BUDGET, _FIRST_RANK = 2e6, 32  # the same for the first try: habits inflate singular values
_LABEL_COST, _DENSE_CELL_COST = 4, 0.1
_LEAST_GAIN = 10.0  # nats on all validation events, for one more part
_LEAST_GAIN_IN_NOISE = 0.003  # nats an event, for a rank that the singular values do not show
_LEAST_SHARE = 0.05  # of the low-rank part, for a mixture's rank to be the one reported


@dataclass(frozen=True)
class Part:
    mixture: Mixture
    distinct: bool = False
    """Whether it is fitted to the distinct pairs, and is a base for Kneser-Ney."""

    def view(self, counts: sp.csr_array) -> sp.csr_array:
        return counts.sign() if self.distinct else counts


@dataclass(frozen=True)
class Ensemble:
    """The mixtures that are blended."""

    parts: Sequence[Part]
    """The main mixture of the counts comes first, and the distinct pairs' of rank 1 second."""
    discounts: Discounts
    pooled: Spectrum
    rank: int
    """The highest among the mixtures that the blend makes use of."""
    limited: bool = False
    """Whether the rank would have risen further, had the budget allowed."""

    def bases(self) -> blend.Bases:
        products = [part.mixture.factors() for part in self.parts]
        distinct = [part.distinct for part in self.parts]
        columns = marginal(self.parts[0].mixture.column_events.sum(1))
        return blend.Bases(products, distinct, self.discounts, columns)

    def evidence(
        self, matrix: Factored, low_rank: Factored, blocks: Sequence[BlockRecord] = ()
    ) -> Fit:
        return Fit(matrix, low_rank, self.rank, blocks, self.pooled, self.limited)

    def refined(self, counts: sp.csr_array) -> "Ensemble":
        """On more counts. The main mixture may be the whole estimate, and gets more steps."""
        return self.with_mixtures(
            refine(part.mixture, part.view(counts), ROUNDS // 2 if n else ROUNDS)
            for n, part in enumerate(self.parts)
        )

    def with_mixtures(self, mixtures: Iterable[Mixture]) -> "Ensemble":
        pairs = zip(self.parts, mixtures, strict=True)
        return replace(self, parts=[replace(part, mixture=own) for part, own in pairs])

    def with_part(self, part: Part) -> "Ensemble":
        return replace(self, parts=[*self.parts, part])


def affordable_rank(shape: tuple[int, int], cells: int) -> int:
    """The highest rank that the budget allows a table with so many non-zero `cells`."""
    return int(np.clip(_BUDGET / _cost(shape, cells), _ALWAYS_ALLOWED, MOST_RANK))


def choose_ensemble(
    training: sp.csr_array, validation: sp.csr_array, most_rank: int, seed: int
) -> Ensemble:
    """Fit mixtures of the counts and of the distinct pairs, and climb with the more useful one."""
    labels = min(int(np.count_nonzero(training.sum(axis))) for axis in (0, 1))
    most, judge = min(most_rank, labels), _Judge(training, validation)
    pooled, main = _first_rung(training, validation, most, seed)
    flat = Part(train(training.sign(), validation, 1), distinct=True)
    discounts = learn_discounts(training, validation, flat.mixture.factors())
    best = judge(Ensemble([main.part, flat], discounts, pooled, main.rank))

    rung, new = main, validation.sign() - validation.sign().multiply(training.sign())
    if best.is_learnt and new.nnz >= blend.FEWEST_HELD_OUT:
        _, of_pairs = _first_rung(training.sign(), new, most, seed, distinct=True)
        trial = judge(best.ensemble.with_part(of_pairs.part)) if of_pairs.rank > 1 else best
        if trial.score > best.score + _LEAST_GAIN:
            best, rung = trial, of_pairs if trial.shares[-1] > trial.shares[0] else main
    ensemble, wants_more = _climb(best, rung, most, judge)
    return replace(ensemble, limited=wants_more and most < labels)


@dataclass(frozen=True)
class _Verdict:
    ensemble: Ensemble
    score: float
    shares: Sequence[float]
    """Of the estimate, for each part."""
    is_learnt: bool


@dataclass(frozen=True)
class _Judge:
    training: sp.csr_array
    validation: sp.csr_array

    def __call__(self, ensemble: Ensemble) -> _Verdict:
        rivals = blend.candidates(self.training, ensemble.bases())
        weighed = blend.weigh(rivals, self.validation)
        shares = rivals.shares(weighed.weights)
        ranks = [
            part.mixture.rank
            for part, share in zip(ensemble.parts, shares, strict=True)
            if share >= _LEAST_SHARE * sum(shares) and part.mixture.rank > 1
        ]
        ensemble = replace(ensemble, rank=max(ranks, default=ensemble.parts[0].mixture.rank))
        return _Verdict(ensemble, weighed.score, shares, weighed.is_learnt)


@dataclass(frozen=True)
class _Rung:
    part: Part
    shown: int
    """The rank that the singular values show."""
    table: sp.csr_array
    validation: sp.csr_array

    @property
    def rank(self) -> int:
        return self.part.mixture.rank

    def next_rank(self, most: int) -> int:
        """It never passes over the rank that is shown, and takes no short step beyond that."""
        doubled = min(2 * self.rank, most)
        if self.rank < self.shown:
            return min(doubled, self.shown)
        return doubled if doubled > 1.2 * self.rank else self.rank

    def raised(self, rank: int) -> "_Rung":
        """A rank within the noise gets less care: it is only ever one part of a blend."""
        if rank <= self.shown:
            mixture = train(self.table, self.validation, rank)
        else:
            mixture = enlarge(self.part.mixture, self.table, rank, ROUNDS)
        return replace(self, part=replace(self.part, mixture=mixture))


def _cost(shape: tuple[int, int], cells: int) -> float:
    """Of one component, in the time and memory that it takes for a non-zero cell."""
    of_cells = _DENSE_CELL_COST * shape[0] * shape[1] if is_dense(shape, cells) else cells
    return of_cells + _LABEL_COST * sum(shape)


def _first_rung(
    table: sp.csr_array, validation: sp.csr_array, most: int, seed: int, distinct: bool = False
) -> tuple[Spectrum, _Rung]:
    pooled = pooled_spectrum(table, max(most - 1, 1), seed)
    rank = shown = min(1 + pooled.rank, most)
    while rank > max(_FIRST_RANK, _FIRST_BUDGET / _cost(table.shape, table.nnz)):
        rank = math.ceil(rank / 2)
    return pooled, _Rung(Part(train(table, validation, rank), distinct), shown, table, validation)


def _climb(best: _Verdict, rung: _Rung, most: int, judge: _Judge) -> tuple[Ensemble, bool]:
    """The best ensemble, and whether it stopped only for having reached the `most`."""
    in_noise = max(_LEAST_GAIN, _LEAST_GAIN_IN_NOISE * judge.validation.sum())
    gain = math.inf
    # Past the rank that is shown, each step gains less than half as much as the last.
    while rung.rank < rung.shown or (best.is_learnt and gain > 2 * in_noise):
        if (rank := rung.next_rank(most)) == rung.rank:
            return best.ensemble, True
        higher, is_shown = rung.raised(rank), rank <= rung.shown
        trial = judge(_climbed(best.ensemble, rung.part, higher.part, is_main=is_shown))
        gain = trial.score - best.score
        if gain < (_LEAST_GAIN if is_shown else in_noise):
            return best.ensemble, False
        best, rung = trial, higher
    return best.ensemble, rung.shown == most


def _climbed(ensemble: Ensemble, lower: Part, higher: Part, is_main: bool) -> Ensemble:
    """The last two rungs stay: they err differently, and their blend beats either."""
    main, flat, *others = ensemble.parts
    others = [part for part in others if part.distinct != higher.distinct or part is lower]
    if is_main and not higher.distinct:
        return replace(ensemble, parts=[higher, flat, *others, main])
    return replace(ensemble, parts=[main, flat, *others, higher])

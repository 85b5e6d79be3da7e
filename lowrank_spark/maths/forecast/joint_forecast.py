"""Forecast a joint, from low-rank parts that follow the trend of y and from decayed counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import (
    Flags,
    Floats,
    Integers,
    Runner,
    SparseProduct,
    products_at,
    ratio,
    values_at,
    with_values,
)
from lowrank_spark.maths.forecast.backtest import (
    AxisRoles,
    BacktestResult,
    Evaluation,
    label_features,
    run_backtest,
    x_shares,
)
from lowrank_spark.maths.forecast.folds import BacktestFold, make_folds
from lowrank_spark.maths.forecast.gating import GatingInputs
from lowrank_spark.maths.forecast.history import HALF_LIVES, History
from lowrank_spark.maths.held_out import known
from lowrank_spark.maths.joint.baselines import marginal
from lowrank_spark.maths.joint.blocks import JointFit
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.joint_methods import fit_and_test
from lowrank_spark.maths.joint.listing import tails_given_row
from lowrank_spark.maths.joint.mixture import ROUNDS, Mixture, enlarge, refine, train
from lowrank_spark.maths.joint.rank_search import Ensemble, choose_ensemble, highest_rank
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import FIRST, SECOND, TEST, VALIDATION, SplitCounts

AXES = AxisRoles("xy")

_LASTING_RANK = 32  # at most; finer structure is mostly repeated pairs, and goes out of date
_FADING = 1 / 32  # the age at which an event counts half towards the recent mixture
_OTHER_DAYS = 0.02  # their share of the table that the mixture of like days is fitted to
_TREND_PRIOR = 0.3  # pseudo-counts that shrink a label's trend towards none


def training_tables(history: History, mixtures: int) -> list[sp.csr_array]:
    """The table that each mixture is fitted to: all events, the distinct pairs, any like days, and
    then recent events.

    No period's weight is 0, so that a label without such events keeps its factors.
    """
    tables = [history.total, history.total.sign(), *_like_day_tables(history)]
    return tables + [history.weighted(_fading(history))] * (mixtures - len(tables))


def learn_joint(
    folds: Sequence[BacktestFold], most_rank: int, seed: int
) -> tuple[BacktestResult, Ensemble, list[Mixture]]:
    """Backtest a joint.

    Gives the result, the ensemble that chose the ranks, and the last fold's mixtures.
    """
    ensemble, mixtures = _first_mixtures(folds[0], most_rank, seed)
    candidates = []
    for fold in folds:
        mixtures = updated(mixtures, fold.past)
        candidates.append(
            JointFactors.of(fold.past, mixtures).candidates(fold.rows, fold.past_rows)
        )
    return run_backtest(folds, candidates, AXES), ensemble, mixtures


def forecast_or_fit(
    split: SplitCounts, options: Options, run: Runner
) -> tuple[JointFit, Evaluation]:
    """The forecast; or the ordinary estimate, if the counts have too few periods to backtest."""
    history, folds = make_folds(History.of(split), AXES.labelled, options.limits)
    if not folds:
        return fit_and_test(split, options, run)
    most_rank = highest_rank(split.shape, split.size, options)
    backtest, ensemble, mixtures = learn_joint(folds, most_rank, options.seed)
    mixtures = updated(mixtures, history)
    return ensemble.as_fit(_predict(history, mixtures, backtest), mixtures[0].factors()), backtest


def updated(mixtures: Sequence[Mixture], history: History) -> list[Mixture]:
    """Bring the mixtures of an earlier moment up to the end of this history."""
    tables = training_tables(history, len(mixtures))
    return [
        refine(mixture, table, rounds=1) for mixture, table in zip(mixtures, tables, strict=True)
    ]


@dataclass(frozen=True)
class JointFactors:
    """The low-rank candidates at one moment.

    Their right factors do not depend on the rows at hand.
    """

    products: Sequence[tuple[Floats, Floats]]
    """The left and right factors of the candidates that cover every cell."""
    trend: Floats

    @classmethod
    def of(cls, history: History, mixtures: Sequence[Mixture]) -> "JointFactors":
        plain, distinct, *others = (mixture.factors() for mixture in mixtures)
        of_like_days, recent = others[: len(history.like_days)], others[len(history.like_days) :]
        slow, middling, quick = (_trend(history, history.decay(1 / n)) for n in (16, 32, 64))
        popular = marginal(history.column_counts.sum(0))
        spread = distinct.right @ mixtures[1].shares
        every_row = np.ones((plain.shape[0], 1))
        products = [
            (every_row, spread[:, None]),
            (every_row, popular[:, None] * quick),
            (plain.left, plain.right),
            (plain.left, plain.right * slow),
            (distinct.left, distinct.right * middling),
            *((r.left, r.right * quick / _trend(history, _fading(history))) for r in recent),
            *((like.left, like.right) for like in of_like_days),
            *((plain.left, plain.right * _trend(history, days)) for days in history.like_days),
        ]
        return cls(products, middling.ravel())

    def candidates(self, rows: Integers, history: History) -> "JointCandidates":
        """All candidates for some `rows`, whose `history` is given."""
        products = [
            Factored.product(left[rows] / (left[rows] @ right.sum(0))[:, None], right)
            for left, right in self.products
        ]
        total, periods_seen = history.total, np.count_nonzero(history.counts, axis=0)
        decayed = [*map(history.decayed, HALF_LIVES)]
        counts = [
            total,
            total.sign(),
            total - total.sign(),
            history.split.with_values(periods_seen),  # a burst counts once
            sp.csr_array(total * self.trend),
            *decayed,
            decayed[1].power(2),  # a habit is stronger than its count says
            *map(history.weighted, history.like_days),
            *(sp.csr_array(total * _trend(history, days).ravel()) for days in history.like_days),
        ]
        return JointCandidates(products, counts, label_features(history))


@dataclass(frozen=True)
class JointForecaster:
    """All that a partition of a large table needs to compute its rows."""

    mixtures: Sequence[Mixture]
    backtest: BacktestResult
    column_counts: Floats

    def fit_partition(self, split: SplitCounts) -> JointFit:
        history = History.of(split, self.column_counts, self.backtest.is_weekly)
        pairs = zip(self.mixtures, training_tables(history, len(self.mixtures)), strict=True)
        mixtures = [mixture.of_rows(table) for mixture, table in pairs]
        return JointFit(_predict(history, mixtures, self.backtest), mixtures[0].factors())


@dataclass(frozen=True)
class JointCandidates:
    products: Sequence[Factored]
    """Each row sums to 1."""
    counts: Sequence[sp.csr_array]
    """The first has every cell that any other has."""
    features: Floats

    @cached_property
    def _row_events(self) -> Floats:
        return np.column_stack([counts.sum(1) for counts in self.counts])

    @cached_property
    def gating_inputs(self) -> GatingInputs:
        shared = np.ones((len(self.features), len(self.products)))
        return GatingInputs(self.features, np.hstack([shared, self._row_events]))

    def at(self, rows: Integers, columns: Integers) -> Floats:
        smooth = [products_at(p.left, p.right, rows, columns) for p in self.products]
        observed = np.column_stack([values_at(counts, rows, columns) for counts in self.counts])
        return np.column_stack([*smooth, ratio(observed, self._row_events[rows])])

    def blended(self, weights: Floats, used: Flags) -> Factored:
        """The sum of the candidates under `weights` of shape (rows, candidates)."""
        kept = [(w, p) for w, p, use in zip(weights.T, self.products, used, strict=False) if use]
        left = np.hstack([w[:, None] * product.left for w, product in kept])
        right = np.hstack([product.right for _, product in kept])
        observed = self.counts[0]
        cells = with_values(observed, SparseProduct(observed)(left, right))
        scales = ratio(weights[:, len(self.products) :], self._row_events)
        for scale, counts in zip(scales.T, self.counts, strict=True):
            cells = cells + sp.diags_array(scale) @ counts
        return Factored(left, right, cells.sorted_indices())

    def tails(self, weights: Floats, rows: Integers, columns: Integers) -> Floats:
        return tails_given_row(self.blended(weights, np.asarray(weights.any(0))), rows, columns)


def _predict(history: History, mixtures: Sequence[Mixture], backtest: BacktestResult) -> Factored:
    candidates = JointFactors.of(history, mixtures).candidates(
        np.arange(history.split.shape[0]), history
    )
    weights = (
        backtest.gating.weights(candidates.gating_inputs)
        * x_shares(history, backtest.x_gating)[:, None]
    )
    return candidates.blended(weights, backtest.gating.used)


def _first_mixtures(
    fold: BacktestFold, most_rank: int, seed: int
) -> tuple[Ensemble, list[Mixture]]:
    """Fit a mixture for each of the `training_tables`.

    The backtests then weigh a low rank against the rank of an ordinary estimate.
    """
    split = (history := fold.past).resplit(seed)
    training = split.matrix(FIRST, SECOND, TEST)
    validation = known(split.matrix(VALIDATION), training)
    ensemble = choose_ensemble(training, validation, most_rank, seed)
    plain = ensemble.members[0].mixture
    rank = min(1 + ensemble.pooled.rank, _LASTING_RANK, most_rank)
    if plain.rank != rank:
        plain = train(training, validation, rank)
    mixtures = [plain, enlarge(plain, history.total.sign(), plain.rank, 2 * ROUNDS)]
    # The like days are few, and need priors of their own. Two numbers hardly flatter the fold.
    mixtures += [train(table, fold.evaluated, plain.rank) for table in _like_day_tables(history)]
    mixtures.append(plain)
    highest = max((member.mixture for member in ensemble.members), key=lambda mixture: mixture.rank)
    if highest.rank > 1.5 * plain.rank:
        return ensemble, [*mixtures, highest]
    return replace(ensemble, rank=plain.rank), mixtures


def _like_day_tables(history: History) -> list[sp.csr_array]:
    shares = history.sizes / history.sizes.sum()
    return [history.weighted(days + _OTHER_DAYS * (days @ shares)) for days in history.like_days]


def _fading(history: History) -> Floats:
    return np.asarray(1 / (1 + history.ages / _FADING))


def _trend(history: History, weights: Floats) -> Floats:
    """Each column's share under these weights of the periods, over its overall share; of shape
    (columns, 1).
    """
    lately, ever = weights @ history.column_counts, history.column_counts.sum(0)
    expected = ever * lately.sum() / ever.sum()
    return np.asarray((lately + _TREND_PRIOR) / (expected + _TREND_PRIOR))[:, None]

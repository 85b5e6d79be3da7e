"""The next pairs of labels: low-rank parts that follow the trend of y, and counts of many ages."""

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
    Sampler,
    products_at,
    ratio,
    values_at,
    with_values,
)
from lowrank_spark.maths.forecast.backtest import (
    Axes,
    Lesson,
    Tested,
    label_features,
    learn,
    x_shares,
)
from lowrank_spark.maths.forecast.folds import Trial, make_trials
from lowrank_spark.maths.forecast.gating import Clues
from lowrank_spark.maths.forecast.history import HALF_LIVES, History
from lowrank_spark.maths.held_out import known
from lowrank_spark.maths.joint.baselines import marginal
from lowrank_spark.maths.joint.blocks import Fit
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.joint_methods import fit_and_test
from lowrank_spark.maths.joint.mixture import ROUNDS, Mixture, enlarge, refine, train
from lowrank_spark.maths.joint.rank_search import Ensemble, affordable_rank, choose_ensemble
from lowrank_spark.maths.joint.row_tails import tails_given_row
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import FIRST, SECOND, TEST, VALIDATION, SplitCounts

AXES = Axes("xy")

_LASTING_RANK = 32  # at most; finer structure is mostly habit, and goes out of date
_FADING = 1 / 32  # the age at which an event counts half towards the recent mixture
_TREND_PRIOR = 0.3  # events; how strongly a label's trend is drawn to none


def views(history: History, mixtures: int) -> list[sp.csr_array]:
    """The table of each mixture: all events, the distinct pairs, and for the rest recent events.

    The recent events fade slowly, so that a label without any keeps its place.
    """
    recent = history.weighted(_fading(history))
    return [history.total, history.total.sign(), *[recent] * (mixtures - 2)]


def learn_joint(
    trials: Sequence[Trial], most_rank: int, seed: int
) -> tuple[Lesson, Ensemble, list[Mixture]]:
    """The lesson, the evidence for the ranks, and the mixtures as they stood at the last trial."""
    ensemble, mixtures = _first_mixtures(trials[0].past, most_rank, seed)
    rivals = []
    for trial in trials:
        mixtures = followed(mixtures, trial.past)
        rivals.append(Outlook.of(trial.past, mixtures).rivals(trial.rows, trial.band))
    return learn(trials, rivals, AXES), ensemble, mixtures


def forecast_or_fit(split: SplitCounts, options: Options, run: Runner) -> tuple[Fit, Tested]:
    """The ordinary estimate, unless the counts have enough periods to learn from."""
    history = History.of(split)
    if not (trials := make_trials(history, AXES.labelled)):
        return fit_and_test(split, options, run)
    most_rank = options.max_rank or affordable_rank(split.shape, split.size)
    lesson, ensemble, mixtures = learn_joint(trials, most_rank, options.seed)
    mixtures = followed(mixtures, history)
    return ensemble.evidence(_foretold(history, mixtures, lesson), mixtures[0].factors()), lesson


def followed(mixtures: Sequence[Mixture], history: History) -> list[Mixture]:
    """The mixtures of an earlier moment, brought up to this one."""
    tables = views(history, len(mixtures))
    return [
        refine(mixture, table, rounds=1) for mixture, table in zip(mixtures, tables, strict=True)
    ]


@dataclass(frozen=True)
class Outlook:
    """The low-rank rivals at one moment. The right factors do not depend on the rows at hand."""

    products: Sequence[tuple[Floats, Floats]]
    """The left and right factors of the rivals that cover every cell."""
    trend: Floats

    @classmethod
    def of(cls, history: History, mixtures: Sequence[Mixture]) -> "Outlook":
        plain, distinct, *recent = (mixture.factors() for mixture in mixtures)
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
        ]
        return cls(products, middling.ravel())

    def rivals(self, rows: Integers, band: History) -> "JointRivals":
        """`band` is the history of these `rows`."""
        products = [
            Factored.product(left[rows] / (left[rows] @ right.sum(0))[:, None], right)
            for left, right in self.products
        ]
        total = band.total
        counts = [
            total,
            total.sign(),
            total - total.sign(),
            band.matrix(np.count_nonzero(band.counts, axis=0)),  # a burst counts once
            sp.csr_array(total * self.trend),
            *(band.decayed(half_life) for half_life in HALF_LIVES),
        ]
        return JointRivals(products, counts, label_features(band))


@dataclass(frozen=True)
class Forecast:
    """All that a band of a large table needs to work out its rows."""

    mixtures: Sequence[Mixture]
    lesson: Lesson
    column_counts: Floats

    def band(self, split: SplitCounts) -> Fit:
        history = History.of(split, self.column_counts)
        pairs = zip(self.mixtures, views(history, len(self.mixtures)), strict=True)
        mixtures = [mixture.of_rows(table) for mixture, table in pairs]
        return Fit(_foretold(history, mixtures, self.lesson), mixtures[0].factors())


@dataclass(frozen=True)
class JointRivals:
    products: Sequence[Factored]
    """Each row sums to 1."""
    counts: Sequence[sp.csr_array]
    """The first has every cell that another has."""
    features: Floats

    @cached_property
    def _row_events(self) -> Floats:
        return np.column_stack([counts.sum(1) for counts in self.counts])

    @cached_property
    def clues(self) -> Clues:
        shared = np.ones((len(self.features), len(self.products)))
        return Clues(self.features, np.hstack([shared, self._row_events]))

    def at(self, rows: Integers, columns: Integers) -> Floats:
        smooth = [products_at(p.left, p.right, rows, columns) for p in self.products]
        own = np.column_stack([values_at(counts, rows, columns) for counts in self.counts])
        return np.column_stack([*smooth, ratio(own, self._row_events[rows])])

    def blended(self, weights: Floats, used: Flags) -> Factored:
        """The sum of the rivals under `weights` of shape (rows, rivals)."""
        kept = [(w, p) for w, p, use in zip(weights.T, self.products, used, strict=False) if use]
        left = np.hstack([w[:, None] * product.left for w, product in kept])
        right = np.hstack([product.right for _, product in kept])
        observed = self.counts[0]
        cells = with_values(observed, Sampler(observed)(left, right))
        scales = ratio(weights[:, len(self.products) :], self._row_events)
        for scale, counts in zip(scales.T, self.counts, strict=True):
            cells = cells + sp.diags_array(scale) @ counts
        return Factored(left, right, cells.sorted_indices())

    def tails(self, weights: Floats, rows: Integers, columns: Integers) -> Floats:
        return tails_given_row(self.blended(weights, np.asarray(weights.any(0))), rows, columns)


def _foretold(history: History, mixtures: Sequence[Mixture], lesson: Lesson) -> Factored:
    rivals = Outlook.of(history, mixtures).rivals(np.arange(history.split.shape[0]), history)
    weights = lesson.gate.weights(rivals.clues) * x_shares(history, lesson.x_gate)[:, None]
    return rivals.blended(weights, lesson.gate.used)


def _first_mixtures(history: History, most_rank: int, seed: int) -> tuple[Ensemble, list[Mixture]]:
    """One for each of the `views`. The trials weigh a low rank against an ordinary estimate's."""
    split = history.dealt(seed)
    training = split.matrix(FIRST, SECOND, TEST)
    validation = known(split.matrix(VALIDATION), training)
    ensemble = choose_ensemble(training, validation, most_rank, seed)
    plain, rank = ensemble.parts[0].mixture, min(1 + ensemble.pooled.rank, _LASTING_RANK, most_rank)
    if plain.rank != rank:
        plain = train(training, validation, rank)
    mixtures = [plain, enlarge(plain, history.total.sign(), plain.rank, 2 * ROUNDS), plain]
    highest = max((part.mixture for part in ensemble.parts), key=lambda mixture: mixture.rank)
    if highest.rank > 1.5 * plain.rank:
        return ensemble, [*mixtures, highest]
    return replace(ensemble, rank=plain.rank), mixtures


def _fading(history: History) -> Floats:
    return np.asarray(1 / (1 + history.ages / _FADING))


def _trend(history: History, weights: Floats) -> Floats:
    """Shape (columns, 1): a column's share under these weights of the periods, over its share."""
    lately, ever = weights @ history.column_counts, history.column_counts.sum(0)
    expected = ever * lately.sum() / ever.sum()
    return np.asarray((lately + _TREND_PRIOR) / (expected + _TREND_PRIOR))[:, None]

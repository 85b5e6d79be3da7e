"""Forecast each label's numbers, as a blend of ordinary estimates from ever shorter windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, Runner, ratio, run_here
from lowrank_spark.maths.forecast.backtest import (
    AxisRoles,
    BacktestResult,
    Evaluation,
    run_backtest,
    x_shares,
)
from lowrank_spark.maths.forecast.folds import BacktestFold, make_folds
from lowrank_spark.maths.forecast.gating import GatingInputs
from lowrank_spark.maths.forecast.history import History
from lowrank_spark.maths.joint.listing import tails_within_rows
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.mixed.auto_mixed import LabelEstimates, MixedHyperparameters, row_chunks
from lowrank_spark.maths.mixed.intervals import Intervals
from lowrank_spark.maths.mixed.mixed_methods import (
    MixedFit,
    fit_and_test,
    fit_conditionals,
    fit_with,
)
from lowrank_spark.maths.mixed.overall_shape import OverallShape, SplineKernel
from lowrank_spark.maths.split import EVERYTHING, SplitCounts

_RECENT_WINDOW = 2  # the window that the trend and a label's change are read from
# Of the kernel that smooths the trend, which is broad compared with a label's own detail.
_TREND_SPANS = 16
_CHANGE_BINS = 8  # few, so that a small label's change can stand out


def forecast_or_fit(
    split: SplitCounts, axis: Intervals, options: Options, run: Runner
) -> tuple[MixedFit, Evaluation]:
    """The forecast; or the ordinary estimate, if the counts have too few periods to backtest."""
    history, folds = make_folds(History.of(split), "x", options.limits)
    if not folds:
        return fit_and_test(split, axis, options, run)
    backtest = _learn(folds, axis, options)
    return _predict(WindowEstimates.of(history, axis, options), history, backtest), backtest


def _learn(folds: Sequence[BacktestFold], axis: Intervals, options: Options) -> BacktestResult:
    candidates = [MixedCandidates(WindowEstimates.of(t.past, axis, options), t.rows) for t in folds]
    return run_backtest(folds, candidates, AxisRoles("x", lambda _, columns: axis.widths[columns]))


def _predict(estimates: "WindowEstimates", history: History, backtest: BacktestResult) -> MixedFit:
    def of_labels(rows: Integers) -> LabelEstimates:
        return estimates.blended(rows, backtest.gating.weights(estimates.gating_inputs(rows)))

    shares = x_shares(history, backtest.x_gating)
    return replace(estimates.fits[0], shares=shares, estimates=of_labels)


@dataclass(frozen=True)
class MixedForecaster:
    """All that a partition of a large table needs to compute its labels."""

    shared: "WindowEstimates"
    """What the labels share, without any label's counts or estimates."""
    hyperparameters_by_window: Sequence[MixedHyperparameters]
    backtest: BacktestResult
    column_counts: Floats
    seed: int

    @classmethod
    def of(
        cls, sample: SplitCounts, column_counts: Floats, axis: Intervals, options: Options
    ) -> "MixedForecaster | None":
        """Learn from a sample of the labels and the whole table's `column_counts`.

        None if there is no backtest.
        """
        history, folds = make_folds(History.of(sample), "x", options.limits)
        if not folds:
            return None
        backtest = _learn(folds, axis, options)
        estimates = WindowEstimates.of(history, axis, options)
        held_out = backtest.held_out.of_a_partition(sample.events / column_counts.sum())
        hyperparameters_by_window = [
            fit.hyperparameters for fit in estimates.fits if fit.hyperparameters
        ]
        shared = replace(estimates, windows=(), fits=())
        return cls(
            shared,
            hyperparameters_by_window,
            replace(backtest, held_out=held_out),
            column_counts,
            options.seed,
        )

    def fit_partition(self, split: SplitCounts) -> MixedFit:
        history = History.of(split, self.column_counts, self.backtest.is_weekly)
        windows = history.windows()
        pairs = zip(self.hyperparameters_by_window, windows, strict=True)
        fits = [
            fit_with(hyperparameters, window.resplit(self.seed), EVERYTHING)
            for hyperparameters, window in pairs
        ]
        estimates = replace(self.shared, windows=[window.total for window in windows], fits=fits)
        return _predict(estimates, history, self.backtest)


@dataclass(frozen=True)
class WindowEstimates:
    """The candidates at one moment, for all labels.

    They are the estimate from each window, that from the whole history tilted by the recent trend
    of all labels, and the recent overall shape. With a weekly rhythm, the last two are those of the
    like days.
    """

    axis: Intervals
    windows: Sequence[sp.csr_array]
    fits: Sequence[MixedFit]
    overall: OverallShape
    recent: Floats

    @classmethod
    def of(cls, history: History, axis: Intervals, options: Options) -> "WindowEstimates":
        windows = history.windows()
        fits = [
            fit_conditionals(window.resplit(options.seed), EVERYTHING, axis, options, run_here)
            for window in windows
        ]
        counts = [window.total for window in windows]
        recent = OverallShape.of(counts[-1 if history.is_weekly else _RECENT_WINDOW], axis).shape
        return cls(axis, counts, fits, OverallShape.of(counts[0], axis), recent)

    @cached_property
    def _events(self) -> Floats:
        """Shape (labels, windows)."""
        return np.column_stack([window.sum(1) for window in self.windows])

    @cached_property
    def _trend(self) -> Floats:
        kernel = SplineKernel.along(self.overall, _TREND_SPANS)
        return np.asarray(self.recent @ kernel.splines @ kernel.spreads / self.overall.shape)

    def gating_inputs(self, rows: Integers) -> GatingInputs:
        events = self._events[rows]
        features = np.column_stack([events[:, 0], events[:, _RECENT_WINDOW], self._change(rows)])
        return GatingInputs(
            np.log1p(features), np.column_stack([events, events[:, 0], np.ones(len(rows))])
        )

    def distributions(self, rows: Integers, whole: Floats, wanted: Floats) -> Iterator[Floats]:
        """Each candidate's distributions for these labels, the first of which is `whole`.

        They are 0 where `wanted`, of shape (labels, candidates), is 0.
        """
        yield whole
        for window, fit in enumerate(self.fits[1:], 1):
            of_window, asked = np.zeros_like(whole), wanted[:, window] > 0
            if asked.any():
                of_window[asked] = fit.distributions(rows[asked])
            yield of_window
        yield whole * self._trend / (whole @ self._trend)[:, None]
        yield np.broadcast_to(self.recent, whole.shape)

    def blended(self, rows: Integers, weights: Floats) -> LabelEstimates:
        whole, blend = self.fits[0].estimates(rows), np.zeros((len(rows), self.axis.size))
        candidates = self.distributions(rows, whole.distributions, weights)
        for weight, candidate in zip(weights.T, candidates, strict=True):
            blend += weight[:, None] * candidate
        events = whole.effective_events * self._share_used(rows, weights)
        return LabelEstimates(blend, events, whole.distributions)

    def _share_used(self, rows: Integers, weights: Floats) -> Floats:
        """The share of each label's events that would give the variance of this blend.

        The means of two nested windows have the covariance of the larger one's.
        """
        events = self._events[rows]
        sizes = np.column_stack([events, events[:, 0], events[:, 0]]).clip(min=1)
        covariances = 1 / np.maximum(sizes[:, :, None], sizes[:, None, :])
        return np.asarray(
            1 / np.einsum("lj,ljk,lk->l", weights, covariances, weights) / sizes[:, 0]
        )

    def _change(self, rows: Integers) -> Floats:
        """How far each label's recent events lie from all its events, as the mean chi-square of a
        bin.
        """
        ever, recent = (
            self.overall.binned(self.windows[window][rows], _CHANGE_BINS).toarray()
            for window in (0, _RECENT_WINDOW)
        )
        expected = ever * ratio(recent.sum(1), ever.sum(1))[:, None]
        return np.asarray(ratio((recent - expected) ** 2, expected).mean(1))


@dataclass(frozen=True)
class MixedCandidates:
    """The candidates for some of the labels, which are numbered from 0."""

    estimates: WindowEstimates
    labels: Integers

    @cached_property
    def gating_inputs(self) -> GatingInputs:
        return self.estimates.gating_inputs(self.labels)

    def at(self, rows: Integers, columns: Integers) -> Floats:
        pieces = []
        for chunk, cells in self._chunks(rows, columns):
            labels, wanted = self.labels[chunk], self.gating_inputs.events[chunk]
            whole = self.estimates.fits[0].distributions(labels)
            candidates = self.estimates.distributions(labels, whole, wanted)
            pieces.append(np.column_stack([candidate[cells] for candidate in candidates]))
        return np.vstack(pieces)

    def tails(self, weights: Floats, rows: Integers, columns: Integers) -> Floats:
        pieces = []
        for chunk, cells in self._chunks(rows, columns):
            blend = self.estimates.blended(self.labels[chunk], weights[chunk]).distributions
            pieces.append(tails_within_rows(blend, self.estimates.axis.widths)[cells])
        return np.concatenate(pieces)

    def _chunks(
        self, rows: Integers, columns: Integers
    ) -> Iterator[tuple[Integers, tuple[Integers, Integers]]]:
        """Each chunk of labels, with those of some cells in row-major order that lie in it."""
        for chunk in row_chunks(np.arange(len(self.labels)), self.estimates.axis.size):
            inside = (rows >= chunk[0]) & (rows <= chunk[-1])
            yield chunk, (rows[inside] - chunk[0], columns[inside])

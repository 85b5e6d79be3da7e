"""Each label's next numbers: a blend of the ordinary estimates from ever shorter windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, Runner, ratio, run_here
from lowrank_spark.maths.forecast.backtest import Axes, Lesson, Tested, learn, x_shares
from lowrank_spark.maths.forecast.folds import Trial, make_trials
from lowrank_spark.maths.forecast.gating import Clues
from lowrank_spark.maths.forecast.history import WINDOWS, History
from lowrank_spark.maths.joint.listing import tails_within_rows
from lowrank_spark.maths.mixed.auto_mixed import Recipe, bands
from lowrank_spark.maths.mixed.intervals import Intervals
from lowrank_spark.maths.mixed.mixed_methods import (
    MixedFit,
    by_recipe,
    fit_and_test,
    fit_conditionals,
)
from lowrank_spark.maths.mixed.overall_shape import Kernel, Overall
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import EVERYTHING, SplitCounts

_LATELY = 2  # the window that the trend and a label's change are read from
_TREND_SPANS = 16
_CHANGE_BINS = 8


def forecast_or_fit(
    split: SplitCounts, axis: Intervals, options: Options, run: Runner
) -> tuple[MixedFit, Tested]:
    """The ordinary estimate, unless the counts have enough periods to learn from."""
    history = History.of(split)
    if not (trials := make_trials(history, labelled="x")):
        return fit_and_test(split, axis, options, run)
    lesson = _learn(trials, axis, options)
    return _foretold(Outlook.of(history, axis, options), history, lesson), lesson


def _learn(trials: Sequence[Trial], axis: Intervals, options: Options) -> Lesson:
    rivals = [MixedRivals(Outlook.of(t.past, axis, options), t.rows) for t in trials]
    return learn(trials, rivals, Axes("x", lambda _, columns: axis.widths[columns]))


def _foretold(outlook: "Outlook", history: History, lesson: Lesson) -> MixedFit:
    def distributions(rows: Integers) -> Floats:
        return outlook.blended(rows, lesson.gate.weights(outlook.clues(rows)))

    shares = x_shares(history, lesson.x_gate)
    return replace(outlook.fits[0], shares=shares, distributions=distributions)


@dataclass(frozen=True)
class Forecast:
    """All that a band of a large table needs to work out its labels."""

    shared: "Outlook"
    """Without any label's counts or estimates."""
    recipes: Sequence[Recipe]
    lesson: Lesson
    column_counts: Floats
    seed: int

    @classmethod
    def of(
        cls, sample: SplitCounts, column_counts: Floats, axis: Intervals, options: Options
    ) -> "Forecast | None":
        """From some labels, and the whole table's `column_counts`; None if they teach nothing."""
        history = History.of(sample)
        if not (trials := make_trials(history, labelled="x")):
            return None
        lesson, outlook = _learn(trials, axis, options), Outlook.of(history, axis, options)
        held_out = lesson.held_out.of_a_band(sample.events / column_counts.sum())
        recipes = [fit.recipe for fit in outlook.fits if fit.recipe]
        shared = replace(outlook, windows=(), fits=())
        return cls(shared, recipes, replace(lesson, held_out=held_out), column_counts, options.seed)

    def band(self, split: SplitCounts) -> MixedFit:
        history = History.of(split, self.column_counts)
        windows = [history.newest(share) for share in WINDOWS]
        pairs = zip(self.recipes, windows, strict=True)
        fits = [by_recipe(recipe, window.dealt(self.seed), EVERYTHING) for recipe, window in pairs]
        outlook = replace(self.shared, windows=[window.total for window in windows], fits=fits)
        return _foretold(outlook, history, self.lesson)


@dataclass(frozen=True)
class Outlook:
    """The rivals at one moment, for all labels.

    They are each window's estimate, that of the whole history moved as all labels have lately
    moved, and the overall shape of late.
    """

    axis: Intervals
    windows: Sequence[sp.csr_array]
    fits: Sequence[MixedFit]
    overall: Overall
    lately: Floats

    @classmethod
    def of(cls, history: History, axis: Intervals, options: Options) -> "Outlook":
        windows = [history.newest(share) for share in WINDOWS]
        fits = [
            fit_conditionals(window.dealt(options.seed), EVERYTHING, axis, options, run_here)
            for window in windows
        ]
        counts = [window.total for window in windows]
        lately = Overall.of(counts[_LATELY], axis).shape
        return cls(axis, counts, fits, Overall.of(counts[0], axis), lately)

    @cached_property
    def _events(self) -> Floats:
        """Shape (labels, windows)."""
        return np.column_stack([window.sum(1) for window in self.windows])

    @cached_property
    def _trend(self) -> Floats:
        kernel = Kernel.along(self.overall, _TREND_SPANS)
        return np.asarray(self.lately @ kernel.bumps @ kernel.spreads / self.overall.shape)

    def clues(self, rows: Integers) -> Clues:
        events = self._events[rows]
        features = np.column_stack([events[:, 0], events[:, _LATELY], self._change(rows)])
        return Clues(
            np.log1p(features), np.column_stack([events, events[:, 0], np.ones(len(rows))])
        )

    def distributions(self, rows: Integers, wanted: Floats) -> Iterator[Floats]:
        """Each rival's, for these labels. They are 0 where `wanted`, (labels, rivals), is."""
        whole = self.fits[0].distributions(rows)
        yield whole
        for window, fit in enumerate(self.fits[1:], 1):
            own, asked = np.zeros_like(whole), wanted[:, window] > 0
            if asked.any():
                own[asked] = fit.distributions(rows[asked])
            yield own
        yield whole * self._trend / (whole @ self._trend)[:, None]
        yield np.broadcast_to(self.lately, whole.shape)

    def blended(self, rows: Integers, weights: Floats) -> Floats:
        blend = np.zeros((len(rows), self.axis.size))
        for weight, rival in zip(weights.T, self.distributions(rows, weights), strict=True):
            blend += weight[:, None] * rival
        return blend

    def _change(self, rows: Integers) -> Floats:
        """How far each label's recent events are from all of its events: chi-square for a bin."""
        ever, lately = (
            self.overall.binned(self.windows[window][rows], _CHANGE_BINS).toarray()
            for window in (0, _LATELY)
        )
        expected = ever * ratio(lately.sum(1), ever.sum(1))[:, None]
        return np.asarray(ratio((lately - expected) ** 2, expected).mean(1))


@dataclass(frozen=True)
class MixedRivals:
    """An outlook for some of its labels, which are numbered from 0."""

    outlook: Outlook
    labels: Integers

    @cached_property
    def clues(self) -> Clues:
        return self.outlook.clues(self.labels)

    def at(self, rows: Integers, columns: Integers) -> Floats:
        pieces = []
        for band, cells in self._bands(rows, columns):
            rivals = self.outlook.distributions(self.labels[band], self.clues.events[band])
            pieces.append(np.column_stack([rival[cells] for rival in rivals]))
        return np.vstack(pieces)

    def tails(self, weights: Floats, rows: Integers, columns: Integers) -> Floats:
        pieces = []
        for band, cells in self._bands(rows, columns):
            blend = self.outlook.blended(self.labels[band], weights[band])
            pieces.append(tails_within_rows(blend, self.outlook.axis.widths)[cells])
        return np.concatenate(pieces)

    def _bands(
        self, rows: Integers, columns: Integers
    ) -> Iterator[tuple[Integers, tuple[Integers, Integers]]]:
        """Each band of labels, and those of some cells in row-major order that lie in it."""
        for band in bands(np.arange(len(self.labels)), self.outlook.axis.size):
            inside = (rows >= band[0]) & (rows <= band[-1])
            yield band, (rows[inside] - band[0], columns[inside])

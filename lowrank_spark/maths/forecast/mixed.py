"""Each label's next numbers: a blend of the ordinary estimates from ever shorter windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, Runner, ratio, run_here
from lowrank_spark.maths.forecast.gate import Clues
from lowrank_spark.maths.forecast.history import WINDOWS, History
from lowrank_spark.maths.forecast.lesson import Axes, Tested, learn, x_shares
from lowrank_spark.maths.forecast.trials import make_trials
from lowrank_spark.maths.joint.listing import tails_within_rows
from lowrank_spark.maths.mixed.blending import bands
from lowrank_spark.maths.mixed.conditionals import MixedFit, fit_and_test, fit_conditionals
from lowrank_spark.maths.mixed.intervals import Intervals
from lowrank_spark.maths.mixed.overall import Kernel, Overall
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
    rivals = [MixedRivals(Outlook.of(t.past, axis, options), t.rows) for t in trials]
    lesson = learn(trials, rivals, Axes("x", lambda _, columns: axis.widths[columns]))
    outlook = Outlook.of(history, axis, options)

    def distributions(rows: Integers) -> Floats:
        return outlook.blended(rows, lesson.gate.weights(outlook.clues(rows)))

    shares = x_shares(history, lesson.x_gate)
    return replace(outlook.fits[0], shares=shares, distributions=distributions), lesson


@dataclass(frozen=True)
class Outlook:
    """The rivals at one moment, for all labels.

    They are each window's estimate, that of the whole history moved as all labels have lately
    moved, and the overall shape of late.
    """

    axis: Intervals
    windows: Sequence[sp.csr_array]
    fits: Sequence[MixedFit]

    @classmethod
    def of(cls, history: History, axis: Intervals, options: Options) -> "Outlook":
        windows = [history.newest(share) for share in WINDOWS]
        fits = [
            fit_conditionals(window.dealt(options.seed), EVERYTHING, axis, options, run_here)
            for window in windows
        ]
        return cls(axis, [window.total for window in windows], fits)

    @cached_property
    def _events(self) -> Floats:
        """Shape (labels, windows)."""
        return np.column_stack([window.sum(1) for window in self.windows])

    @cached_property
    def _overall(self) -> Overall:
        return Overall.of(self.windows[0], self.axis)

    @cached_property
    def _lately(self) -> Floats:
        return Overall.of(self.windows[_LATELY], self.axis).shape

    @cached_property
    def _trend(self) -> Floats:
        kernel = Kernel.along(self._overall, _TREND_SPANS)
        return np.asarray(self._lately @ kernel.bumps @ kernel.spreads / self._overall.shape)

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
        yield np.broadcast_to(self._lately, whole.shape)

    def blended(self, rows: Integers, weights: Floats) -> Floats:
        blend = np.zeros((len(rows), self.axis.size))
        for weight, rival in zip(weights.T, self.distributions(rows, weights), strict=True):
            blend += weight[:, None] * rival
        return blend

    def _change(self, rows: Integers) -> Floats:
        """How far each label's recent events are from all of its events: chi-square for a bin."""
        ever, lately = (
            self._overall.binned(self.windows[window][rows], _CHANGE_BINS).toarray()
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

"""The folds of a rolling-origin backtest: past moments, each with its next events held out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import (
    Floats,
    Integers,
    row_indices,
    systematic_sample,
    values_at,
    with_values,
)
from lowrank_spark.maths.forecast.history import HALF_LIVES, History
from lowrank_spark.maths.forecast.periods import HELD_OUT
from lowrank_spark.maths.held_out import best_weights, known

FEWEST_EVENTS = 100
"""The fewest events that a fold must hold out. With fewer, its loss would be mostly noise."""

_FOLDS = 3  # two to learn weights from, and one to test on; each costs a fit
# A small joint affords more, and so does not take one odd week for the rule.
_CHEAP_FOLDS, _CHEAP_CELLS = 6, 50_000
_LEAST_PAST = 0.25  # the least share of the events that come before the first fold
_MOST_LABELS = 8000  # that a fold evaluates; more would only cost time
# Nats that the like days must gain: in all, which chance seldom does, and enough to matter.
_LEAST_GAIN, _LEAST_GAIN_AN_EVENT = 10.0, 0.002


@dataclass(frozen=True)
class BacktestFold:
    past: History
    later: sp.csr_array
    """All events that were held out."""
    evaluated: sp.csr_array
    """The held-out events whose labels occur in the past."""
    most_cells: int

    @cached_property
    def _sample(self) -> tuple[Integers, sp.csr_array]:
        rows, factors = systematic_sample(self.evaluated.sum(1), _MOST_LABELS)
        of_rows = sp.csr_array(self.evaluated[rows] * factors[:, None])
        cells, factors = systematic_sample(of_rows.data, self.most_cells)
        events = np.zeros(of_rows.nnz)
        events[cells] = factors * of_rows.data[cells]
        sampled_events = with_values(of_rows, events)
        sampled_events.eliminate_zeros()
        return rows, sampled_events

    @property
    def rows(self) -> Integers:
        """The sample of rows that is evaluated."""
        return self._sample[0]

    @property
    def sampled_events(self) -> sp.csr_array:
        """The evaluated events of `rows`. Of many cells, it has a weighted sample."""
        return self._sample[1]

    @property
    def cells(self) -> tuple[Integers, Integers]:
        return row_indices(self.sampled_events), self.sampled_events.indices

    @cached_property
    def past_rows(self) -> History:
        """The past of `rows`."""
        return self.past.of_rows(self.rows)


_FoldOf = Callable[[History, int, int], BacktestFold]
"""Makes the fold that holds out a range of periods."""


def make_folds(
    history: History, labelled: str, limits: Limits, rows: Integers | None = None
) -> tuple[History, list[BacktestFold]]:
    """The history and its folds, oldest first. There are two or more, to learn and test, or none.

    `labelled` names the axes that hold labels, since a bin of a grid is never new. If `rows` are
    given, only their events are held out. Where there is a weekly rhythm, the folds hold out like
    days, and the history `is_weekly`.
    """
    if len(history.sizes) < 3:
        return history, []
    all_rows = np.arange(history.split.shape[0])
    is_held_out = sp.diags_array(1.0 * np.isin(all_rows, all_rows if rows is None else rows))

    def fold_of(history: History, start: int, stop: int) -> BacktestFold:
        later = (is_held_out @ history.during(start, stop).total).sorted_indices()
        past, evaluated = history.during(0, start), later
        if labelled:
            evaluated = known(later, past.total, past.column_counts.sum(0) + ("y" not in labelled))
        return BacktestFold(past, later, evaluated, limits.backtest_cells)

    weekly = replace(history, is_weekly=True)
    if len(folds := _like_day_folds(weekly, fold_of)) > 1 and _shows_rhythm(folds):
        return weekly, folds
    most = _CHEAP_FOLDS if labelled == "xy" and history.split.size <= _CHEAP_CELLS else _FOLDS
    return history, folds if len(folds := _newest_folds(history, fold_of, most)) > 1 else []


def _newest_folds(history: History, fold_of: _FoldOf, most: int) -> list[BacktestFold]:
    so_far = np.append(0, np.cumsum(history.sizes))
    wanted = max(HELD_OUT * so_far[-1], 2 * FEWEST_EVENTS)
    folds, stop = list[BacktestFold](), len(history.sizes)
    while len(folds) < most:
        start = int(np.searchsorted(so_far, so_far[stop] - wanted, "right")) - 1
        if start < 1 or so_far[start] < _LEAST_PAST * so_far[-1]:
            break
        if (fold := fold_of(history, start, stop)).evaluated.sum() >= FEWEST_EVENTS:
            folds, stop = [fold, *folds], start
        else:
            wanted *= 2
    return folds


def _like_day_folds(history: History, fold_of: _FoldOf) -> list[BacktestFold]:
    """A fold for the like days of each week that has an earlier one."""
    weeks = np.unique(history.weeks_back[history.weeks_back > 0])[::-1][1:]
    periods = (np.flatnonzero(history.weeks_back == week) for week in weeks)
    folds = (fold_of(history, int(days[0]), int(days[-1]) + 1) for days in periods)
    return [fold for fold in folds if fold.evaluated.sum() >= FEWEST_EVENTS]


def _shows_rhythm(folds: Sequence[BacktestFold]) -> bool:
    """Whether the like days add to what decayed counts predict, in most folds and beyond chance."""
    tables = [_plain_forecasts(fold) for fold in folds]
    events = [fold.sampled_events.data for fold in folds]

    def log_likelihoods(candidates: slice) -> Floats:
        table, counts = np.vstack(tables)[:, candidates], np.concatenate(events)
        weights = best_weights(table, counts, np.full(table.shape[1], counts.sum()))
        pairs = zip(tables, events, strict=True)
        return np.array([held @ np.log(each[:, candidates] @ weights) for each, held in pairs])

    gains = log_likelihoods(slice(None)) - log_likelihoods(slice(-2))
    typical = np.quantile(gains / [held.sum() for held in events], 0.5, method="lower")
    return bool(typical > _LEAST_GAIN_AN_EVENT and gains.sum() > _LEAST_GAIN)


def _plain_forecasts(fold: BacktestFold) -> Floats:
    """Each held-out cell's probability by its count and by its marginals, under a few weightings of
    the periods. The last two columns are those of the like days.
    """
    past, (rows, columns), forecasts = fold.past_rows, fold.cells, []
    for weights in (*map(past.decay, (np.inf, *HALF_LIVES)), *past.like_days):
        counts, total = past.weighted(weights), weights @ past.sizes
        of_y = (weights @ past.column_counts + 1 / counts.shape[1]) / (total + 1)
        of_x = (counts.sum(1) + 1 / past.split.shape[0]) / (total + 1)
        forecasts += [values_at(counts, rows, columns) / total, of_x[rows] * of_y[columns]]
    return np.column_stack(forecasts)

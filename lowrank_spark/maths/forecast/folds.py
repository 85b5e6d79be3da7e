"""The folds of a rolling-origin backtest: past moments, each with its next events held out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Integers, row_indices, systematic_sample, with_values
from lowrank_spark.maths.forecast.history import History
from lowrank_spark.maths.held_out import known

FEWEST_EVENTS = 100
"""The fewest events that a fold must hold out. With fewer, its loss would be mostly noise."""

_FOLDS = 3  # two to learn weights from, and one to test on; each costs a fit
_HELD_OUT = 0.025  # the least share of the events that each fold holds out
_LEAST_PAST = 0.25  # the least share of the events that come before the first fold
_MOST_LABELS, _MOST_CELLS = 8000, 50_000  # that a fold evaluates; more would only cost time


@dataclass(frozen=True)
class BacktestFold:
    past: History
    later: sp.csr_array
    """All events that were held out."""
    evaluated: sp.csr_array
    """The held-out events whose labels occur in the past."""

    @cached_property
    def _sample(self) -> tuple[Integers, sp.csr_array]:
        rows, factors = systematic_sample(self.evaluated.sum(1), _MOST_LABELS)
        of_rows = sp.csr_array(self.evaluated[rows] * factors[:, None])
        cells, factors = systematic_sample(of_rows.data, _MOST_CELLS)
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


def make_folds(history: History, labelled: str, rows: Integers | None = None) -> list[BacktestFold]:
    """The folds, oldest first. There are none unless there are two: one to learn from, and one to
    test on.

    `labelled` names the axes that hold labels, since a bin of a grid is never new. If `rows` are
    given, only their events are held out.
    """
    if len(history.sizes) < 3:
        return []
    all_rows = np.arange(history.split.shape[0])
    is_held_out = sp.diags_array(1.0 * np.isin(all_rows, all_rows if rows is None else rows))
    so_far = np.append(0, np.cumsum(history.sizes))
    wanted = max(_HELD_OUT * so_far[-1], 2 * FEWEST_EVENTS)
    folds, stop = list[BacktestFold](), len(history.sizes)
    while len(folds) < _FOLDS:
        start = int(np.searchsorted(so_far, so_far[stop] - wanted, "right")) - 1
        if start < 1 or so_far[start] < _LEAST_PAST * so_far[-1]:
            break
        later = (is_held_out @ history.during(start, stop).total).sorted_indices()
        fold = _fold(history.during(0, start), later, labelled)
        if fold.evaluated.sum() >= FEWEST_EVENTS:
            folds, stop = [fold, *folds], start
        else:
            wanted *= 2
    return folds if len(folds) > 1 else []


def _fold(past: History, later: sp.csr_array, labelled: str) -> BacktestFold:
    if not labelled:
        return BacktestFold(past, later, later)
    columns = past.column_counts.sum(0) + ("y" not in labelled)
    return BacktestFold(past, later, known(later, past.total, columns))

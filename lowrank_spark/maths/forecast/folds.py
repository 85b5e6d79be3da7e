"""Stand at a few moments of the past, with the events that came next held out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Integers, row_indices, systematic_sample, with_values
from lowrank_spark.maths.forecast.history import History
from lowrank_spark.maths.held_out import known

FEWEST_EVENTS = 100
"""That a trial must hold out."""

_TRIALS = 3
_HELD_OUT = 0.025  # of the events, at least, in each trial
_LEAST_PAST = 0.25  # of the events, before the first trial
_MOST_LABELS, _MOST_CELLS = 8000, 50_000  # of a trial; more would only cost time


@dataclass(frozen=True)
class Trial:
    past: History
    later: sp.csr_array
    """All events that were held out."""
    judged: sp.csr_array
    """Those of them whose labels the past has."""

    @cached_property
    def _sample(self) -> tuple[Integers, sp.csr_array]:
        rows, factors = systematic_sample(self.judged.sum(1), _MOST_LABELS)
        band = sp.csr_array(self.judged[rows] * factors[:, None])
        cells, factors = systematic_sample(band.data, _MOST_CELLS)
        events = np.zeros(band.nnz)
        events[cells] = factors * band.data[cells]
        asked = with_values(band, events)
        asked.eliminate_zeros()
        return rows, asked

    @property
    def rows(self) -> Integers:
        """The rows that are asked about."""
        return self._sample[0]

    @property
    def asked(self) -> sp.csr_array:
        """The judged events of `rows`. Of many cells it has a sample, which stands for them all."""
        return self._sample[1]

    @property
    def cells(self) -> tuple[Integers, Integers]:
        return row_indices(self.asked), self.asked.indices

    @cached_property
    def band(self) -> History:
        """The past of `rows`."""
        return self.past.of_rows(self.rows)


def make_trials(history: History, labelled: str, rows: Integers | None = None) -> list[Trial]:
    """Oldest first. There are none unless there are two: one to learn from, and one to test on.

    `labelled` names the axes that hold labels. An interval of a grid is never new. If `rows`
    are given, only their events are held out.
    """
    if len(history.sizes) < 3:
        return []
    asked = np.arange(history.split.shape[0])
    is_asked = sp.diags_array(1.0 * np.isin(asked, asked if rows is None else rows))
    so_far = np.append(0, np.cumsum(history.sizes))
    wanted = max(_HELD_OUT * so_far[-1], 2 * FEWEST_EVENTS)
    trials, stop = list[Trial](), len(history.sizes)
    while len(trials) < _TRIALS:
        start = int(np.searchsorted(so_far, so_far[stop] - wanted, "right")) - 1
        if start < 1 or so_far[start] < _LEAST_PAST * so_far[-1]:
            break
        later = (is_asked @ history.during(start, stop).total).sorted_indices()
        trial = _trial(history.during(0, start), later, labelled)
        if trial.judged.sum() >= FEWEST_EVENTS:
            trials, stop = [trial, *trials], start
        else:
            wanted *= 2
    return trials if len(trials) > 1 else []


def _trial(past: History, later: sp.csr_array, labelled: str) -> Trial:
    if not labelled:
        return Trial(past, later, later)
    columns = past.column_counts.sum(0) + ("y" not in labelled)
    return Trial(past, later, known(later, past.total, columns))

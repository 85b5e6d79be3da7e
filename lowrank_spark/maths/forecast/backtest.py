"""What the trials teach: how to weigh the rivals, how to read their tails, and what that gains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, values_at
from lowrank_spark.maths.forecast.calibration import Calibration, calibrate, new_share
from lowrank_spark.maths.forecast.folds import Trial
from lowrank_spark.maths.forecast.gating import Clues, Gate, Outcomes, learn_gate
from lowrank_spark.maths.forecast.history import HALF_LIVES, History
from lowrank_spark.maths.held_out import HeldOut, Probability
from lowrank_spark.maths.weights import best_weights

_RIVAL_HALF_LIVES = 0.5 ** np.arange(9)


class Rivals(Protocol):
    """Rival forecasts for some rows, from one moment of the past."""

    @property
    def clues(self) -> Clues: ...

    def at(self, rows: Integers, columns: Integers) -> Floats:
        """Shape (cells, rivals): each cell's probability, given its row if that is a label."""

    def tails(self, weights: Floats, rows: Integers, columns: Integers) -> Floats:
        """Under the rivals' blend, the mass within its row of all that is at most as likely."""


@dataclass(frozen=True)
class Axes:
    """What the trials need to know of a kind of estimate."""

    labelled: str
    """The names of the axes that hold labels."""
    area: Probability | None = None
    """Of a cell, if the loss is that of a density."""
    histogram: Callable[[sp.csr_array], sp.csr_array] = lambda counts: counts
    """Counts as a user without this package would take them."""


@dataclass(frozen=True)
class Lesson:
    gate: Gate
    x_gate: Gate
    """For the rivals of `x_shares`."""
    calibration: Calibration
    held_out: HeldOut
    """On the last trial, with weights from the earlier ones."""


Tested = Lesson | HeldOut | None
"""What held-out events said of a forecast, of an ordinary estimate, or of one with too few."""


def learn(trials: Sequence[Trial], rivals: Sequence[Rivals], axes: Axes) -> Lesson:
    """`rivals` has an item for each trial, which covers its `rows`."""
    pairs = list(zip(trials, rivals, strict=True))
    of_y = [_y_outcomes(trial, own, axes) for trial, own in pairs]
    of_x = [_x_outcomes(trial) for trial in trials]
    gate = learn_gate(Outcomes.joined(of_y))
    calibration = calibrate(
        np.concatenate([r.tails(gate.weights(r.clues), *t.cells) for t, r in pairs]),
        np.concatenate([trial.asked.data for trial in trials]),
        np.concatenate([_label_events(trial, axes) for trial in trials]),
        (_new_share(trials, "x", axes), _new_share(trials, "y", axes)),
    )
    x_gate = learn_gate(Outcomes.joined(of_x))
    return Lesson(gate, x_gate, calibration, _test(trials[-1], of_x, of_y, axes))


def x_shares(history: History, gate: Gate) -> Floats:
    """The probability of each row in the next period."""
    rivals = _x_rivals(history)
    return np.asarray(rivals @ gate.weights(Clues.none(1, rivals.shape[1]))[0])


def label_features(history: History) -> Floats:
    """For each row: its events, its recent events and its non-zero cells."""
    total, recent = history.total, history.decayed(HALF_LIVES[1])
    return np.asarray(np.log1p([total.sum(1), recent.sum(1), np.diff(total.indptr)]).T)


def _x_rivals(history: History) -> Floats:
    decays = [history.decay(half_life) for half_life in (np.inf, *HALF_LIVES)]
    return np.column_stack([history.weighted(w).sum(1) / (w @ history.sizes) for w in decays])


def _y_outcomes(trial: Trial, rivals: Rivals, axes: Axes) -> Outcomes:
    labels = trial.cells[0] * ("x" in axes.labelled)  # a density is weighed as a whole
    return Outcomes(rivals.clues, labels, trial.asked.data, rivals.at(*trial.cells))


def _x_outcomes(trial: Trial) -> Outcomes:
    # A row of a grid may have had no events yet.
    rivals = np.maximum(_x_rivals(trial.band), 1e-300)
    clues = Clues.none(1, rivals.shape[1])
    return Outcomes(clues, np.zeros(len(rivals), dtype=int), trial.asked.sum(1), rivals)


def _label_events(trial: Trial, axes: Axes) -> Floats:
    return np.asarray(trial.band.total.sum(1)[trial.cells[0]] * ("x" in axes.labelled))


def _new_share(trials: Sequence[Trial], axis: str, axes: Axes) -> float:
    if axis not in axes.labelled:
        return 0.0
    if axis == "x":
        new = sum(t.later.sum(1) @ (t.past.total.sum(1) == 0) for t in trials)
    else:
        new = sum(t.later.sum(0) @ (t.past.column_counts.sum(0) == 0) for t in trials)
    return new_share(new, sum(trial.later.sum() for trial in trials))


def _test(trial: Trial, of_x: Sequence[Outcomes], of_y: Sequence[Outcomes], axes: Axes) -> HeldOut:
    """The counts get the half-life and smoothing that suit the very events they are judged on."""
    (rows, columns), share = trial.cells, trial.asked.data / trial.asked.sum()
    ours, fallback = _foretold(of_y), of_y[-1].predictions[:, 0]
    if "x" in axes.labelled:
        ours, fallback = ours * _foretold(of_x)[rows], fallback * of_x[-1].predictions[rows, 0]
    cells = trial.rows[rows], columns
    offset = share @ np.log(axes.area(*cells)) if axes.area else 0.0

    def counted(half_life: float) -> Floats:
        decay = trial.past.decay(half_life)
        counts = axes.histogram(trial.past.weighted(decay))
        return np.asarray(values_at(counts, *cells) / (decay @ trial.past.sizes))

    def loss(*probabilities: Floats) -> float:
        table, events = np.column_stack(probabilities), trial.asked.data
        weights = best_weights(table, events, np.full(table.shape[1], events.sum()))
        return float(offset - share @ np.log(table @ weights / weights.sum()))

    plain = counted(np.inf)
    decayed = min(loss(counted(half_life), plain, fallback) for half_life in _RIVAL_HALF_LIVES)
    return HeldOut(int(trial.judged.sum()), loss(ours), loss(plain, fallback), decayed)


def _foretold(outcomes: Sequence[Outcomes]) -> Floats:
    """The probabilities of the last outcomes, under a gate that was learnt from the others."""
    *earlier, last = outcomes
    return last.blended(learn_gate(Outcomes.joined(earlier)).weights(last.clues))

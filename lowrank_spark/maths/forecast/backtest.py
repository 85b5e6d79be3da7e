"""Learn a forecast's weights and calibration from rolling-origin backtests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, values_at
from lowrank_spark.maths.forecast.calibration import Calibration, calibrate, new_share
from lowrank_spark.maths.forecast.folds import BacktestFold
from lowrank_spark.maths.forecast.gating import (
    GatingInputs,
    GatingModel,
    Outcomes,
    learn_gating,
    with_fallback,
)
from lowrank_spark.maths.forecast.history import HALF_LIVES, History
from lowrank_spark.maths.held_out import HeldOut, Probability, best_weights

_BASELINE_HALF_LIVES = 0.5 ** np.arange(9)  # from the whole history down to under one period


class ForecastCandidates(Protocol):
    """The candidate forecasts for some rows, as made at one moment of the past."""

    @property
    def gating_inputs(self) -> GatingInputs: ...

    def at(self, rows: Integers, columns: Integers) -> Floats:
        """Each cell's probability, given its row if that is a label; of shape
        (cells, candidates).
        """

    def tails(self, weights: Floats, rows: Integers, columns: Integers) -> Floats:
        """Each cell's tail probability within its row, under the blend of the candidates."""


@dataclass(frozen=True)
class AxisRoles:
    """What the backtests need to know about a kind of estimate."""

    labelled: str
    """The names of the axes that hold labels."""
    area: Probability | None = None
    """The area of each cell, if the loss is that of a density."""
    histogram: Callable[[sp.csr_array], sp.csr_array] = lambda counts: counts
    """Turns counts into the plain histogram that serves as the baseline."""

    @property
    def has_ordinary(self) -> bool:
        """Whether the first candidate is the ordinary estimate, as it is where y is a number."""
        return "y" not in self.labelled


@dataclass(frozen=True)
class BacktestResult:
    gating: GatingModel
    x_gating: GatingModel
    """The gating model for the marginal of x; see `x_shares`."""
    calibration: Calibration
    held_out: HeldOut
    """The losses on the last fold, with weights from the earlier ones."""
    is_weekly: bool


Evaluation = BacktestResult | HeldOut | None
"""How a fit was evaluated: by backtests, on held-out events, or not at all for lack of events."""


def run_backtest(
    folds: Sequence[BacktestFold], candidates: Sequence[ForecastCandidates], axes: AxisRoles
) -> BacktestResult:
    """`candidates` has an item for each fold, which covers that fold's `rows`."""
    pairs = list(zip(folds, candidates, strict=True))
    of_y = [_y_outcomes(fold, of_fold, axes) for fold, of_fold in pairs]
    of_x = [_x_outcomes(fold) for fold in folds]
    gating = _learn(of_y, axes)
    calibration = calibrate(
        np.concatenate([r.tails(gating.weights(r.gating_inputs), *t.cells) for t, r in pairs]),
        np.concatenate([fold.sampled_events.data for fold in folds]),
        np.concatenate([_label_events(fold, axes) for fold in folds]),
        (_new_share(folds, "x", axes), _new_share(folds, "y", axes)),
    )
    x_gating = learn_gating(Outcomes.joined(of_x))
    return BacktestResult(
        gating, x_gating, calibration, _test(folds[-1], of_x, of_y, axes), folds[0].past.is_weekly
    )


def x_shares(history: History, gating: GatingModel) -> Floats:
    """The probability of each row in the next period."""
    candidates = _x_candidates(history)
    return np.asarray(candidates @ gating.weights(GatingInputs.none(1, candidates.shape[1]))[0])


def label_features(history: History) -> Floats:
    """For each row: its events, its recent events and its non-zero cells."""
    total, recent = history.total, history.decayed(HALF_LIVES[1])
    return np.asarray(np.log1p([total.sum(1), recent.sum(1), np.diff(total.indptr)]).T)


def _x_candidates(history: History) -> Floats:
    decays = [history.decay(half_life) for half_life in (np.inf, *HALF_LIVES)] + history.like_days
    return np.column_stack([history.weighted(w).sum(1) / (w @ history.sizes) for w in decays])


def _y_outcomes(fold: BacktestFold, candidates: ForecastCandidates, axes: AxisRoles) -> Outcomes:
    labels = fold.cells[0] * ("x" in axes.labelled)  # a density is weighed as a whole
    return Outcomes(
        candidates.gating_inputs, labels, fold.sampled_events.data, candidates.at(*fold.cells)
    )


def _x_outcomes(fold: BacktestFold) -> Outcomes:
    # A row of a grid may have had no events yet.
    candidates = np.maximum(_x_candidates(fold.past_rows), 1e-300)
    gating_inputs = GatingInputs.none(1, candidates.shape[1])
    return Outcomes(
        gating_inputs, np.zeros(len(candidates), dtype=int), fold.sampled_events.sum(1), candidates
    )


def _label_events(fold: BacktestFold, axes: AxisRoles) -> Floats:
    return np.asarray(fold.past_rows.total.sum(1)[fold.cells[0]] * ("x" in axes.labelled))


def _new_share(folds: Sequence[BacktestFold], axis: str, axes: AxisRoles) -> float:
    if axis not in axes.labelled:
        return 0.0
    if axis == "x":
        new = sum(t.later.sum(1) @ (t.past.total.sum(1) == 0) for t in folds)
    else:
        new = sum(t.later.sum(0) @ (t.past.column_counts.sum(0) == 0) for t in folds)
    return new_share(new, sum(fold.later.sum() for fold in folds))


def _test(
    fold: BacktestFold, of_x: Sequence[Outcomes], of_y: Sequence[Outcomes], axes: AxisRoles
) -> HeldOut:
    """The losses on the last fold.

    The baselines get the half-life and smoothing that suit that very fold best.
    """
    (rows, columns), share = fold.cells, fold.sampled_events.data / fold.sampled_events.sum()
    ours, fallback = _learn(of_y[:-1], axes).predicted(of_y[-1]), of_y[-1].predictions[:, 0]
    if "x" in axes.labelled:
        ours = ours * learn_gating(Outcomes.joined(of_x[:-1])).predicted(of_x[-1])[rows]
        fallback = fallback * of_x[-1].predictions[rows, 0]
    cells = fold.rows[rows], columns
    offset = share @ np.log(axes.area(*cells)) if axes.area else 0.0

    def counted(half_life: float) -> Floats:
        decay = fold.past.decay(half_life)
        counts = axes.histogram(fold.past.weighted(decay))
        return np.asarray(values_at(counts, *cells) / (decay @ fold.past.sizes))

    def loss(*probabilities: Floats) -> float:
        table, events = np.column_stack(probabilities), fold.sampled_events.data
        weights = best_weights(table, events, np.full(table.shape[1], events.sum()))
        return float(offset - share @ np.log(table @ weights / weights.sum()))

    plain = counted(np.inf)
    decayed = min(loss(counted(half_life), plain, fallback) for half_life in _BASELINE_HALF_LIVES)
    return HeldOut(int(fold.evaluated.sum()), loss(ours), loss(plain, fallback), decayed)


def _learn(folds: Sequence[Outcomes], axes: AxisRoles) -> GatingModel:
    gating = learn_gating(Outcomes.joined(folds))
    return with_fallback(gating, folds) if axes.has_ordinary else gating

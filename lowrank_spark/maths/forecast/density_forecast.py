"""Forecast a density, as a blend of ordinary estimates from ever shorter windows."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, Runner
from lowrank_spark.maths.density import auto_density
from lowrank_spark.maths.density.density_methods import EvenBaseline, GridCounts, fit_and_test
from lowrank_spark.maths.density.merged_grid import sampling_loss
from lowrank_spark.maths.density.piecewise import Grid, GridFit
from lowrank_spark.maths.forecast.backtest import AxisRoles, Evaluation, run_backtest
from lowrank_spark.maths.forecast.folds import BacktestFold, make_folds
from lowrank_spark.maths.forecast.gating import GatingInputs
from lowrank_spark.maths.forecast.history import History
from lowrank_spark.maths.joint.listing import tails_within_rows
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import TRAINING


def forecast_or_fit(
    counted: GridCounts, options: Options, run: Runner
) -> tuple[GridFit, Evaluation]:
    """The forecast; or the ordinary estimate, if the counts have too few periods to backtest."""
    history, folds = make_folds(History.of(counted.split), "", options.limits)
    if not folds:
        return fit_and_test(counted, options, run)
    edges, seed = counted.edges, options.seed
    windows = [window.resplit(seed) for window in folds[0].past.windows()]
    smoothings = [
        auto_density.choose(list(s.dense_parts()), edges, s.by_unit, seed) for s in windows
    ]

    def fit(past: History, window: int) -> GridFit:
        counts = past.window(window).total.toarray()
        return auto_density.fit(counts, edges, smoothings[window], seed)

    def of_training(window: int) -> Floats:
        counts = history.window(window).resplit(seed).matrix(*TRAINING).toarray()
        return auto_density.fit(counts, edges, smoothings[window], seed).grid.mass

    def candidates(fold: BacktestFold) -> DensityCandidates:
        masses = [fit(fold.past, window).grid.mass[fold.rows] for window in range(len(windows))]
        return DensityCandidates(np.array(masses), np.diff(edges[1]))

    backtest = run_backtest(folds, [candidates(fold) for fold in folds], _axes(counted, folds[-1]))
    weights = backtest.gating.weights(GatingInputs.none(1, len(windows)))[0]
    fits = {window: fit(history, int(window)) for window in np.flatnonzero(weights)}
    grid = Grid(
        edges, np.sum([weights[w] * of_window.grid.mass for w, of_window in fits.items()], axis=0)
    )
    trained = np.sum([weights[w] * of_training(int(w)) for w in fits], axis=0)
    noise = sampling_loss(grid.mass, trained)
    counts = _weighted_counts(counted, history.is_weekly, weights)
    smooth = replace(fits[weights.argmax()], grid=grid, noise=noise, counts=counts)
    return counted.with_tails(smooth, counted.sharpened(grid, counts)), backtest


def _weighted_counts(counted: GridCounts, is_weekly: bool, weights: Floats) -> sp.coo_array:
    """The windows' events in the narrowest cells, by the `weights` that their estimates have.

    They add up to their effective sample size.
    """
    history = History.of(counted.fine, is_weekly=is_weekly)
    of_periods = sum(
        weight * is_in / history.sizes[is_in].sum()
        for weight, is_in in zip(weights, history.window_periods(), strict=True)
    )
    effective_events = 1 / (history.sizes @ of_periods**2) / counted.design_effect
    return sp.coo_array(history.weighted(effective_events * np.asarray(of_periods)))


@dataclass(frozen=True)
class DensityCandidates:
    masses: Floats
    """Shape (windows, rows, columns)."""
    widths: Floats

    @property
    def gating_inputs(self) -> GatingInputs:
        return GatingInputs.none(1, len(self.masses))

    def at(self, rows: Integers, columns: Integers) -> Floats:
        return self.masses[:, rows, columns].T

    def tails(self, weights: Floats, rows: Integers, columns: Integers) -> Floats:
        blend = np.tensordot(weights[0], self.masses, 1)
        return tails_within_rows(blend, self.widths)[rows, columns]


def _axes(counted: GridCounts, fold: BacktestFold) -> AxisRoles:
    """The baseline gets the even grid that suits the `fold` that it is tested on."""
    x_widths, y_widths = map(np.diff, counted.edges)
    best = EvenBaseline.best(counted.axes, fold.past.total, fold.later, counted.cuts)

    def histogram(counts: sp.csr_array) -> sp.csr_array:
        held_out = fold.later.nonzero()
        shares = replace(best, counts=counts).at(*held_out)
        return sp.csr_array((counts.sum() * shares, held_out), shape=counts.shape)

    return AxisRoles("", lambda rows, columns: x_widths[rows] * y_widths[columns], histogram)

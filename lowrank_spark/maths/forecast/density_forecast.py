"""The next points: a blend of the ordinary estimates from ever shorter windows."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, Runner
from lowrank_spark.maths.density import auto_density
from lowrank_spark.maths.density.density_methods import Counted, fit_and_test, usual_histogram
from lowrank_spark.maths.density.merged_grid import sampling_loss
from lowrank_spark.maths.density.piecewise import Grid, GridFit
from lowrank_spark.maths.forecast.backtest import Axes, Tested, learn
from lowrank_spark.maths.forecast.folds import Trial, make_trials
from lowrank_spark.maths.forecast.gating import Clues
from lowrank_spark.maths.forecast.history import WINDOWS, History
from lowrank_spark.maths.joint.listing import tails_within_rows
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import TRAINING

_CLUES = Clues.none(1, len(WINDOWS))


def forecast_or_fit(counted: Counted, options: Options, run: Runner) -> tuple[GridFit, Tested]:
    """The ordinary estimate, unless the counts have enough periods to learn from."""
    history = History.of(counted.split)
    if not (trials := make_trials(history, labelled="")):
        return fit_and_test(counted, options, run)
    edges, seed = counted.edges, options.seed
    dealt = [trials[0].past.newest(share).dealt(seed) for share in WINDOWS]
    smoothings = [auto_density.choose(list(s.dense_parts()), edges, s.by_unit, seed) for s in dealt]

    def fit(past: History, window: int) -> GridFit:
        counts = past.newest(WINDOWS[window]).total.toarray()
        return auto_density.fit(counts, edges, smoothings[window], seed)

    def of_training(window: int) -> Floats:
        counts = history.newest(WINDOWS[window]).dealt(seed).matrix(*TRAINING).toarray()
        return auto_density.fit(counts, edges, smoothings[window], seed).grid.mass

    def rivals(trial: Trial) -> DensityRivals:
        masses = [fit(trial.past, window).grid.mass[trial.rows] for window in range(len(WINDOWS))]
        return DensityRivals(np.array(masses), np.diff(edges[1]))

    lesson = learn(trials, [rivals(trial) for trial in trials], _axes(counted))
    weights = lesson.gate.weights(_CLUES)[0]
    fits = {window: fit(history, int(window)) for window in np.flatnonzero(weights)}
    grid = Grid(edges, np.sum([weights[w] * own.grid.mass for w, own in fits.items()], axis=0))
    trained = np.sum([weights[w] * of_training(int(w)) for w in fits], axis=0)
    noise = sampling_loss(grid.mass, trained)
    grid = auto_density.with_tails(grid, counted.events, options.bounded)
    return replace(fits[weights.argmax()], grid=grid, noise=noise), lesson


@dataclass(frozen=True)
class DensityRivals:
    masses: Floats
    """Shape (windows, rows, columns)."""
    widths: Floats

    @property
    def clues(self) -> Clues:
        return _CLUES

    def at(self, rows: Integers, columns: Integers) -> Floats:
        return self.masses[:, rows, columns].T

    def tails(self, weights: Floats, rows: Integers, columns: Integers) -> Floats:
        blend = np.tensordot(weights[0], self.masses, 1)
        return tails_within_rows(blend, self.widths)[rows, columns]


def _axes(counted: Counted) -> Axes:
    x_widths, y_widths = map(np.diff, counted.edges)

    def histogram(counts: sp.csr_array) -> sp.csr_array:
        return sp.csr_array(counts.sum() * usual_histogram(counted, counts.toarray()))

    return Axes("", lambda rows, columns: x_widths[rows] * y_widths[columns], histogram)

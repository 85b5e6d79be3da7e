"""The default density: smoothed and low-rank candidates, blended by cross-validation."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.axis import NARROWEST, locate
from lowrank_spark.maths.density.axis_cells import AxisCells
from lowrank_spark.maths.density.piecewise import Edges, Grid, GridFit
from lowrank_spark.maths.density.rounding import Rounding
from lowrank_spark.maths.density.smoothing import PLAIN_COUNTS, smoothed_candidates
from lowrank_spark.maths.held_out import best_weights
from lowrank_spark.maths.split import FIRST, SECOND, VALIDATION

_FOLDS = 5  # the usual number; each fit then sees 80% of the events
_ENOUGH_HELD_OUT = 20_000  # events; more folds than it takes to reach these only cost time
_MOST_CELLS = 10**6  # over all folds, which bounds the time of a fit
_LEAST_WEIGHT = 0.01  # of the largest; a lighter candidate is not worth computing again
_SMOOTH_EVENTS = 20  # that the smoothed marginal is worth, against a tie's own events
_RAKINGS = 10  # steps of iterative proportional fitting
_TAIL_CELLS = 6  # on each side, each twice as wide as the last
# A grid with more cells than both allow is cross-validated at half its resolution.
_CELLS_FOR_AN_EVENT, _FEW_CELLS = 4, 100_000
_BY_CHANCE = 0.02  # about three standard errors of the plain counts' weight, on such a grid


def choose(
    parts: Sequence[Floats], edges: Edges, by_unit: bool, seed: int, stride: int | None = None
) -> Floats:
    """The weight of each candidate, learnt without the test part.

    Cells that are `stride` times as wide give the same weights far sooner, unless single cells
    matter. By default it is 2 for a sparse grid.
    """
    rng = np.random.default_rng(seed)
    counts = parts[FIRST] + parts[SECOND] + parts[VALIDATION]
    folds = [parts[SECOND], parts[VALIDATION]] if by_unit else [*_folds(counts, rng)]
    is_sparse = counts.size > max(_CELLS_FOR_AN_EVENT * counts.sum(), _FEW_CELLS)
    if (stride := stride or 1 + is_sparse) > 1:
        total, *held = (Grid(edges, fine).coarsened(stride) for fine in (counts, *folds))
        weights = _cross_validated(total.mass, [fold.mass for fold in held], total.edges, rng)
        if weights[PLAIN_COUNTS] < _BY_CHANCE * weights.sum():
            weights[PLAIN_COUNTS] = 0
            return weights
    return _cross_validated(counts, folds, edges, rng)


def _cross_validated(
    counts: Floats, folds: Sequence[Floats], edges: Edges, rng: np.random.Generator
) -> Floats:
    predictions, events = [], []
    for fold in folds:
        training, held = counts - fold, fold > 0
        floor = _floor(training, edges)[held]
        candidates = smoothed_candidates(training, _widths(edges), rng)
        predictions.append(
            np.column_stack([_shares(make())[held] + floor for make, _ in candidates])
        )
        events.append(fold[held])
    table, observed = np.vstack(predictions), np.concatenate(events)
    if observed.sum() == 0:
        return np.ones(table.shape[1])
    weights = best_weights(table, observed, np.full(table.shape[1], observed.sum()))
    return np.where(weights > _LEAST_WEIGHT * weights.max(), weights, 0)


def fit(counts: Floats, edges: Edges, weights: Floats, seed: int) -> GridFit:
    """The blend of the candidates. Its rank is that of the heaviest low-rank one."""
    mass, heaviest, spectrum = _floor(counts, edges), 0.0, None
    candidates = smoothed_candidates(counts, _widths(edges), np.random.default_rng(seed))
    for weight, (make, low_rank) in zip(weights / weights.sum(), candidates, strict=True):
        if weight > 0:
            mass += weight * _shares(make())
        if low_rank and weight > heaviest:
            heaviest, spectrum = weight, low_rank.spectrum
    rank = 1 + spectrum.rank if spectrum else None
    return GridFit(Grid(edges, mass / mass.sum()), rank, pooled=spectrum)


def raked(grid: Grid, axes: Sequence[AxisCells], counts: sp.coo_array) -> Grid:
    """Move each tie's marginal probability to its share of the counts, the more the more it has.

    That share is what an analyst checks first, by a `GROUP BY` of one column.
    """
    if not any(axis.tied.any() for axis in axes):
        return grid
    targets = []
    for side, (edges, axis) in enumerate(zip(grid.edges, axes, strict=True)):
        events = counts.sum(1 - side)[locate(axis.edges, edges[:-1])]
        events *= ~np.isnan(axis.ties_of(edges[:-1], edges[1:]))
        own, smooth = events / (events + _SMOOTH_EVENTS), grid.mass.sum(1 - side)
        counted, rest = own * events / counts.sum(), (1 - own) * smooth
        targets.append(counted + rest * max(1 - counted.sum(), 1e-16) / rest.sum())
    rows = np.ones(len(targets[0]))
    for _ in range(_RAKINGS):
        columns = targets[1] / (rows @ grid.mass)
        rows = targets[0] / (grid.mass @ columns)
    return Grid(grid.edges, rows[:, None] * grid.mass * columns)


def with_tails(grid: Grid, events: int, axes: Sequence[AxisCells]) -> Grid:
    """Extend each axis at both ends by its own range, in ever wider and emptier cells.

    The next event is a new maximum with a chance of about 1 / events, so the tails get about that
    mass. They stop at the axis's limits.
    """
    doubling = 2.0 ** np.arange(_TAIL_CELLS)
    so_far = np.cumsum(0.5 / (events + 2) / doubling / np.sum(1 / doubling))
    mass, edges = grid.mass, []
    for old, axis in zip(grid.edges, axes, strict=True):
        first = max((old[-1] - old[0]) / doubling.sum(), 4 * np.spacing(np.abs(old).max()))
        reach, (low, high) = first * np.cumsum(doubling), axis.limits
        if rounding := axis.rounding:
            reach = np.ceil(reach / rounding.width) * rounding.width
        elif old[-1] == axis.counted.edges[-1] < high:  # the greatest value stays in its cell
            old = np.append(old[:-1], np.nextafter(old[-1], np.inf))
        below, of_below = _tail(old[0], -reach, low, so_far, rounding)
        above, of_above = _tail(old[-1], reach, high, so_far, rounding)
        edges.append(np.concatenate([below[::-1], old, above]))
        inside, across = 1 - of_below.sum() - of_above.sum(), mass.sum(0)
        tails = np.outer(of_below[::-1], across), np.outer(of_above, across)
        mass = np.vstack([tails[0], inside * mass, tails[1]]).T
    return Grid((edges[0], edges[1]), mass)


def _tail(
    end: float, reach: Floats, limit: float, so_far: Floats, rounding: Rounding | None
) -> tuple[Floats, Floats]:
    """The outer edge and the mass of each cell of one tail, from the `end` of the axis outwards."""
    edges = end + reach
    if rounding:
        edges = rounding.edge_below(np.ceil(rounding.position(edges)))
    edges = edges.clip(min(end, limit), max(end, limit))
    is_new = np.abs(np.diff(edges, prepend=end)) > NARROWEST * np.abs(reach[-1])
    mass = np.interp(np.abs(edges[is_new] - end), [0, *np.abs(reach)], [0, *so_far])
    return edges[is_new], np.diff(mass, prepend=0)


def _folds(counts: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    rest = counts[occupied := counts.nonzero()].astype(np.int64)
    needed = math.ceil(_ENOUGH_HELD_OUT * _FOLDS / max(counts.sum(), 1))
    needed = min(needed, max(1, _MOST_CELLS // counts.size))
    for left in range(_FOLDS, max(_FOLDS - needed, 0), -1):
        drawn, fold = rng.binomial(rest, 1 / left), np.zeros(counts.shape)
        rest -= drawn
        fold[occupied] = drawn
        yield fold


def _floor(counts: Floats, edges: Edges) -> Floats:
    """One event's worth of mass, half by area and half by cell, so that no cell is impossible."""
    by_area = np.outer(*(width / width.sum() for width in _widths(edges)))
    return np.asarray((by_area + 1 / by_area.size) / 2 / (counts.sum() + 1))


def _widths(edges: Edges) -> list[Floats]:
    return [np.diff(axis) for axis in edges]


def _shares(counts: Floats) -> Floats:
    return np.asarray(counts / (counts.sum() or 1))

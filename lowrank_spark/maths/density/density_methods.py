"""From counts on a fine grid to a density, by any of the four methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import rel_entr

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats, Runner, dense_at, run_here, totals
from lowrank_spark.maths.density import auto_density, resolutions
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.even_grids import EvenGrids
from lowrank_spark.maths.density.merged_grid import sampling_loss
from lowrank_spark.maths.density.piecewise import Edges, Grid, GridFit, coarser_edges
from lowrank_spark.maths.density.smoothing import PLAIN_COUNTS
from lowrank_spark.maths.held_out import HeldOut, compare
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import FIRST, SECOND, TEST, VALIDATION, SplitCounts

_COARSEST = 20_000  # cells; on fewer, cross-validation is hardly any quicker
_OF_NOISE = 0.15  # of the `sampling_loss`; merging the cells would lose most of that anyway


@dataclass(frozen=True)
class GridCounts:
    """The parts of the sample split as dense grids, on edges that are adjusted
    for rounded values.
    """

    axes: Sequence[Axis]
    edges: Edges
    parts: Floats
    split: SplitCounts
    """The same counts as cells on these edges, of which some may repeat."""

    @classmethod
    def of(cls, split: SplitCounts, axes: Sequence[Axis], options: Options) -> "GridCounts":
        events = split.parts.sum(0)
        (x_edges, rows), (y_edges, columns) = (
            axis.for_rounded_values(totals(cells, events, axis.size), bounds is not None)
            for axis, cells, bounds in zip(
                axes, (split.rows, split.columns), (options.x_bounds, options.y_bounds), strict=True
            )
        )
        if min(np.diff(x_edges).min() * np.diff(y_edges).min(), 1) < 1e-300:
            raise InputError("the values lie too close together for a finite density; rescale them")
        shape = len(x_edges) - 1, len(y_edges) - 1
        moved = split.moved(rows[split.rows], columns[split.columns], shape)
        return cls(axes, (x_edges, y_edges), moved.dense_parts(), moved)

    @property
    def events(self) -> int:
        return self.split.events

    def halved(self) -> "GridCounts":
        """The same counts in cells of twice the width."""
        x, y = coarser_edges(self.edges, 2)
        split, shape = self.split, (len(x) - 1, len(y) - 1)
        moved = split.moved(split.rows // 2, split.columns // 2, shape)
        return GridCounts(self.axes, (x, y), moved.dense_parts(), moved)


def fit_grid(
    counted: GridCounts, options: Options, run: Runner = run_here, *, one_column: bool = False
) -> GridFit:
    """The estimate from all counts."""
    parts, edges = counted.parts, counted.edges
    if options.method == "auto":
        weights = auto_density.choose(list(parts), edges, counted.split.by_unit, options.seed)
        fit = auto_density.fit(parts.sum(0), edges, weights, options.seed)
        return replace(fit, grid=auto_density.with_tails(fit.grid, counted.events, options.bounded))
    grids, plan = _even_grids(counted, options, run, one_column)
    return grids.fit(plan, parts[FIRST], parts[SECOND:].sum(0))


def _even_grids(
    counted: GridCounts, options: Options, run: Runner, one_column: bool = False
) -> tuple[EvenGrids, resolutions.Resolution]:
    """For the methods other than `auto`, with the resolution that they choose."""
    grids, parts = EvenGrids(counted.axes, counted.edges, options, run), counted.parts
    extents = [axis.extent for axis in counted.axes]
    candidates = resolutions.candidate_resolutions(
        options, counted.events, extents, one_column=one_column
    )
    return grids, grids.choose(candidates, parts[FIRST], parts[SECOND], parts[VALIDATION])


def fit_and_test(
    counted: GridCounts, options: Options, run: Runner = run_here
) -> tuple[GridFit, HeldOut | None]:
    """The estimate from all counts, and the test loss of the same method on the training counts."""
    if not counted.split.parts[: SECOND + 1].any():
        return fit_grid(counted, options, run), None
    if options.method == "auto":
        auto = _fit_for_merging(counted, options)
        counted, of_training = auto.counted, auto.of_training
        grid = auto_density.with_tails(auto.fit.grid, counted.events, options.bounded)
        fit = replace(auto.fit, grid=grid)
    else:
        (grids, plan), parts = _even_grids(counted, options, run), counted.parts
        fit = grids.fit(plan, parts[FIRST], parts[SECOND:].sum(0))
        of_training = grids.fit(plan, parts[FIRST], parts[SECOND]).grid.on(counted.edges)
    parts, area = counted.parts, of_training.area
    return fit, compare(
        dense_at(of_training.mass),
        dense_at(usual_histogram(counted, parts[FIRST] + parts[SECOND])),
        dense_at(area / area.sum()),
        parts[VALIDATION],
        parts[TEST],
        dense_at(area),
    )


@dataclass(frozen=True)
class _AutoFit:
    """The method `auto` at one resolution, before the tails are added."""

    counted: GridCounts
    fit: GridFit
    of_training: Grid
    """The estimate from the training counts alone."""

    @classmethod
    def of(cls, counted: GridCounts, weights: Floats, seed: int) -> "_AutoFit":
        whole, trained = (
            auto_density.fit(counts, counted.edges, weights, seed)
            for counts in (counted.parts.sum(0), counted.parts[FIRST] + counted.parts[SECOND])
        )
        noise = sampling_loss(whole.grid.mass, trained.grid.mass)
        return cls(counted, replace(whole, noise=noise), trained.grid)


def _fit_for_merging(counted: GridCounts, options: Options) -> _AutoFit:
    """Fit a density whose cells will be merged until they are no more than the events.

    A grid with far more cells is therefore cross-validated coarsely, and fitted at half its
    resolution if that loses little.
    """
    stride = max(math.isqrt(counted.parts[0].size // max(counted.events, _COARSEST)), 1)
    by_unit, seed = counted.split.by_unit, options.seed
    weights = auto_density.choose(list(counted.parts), counted.edges, by_unit, seed, stride)
    if stride > 2 and not weights[PLAIN_COUNTS]:
        coarse = _AutoFit.of(counted.halved(), weights, seed)
        if _loss_of_resolution(coarse.fit.grid) <= _OF_NOISE * coarse.fit.noise:
            return coarse
    return _AutoFit.of(counted, weights, seed)


def _loss_of_resolution(grid: Grid) -> float:
    """The nats an event that a smooth density loses to these cells' width.

    Cells of twice the width lose four times as much, so they add three times as much.
    """
    return float(rel_entr(grid.mass, grid.coarsened(2).on(grid.edges).mass).sum() / 3)


def usual_histogram(counted: GridCounts, counts: Floats) -> Floats:
    """The mass of each cell under even buckets of some `counts` on the same edges."""
    plan = resolutions.histogram(counted.events, [axis.extent for axis in counted.axes])
    grids = EvenGrids(counted.axes, counted.edges, Options())
    return grids.fit(plan, counts, np.zeros_like(counts)).grid.on(counted.edges).mass

"""From counts on a fine grid to a density, by any of the four methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import rel_entr

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats, Integers, Runner, run_here
from lowrank_spark.maths.density import auto_density, resolutions
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.axis_cells import TIED_EVENTS, AxisCells
from lowrank_spark.maths.density.even_baseline import EvenBaseline
from lowrank_spark.maths.density.even_grids import EvenGrids
from lowrank_spark.maths.density.merged_grid import sampling_loss
from lowrank_spark.maths.density.piecewise import Edges, Grid, GridFit
from lowrank_spark.maths.density.polya_tree import sharpened
from lowrank_spark.maths.density.smoothing import PLAIN_COUNTS
from lowrank_spark.maths.design_effect import design_effect, unit_folds
from lowrank_spark.maths.held_out import HeldOut, Probability, compare
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import (
    EVERYTHING,
    FIRST,
    SECOND,
    TEST,
    TRAINING,
    VALIDATION,
    SplitCounts,
)

_COARSEST = 20_000  # cells; on fewer, cross-validation is hardly any quicker
_OF_NOISE = 0.15  # of the `sampling_loss`; merging the cells would lose most of that anyway


@dataclass(frozen=True)
class GridCounts:
    """The sample split in the narrowest cells, and as dense grids of the cells that are fitted."""

    axes: tuple[AxisCells, AxisCells]
    fine: SplitCounts
    """In the cells of the `axes`."""
    cuts: tuple[Integers, Integers]
    """The positions of the dense grids' edges among those of the `axes`."""
    design_effect: float

    @classmethod
    def of(cls, split: SplitCounts, axes: Sequence[Axis], options: Options) -> "GridCounts":
        is_auto, effect = options.method == "auto", design_effect(unit_folds(split))
        tied_events = TIED_EVENTS * effect if is_auto else math.inf
        x = AxisCells.of(axes[0], split.row_events, options.x_bounds, tied_events)
        y = AxisCells.of(axes[1], split.column_events, options.y_bounds, tied_events)
        if min(np.diff(x.edges).min() * np.diff(y.edges).min(), 1) < 1e-300:
            raise InputError("the values lie too close together for a finite density; rescale them")
        fine = split.moved(x.of_counted[split.rows], y.of_counted[split.columns], (x.size, y.size))
        of_x, of_y = (a.smoothing_cuts() if is_auto else np.arange(a.size + 1) for a in (x, y))
        return cls((x, y), fine, (of_x, of_y), effect)

    @property
    def events(self) -> int:
        return self.fine.events

    @property
    def edges(self) -> Edges:
        return self.axes[0].edges[self.cuts[0]], self.axes[1].edges[self.cuts[1]]

    @cached_property
    def split(self) -> SplitCounts:
        """The counts as cells of the dense grids, of which some may repeat."""
        x, y = (np.repeat(np.arange(len(cuts) - 1), np.diff(cuts)) for cuts in self.cuts)
        shape = len(self.cuts[0]) - 1, len(self.cuts[1]) - 1
        return self.fine.moved(x[self.fine.rows], y[self.fine.columns], shape)

    @cached_property
    def parts(self) -> Floats:
        return self.split.dense_parts()

    def halved(self) -> "GridCounts":
        """With dense grids whose cells have twice the width."""
        x, y = (np.append(cuts[:-1:2], cuts[-1]) for cuts in self.cuts)
        return replace(self, cuts=(x, y))

    @cached_property
    def all_independent(self) -> sp.coo_array:
        return self.independent(*EVERYTHING)

    def independent(self, *parts: int) -> sp.coo_array:
        """Some parts in the narrowest cells, as the independent events that they are worth."""
        return sp.coo_array(self.fine.matrix(*parts) / self.design_effect)

    def sharpened(self, smooth: Grid, counts: sp.coo_array) -> Grid:
        """Correct an estimate on the dense grid by `independent` counts, if it needs that."""
        return auto_density.raked(
            sharpened(smooth, self.axes, self.cuts, counts), self.axes, counts
        )

    def with_tails(self, fit: GridFit, grid: Grid) -> GridFit:
        """The final form of a smooth `fit`, from its `sharpened` grid."""
        return replace(fit, grid=auto_density.with_tails(grid, self.events, self.axes))


def fit_grid(
    counted: GridCounts, options: Options, run: Runner = run_here, *, one_column: bool = False
) -> GridFit:
    """The estimate from all counts."""
    parts, edges = counted.parts, counted.edges
    if options.method == "auto":
        weights = auto_density.choose(list(parts), edges, counted.split.by_unit, options.seed)
        fit = auto_density.fit(parts.sum(0), edges, weights, options.seed)
        return counted.with_tails(fit, counted.sharpened(fit.grid, counted.all_independent))
    grids, plan = _even_grids(counted, options, run, one_column)
    return grids.fit(plan, parts[FIRST], parts[SECOND:].sum(0))


def _even_grids(
    counted: GridCounts, options: Options, run: Runner, one_column: bool = False
) -> tuple[EvenGrids, resolutions.Resolution]:
    """For the methods other than `auto`, with the resolution that they choose."""
    axes = [axis.counted for axis in counted.axes]
    grids, parts = EvenGrids(axes, counted.edges, options, run), counted.parts
    extents = [axis.extent for axis in axes]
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
        grid = auto.counted.sharpened(auto.fit.grid, counted.all_independent)
        fit, of_training = counted.with_tails(auto.fit, grid), auto.of_training
        if grid is not auto.fit.grid:  # fewer events would show no fault either
            of_training = auto.counted.sharpened(of_training, counted.independent(*TRAINING))
    else:
        (grids, plan), parts = _even_grids(counted, options, run), counted.parts
        fit = grids.fit(plan, parts[FIRST], parts[SECOND:].sum(0))
        of_training = grids.fit(plan, parts[FIRST], parts[SECOND]).grid
    validation, test = counted.fine.matrix(VALIDATION), counted.fine.matrix(TEST)
    baseline = EvenBaseline.best(counted.axes, counted.fine.matrix(*TRAINING), validation)
    x_widths, y_widths = (np.diff(axis.edges) for axis in counted.axes)
    return fit, compare(
        _in_narrowest_cells(of_training, counted.axes),
        baseline.at,
        baseline.flat,
        validation,
        test,
        lambda rows, columns: x_widths[rows] * y_widths[columns],
    )


def _in_narrowest_cells(grid: Grid, axes: Sequence[AxisCells]) -> Probability:
    """The probability of a cell of the `axes`, under a grid that has some of their edges."""
    owners = [
        np.searchsorted(e, a.edges[:-1], "right") - 1 for e, a in zip(grid.edges, axes, strict=True)
    ]
    x, y = (
        np.diff(a.edges) / np.diff(e)[o] for a, e, o in zip(axes, grid.edges, owners, strict=True)
    )
    return lambda rows, columns: (
        grid.mass[owners[0][rows], owners[1][columns]] * x[rows] * y[columns]
    )


@dataclass(frozen=True)
class _AutoFit:
    """The smooth part of the method `auto`, at one resolution."""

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

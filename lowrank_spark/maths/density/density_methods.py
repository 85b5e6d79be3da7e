"""From counts on a fine grid to a density, by any of the four methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import rel_entr

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import (
    Floats,
    Integers,
    Runner,
    row_indices,
    run_here,
    weighted_totals,
)
from lowrank_spark.maths.density import auto_density, even_grids
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.axis_cells import TIED_EVENTS, AxisCells
from lowrank_spark.maths.density.even_grids import EvenGrids
from lowrank_spark.maths.density.merged_grid import sampling_loss
from lowrank_spark.maths.density.piecewise import Edges, Grid, GridFit
from lowrank_spark.maths.density.polya_tree import sharpened
from lowrank_spark.maths.density.smoothing import PLAIN_COUNTS
from lowrank_spark.maths.effective_events import design_effect, unit_folds
from lowrank_spark.maths.held_out import HeldOut, Probability, best_share, compare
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

_MOST_DENSE = 2**20  # buckets that are counted in an array
# The steps of the search, in doublings of the buckets on each axis.
_MOVES = (1, 1), (1, 0), (0, 1), (0.5, 0.5)
_MOST_DOUBLINGS = 30
_OF_OUTLIERS = 1e-3  # of the flat density, the share that lies past an axis's core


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
) -> tuple[EvenGrids, even_grids.Resolution]:
    """For the methods other than `auto`, with the resolution that they choose."""
    axes = [axis.counted for axis in counted.axes]
    grids, parts = EvenGrids(axes, counted.edges, options, run), counted.parts
    extents = [axis.extent for axis in axes]
    candidates = even_grids.candidate_resolutions(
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


@dataclass(frozen=True)
class EvenBaseline:
    """A `GROUP BY` on even buckets, whose edges are rounded to those of the counted cells.

    A tie keeps its share of its bucket. The width of its cell is arbitrary, and would otherwise
    decide the comparison.
    """

    axes: Sequence[AxisCells]
    cuts: Sequence[Integers]
    """The positions, among the edges of the `axes`, of the cells of `counts`."""
    counts: sp.csr_array
    doublings: tuple[float, float]
    """The core of each axis has 2 to this power of buckets."""

    @classmethod
    def best(
        cls,
        axes: Sequence[AxisCells],
        counts: sp.csr_array,
        held_out: sp.csr_array,
        cuts: Sequence[Integers] | None = None,
    ) -> "EvenBaseline":
        """Change the buckets' widths for as long as that makes the `held_out` counts likelier."""
        usual = float(np.round(np.log2(counts.sum()) / 4))
        best = cls(
            axes, cuts or [np.arange(axis.size + 1) for axis in axes], counts, (usual, usual)
        )
        cells, events = (row_indices(held_out), held_out.indices), held_out.data
        flat = best.flat(*cells)

        def log_likelihood(baseline: EvenBaseline) -> float:
            share = best_share(counted := baseline.at(*cells), flat, events)
            return float(events @ np.log(share * counted + (1 - share) * flat))

        highest = log_likelihood(best)
        for move in np.array(_MOVES):
            start = best
            for direction in (1, -1):
                while 0 <= min(tried := best.doublings + direction * move) <= _MOST_DOUBLINGS:
                    other = replace(best, doublings=tuple(tried))
                    if (reached := log_likelihood(other)) <= highest:
                        break
                    best, highest = other, reached
                if best is not start:
                    break
        return best

    def at(self, rows: Integers, columns: Integers) -> Floats:
        """The probability of some cells."""
        (x, x_shares), (y, y_shares) = self._buckets
        width, counts = int(y[-1]) + 1, self.counts
        counted = np.repeat(x * width, np.diff(counts.indptr)) + y[counts.indices]
        asked, size = x[rows] * width + y[columns], (int(x[-1]) + 1) * width
        if size > _MOST_DENSE:
            keys, numbers = np.unique(np.append(counted, asked), return_inverse=True)
            counted, asked, size = numbers[: counts.nnz], numbers[counts.nnz :], len(keys)
        in_buckets = weighted_totals(counted, counts.data, size)[asked] / counts.data.sum()
        return np.asarray(in_buckets * x_shares[rows] * y_shares[columns])

    def flat(self, rows: Integers, columns: Integers) -> Floats:
        """The same under a flat density, which hardly reaches far outliers."""
        shares = []
        for axis, cuts in zip(self.axes, self.cuts, strict=True):
            whole = axis.shares_within(np.array([0, axis.size]))
            in_core = np.diff(axis.edges.clip(*axis.counted.core)) * ~axis.tied
            in_core = whole * axis.tied + in_core * (whole @ ~axis.tied) / (in_core.sum() or 1)
            mixed = (1 - _OF_OUTLIERS) * in_core + _OF_OUTLIERS * whole
            shares.append(np.add.reduceat(mixed / mixed.sum(), cuts[:-1]))
        return np.asarray(shares[0][rows] * shares[1][columns])

    @cached_property
    def _buckets(self) -> list[tuple[Integers, Floats]]:
        """For each axis: the number of each cell's bucket, and the cell's share of that."""
        buckets: list[tuple[Integers, Floats]] = []
        for axis, cuts, doublings in zip(self.axes, self.cuts, self.doublings, strict=True):
            (start, stop), edges = axis.counted.core, axis.edges[cuts]
            places = np.floor(
                ((edges[:-1] + edges[1:]) / 2 - start) / (stop - start) * 2**doublings
            )
            begins = np.diff(places, prepend=-np.inf) > 0
            shares = axis.shares_within(cuts[np.append(begins, True)])
            buckets.append((np.cumsum(begins) - 1, np.add.reduceat(shares, cuts[:-1])))
        return buckets

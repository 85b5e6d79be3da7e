"""From counts on a fine grid to a density, by any of the four methods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats, Runner, dense_at, run_here, totals
from lowrank_spark.maths.density import auto_density, resolutions
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.even_grids import EvenGrids
from lowrank_spark.maths.density.merged_grid import sampling_loss
from lowrank_spark.maths.density.piecewise import Edges, Grid, GridFit
from lowrank_spark.maths.held_out import HeldOut, compare
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import FIRST, SECOND, TEST, VALIDATION, SplitCounts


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
        return int(self.parts.sum())


def fit_grid(
    counted: GridCounts, options: Options, run: Runner = run_here, *, one_column: bool = False
) -> tuple[GridFit, Callable[[], Grid]]:
    """The estimate from all counts, and a function that gives the one from the training counts."""
    parts, edges = counted.parts, counted.edges
    if options.method == "auto":
        weights = auto_density.choose(list(parts), edges, counted.split.by_unit, options.seed)
        fit = auto_density.fit(parts.sum(0), edges, weights, options.seed)
        return (
            replace(fit, grid=auto_density.with_tails(fit.grid, counted.events, options.bounded)),
            lambda: (
                auto_density.fit(parts[FIRST] + parts[SECOND], edges, weights, options.seed).grid
            ),
        )
    grids = EvenGrids(counted.axes, edges, options, run)
    extents = [axis.extent for axis in counted.axes]
    candidates = resolutions.candidate_resolutions(
        options, counted.events, extents, one_column=one_column
    )
    plan = grids.choose(candidates, parts[FIRST], parts[SECOND], parts[VALIDATION])
    return (
        grids.fit(plan, parts[FIRST], parts[SECOND:].sum(0)),
        lambda: grids.fit(plan, parts[FIRST], parts[SECOND]).grid,
    )


def fit_and_test(
    counted: GridCounts, options: Options, run: Runner = run_here
) -> tuple[GridFit, HeldOut | None]:
    """The estimate from all counts, and the test loss of the same method on the training counts."""
    fit, trained = fit_grid(counted, options, run)
    parts, edges = counted.parts, counted.edges
    if not parts[: SECOND + 1].any():
        return fit, None
    area, of_training = Grid(edges, parts[FIRST]).area, trained()
    if options.method == "auto":
        alike = auto_density.with_tails(of_training, counted.events, options.bounded)
        fit = replace(fit, noise=sampling_loss(fit.grid.mass, alike.mass))
    return fit, compare(
        dense_at(of_training.on(edges).mass),
        dense_at(usual_histogram(counted, parts[FIRST] + parts[SECOND])),
        dense_at(area / area.sum()),
        parts[VALIDATION],
        parts[TEST],
        dense_at(area),
    )


def usual_histogram(counted: GridCounts, counts: Floats) -> Floats:
    """The mass of each cell under even buckets of some `counts` on the same edges."""
    plan = resolutions.histogram(counted.events, [axis.extent for axis in counted.axes])
    grids = EvenGrids(counted.axes, counted.edges, Options())
    return grids.fit(plan, counts, np.zeros_like(counts)).grid.on(counted.edges).mass

"""What a density adds to the pipeline: the layout of its grid, and the listing of its cells."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from lowrank_spark.fitting.context import (
    FitGroup,
    FitSteps,
    GroupCounts,
    GroupResult,
    LabelCounts,
    group_row_for,
)
from lowrank_spark.maths.arrays import Floats, Integers, Runner, totals
from lowrank_spark.maths.density.axis import Axis, locate
from lowrank_spark.maths.density.axis_cells import AxisCells
from lowrank_spark.maths.density.conditional_means import conditional_means
from lowrank_spark.maths.density.density_methods import GridCounts
from lowrank_spark.maths.density.diagnostics import has_hidden_ridge, stray_place
from lowrank_spark.maths.density.layout import lay_out
from lowrank_spark.maths.density.merged_grid import MergedGrid, merged
from lowrank_spark.maths.density.peaks import cluster_tree
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.forecast.density_forecast import forecast_or_fit
from lowrank_spark.maths.joint.listing import tail_probabilities
from lowrank_spark.maths.method_options import Options
from lowrank_spark.storage import format


def _lay_out(options: Options, groups: int, sketches: Mapping[str, Sketch]) -> dict[str, Axis]:
    return dict(zip("xy", lay_out([sketches["x"], sketches["y"]], options, groups), strict=True))


def _fitter(_: LabelCounts, options: Options) -> FitGroup:
    return partial(_fit, options)


def _fit(options: Options, run: Runner, counts: GroupCounts) -> GroupResult:
    counted = GridCounts.of(counts.split, (counts.grids["x"], counts.grids["y"]), options)
    fit, tested = forecast_or_fit(counted, options, run)
    (x, y), events = counted.axes, counts.observed.events
    merged_grid = merged(fit.grid, events, fit.noise)
    independent = counted.all_independent
    means = conditional_means(fit.grid, x, y, independent if fit.counts is None else fit.counts)
    row = replace(
        group_row_for(counts.group, events, merged_grid.begins.shape, fit, tested),
        listed_cells=merged_grid.size,
        x_edges=merged_grid.edges[0].tolist(),
        y_edges=merged_grid.edges[1].tolist(),
        x_core=[*x.counted.core, x.counted.extent],
        y_core=[*y.counted.core, y.counted.extent],
        x_rounding=x.rounding,
        y_rounding=y.rounding,
        mean_edges=fit.grid.edges[0].tolist(),
        y_means=means.tolist(),
        stray_place=stray_place(x, y, independent, events),
        hidden_ridge=has_hidden_ridge(x, y, independent, merged_grid.edges[0]),
    )
    cells = _listed(merged_grid, merged_grid.gathered(fit.grid), counts, counted.axes)
    ranking = (cells[name].to_numpy() for name in ("density", "tail_probability"))
    tree = cluster_tree(merged_grid, *ranking)
    cells = cells.append_column("peak", pa.array(tree.peak_of_cell, pa.int32()))
    return GroupResult(replace(row, peak_merges=tree.merges), {"density": cells})


def _listed(
    merged_grid: MergedGrid, mass: Floats, counts: GroupCounts, axes: Sequence[AxisCells]
) -> pa.Table:
    ends, (rows, starts, _) = merged_grid.ends, merged_grid.cells
    density = mass / ((ends["x_high"] - ends["x_low"]) * (ends["y_high"] - ends["y_low"]))
    return format.arrow(
        "density",
        group_id=counts.group,
        x_index=rows,
        y_index=starts,
        **ends,
        density=density,
        probability=mass,
        observed=_observed(merged_grid, counts),
        tail_probability=tail_probabilities(density, mass),
        x_tie=axes[0].ties_of(ends["x_low"], ends["x_high"]),
        y_tie=axes[1].ties_of(ends["y_low"], ends["y_high"]),
    )


def _observed(merged_grid: MergedGrid, counts: GroupCounts) -> Integers:
    """The counts in the estimate's cells, each of which holds whole counting cells."""
    split = counts.observed
    rows = locate(merged_grid.edges[0], counts.grids["x"].least)[split.rows]
    columns = locate(merged_grid.edges[1], counts.grids["y"].least)[split.columns]
    return totals(merged_grid.holding(rows, columns), split.parts.sum(0), merged_grid.size)


STEPS = FitSteps(fitter=_fitter, lay_out=_lay_out)

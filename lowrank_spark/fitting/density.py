"""What a density adds to the pipeline: the layout of its grid, and the listing of its cells."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lowrank_spark.errors import InputError
from lowrank_spark.fitting.kind import FitGroup, GroupCounts, GroupResult, Kind, describe
from lowrank_spark.maths.arrays import Integers, Runner
from lowrank_spark.maths.density.edges import locate
from lowrank_spark.maths.density.grid import Grid
from lowrank_spark.maths.density.layout import lay_out
from lowrank_spark.maths.density.methods import Counted
from lowrank_spark.maths.forecast.density import forecast_or_fit
from lowrank_spark.maths.joint.listing import tail_probabilities
from lowrank_spark.maths.options import Options
from lowrank_spark.stages.grids import GroupAxes
from lowrank_spark.stages.sketching import Sketches
from lowrank_spark.storage import format
from lowrank_spark.storage.rows import DensityRows

_MOST_CELLS = 20_000_000  # over all groups; the driver holds them while they are written


def _lay_out(sketches: Sketches, options: Options) -> GroupAxes:
    grids = {
        group: dict(zip("xy", lay_out([axes["x"], axes["y"]], options), strict=True))
        for group, axes in sketches.items()
    }
    cells = sum(axes["x"].size * axes["y"].size for axes in grids.values())
    if cells > _MOST_CELLS:
        raise InputError(
            f"the grids of {len(grids):,} groups have {cells:,} cells, more than {_MOST_CELLS:,}; "
            "use fewer groups in a job, or method localized with K and beta"
        )
    return grids


def _fitter(_: Sequence[GroupCounts], options: Options) -> FitGroup:
    return partial(_fit, options)


def _fit(options: Options, run: Runner, counts: GroupCounts) -> GroupResult:
    x, y = counts.grids["x"], counts.grids["y"]
    fit, tested = forecast_or_fit(Counted.of(counts.split, (x, y), options), options, run)
    x_edges, y_edges = fit.grid.edges
    shape = len(x_edges) - 1, len(y_edges) - 1
    row = replace(
        describe(counts.group, counts.observed.events, shape, fit, tested),
        x_edges=x_edges.tolist(),
        y_edges=y_edges.tolist(),
        x_core=[*x.core, x.extent],
        y_core=[*y.core, y.extent],
    )
    return GroupResult(row, {"density": format.arrow("density", _listed(fit.grid, counts))})


def _listed(grid: Grid, counts: GroupCounts) -> DensityRows:
    (x_edges, y_edges), mass = grid.edges, grid.mass.ravel()
    rows, columns = np.indices(grid.mass.shape, dtype=np.int32).reshape(2, -1)
    density = mass / grid.area.ravel()
    return DensityRows(
        group_id=counts.group,
        x_index=rows,
        y_index=columns,
        x_low=x_edges[rows],
        x_high=x_edges[rows + 1],
        y_low=y_edges[columns],
        y_high=y_edges[columns + 1],
        density=density,
        probability=mass,
        observed=_observed(grid, counts).ravel(),
        tail_probability=tail_probabilities(density, mass),
    )


def _observed(grid: Grid, counts: GroupCounts) -> Integers:
    """The counts on the estimate's grid, each of whose cells holds whole counting cells."""
    split = counts.observed
    rows = locate(grid.edges[0], counts.grids["x"].least[split.rows])
    columns = locate(grid.edges[1], counts.grids["y"].least[split.columns])
    observed = np.zeros(grid.mass.shape, dtype=np.int64)
    np.add.at(observed, (rows, columns), split.parts.sum(0))
    return observed


KIND = Kind(fitter=_fitter, lay_out=_lay_out)

"""What a mixed estimate adds to the pipeline: its grid, and each label's cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.fitting.kind import (
    FitGroup,
    GroupCounts,
    GroupResult,
    Kind,
    LabelCounts,
    describe,
)
from lowrank_spark.maths.arrays import Floats, Runner
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.forecast.mixed_forecast import forecast_or_fit
from lowrank_spark.maths.joint.listing import tail_probabilities
from lowrank_spark.maths.mixed.interval_merging import CELLS, list_cells
from lowrank_spark.maths.mixed.intervals import Intervals, counting_grid, is_outgrown
from lowrank_spark.maths.mixed.label_cells import LabelCells
from lowrank_spark.maths.mixed.mixed_methods import moved, on_intervals
from lowrank_spark.maths.options import Options
from lowrank_spark.storage import format
from lowrank_spark.storage.group_row import GroupRow

_SHARED_CELLS = 4_000_000  # labels that are many get an equal part of these, rather than `CELLS`
_FEWEST_CELLS = 24

TailsOf = Callable[[Floats, Floats], Floats]
"""The `tail_probability` of cells, from their density and their mass."""


def cells_of_a_label(labels: int) -> int:
    return int(np.clip(_SHARED_CELLS // labels, _FEWEST_CELLS, CELLS))


def _lay_out(options: Options, sketches: Mapping[str, Sketch]) -> dict[str, Axis]:
    return {"y": counting_grid(sketches["y"], options.y_bounds)}


def _fitter(labels: LabelCounts, options: Options) -> FitGroup:
    cells = None if options.method == "histogram" else cells_of_a_label(labels["x"].sum())
    return partial(_fit, options, cells)


def _fit(options: Options, cells: int | None, run: Runner, counts: GroupCounts) -> GroupResult:
    group, grid = counts.group, counts.grids["y"]
    seen, axis = on_intervals(counts.observed, grid, options)
    split = moved(counts.split, axis)
    fit, tested = forecast_or_fit(split, axis, options, run)
    fit = replace(fit, shares=counts.weighed.shares(fit.shares))
    bands = list(list_cells(fit, split, axis, cells, seen))

    listed, labels = list_labels(group, bands, fit.shares, tail_probabilities)
    row = describe(group, seen.events, split.shape, fit, tested)
    return GroupResult(with_grid(row, len(listed["mixed"]), grid, axis), listed, labels)


def with_grid(row: GroupRow, listed_cells: int, grid: Axis, axis: Intervals) -> GroupRow:
    core = [*grid.core, grid.extent]
    return replace(row, listed_cells=listed_cells, y_edges=axis.edges.tolist(), y_core=core)


def list_labels(
    group: int, bands: Sequence[LabelCells], shares: Floats, tails_of: TailsOf
) -> tuple[dict[str, pa.Table], pa.Table]:
    """The labels' rows of the kind's own tables, and their further columns of `marginals`."""
    listed = {
        "mixed": _cell_table(group, bands, shares, tails_of),
        "percentiles": pa.concat_tables(_percentile_table(group, band) for band in bands),
    }
    return listed, pa.concat_tables(_edge_table(band, shares) for band in bands)


def _cell_table(
    group: int, bands: Sequence[LabelCells], shares: Floats, tails_of: TailsOf
) -> pa.Table:
    """A cell that is impossible for its label is left out."""
    density = np.concatenate([band.density * shares[band.labels] for band in bands])
    mass = np.concatenate([band.given_label * shares[band.labels] for band in bands])
    ends = np.cumsum([len(band.labels) for band in bands])
    tables = []
    for band, tails in zip(bands, np.split(tails_of(density, mass), ends), strict=False):
        low, high = band.ends
        rows = format.arrow(
            "mixed",
            group_id=group,
            x_index=band.labels,
            y_index=band.places,
            y_low=low,
            y_high=np.where(band.tied, np.nextafter(low, np.inf), high),
            tied=band.tied,
            probability=band.given_label * shares[band.labels],
            p_y_given_x=band.given_label,
            cumulative_given_x=band.cumulative,
            density_given_x=band.density,
            tail_given_x=band.tails,
            observed=band.observed,
            tail_probability=tails,
        )
        tables.append(rows.filter((band.given_label > 0) | (band.observed > 0)))
    return pa.concat_tables(tables)


def _percentile_table(group: int, band: LabelCells) -> pa.Table:
    return format.arrow(
        "percentiles",
        group_id=group,
        x_index=band.labels[band.firsts],
        events=np.add.reduceat(band.observed, band.firsts),
        mean=band.means,
        p50=band.quantiles(0.5),
        p90=band.quantiles(0.9),
        p95=band.quantiles(0.95),
        p99=band.quantiles(0.99),
    )


def _edge_table(band: LabelCells, shares: Floats) -> pa.Table:
    """A label's edges are the lower ones of its cells, and the end of the axis."""
    edges, stops = band.axis.edges, np.append(band.firsts[1:], len(band.starts))
    every = np.insert(edges[band.starts], stops, edges[-1])
    lists = pa.ListArray.from_arrays(np.append(0, stops) + np.arange(len(stops) + 1), every)
    return pa.table({"probability": shares[band.labels[band.firsts]], "edges": lists})


KIND = Kind(fitter=_fitter, lay_out=_lay_out, is_outgrown=is_outgrown, most_labels=300_000)

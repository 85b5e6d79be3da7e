"""What a mixed estimate adds to the pipeline: its grid, its limits, and each label's cells."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.errors import InputError
from lowrank_spark.fitting.kind import FitGroup, GroupCounts, GroupResult, Kind, describe
from lowrank_spark.fitting.limits import check_labels
from lowrank_spark.lake.rows import Rows
from lowrank_spark.maths.arrays import Floats, Runner
from lowrank_spark.maths.forecast.mixed import forecast_or_fit
from lowrank_spark.maths.joint.listing import tail_probabilities
from lowrank_spark.maths.mixed.cells import LabelCells
from lowrank_spark.maths.mixed.conditionals import on_intervals
from lowrank_spark.maths.mixed.intervals import counting_grid, is_outgrown
from lowrank_spark.maths.mixed.merging import CELLS, list_cells
from lowrank_spark.maths.options import Options
from lowrank_spark.stages.grids import GroupAxes
from lowrank_spark.stages.sketching import Sketches
from lowrank_spark.stages.spec import Spec
from lowrank_spark.storage import format
from lowrank_spark.storage.rows import EdgeRows, MixedRows, PercentileRows

MOST_LABELS = 300_000
"""Over all groups: the driver holds their cells while they are written."""

_SHARED_CELLS = 4_000_000  # labels that are many get an equal part of these, rather than `CELLS`
_FEWEST_CELLS = 24


def _lay_out(sketches: Sketches, options: Options) -> GroupAxes:
    return {g: {"y": counting_grid(axes["y"], options.y_bounds)} for g, axes in sketches.items()}


def _fits_driver(cells: Rows, size: int, spec: Spec) -> bool:
    check_labels(cells, size, spec, MOST_LABELS)
    if size > spec.driver_cells:
        raise InputError(
            f"{size:,} distinct pairs of a label and an interval are more than driver_cells "
            f"({spec.driver_cells:,}); raise driver_cells, or split the labels with a filter"
        )
    return True


def _is_outgrown(counts: GroupCounts) -> bool:
    return is_outgrown(counts.grids["y"], counts.observed.column_events)


def _fitter(groups: Sequence[GroupCounts], options: Options) -> FitGroup:
    labels = sum(counts.split.shape[0] for counts in groups)
    cells = int(np.clip(_SHARED_CELLS // labels, _FEWEST_CELLS, CELLS))
    return partial(_fit, options, None if options.method == "histogram" else cells)


def _fit(options: Options, cells: int | None, run: Runner, counts: GroupCounts) -> GroupResult:
    group, grid = counts.group, counts.grids["y"]
    seen, axis = on_intervals(counts.observed, grid, options)
    split = counts.split
    split = split.moved(split.rows, axis.of_cell[split.columns], seen.shape)
    fit, tested = forecast_or_fit(split, axis, options, run)
    fit = replace(fit, shares=counts.weighed.shares(fit.shares))
    bands = list(list_cells(fit, split, axis, cells, seen))

    listed = {
        "mixed": _cell_table(group, bands, fit.shares),
        "percentiles": pa.concat_tables(_percentile_table(group, band) for band in bands),
    }
    row = replace(
        describe(group, seen.events, split.shape, fit, tested),
        listed_cells=len(listed["mixed"]),
        y_edges=axis.edges.tolist(),
        y_core=[*grid.core, grid.extent],
    )
    return GroupResult(row, listed, pa.concat_tables(_edge_table(b, fit.shares) for b in bands))


def _cell_table(group: int, bands: Sequence[LabelCells], shares: Floats) -> pa.Table:
    """A cell that is impossible for its label is left out."""
    density = np.concatenate([band.density * shares[band.labels] for band in bands])
    mass = np.concatenate([band.given_label * shares[band.labels] for band in bands])
    ends = np.cumsum([len(band.labels) for band in bands])
    tables = []
    for band, tails in zip(bands, np.split(tail_probabilities(density, mass), ends), strict=False):
        low, high = band.ends
        rows = MixedRows(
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
        tables.append(
            format.arrow("mixed", rows).filter((band.given_label > 0) | (band.observed > 0))
        )
    return pa.concat_tables(tables)


def _percentile_table(group: int, band: LabelCells) -> pa.Table:
    rows = PercentileRows(
        group_id=group,
        x_index=band.labels[band.firsts],
        events=np.add.reduceat(band.observed, band.firsts),
        mean=band.means,
        p50=band.quantiles(0.5),
        p90=band.quantiles(0.9),
        p95=band.quantiles(0.95),
        p99=band.quantiles(0.99),
    )
    return format.arrow("percentiles", rows)


def _edge_table(band: LabelCells, shares: Floats) -> pa.Table:
    edges = band.axis.edges
    own_edges = np.split(edges[band.starts], band.firsts[1:])
    rows = EdgeRows(
        probability=shares[band.labels[band.firsts]],
        edges=[np.append(lower_edges, edges[-1]) for lower_edges in own_edges],
    )
    return format.arrow("marginals", rows)


KIND = Kind(fitter=_fitter, lay_out=_lay_out, fits_driver=_fits_driver, is_outgrown=_is_outgrown)

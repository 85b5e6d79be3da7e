"""What a mixed estimate adds to the pipeline: its grid, and each label's cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.distributed.arrow_arrays import with_column
from lowrank_spark.fitting.context import (
    FitGroup,
    FitSteps,
    GroupCounts,
    GroupResult,
    LabelCounts,
    group_row_for,
)
from lowrank_spark.maths.arrays import Floats, Integers, Runner
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.rounding import rounded
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.forecast.backtest import BacktestResult
from lowrank_spark.maths.forecast.mixed_forecast import forecast_or_fit
from lowrank_spark.maths.joint.listing import tail_probabilities
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.mixed.interval_merging import CELLS, list_cells
from lowrank_spark.maths.mixed.intervals import Intervals, counting_grid, is_outgrown
from lowrank_spark.maths.mixed.label_cells import LabelCells, own_share, quantile_with_interval
from lowrank_spark.maths.mixed.means import LabelMeans, balanced, means_of, within_share
from lowrank_spark.maths.mixed.mixed_methods import on_axis, on_intervals
from lowrank_spark.maths.mixed.percentiles import quantiles_of
from lowrank_spark.maths.split import EVERYTHING
from lowrank_spark.storage import format
from lowrank_spark.storage.records import GroupRow

# Where labels are many, each gets an equal part of these rather than `CELLS`.
_SHARED_CELLS = 4_000_000
_FEWEST_CELLS = 24  # with fewer, a label's percentiles would be too coarse

TailsOf = Callable[[Floats, Floats], Floats]
"""The `tail_probability` of cells, from their density and their mass."""


def cells_of_a_label(labels: int) -> int:
    return int(np.clip(_SHARED_CELLS // labels, _FEWEST_CELLS, CELLS))


def _lay_out(options: Options, _: int, sketches: Mapping[str, Sketch]) -> dict[str, Axis]:
    return {"y": counting_grid(sketches["y"], options.y_bounds)}


def _fitter(labels: LabelCounts, options: Options) -> FitGroup:
    cells = None if options.method == "histogram" else cells_of_a_label(labels["x"].sum())
    return partial(_fit, options, cells)


def _fit(options: Options, cells: int | None, run: Runner, counts: GroupCounts) -> GroupResult:
    group, grid = counts.group, counts.grids["y"]
    seen, axis = on_intervals(counts.observed, grid, options)
    split = on_axis(counts.split, axis)
    fit, tested = forecast_or_fit(split, axis, options, run)
    fit = replace(fit, shares=counts.effective.shares(fit.shares))
    is_weighted = counts.split is not counts.observed
    chunks = list(list_cells(fit, split, axis, cells, seen if is_weighted else None))

    alike = 0.0 if cells is None else within_share(split.matrix(*EVERYTHING))
    means = means_of(chunks, seen, counts.sums, alike)
    listed, labels = list_labels(group, chunks, fit.shares, means, tail_probabilities)
    if not isinstance(tested, BacktestResult):
        listed["percentiles"] = with_balanced_means(means.moved, listed["percentiles"])
    row = group_row_for(group, seen.events, split.shape, fit, tested)
    row = with_grid(row, len(listed["mixed"]), grid, axis, of_new_labels(chunks))
    return GroupResult(row, listed, labels)


def of_new_labels(chunks: Sequence[LabelCells]) -> Floats:
    return np.asarray(np.sum([chunk.of_new_labels for chunk in chunks], axis=0))


def with_grid(
    row: GroupRow, listed_cells: int, grid: Axis, axis: Intervals, of_new: Floats
) -> GroupRow:
    """`of_new` is the sum of `of_new_labels` over the whole group."""
    core = [*grid.core, grid.extent]
    row = replace(row, y_edges=axis.edges.tolist(), y_core=core, y_rounding=axis.rounding)
    quantiles = quantiles_of(of_new, axis).tolist()
    return replace(row, listed_cells=listed_cells, new_label_quantiles=quantiles)


def list_labels(
    group: int, chunks: Sequence[LabelCells], shares: Floats, means: LabelMeans, tails_of: TailsOf
) -> tuple[dict[str, pa.Table], pa.Table]:
    """The labels' rows of the kind's own tables, and their further columns of `marginals`."""
    listed = {
        "mixed": _cell_table(group, chunks, shares, tails_of),
        "percentiles": _percentile_table(group, chunks, means),
    }
    return listed, pa.concat_tables(_edge_table(chunk, shares) for chunk in chunks)


def _cell_table(
    group: int, chunks: Sequence[LabelCells], shares: Floats, tails_of: TailsOf
) -> pa.Table:
    """Rows of the `mixed` table. A cell with neither probability nor events is left out."""
    density = np.concatenate([chunk.density * shares[chunk.labels] for chunk in chunks])
    mass = np.concatenate([chunk.given_label * shares[chunk.labels] for chunk in chunks])
    ends = np.cumsum([len(chunk.labels) for chunk in chunks])
    tables = []
    for chunk, tails in zip(chunks, np.split(tails_of(density, mass), ends), strict=False):
        low, high = chunk.ends
        rows = format.arrow(
            "mixed",
            group_id=group,
            x_index=chunk.labels,
            y_index=chunk.positions,
            y_low=low,
            y_high=np.where(chunk.tied, np.nextafter(low, np.inf), high),
            tied=chunk.tied,
            probability=chunk.given_label * shares[chunk.labels],
            p_y_given_x=chunk.given_label,
            cumulative_given_x=chunk.cumulative,
            density_given_x=chunk.density,
            tail_given_x=chunk.tails,
            observed=chunk.observed,
            tail_probability=tails,
        )
        tables.append(rows.filter((chunk.given_label > 0) | (chunk.observed > 0)))
    return pa.concat_tables(tables)


def _percentile_table(group: int, chunks: Sequence[LabelCells], means: LabelMeans) -> pa.Table:
    def columns_of(chunk: LabelCells) -> dict[str, Floats | Integers]:
        columns: dict[str, Floats | Integers] = {
            "x_index": chunk.labels[chunk.firsts],
            "events": np.add.reduceat(chunk.observed, chunk.firsts),
            "own_share": own_share(chunk).round(3),
        }
        for percent in format.PERCENTS:
            name, level = f"p{percent}", percent / 100
            found = quantile_with_interval(chunk, level)
            for suffix, values in zip(("", "_low", "_high"), found, strict=True):
                columns[name + suffix] = rounded(values, chunk.axis.rounding)
        return columns

    pieces = [*map(columns_of, chunks)]
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    return format.arrow(
        "percentiles", group_id=group, mean=means.estimated, observed_mean=means.observed, **columns
    )


def with_balanced_means(moved: Floats, percentiles: pa.Table) -> pa.Table:
    """`moved` is the sum of `LabelMeans.moved` over the whole group."""
    estimated, observed = (percentiles[name].to_numpy() for name in ("mean", "observed_mean"))
    return with_column(percentiles, "mean", balanced(estimated, observed, moved))


def _edge_table(chunk: LabelCells, shares: Floats) -> pa.Table:
    """Each label's `probability` and `edges`: the lower edge of each cell, and
    the end of the axis.
    """
    edges, stops = chunk.axis.edges, np.append(chunk.firsts[1:], len(chunk.starts))
    every = np.insert(edges[chunk.starts], stops, edges[-1])
    lists = pa.ListArray.from_arrays(np.append(0, stops) + np.arange(len(stops) + 1), every)
    return pa.table({"probability": shares[chunk.labels[chunk.firsts]], "edges": lists})


# Each label has up to `CELLS` rows, so 300,000 labels make 30 million.
STEPS = FitSteps(fitter=_fitter, lay_out=_lay_out, is_outgrown=is_outgrown, most_labels=300_000)

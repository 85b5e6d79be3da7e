"""Fit a mixed estimate in row partitions. What the labels share is learnt from a sample of them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.count_columns import Y_SUM
from lowrank_spark.distributed.arrow_arrays import as_arrays, with_column
from lowrank_spark.distributed.batches import DistributedTable
from lowrank_spark.distributed.tasks import NamedOutputs
from lowrank_spark.fitting.context import FitContext, Tables, group_row_for
from lowrank_spark.fitting.marginals import interval_rows, on_grid
from lowrank_spark.fitting.mixed_kind import (
    cells_of_a_label,
    list_labels,
    of_new_labels,
    with_balanced_means,
    with_grid,
)
from lowrank_spark.fitting.partitioned.large_group import LargeGroup, row_labels, row_marginals
from lowrank_spark.fitting.partitioned.row_partitions import RowPartition, added_up, as_terms
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.forecast.backtest import Evaluation
from lowrank_spark.maths.forecast.mixed_forecast import MixedForecaster
from lowrank_spark.maths.held_out import HeldOut
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.mixed.auto_mixed import MixedHyperparameters
from lowrank_spark.maths.mixed.interval_merging import list_cells
from lowrank_spark.maths.mixed.intervals import Intervals, intervals
from lowrank_spark.maths.mixed.means import means_of, within_share
from lowrank_spark.maths.mixed.mixed_methods import (
    MixedFit,
    fit_with,
    held_out_loss,
    learn_hyperparameters,
    on_axis,
)
from lowrank_spark.maths.split import EVERYTHING, PARTS, TRAINING, SplitCounts
from lowrank_spark.storage.counts_table import sums_of

log = logging.getLogger("lowrank_spark")

_STEPS_IN_AN_OCTAVE, _OCTAVES = 32, 1100  # of the density, on each side of 1: all that a double has
_STEPS = 2 * _OCTAVES * _STEPS_IN_AN_OCTAVE

_FitPartition = Callable[[SplitCounts], MixedFit]
_Trained = tuple[_FitPartition, Evaluation]


def fit(large: LargeGroup, context: FitContext) -> Tables:
    options = context.spec.options
    layout = large.partitions.layout
    columns = as_arrays(large.columns)
    columns["half"] = layout.column_halves[columns["index"]]
    laid_out = context.grids[large.group]["y"]
    marginal = on_grid(columns, laid_out, max(layout.shape))
    grid = laid_out.seen(columns["index"], columns["least"], columns["greatest"])
    context.check_fine_enough({"y": grid}, marginal.events)
    axis = intervals(grid, marginal.events, options.y_bounds)

    sample = on_axis(large.selected(context, heavy=0)[1], axis)
    forecast = _forecast(large, sample, axis, options) if context.periods else None
    fit_partition, held_out = forecast or _ordinary(large, sample, axis, options)

    log.info("Listing the estimate on the executors")
    # Without groups, `context.labels` is approximate.
    labels = context.labels["x"].sum() if context.spec.group_by else layout.height
    alike = within_share(sample.matrix(*EVERYTHING))
    outputs = large.partitions.make(
        _MixedLister(fit_partition, large.group, axis, cells_of_a_label(labels), alike)
    )
    shapes = [(_STEPS, 1), (1, 1), (2, 1), (axis.size, 1)]
    masses, cells, moved, of_new = added_up(outputs.table("sums"), shapes)
    percentiles = outputs.table("percentiles")
    if not forecast:
        percentiles = percentiles.then(partial(with_balanced_means, moved.ravel()))
    row = group_row_for(
        large.group, large.events, (layout.height, axis.size), fit_partition(sample), held_out
    )
    row = with_grid(row, int(cells.item()), grid, axis, of_new.ravel())
    of_grid = interval_rows(large.group, "y", marginal, grid)
    return {
        "mixed": outputs.table("mixed").then(partial(_with_tails, np.cumsum(masses).clip(max=1))),
        "percentiles": percentiles,
        "groups": context.groups_table([row]),
        "counts": outputs.table("counts"),
        "marginals": DistributedTable.joined(outputs.table("marginals"), of_grid),
    }


def _ordinary(
    large: LargeGroup, sample: SplitCounts, axis: Intervals, options: Options
) -> _Trained:
    held_out = None
    if sample.matrix(*TRAINING).nnz:
        trained = learn_hyperparameters(sample, TRAINING, axis, options.seed)
        held_out = large.test(partial(_error, trained, axis, large.events))
    hyperparameters = learn_hyperparameters(sample, EVERYTHING, axis, options.seed)
    return partial(_fit_partition, hyperparameters, large.events), held_out


def _fit_partition(
    hyperparameters: MixedHyperparameters, events: int, split: SplitCounts
) -> MixedFit:
    return replace(fit_with(hyperparameters, split, EVERYTHING), shares=split.row_events / events)


def _error(
    hyperparameters: MixedHyperparameters, axis: Intervals, events: int, split: SplitCounts
) -> HeldOut | None:
    if (split := on_axis(split, axis)).matrix(*TRAINING).nnz == 0:
        return None
    held_out = held_out_loss(fit_with(hyperparameters, split, TRAINING), split, axis)
    return held_out and held_out.of_a_partition(split.events / events)


def _forecast(
    large: LargeGroup, sample: SplitCounts, axis: Intervals, options: Options
) -> _Trained | None:
    by_period = [np.bincount(axis.of_cell, counts, axis.size) for counts in large.column_counts]
    forecast = MixedForecaster.of(sample, np.array(by_period, dtype=float), axis, options)
    return (forecast.fit_partition, forecast.backtest) if forecast else None


@dataclass(frozen=True)
class _MixedLister:
    """Makes one partition's tables.

    `tail_probability` holds the density until `_with_tails` ranks it.
    """

    fit_partition: _FitPartition
    group: int
    axis: Intervals
    cells: int
    alike: float
    """The `within_share` of a sample of the labels."""

    def __call__(self, partition: RowPartition) -> NamedOutputs:
        fit = self.fit_partition(split := on_axis(partition.split, self.axis))
        cells = list(list_cells(fit, split, self.axis, self.cells))
        sums = sums_of(as_arrays(partition.counts.select([*PARTS, Y_SUM])))
        means = means_of(cells, split, sums, self.alike)
        listed, edges = list_labels(
            self.group, cells, fit.shares, means, lambda density, _: density
        )
        for name, table in listed.items():
            rows = table["x_index"].to_numpy()
            table = with_column(table, "x_index", partition.rows[rows])
            yield name, table.append_column("x", row_labels(partition, "x").take(rows))
        added = dict(zip(edges.column_names, edges.columns, strict=True))
        yield "marginals", row_marginals(partition, self.group, "x", **added)
        yield "counts", partition.counts.drop_columns("x")
        table = listed["mixed"]
        masses = np.bincount(_steps(table), table["probability"].to_numpy(), _STEPS)
        totals = masses, [len(table)], means.moved, of_new_labels(cells)
        yield "sums", as_terms([np.array(total, float)[:, None] for total in totals])


def _steps(cells: pa.Table) -> Integers:
    octaves = np.log2(np.maximum(cells["tail_probability"].to_numpy(), 5e-324))
    return np.asarray(((octaves + _OCTAVES) * _STEPS_IN_AN_OCTAVE).astype(int))


def _with_tails(tails: Floats, cells: pa.Table) -> pa.Table:
    return with_column(cells, "tail_probability", tails[_steps(cells)])

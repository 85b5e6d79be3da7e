"""The steps from events to an estimate, for every kind.

They are: select, lay out each grid, count, split and bin, denoise, list, and store.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from lowrank_spark.counting.counting_grids import CountingGrids
from lowrank_spark.counting.event_counter import EventCounter
from lowrank_spark.counting.group_totals import GroupTotals, label_counts, total_by_group
from lowrank_spark.counting.period_scan import PeriodColumns, Periods
from lowrank_spark.counting.sketch_scan import lay_out_grids
from lowrank_spark.counting.sorted_ranges import SortedRanges
from lowrank_spark.distributed.batches import as_frame
from lowrank_spark.distributed.relational import Rows, to_arrow
from lowrank_spark.distributed.tasks import tasks_for_groups
from lowrank_spark.errors import InputError
from lowrank_spark.fitting.assemble import assemble
from lowrank_spark.fitting.context import FitContext, FitSteps, LabelCounts, Tables
from lowrank_spark.fitting.in_process import fit_on_driver, fit_on_executors
from lowrank_spark.fitting.partitioned.large_group import LargeGroup
from lowrank_spark.inputs.events import NoUsableRows, why_unusable
from lowrank_spark.inputs.source import Source
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")


def fit_anew(source: Source, spec: Spec) -> Estimate:
    """Count all events in one scan, and fit them.

    A grid needs an earlier scan, and so do periods.
    """
    try:
        return _fit_anew(source, spec)
    except NoUsableRows as error:
        raise InputError(f"{error}; {why_unusable(source.frame, spec)}") from None


def _fit_anew(source: Source, spec: Spec) -> Estimate:
    with ExitStack() as cached:
        counting = EventCounter(source.frame, spec, cached, source.held)
        grids, periods = _lay_out(counting), cut_periods(counting)
        log.info("Counting the events")
        counts = counting.cells_or_ranges(grids, periods.columns if periods else PeriodColumns())
        estimate = fit_counts(source, spec, counts, grids, periods)
    return estimate.update_run(counted_by=counting.how)


def cut_periods(counting: EventCounter) -> Periods | None:
    if counting.spec.forecast is None:
        return None
    log.info("Cutting the history into periods")
    return counting.periods()


def fit_counts(
    source: Source,
    spec: Spec,
    counts: Rows | SortedRanges,
    grids: CountingGrids | None,
    periods: Periods | None,
) -> Estimate:
    """Estimate from the result of `count_cells` on these grids and periods."""
    totals, cells, labels = _total_counts(counts, spec)
    context = FitContext(
        spec=spec,
        steps=_steps(spec),
        grids=grids.renumbered(totals.groups) if grids else {},
        inherited=bool(grids and grids.inherited),
        periods=periods,
        labels=labels,
        dropped=totals.dropped,
    )
    pieces = list(_fit_groups(source.frame.sparkSession, cells, totals, context))
    return assemble(source, context, totals, pieces)


def _total_counts(
    counts: Rows | SortedRanges, spec: Spec
) -> tuple[GroupTotals, Rows | SortedRanges, LabelCounts]:
    """Each group's totals, the cells that have events, and each group's labels."""
    if isinstance(counts, SortedRanges):
        (rows, size), (totals, _, labels) = counts.size, _total_counts(counts.margin, spec)
        labels = {**labels, counts.long: np.array([rows])}
        return replace(totals, cells=np.array([size])), counts, labels
    totals = total_by_group(counts, spec)
    cells = totals.occupied(counts)
    return totals, cells, label_counts(cells, totals, spec)


def _fit_groups(
    spark: SparkSession, cells: Rows | SortedRanges, totals: GroupTotals, context: FitContext
) -> Iterator[Tables]:
    """Fit few small groups on the driver.

    Otherwise, partition each large one and fit the rest in tasks.
    """
    spec, large = context.spec, _large_groups(totals.cells, context)
    if isinstance(cells, SortedRanges):
        if large == {0: cells.long}:
            yield _fit_large(cells, 0, context)
            return
        cells = cells.frame

    groups = int(np.count_nonzero(totals.events))
    labels = max((int(by_group.sum()) for by_group in context.labels.values()), default=0)
    if not large and (groups == 1 or spec.is_for_driver(int(totals.cells.sum()), groups, labels)):
        if (collected := to_arrow(cells)) is not cells:  # Spark's figures were approximate
            context = replace(context, labels=label_counts(collected, totals, spec))
        log.info("Splitting the counts and binning the labels")
        yield fit_on_driver(spark, collected, context)
        return

    frame, group_id = as_frame(spark, cells), F.col("group_id")
    for group, long in large.items():
        ranges = SortedRanges.of_cells(
            frame.where(group_id == group), long, int(totals.cells[group])
        )
        yield _fit_large(ranges, group, context)
    if groups > len(large):
        log.info("Fitting %s groups on the executors", f"{groups - len(large):,}")
        rest = frame.where(~group_id.isin(*large)) if large else frame
        is_batched = context.fit_together is not None
        tasks = tasks_for_groups(groups, int(totals.cells.sum()), is_batched=is_batched)
        yield fit_on_executors(rest.repartition(tasks, "group_id"), context)


def _fit_large(ranges: SortedRanges, group: int, context: FitContext) -> Tables:
    fit: Callable[[LargeGroup, FitContext], Tables] = KINDS[context.spec.kind].load("partitioned")
    return fit(LargeGroup.of(ranges, group, context), context)


def _steps(spec: Spec) -> FitSteps:
    steps: FitSteps = KINDS[spec.kind].load("fitting")
    return steps


def _lay_out(counting: EventCounter) -> CountingGrids | None:
    lay_out = _steps(counting.spec).lay_out
    if lay_out is None:
        return None
    log.info("Finding the support")
    return lay_out_grids(counting, partial(lay_out, counting.spec.options))


def _large_groups(cells: Integers, context: FitContext) -> dict[int, str]:
    """The groups that must be partitioned, each with the axis to cut.

    `cells` has each group's count.
    """
    spec = context.spec
    is_large = cells > spec.driver_cells
    for axis, labels in context.labels.items():
        can_be_cut = axis == "x" or spec.forecast is None
        is_large |= labels > (spec.driver_labels if can_be_cut else spec.limits.short_axis_labels)
    groups = map(int, np.flatnonzero(is_large))
    if spec.options.method == "auto" and spec.importance is None:
        return {group: _long_axis(group, context) for group in groups}
    for group in groups:
        _check_fits_whole(group, int(cells[group]), context)
    return {}


def _long_axis(group: int, context: FitContext) -> str:
    """The axis to partition. A forecast is of y given x, so it cannot be transposed."""
    spec = context.spec
    labels = {axis: int(by_group[group]) for axis, by_group in context.labels.items()}
    is_transposed = spec.forecast is None and labels.get("y", 0) > max(
        labels["x"], spec.driver_labels
    )
    if labels.get("x" if is_transposed else "y", 0) > (most := spec.limits.short_axis_labels):
        which = "both columns have" if spec.forecast is None else "the y of a forecast has"
        raise InputError(
            f"{_sizes(group, context)}, so {which} more than {most:,}; use coarser "
            "labels, or filter out the rare ones"
        )
    return "y" if is_transposed else "x"


def _check_fits_whole(group: int, cells: int, context: FitContext) -> None:
    spec, most = context.spec, context.steps.most_labels
    works = "past which only method auto without importance works; use that,"
    if sum(labels[group] for labels in context.labels.values()) > most:
        raise InputError(
            f"{_sizes(group, context)}, more than {most:,} in all, {works} or use coarser labels"
        )
    if cells > spec.driver_cells:
        raise InputError(
            f"{cells:,} non-zero cells are more than driver_cells ({spec.driver_cells:,}), {works} "
            "raise driver_cells, or split the job with a filter"
        )


def _sizes(group: int, context: FitContext) -> str:
    each = (
        f"{context.spec.column(a)!r} has about {by_group[group]:,}"
        for a, by_group in context.labels.items()
    )
    return f"{' and '.join(each)} labels{' in one group' if context.spec.group_by else ''}"

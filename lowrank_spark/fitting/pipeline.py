"""The one way from events to an estimate, for every kind:

select > lay out each axis > count > split and bin > denoise > list > store
"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lowrank_spark.counting.counting_grids import Grids
from lowrank_spark.counting.event_counter import Counting
from lowrank_spark.counting.group_totals import Tally, label_counts, tally
from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.counting.sketch_scan import lay_out_grids
from lowrank_spark.counting.sorted_ranges import Ranges
from lowrank_spark.distributed.relational import Rows
from lowrank_spark.distributed.tables import as_frame
from lowrank_spark.errors import InputError
from lowrank_spark.fitting import density_kind, joint_kind, mixed_kind
from lowrank_spark.fitting.assemble import assemble
from lowrank_spark.fitting.context import Job
from lowrank_spark.fitting.in_process import fit_on_driver, fit_on_executors
from lowrank_spark.fitting.kind import LabelCounts, Tables
from lowrank_spark.fitting.limits import large_groups
from lowrank_spark.fitting.partitioned import large_joint, large_mixed
from lowrank_spark.fitting.partitioned.large_group import LargeGroup
from lowrank_spark.inputs.source import Source
from lowrank_spark.inputs.unusable import NoUsableRows, why_unusable
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")

_KINDS = {"joint": joint_kind.KIND, "density": density_kind.KIND, "mixed": mixed_kind.KIND}
_LARGE = {"joint": large_joint.fit, "mixed": large_mixed.fit}


def fit_anew(source: Source, spec: Spec) -> Estimate:
    """Count everything in one scan. A grid needs a scan before it, and so do periods."""
    try:
        return _fit_anew(source, spec)
    except NoUsableRows as error:
        raise InputError(f"{error}; {why_unusable(source.frame, spec)}") from None


def _fit_anew(source: Source, spec: Spec) -> Estimate:
    with ExitStack() as cached:
        counting = Counting(source.frame, spec, cached)
        grids, periods = _lay_out(counting), cut_periods(counting)
        log.info("Counting the events")
        counts = counting.cells_or_ranges(grids, periods.columns if periods else {})
        estimate = fit_counts(source, spec, counts, grids, periods)
    return estimate.with_run(replace(estimate.run, counted_by=counting.how))


def cut_periods(counting: Counting) -> Periods | None:
    if counting.spec.forecast is None:
        return None
    log.info("Cutting the history into periods")
    return counting.periods()


def fit_counts(
    source: Source, spec: Spec, counts: Rows | Ranges, grids: Grids | None, periods: Periods | None
) -> Estimate:
    """Estimate from the result of `count_cells` on these grids and periods."""
    totals, cells, labels = _totalled(counts, spec)
    job = Job(
        spec=spec,
        kind=_KINDS[spec.kind],
        grids=grids.renumbered(totals.groups) if grids else {},
        inherited=bool(grids and grids.inherited),
        periods=periods,
        labels=labels,
        dropped=totals.dropped,
    )
    pieces = list(_fit_groups(source.frame.sparkSession, cells, totals, job))
    return assemble(source, job, totals, pieces)


def _totalled(counts: Rows | Ranges, spec: Spec) -> tuple[Tally, Rows | Ranges, LabelCounts]:
    """Each group's totals, the cells that have events, and each group's labels."""
    if isinstance(counts, Ranges):
        (rows, size), (totals, _, labels) = counts.size, _totalled(counts.margin, spec)
        labels = {**labels, counts.long: np.array([rows])}
        return replace(totals, cells=np.array([size])), counts, labels
    totals = tally(counts, spec)
    cells = totals.occupied(counts)
    return totals, cells, label_counts(cells, totals, spec)


def _fit_groups(
    spark: SparkSession, cells: Rows | Ranges, totals: Tally, job: Job
) -> Iterator[Tables]:
    """Few small groups on the driver; else each large one in bands, and the rest in bundles."""
    spec, large = job.spec, large_groups(totals.cells, job)
    if isinstance(cells, Ranges):
        if large == {0: cells.long}:
            yield _LARGE[spec.kind](LargeGroup.of(cells, 0, job), job)
            return
        cells = cells.frame

    groups = int(np.count_nonzero(totals.events))
    labels = max((int(own.sum()) for own in job.labels.values()), default=0)
    if not large and (groups == 1 or spec.is_for_driver(int(totals.cells.sum()), groups, labels)):
        if isinstance(cells, DataFrame):
            cells = cells.toArrow()
            job = replace(job, labels=label_counts(cells, totals, spec))
        log.info("Splitting the counts and binning the labels")
        yield fit_on_driver(spark, cells, job)
        return

    frame, group_id = as_frame(spark, cells), F.col("group_id")
    for group, long in large.items():
        ranges = Ranges.of_cells(frame.where(group_id == group), long, int(totals.cells[group]))
        yield _LARGE[spec.kind](LargeGroup.of(ranges, group, job), job)
    if groups > len(large):
        log.info("Fitting %s groups on the executors", f"{groups - len(large):,}")
        rest = frame.where(~group_id.isin(*large)) if large else frame
        yield fit_on_executors(rest.repartition(totals.tasks, "group_id"), job)


def _lay_out(counting: Counting) -> Grids | None:
    lay_out = _KINDS[counting.spec.kind].lay_out
    if lay_out is None:
        return None
    log.info("Finding the support")
    return lay_out_grids(counting, partial(lay_out, counting.spec.options))

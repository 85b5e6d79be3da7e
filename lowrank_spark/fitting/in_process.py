"""Fit groups that each lie whole in one process: on the driver, or in bundles on the executors."""

import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from threadpoolctl import threadpool_limits

from lowrank_spark.distributed.tasks import MANY_TASKS, Named, Parcels, run_on_executors
from lowrank_spark.fitting.context import Job
from lowrank_spark.fitting.kind import GroupCounts, GroupResult, Tables
from lowrank_spark.fitting.marginals import Marginals, marginals_of
from lowrank_spark.fitting.splitting import indices_of, split_cells, stored_counts
from lowrank_spark.maths.arrays import run_here
from lowrank_spark.maths.importance import looks_counted
from lowrank_spark.storage.counts_table import with_labels

log = logging.getLogger("lowrank_spark")

_LARGE_GROUP = 2_000_000  # non-zero cells; from here the blocks' SVDs outweigh sending them

_FitAll = Callable[[Sequence[GroupCounts]], list[GroupResult]]


def fit_on_driver(spark: SparkSession, cells: pa.Table, job: Job) -> Tables:
    """A large group sends its blocks to the executors."""
    place, fit_group = job.spec.denoise_on, job.fit_group

    def fit(counts: GroupCounts) -> GroupResult:
        size = counts.split.size
        away = place == "executors" or (place == "auto" and size >= _LARGE_GROUP)
        where = ", with any blocks on the executors" if away else " on the driver"
        log.info("Denoising %s cells%s", f"{size:,}", where)
        return fit_group(partial(run_on_executors, spark) if away else run_here, counts)

    tables, are_counts = _tables(cells, job, partial(_side_by_side, fit))
    if not are_counts:
        job.warn_of_weights()
    return tables


def fit_on_executors(bundles: DataFrame, job: Job) -> Tables:
    """Each partition holds whole groups. Their tables stay where they are made."""
    parcels = Parcels.made(bundles, partial(_fit_bundle, job))
    if not all(parcels.notes["are_counts"]):
        job.warn_of_weights()
    return {name: parcels.table(name) for name in parcels.names}


def _fit_bundle(job: Job, cells: pa.Table) -> Named:
    fit = partial(job.fit_group, run_here)
    tables, are_counts = _tables(cells, job, lambda groups: [*map(fit, groups)])
    return [*tables.items(), ("are_counts", are_counts)]


def _tables(cells: pa.Table, job: Job, fit_all: _FitAll) -> tuple[Tables, bool]:
    """Split and bin, denoise and list. Also, whether any weights look like counts of events."""
    spec = job.spec
    split = split_cells(cells, indices_of(cells, spec), spec)
    counts = stored_counts(split, spec, job.periods)
    marginals = Marginals.of(marginals_of(split, spec), job)
    groups = marginals.groups_of(counts, spec)
    for group in groups if job.inherited else ():
        job.check_fine_enough(group.grids, group.observed.column_events)

    results = fit_all(groups)
    tables = {"counts": counts, "marginals": marginals.table(results)}
    tables["groups"] = job.groups_table([result.row for result in results])
    for name in results[0].listed:
        rows = pa.concat_tables(result.listed[name] for result in results)
        tables[name] = with_labels(rows, marginals.labels, spec.label_axes)
    return tables, spec.weight is None or all(looks_counted(group.observed) for group in groups)


def _side_by_side(
    fit: Callable[[GroupCounts], GroupResult], groups: Sequence[GroupCounts]
) -> list[GroupResult]:
    """Two fits at once gain more than two threads in one fit do."""
    if len(groups) < 2:
        return [*map(fit, groups)]
    with threadpool_limits(1), ThreadPoolExecutor(min(os.cpu_count() or 1, MANY_TASKS)) as pool:
        return list(pool.map(fit, groups))

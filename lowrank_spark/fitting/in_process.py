"""Fit groups that each fit in one process: on the driver, or several to a task on the executors."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.distributed.tasks import NamedOutputs, TaskOutputs, run_on_executors
from lowrank_spark.fitting.context import FitContext, GroupCounts, GroupResult, Tables
from lowrank_spark.fitting.marginals import Marginals, marginals_of
from lowrank_spark.fitting.splitting import indices_of, split_cells, stored_counts
from lowrank_spark.maths.arrays import run_here, run_in_threads
from lowrank_spark.maths.effective_events import looks_counted
from lowrank_spark.storage.counts_table import with_labels

log = logging.getLogger("lowrank_spark")

_LARGE_GROUP = 2_000_000  # non-zero cells; from here the blocks' SVDs outweigh sending them

_FitAll = Callable[[Sequence[GroupCounts]], list[GroupResult]]


def fit_on_driver(spark: SparkSession, cells: pa.Table, context: FitContext) -> Tables:
    """Fit all groups here. A large one sends the SVDs of its blocks to the executors."""
    place, fit_group = context.spec.denoise_on, context.fit_group

    def fit(counts: GroupCounts) -> GroupResult:
        size = counts.split.size
        is_remote = place == "executors" or (place == "auto" and size >= _LARGE_GROUP)
        where = ", with any blocks on the executors" if is_remote else " on the driver"
        log.info("Denoising %s cells%s", f"{size:,}", where)
        return fit_group(partial(run_on_executors, spark) if is_remote else run_here, counts)

    tables, are_counts = _tables(cells, context, partial(run_in_threads, fit))
    if not are_counts:
        context.warn_of_weights()
    return tables


def fit_on_executors(groups: DataFrame, context: FitContext) -> Tables:
    """Each partition holds whole groups. Their tables stay where they are made."""
    outputs = TaskOutputs.made(groups, partial(_fit_groups_of_task, context))
    if not all(outputs.results["are_counts"]):
        context.warn_of_weights()
    return {name: outputs.table(name) for name in outputs.names}


def _fit_groups_of_task(context: FitContext, cells: pa.Table) -> NamedOutputs:
    fit = partial(context.fit_group, run_here)
    tables, are_counts = _tables(cells, context, lambda groups: [*map(fit, groups)])
    return [*tables.items(), ("are_counts", are_counts)]


def _tables(cells: pa.Table, context: FitContext, fit_all: _FitAll) -> tuple[Tables, bool]:
    """Split, bin, denoise and list.

    The flag says whether any weights look like counts of events.
    """
    spec = context.spec
    split = split_cells(cells, indices_of(cells, spec), spec)
    counts = stored_counts(split, spec, context.periods)
    marginals = Marginals.of(marginals_of(split, spec), context)
    groups = marginals.groups_of(counts, context)
    for group in groups if context.inherited else ():
        context.check_fine_enough(group.grids, group.observed.column_events)

    results = _results(groups, context, fit_all)
    tables = {"counts": counts, "marginals": marginals.table(results)}
    tables["groups"] = context.groups_table([result.row for result in results])
    for name in results[0].listed:
        rows = pa.concat_tables(result.listed[name] for result in results)
        rows = rows.combine_chunks() if len(results) > 1 else rows
        tables[name] = with_labels(rows, marginals.labels, spec.label_axes)
    return tables, spec.weight is None or all(looks_counted(group.observed) for group in groups)


def _results(
    groups: Sequence[GroupCounts], context: FitContext, fit_all: _FitAll
) -> list[GroupResult]:
    """In the order of the groups. `fit_all` gets those that the kind does not fit in batches."""
    results: dict[int, GroupResult] = {}
    if together := context.fit_together:
        results |= together(context.labels, context.spec.options, groups)
    others = fit_all([counts for counts in groups if counts.group not in results])
    results |= {result.row.group_id: result for result in others}
    return [results[counts.group] for counts in groups]

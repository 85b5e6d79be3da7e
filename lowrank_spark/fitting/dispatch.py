"""Decide from their sizes which fits run on the driver and which on the executors."""

import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from pyspark.sql import SparkSession
from threadpoolctl import threadpool_limits

from lowrank_spark.fitting.kind import FitGroup, GroupCounts, GroupResult
from lowrank_spark.maths.arrays import run_here
from lowrank_spark.stages.executors import MANY_TASKS, OnExecutors

log = logging.getLogger("lowrank_spark")

_LARGE_GROUP = 2_000_000  # non-zero cells; from here the blocks' SVDs outweigh sending them


def fit_groups(
    spark: SparkSession, place: str, fit: FitGroup, groups: Sequence[GroupCounts]
) -> list[GroupResult]:
    """Fit every group. Small ones go to the executors whole; a large one sends only its blocks."""
    executors = OnExecutors(spark)
    small = [counts for counts in groups if counts.split.size < _LARGE_GROUP]
    if place == "driver" or len(small) < (2 if place == "executors" else MANY_TASKS):
        small = []
    if small:
        log.info("Fitting %s groups on the executors", f"{len(small):,}")
    results = {result.row.group_id: result for result in executors(partial(fit, run_here), small)}

    def fit_here(counts: GroupCounts) -> GroupResult:
        size = counts.split.size
        away = place == "executors" or (place == "auto" and size >= _LARGE_GROUP)
        where = ", with any blocks on the executors" if away else " on the driver"
        log.info("Denoising %s cells%s", f"{size:,}", where)
        return fit(executors if away else run_here, counts)

    rest = [counts for counts in groups if counts.group not in results]
    results |= {result.row.group_id: result for result in _side_by_side(fit_here, rest)}
    return [results[counts.group] for counts in groups]


def _side_by_side(
    fit: Callable[[GroupCounts], GroupResult], groups: Sequence[GroupCounts]
) -> list[GroupResult]:
    """Two fits at once gain more than two threads in one fit do."""
    if len(groups) < 2:
        return [*map(fit, groups)]
    with threadpool_limits(1), ThreadPoolExecutor(min(os.cpu_count() or 1, MANY_TASKS)) as pool:
        return list(pool.map(fit, groups))

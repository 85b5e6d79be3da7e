"""Decide from their sizes which fits run on the driver and which on the executors."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from pyspark.sql import SparkSession

from lowrank_spark.maths.arrays import Result, Runner, Task, run_here
from lowrank_spark.stages.executors import OnExecutors

log = logging.getLogger("lowrank_spark")

_LARGE_GROUP = 2_000_000  # non-zero cells; from here the blocks' SVDs outweigh sending them
_MANY_GROUPS = 8  # fewer are fitted sooner than Python workers start


def fit_groups(
    spark: SparkSession,
    place: str,
    fit: Callable[[Runner, Task], Result],
    tasks: Sequence[Task],
    sizes: Sequence[int],
) -> list[Result]:
    """Fit every group. Small ones go to the executors whole; a large one sends only its blocks."""
    executors = OnExecutors(spark)
    small = [position for position, size in enumerate(sizes) if size < _LARGE_GROUP]
    if place == "driver" or len(small) < (2 if place == "executors" else _MANY_GROUPS):
        small = []
    if small:
        log.info("Fitting %s groups on the executors", f"{len(small):,}")
    results = dict(
        zip(small, executors(partial(fit, run_here), [tasks[i] for i in small]), strict=True)
    )
    for position, (task, size) in enumerate(zip(tasks, sizes, strict=True)):
        if position not in results:
            away = place == "executors" or (place == "auto" and size >= _LARGE_GROUP)
            log.info("Denoising %s cells on the %s", f"{size:,}", "executors" if away else "driver")
            results[position] = fit(executors if away else run_here, task)
    return [results[position] for position in range(len(tasks))]

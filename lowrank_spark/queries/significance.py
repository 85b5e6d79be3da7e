"""For each group of two estimates: how far sampling alone would part them, and the test."""

import logging
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from pyspark.sql import Row

from lowrank_spark.maths.arrays import Runner, run_here
from lowrank_spark.maths.drift.comparison import Comparison, Setting, compare
from lowrank_spark.maths.drift.noise import Refit
from lowrank_spark.queries.paired_counts import paired_counts
from lowrank_spark.stages.executors import MANY_TASKS, OnExecutors
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")

_MOST_REFITS = 8  # pairs of them, which the groups share; each group gets at least one


def compare_groups(before: Estimate, after: Estimate, groups: Sequence[Row]) -> list[Comparison]:
    """`groups` have `events`, and `before_id` and `after_id`, of which one may be null."""
    log.info("Measuring what sampling alone would change")
    ids = [(group.before_id, group.after_id) for group in groups]
    shared = [pair for pair in ids if None not in pair]
    results = dict(zip(shared, _of_shared(before, after, shared), strict=True))
    if _share_events(before, after) and not all(own.nested for own in results.values()):
        log.warning("Warning: the runs may share events, which makes noise and p too high")

    burst = float(np.median([own.burst for own in results.values()] or [1.0]))
    earlier = before.run.events / (before.run.events + after.run.events)
    return [
        results.get(pair)
        or _of_one_sided(earlier if group.after_id is None else 1 - earlier, group.events, burst)
        for pair, group in zip(ids, groups, strict=True)
    ]


def _of_shared(
    before: Estimate, after: Estimate, ids: Sequence[tuple[int, int]]
) -> list[Comparison]:
    if not ids:
        return []
    counts = paired_counts(before, after, ids)
    smaller = after if after.run.events < before.run.events else before
    exact = before.run.complete and after.run.complete
    setting = Setting(
        Refit(smaller.spec.options, exact, math.ceil(_MOST_REFITS / len(ids))),
        by_unit=any(e.spec.unit or e.spec.importance for e in (before, after)),
        continued=after.run.incremental and after.spec.window is None and _same_rows(before, after),
        folded=counts.folded,
    )
    is_away = len(ids) >= MANY_TASKS and after.spec.denoise_on != "driver"
    run: Runner = OnExecutors(after.spark) if is_away else run_here
    return run(partial(compare, setting), counts.samples)


def _of_one_sided(share: float, events: int, burst: float) -> Comparison:
    """The chance that all of a group's events fall on a side that has this share of all events."""
    chance = float(share ** (events / burst))
    return Comparison(chance, min(2 * chance, 1.0), burst, None, nested=False)


def _same_rows(before: Estimate, after: Estimate) -> bool:
    """Whether both read the same input through the same filter."""
    old, new = ((e.run.source, e.spec.where, e.spec.parameters) for e in (before, after))
    return after.run.source is not None and old == new


def _share_events(before: Estimate, after: Estimate) -> bool:
    old, new = before.spec.window, after.spec.window
    apart = old and new and (old.stop <= new.start or new.stop <= old.start)
    return _same_rows(before, after) and not apart

"""For each group of two estimates, the distance that sampling noise gives, and a p-value."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Row

from lowrank_spark.counting.counting_grids import GroupAxes
from lowrank_spark.distributed.arrow_arrays import slices
from lowrank_spark.distributed.tasks import MANY_TASKS, map_groups, tasks_for_groups
from lowrank_spark.drift.paired_counts import GroupPair, paired_counts, sampled_pairs, samples_of
from lowrank_spark.maths.two_sample.comparison import Comparison, TwoSampleDesign, compare
from lowrank_spark.maths.two_sample.noise import Refit
from lowrank_spark.spec import why_windows_overlap
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")

_MOST_REFITS = 8  # pairs of refits, divided among the groups; each group gets at least one


def compare_groups(before: Estimate, after: Estimate, groups: Sequence[Row]) -> list[Comparison]:
    """`groups` have `events`, and `before_id` and `after_id`, of which one may be null."""
    is_one_input = (before.run.source, before.spec.where) == (after.run.source, after.spec.where)
    if is_one_input and (overlap := why_windows_overlap(before.spec, after.spec)):
        log.warning("Warning: %s", overlap)
        return [Comparison(math.nan, math.nan, 1.0, None, nested=False) for _ in groups]
    log.info("Measuring what sampling alone would change")
    ids = [(group.before_id, group.after_id) for group in groups]
    shared = [pair for pair in ids if None not in pair]
    results = dict(zip(shared, _of_shared(before, after, shared), strict=True))
    if _share_events(before, after) and not all(result.nested for result in results.values()):
        log.warning("Warning: the runs may share events, which makes noise and p too high")

    dispersion = float(np.median([result.dispersion for result in results.values()] or [1.0]))
    earlier = before.run.events / (before.run.events + after.run.events)
    return [
        results.get(pair)
        or _of_one_sided(
            earlier if group.after_id is None else 1 - earlier, group.events, dispersion
        )
        for pair, group in zip(ids, groups, strict=True)
    ]


def _of_shared(
    before: Estimate, after: Estimate, ids: Sequence[tuple[int, int]]
) -> list[Comparison]:
    if not ids:
        return []
    smaller = after if after.run.events < before.run.events else before
    exact = before.run.complete and after.run.complete
    setting = TwoSampleDesign(
        Refit(smaller.spec.options, exact, math.ceil(_MOST_REFITS / len(ids))),
        by_unit=any(e.spec.unit or e.spec.importance for e in (before, after)),
        continued=after.run.incremental and after.spec.window is None and _same_rows(before, after),
    )
    pairs = sampled_pairs(before, after, ids)
    counts = paired_counts(before, after, pairs)
    work = partial(_of_pairs, setting, pairs, (before.counting_grids(), after.counting_grids()))
    is_few = len(ids) < MANY_TASKS or after.spec.denoise_on == "driver"
    is_alone = len(pairs) == 1 and not pairs[0].is_sampled
    is_here = is_alone or (is_few and before.is_small and after.is_small)
    tasks = tasks_for_groups(len(ids), smaller.run.listed_cells)
    results = dict(map_groups(counts.toArrow() if is_here else counts, "pair", tasks, work))
    return [results[position] for position in range(len(pairs))]


def _of_pairs(
    setting: TwoSampleDesign,
    pairs: Sequence[GroupPair],
    grids: Sequence[GroupAxes],
    counts: pa.Table,
) -> list[tuple[int, Comparison]]:
    def of_pair(pair: GroupPair, rows: pa.Table) -> Comparison:
        axes = [side.get(group, {}) for side, group in zip(grids, pair.ids, strict=True)]
        if (samples := samples_of(rows, axes)) is None:
            return Comparison(1.0, None, 1.0, None, nested=False)
        result = compare(replace(setting, folded=pair.is_folded), samples)
        if pair.is_folded or result.variance is None:
            return result
        return replace(result, variance=result.variance / pair.stride)  # that of all events

    return [(position, of_pair(pairs[position], rows)) for position, rows in slices(counts, "pair")]


def _of_one_sided(share: float, events: int, dispersion: float) -> Comparison:
    """For a group on one side only: the chance that all its events fall on a
    side with this share.
    """
    chance = float(share ** (events / dispersion))
    return Comparison(chance, min(2 * chance, 1.0), dispersion, None, nested=False)


def _same_rows(before: Estimate, after: Estimate) -> bool:
    """Whether both read the same input through the same filter."""
    old, new = ((e.run.source, e.spec.where, e.spec.parameters) for e in (before, after))
    return after.run.source is not None and old == new


def _share_events(before: Estimate, after: Estimate) -> bool:
    old, new = before.spec.window, after.spec.window
    apart = old and new and (old.stop <= new.start or new.stop <= old.start)
    return _same_rows(before, after) and not apart

"""For each group of two estimates, the distance that sampling noise gives, and a p-value."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from lowrank_spark.counting.counting_grids import GroupAxes
from lowrank_spark.distributed.arrow_arrays import as_arrays, dense_ranks, slices
from lowrank_spark.distributed.batches import as_frame, union_by_name
from lowrank_spark.distributed.relational import (
    Rows,
    aggregate,
    beside,
    case_when,
    cast,
    column,
    look_up,
    project,
    to_arrow,
    with_constant,
    with_values,
)
from lowrank_spark.distributed.tasks import MANY_TASKS, map_groups, tasks_for_groups
from lowrank_spark.drift.label_sample import thinned_counts
from lowrank_spark.drift.pairing import PairedEstimates
from lowrank_spark.maths.arrays import run_here, run_in_threads
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.effective_events import effective_parts
from lowrank_spark.maths.row_selection import GOLDEN
from lowrank_spark.maths.split import PARTS
from lowrank_spark.maths.two_sample.alignment import SplitSample
from lowrank_spark.maths.two_sample.comparison import Comparison, TwoSampleDesign, compare
from lowrank_spark.maths.two_sample.noise import Refit
from lowrank_spark.spec import why_windows_overlap
from lowrank_spark.storage.counts_table import parts_of
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")

_MOST_REFITS = 8  # pairs of refits, divided among the groups; each group gets at least one

_OF_A_GROUP = ["pair", "before_id", "after_id", "events"]
_MOST_LABELS = 100_000  # of a long axis; the noise is simulated by fitting them twice

_NEW, _FOLDED = 2**31, 2**32  # numbers past any index: of the later side's labels, and one more


def compare_groups(paired: PairedEstimates) -> list[Comparison]:
    """For each of its `groups`."""
    (before, after), groups = paired.estimates, paired.groups.select(_OF_A_GROUP).to_pylist()
    is_one_input = (before.run.source, before.spec.where) == (after.run.source, after.spec.where)
    if is_one_input and (overlap := why_windows_overlap(before.spec, after.spec)):
        log.warning("Warning: %s", overlap)
        return [Comparison(math.nan, math.nan, 1.0, None, nested=False) for _ in groups]
    log.info("Measuring what sampling alone would change")
    ids = {group["pair"]: (group["before_id"], group["after_id"]) for group in groups}
    shared = {pair: both for pair, both in ids.items() if None not in both}
    results = _compare_shared_groups(paired, shared) if shared else {}
    if _share_events(before, after) and not all(result.nested for result in results.values()):
        log.warning("Warning: the runs may share events, which makes noise and p too high")

    dispersion = float(np.median([result.dispersion for result in results.values()] or [1.0]))
    earlier = before.run.events / (before.run.events + after.run.events)
    return [
        results.get(group["pair"])
        or _compare_one_sided_group(
            earlier if group["after_id"] is None else 1 - earlier, group["events"], dispersion
        )
        for group in groups
    ]


def _compare_shared_groups(
    paired: PairedEstimates, ids: Mapping[int, tuple[int, int]]
) -> dict[int, Comparison]:
    before, after = paired.estimates
    pairs = dict(zip(ids, _sampled_pairs(before, after, [*ids.values()]), strict=True))
    is_few = len(ids) < MANY_TASKS or after.spec.denoise_on == "driver"
    is_alone = len(pairs) == 1 and not any(pair.is_sampled for pair in pairs.values())
    is_here = is_alone or (is_few and before.is_small and after.is_small)

    smaller = after if after.run.events < before.run.events else before
    refit = Refit(
        smaller.spec.options,
        exact=before.run.complete and after.run.complete,
        repeats=math.ceil(_MOST_REFITS / len(ids)),
        run=run_in_threads if is_here else run_here,
    )
    setting = TwoSampleDesign(
        refit,
        by_unit=any(e.spec.unit or e.spec.importance for e in (before, after)),
        continued=after.run.incremental and after.spec.window is None and _same_rows(before, after),
    )
    work = partial(
        _compare_pairs, setting, pairs, (before.counting_grids(), after.counting_grids())
    )
    counts = _paired_counts(paired, pairs)
    rows = to_arrow(counts) if is_here else as_frame(after.spark, counts)
    return dict(
        map_groups(rows, "pair", tasks_for_groups(len(ids), smaller.run.listed_cells), work)
    )


@dataclass(frozen=True)
class GroupPair:
    """A group that both sides have."""

    ids: tuple[int, int]
    stride: int = 1
    """One in so many labels of the `long` axis is sampled."""
    long: str = "x"
    is_folded: bool = False
    """Whether the labels outside the sample keep their totals, in one more column.

    Otherwise they are left out.
    """

    @property
    def is_sampled(self) -> bool:
        return self.stride > 1 and not self.is_folded


def _compare_pairs(
    setting: TwoSampleDesign,
    pairs: Mapping[int, GroupPair],
    grids: Sequence[GroupAxes],
    counts: pa.Table,
) -> list[tuple[int, Comparison]]:
    def of_pair(pair: GroupPair, rows: pa.Table) -> Comparison:
        axes = [side.get(group, {}) for side, group in zip(grids, pair.ids, strict=True)]
        if (samples := _samples_of(rows, axes)) is None:
            return Comparison(1.0, None, 1.0, None, nested=False)
        result = compare(replace(setting, folded=pair.is_folded), samples)
        if pair.is_folded or result.variance is None:
            return result
        return replace(result, variance=result.variance / pair.stride)  # that of all events

    return [(position, of_pair(pairs[position], rows)) for position, rows in slices(counts, "pair")]


def _compare_one_sided_group(share: float, events: int, dispersion: float) -> Comparison:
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


def _sampled_pairs(
    before: Estimate, after: Estimate, ids: Sequence[tuple[int, int]]
) -> list[GroupPair]:
    """Decide for each group how much of it one process can compare."""
    spec, runs = after.spec, (before.run, after.run)
    if not spec.label_axes or max(run.events for run in runs) <= after.limits.compared_cells:
        return [GroupPair(pair) for pair in ids]
    can_fold = not spec.grid_axes and all(e.spec.importance is None for e in (before, after))
    sizes = _sizes(before), _sizes(after)

    def with_sampling(pair: tuple[int, int]) -> GroupPair:
        cells, rows, columns = np.maximum(sizes[0][pair[0]], sizes[1][pair[1]])
        long, labels = ("y", columns) if columns > rows and not spec.grid_axes else ("x", rows)
        stride = int(-(-cells // after.limits.compared_cells))
        if labels > spec.driver_labels:
            sampled = min(spec.driver_labels, _MOST_LABELS)
            return GroupPair(pair, max(stride, int(-(-labels // sampled))), long)
        if can_fold:
            return GroupPair(pair, stride, is_folded=stride > 1)
        return GroupPair(pair, stride if cells > spec.driver_cells else 1)

    return [*map(with_sampling, ids)]


def _paired_counts(paired: PairedEstimates, pairs: Mapping[int, GroupPair]) -> Rows:
    """The counts of both sides: `pair`, `side`, the numbered `x` and `y`, and the parts."""
    for axis in paired.after.spec.label_axes:
        paired = _drop_unsampled_labels(paired, [*pairs.values()], axis)
    old, new = (paired.numbered(n, _counts_by_index(e)) for n, e in enumerate(paired.estimates))
    both = union_by_name([old, _renumbered(new, paired)])
    if len(pairs) < len(paired.groups):
        both = with_values(both, "pair", pa.array([*pairs], pa.int64()))
    if not any(pair.is_folded for pair in pairs.values()):
        return both
    strides = [pair.stride if pair.is_folded else 1 for pair in pairs.values()]
    strided = look_up(both, pa.table({"pair": [*pairs], "stride": strides}), ["pair"])
    frame = as_frame(paired.after.spark, strided)

    # Every n-th label would be a poor sample of ids whose last digit has a meaning.
    is_kept = F.col("x") * GOLDEN % 1 * F.col("stride") < 1
    others = frame.where(~is_kept).withColumn("y", F.lit(_FOLDED))
    folded = others.groupBy("pair", "side", "x", "y").agg(*(F.sum(p).alias(p) for p in PARTS))
    return frame.where(is_kept).drop("stride").unionByName(folded)


def _drop_unsampled_labels(
    paired: PairedEstimates, pairs: Sequence[GroupPair], axis: str
) -> PairedEstimates:
    """Leave out the labels of an axis that are not sampled, before the two sides are matched."""
    strides = [pair.stride if pair.is_sampled and pair.long == axis else 1 for pair in pairs]
    if max(strides) == 1:
        return paired
    before, after = (
        thinned_counts(
            estimate, axis, {pair.ids[side]: n for pair, n in zip(pairs, strides, strict=True)}
        )
        for side, estimate in enumerate(paired.estimates)
    )
    return replace(paired, before=before, after=after)


def _samples_of(
    counts: pa.Table, grids: Sequence[Mapping[str, Axis]]
) -> tuple[SplitSample, SplitSample] | None:
    """One pair's rows of `_paired_counts` as two samples. None if a side is empty."""
    counts = counts.sort_by([(name, "ascending") for name in ("side", "x", "y")])
    for axis in {"x", "y"} - {*grids[0]}:
        counts = counts.drop_columns(axis).append_column(
            axis, pa.array(dense_ranks(counts, [axis]))
        )
    samples = []
    for side, axes in enumerate(grids):
        if len(rows := counts.filter(pc.field("side") == side)) == 0:
            return None
        parts = parts_of(cells := as_arrays(rows.select(["x", "y", *PARTS])))
        if "importance" in rows.column_names and rows["importance"].null_count == 0:
            parts = effective_parts(
                parts, as_arrays(rows.select(["importance"]))["importance"], side
            )
        has_events = parts.any(0)
        samples.append(
            SplitSample({a: cells[a][has_events] for a in "xy"}, parts[:, has_events], axes)
        )
    return samples[0], samples[1]


def _sizes(estimate: Estimate) -> dict[int, list[int]]:
    """Each group's non-zero cells, rows and columns.

    On a long axis of a joint, the listed cells stand in for those, which saves a scan.
    """
    groups = to_arrow(
        estimate.held("groups").select(["group_id", "listed_cells", "rows", "columns"])
    )
    sizes = {group: size for group, *size in zip(*groups.to_pydict().values(), strict=True)}
    if estimate.spec.grid_axes or estimate.long_size <= estimate.spec.driver_labels:
        ones = with_constant(estimate.held("counts").select(["group_id"]), "cells", 1)
        for row in to_arrow(aggregate(ones, ["group_id"], {"cells": "sum"})).to_pylist():
            sizes[row["group_id"]][0] = row["cells"]
    return sizes


def _counts_by_index(estimate: Estimate) -> Rows:
    counts = estimate.held("counts")
    importance = ["importance"] if estimate.spec.importance is not None else []
    columns = {name: column(counts, name) for name in ("group_id", *PARTS, *importance)}
    numbers = {axis: cast(counts, column(counts, f"{axis}_index"), pa.int64()) for axis in "xy"}
    return project(counts, columns | numbers)


def _renumbered(counts: Rows, paired: PairedEstimates) -> Rows:
    """For the later counts. The earlier labels keep their numbers, and the new ones follow."""
    after = paired.after
    for axis in after.spec.label_axes:
        labels = paired.stacked([each.held_marginal(axis, axis) for each in paired.estimates])
        index, side = (cast(labels, column(labels, n), pa.int64()) for n in ("index", "side"))
        columns = {"pair": column(labels, "pair"), "label": column(labels, axis)}
        columns |= {"number": index + side * _NEW, axis: case_when(labels, (side == 1, index))}
        matched = aggregate(
            project(labels, columns), ["pair", "label"], {"number": "min", axis: "max"}
        )
        numbers = matched.filter(column(matched, axis) >= 0).select(["pair", axis, "number"])
        is_small = after.run.listed_cells <= after.limits.broadcast_cells
        counts = look_up(beside(counts, numbers), numbers, ["pair", axis], broadcast=is_small)
        columns = {name: column(counts, name) for name in counts.schema.names if name != "number"}
        counts = project(counts, columns | {axis: column(counts, "number")})
    return counts

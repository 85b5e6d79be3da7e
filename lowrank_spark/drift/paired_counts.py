"""The counts of two estimates in one frame, with their labels numbered alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import as_arrays, ranks
from lowrank_spark.distributed.transfer import send
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.importance import weighed_parts
from lowrank_spark.maths.row_selection import GOLDEN
from lowrank_spark.maths.split import PARTS
from lowrank_spark.maths.two_sample.alignment import Sample
from lowrank_spark.storage.counts_table import parts_of
from lowrank_spark.storage.estimate import Estimate

SIDES = ("before", "after")
MOST_CELLS = 2_000_000
"""Of one side of a large group. Of more, a sample of the labels keep their cells."""
_SAMPLED_LABELS = 250_000  # of a long axis; the comparison holds about 3 kB for each

_NEW, _FOLDED = 2**31, 2**32  # numbers past any index: of the later side's labels, and one more


@dataclass(frozen=True)
class Pair:
    """A group that both sides have."""

    ids: tuple[int, int]
    stride: int = 1
    """One in so many labels of the `long` axis keep their cells."""
    long: str = "x"
    is_folded: bool = False
    """Whether the other labels have all their events in one more, last column; else they go."""

    @property
    def is_sampled(self) -> bool:
        return self.stride > 1 and not self.is_folded


def matched_labels(before: Estimate, after: Estimate) -> DataFrame:
    """The group keys, `axis` and the labels; and as `before` and `after`, their `marginals`."""
    keys = [*after.spec.group_keys, "axis", *after.spec.label_axes]
    old, new = (
        estimate.tables["marginals"]
        .where(F.col("axis").isin(after.spec.label_axes))
        .join(F.broadcast(estimate.groups), "group_id", "inner")
        .select(*keys, F.struct("group_id", "index", "probability").alias(side))
        for side, estimate in zip(SIDES, (before, after), strict=True)
    )
    both = old.unionByName(new, allowMissingColumns=True)
    return both.groupBy(*keys).agg(*(F.max(side).alias(side) for side in SIDES))


def thinned_pairs(before: Estimate, after: Estimate, ids: Sequence[tuple[int, int]]) -> list[Pair]:
    """How much of each group one process can compare."""
    spec, runs = after.spec, (before.run, after.run)
    if not spec.label_axes or max(run.events for run in runs) <= MOST_CELLS:
        return [Pair(pair) for pair in ids]
    can_fold = not spec.grid_axes and all(e.spec.importance is None for e in (before, after))
    sizes = _sizes(before), _sizes(after)

    def thinned(pair: tuple[int, int]) -> Pair:
        cells, rows, columns = np.maximum(sizes[0][pair[0]], sizes[1][pair[1]])
        long, labels = ("y", columns) if columns > rows and not spec.grid_axes else ("x", rows)
        stride = int(-(-cells // MOST_CELLS))
        if labels > spec.driver_labels:
            sampled = min(spec.driver_labels, _SAMPLED_LABELS)
            return Pair(pair, max(stride, int(-(-labels // sampled))), long)
        if can_fold:
            return Pair(pair, stride, is_folded=stride > 1)
        return Pair(pair, stride if cells > spec.driver_cells else 1)

    return [*map(thinned, ids)]


def paired_counts(before: Estimate, after: Estimate, pairs: Sequence[Pair]) -> DataFrame:
    """The `pair` as a place in `pairs`, the `side`, `x` and `y` as numbers, and the counts."""
    sides = [_numbered(before), _renumbered(_numbered(after), before, after)]
    for side, counts in enumerate(sides):
        rows = [
            {"pair": n, "group_id": pair.ids[side], "stride": pair.stride}
            | {"by_x": pair.long == "x", "is_folded": pair.is_folded}
            for n, pair in enumerate(pairs)
        ]
        known = F.broadcast(send(after.spark, pa.Table.from_pylist(rows)))
        sides[side] = counts.join(known, "group_id", "inner").withColumn("side", F.lit(side))
    both = sides[0].unionByName(sides[1], allowMissingColumns=True)

    # Every n-th label would be a poor sample of ids whose last digit has a meaning.
    label = F.when(F.col("by_x"), F.col("x")).otherwise(F.col("y"))
    is_kept = label * GOLDEN % 1 * F.col("stride") < 1
    importance = [name for name in both.columns if name == "importance"]
    kept = both.where(is_kept).select("pair", "side", "x", "y", *PARTS, *importance)
    if not any(pair.is_folded for pair in pairs):
        return kept
    others = both.where(~is_kept & F.col("is_folded")).withColumn("y", F.lit(_FOLDED))
    folded = others.groupBy("pair", "side", "x", "y").agg(*(F.sum(p).alias(p) for p in PARTS))
    return kept.unionByName(folded)


def samples_of(
    counts: pa.Table, grids: Sequence[Mapping[str, Axis]]
) -> tuple[Sample, Sample] | None:
    """From one pair's rows of `paired_counts`, and both sides' grids. None if a side is empty."""
    counts = counts.sort_by([(name, "ascending") for name in ("side", "x", "y")])
    for axis in {"x", "y"} - {*grids[0]}:
        counts = counts.drop_columns(axis).append_column(axis, pa.array(ranks(counts, [axis])))
    samples = []
    for side, axes in enumerate(grids):
        if len(own := counts.filter(pc.field("side") == side)) == 0:
            return None
        parts = parts_of(cells := as_arrays(own.select(["x", "y", *PARTS])))
        if "importance" in own.column_names and own["importance"].null_count == 0:
            parts = weighed_parts(parts, as_arrays(own.select(["importance"]))["importance"], side)
        has_events = parts.any(0)
        samples.append(Sample({a: cells[a][has_events] for a in "xy"}, parts[:, has_events], axes))
    return samples[0], samples[1]


def _sizes(estimate: Estimate) -> dict[int, list[int]]:
    """Each group's non-zero cells, rows and columns."""
    cells = estimate.tables["counts"].groupBy("group_id").count()
    sizes = cells.join(estimate.tables["groups"].select("group_id", "rows", "columns"), "group_id")
    return {group: own for group, *own in sizes.collect()}


def _numbered(estimate: Estimate) -> DataFrame:
    importance = ["importance"] if estimate.spec.importance is not None else []
    numbers = (F.col(f"{axis}_index").cast("long").alias(axis) for axis in "xy")
    return estimate.tables["counts"].select("group_id", *numbers, *PARTS, *importance)


def _renumbered(counts: DataFrame, before: Estimate, after: Estimate) -> DataFrame:
    """The earlier labels keep their numbers, and the new ones follow."""
    number = F.coalesce("before.index", F.col("after.index").cast("long") + _NEW).alias("number")
    for axis in after.spec.label_axes:
        labels = matched_labels(before, after).where(F.col("axis") == axis)
        numbers = labels.select("after.group_id", F.col("after.index").alias(axis), number)
        counts = counts.join(after.for_joining(numbers), ["group_id", axis], "inner")
        counts = counts.drop(axis).withColumnRenamed("number", axis)
    return counts

"""Bring the counts of two estimates to the driver, with their labels numbered alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.lake.rows import send
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.drift.samples import Sample
from lowrank_spark.maths.importance import weighed_parts
from lowrank_spark.maths.split import PARTS
from lowrank_spark.stages.collect import Columns, by_group, parts_of
from lowrank_spark.stages.split import COUNT_COLUMNS
from lowrank_spark.storage.estimate import Estimate

SIDES = ("before", "after")
MOST_CELLS = 2_000_000
"""Of one side of a joint without groups. Of more, a sample of the labels x keep their cells."""

_Numbers = Mapping[str, Integers]
"""For each label axis of one side, the common number of each of its labels."""


@dataclass(frozen=True)
class PairedCounts:
    samples: Sequence[tuple[Sample, Sample]]
    folded: bool
    """Whether some rows have all their events in one more, last column."""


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


def paired_counts(
    before: Estimate, after: Estimate, ids: Sequence[tuple[int, int]]
) -> PairedCounts:
    """`ids` are those of each group that both sides have."""
    estimates, numbers = (before, after), _common_numbers(before, after, ids)
    stride = _stride(estimates)
    width = 1 + max(int(side["y"].max()) for side in numbers[0]) if stride > 1 else 0
    sides = []
    for side, estimate in enumerate(estimates):
        importance = ["importance"] if estimate.spec.importance is not None else []
        counts = estimate.tables["counts"].select(*COUNT_COLUMNS, *importance)
        if stride > 1:
            counts = _folded(counts, np.flatnonzero(numbers[0][side]["x"] % stride == 0))
        cells, grids, own = (
            by_group(counts.toArrow(), "x_index", "y_index"),
            estimate.counting_grids(),
            [],
        )
        for pair, labels in zip(ids, numbers, strict=True):
            group = pair[side]
            places = _places(cells[group], labels[side], width)
            parts = parts_of(cells[group])
            if importance:
                parts = weighed_parts(parts, cells[group]["importance"], side)
            kept = {axis: indices[parts.any(0)] for axis, indices in places.items()}
            own.append(Sample(kept, parts[:, parts.any(0)], grids.get(group, {})))
        sides.append(own)
    return PairedCounts(list(zip(*sides, strict=True)), stride > 1)


def _common_numbers(
    before: Estimate, after: Estimate, ids: Sequence[tuple[int, int]]
) -> list[tuple[_Numbers, _Numbers]]:
    """The earlier labels keep their numbers, and the new ones follow."""
    axes = after.spec.label_axes
    if not axes:
        return [({}, {})] * len(ids)
    sizes = before.tables["groups"].select("group_id", "rows", "columns").collect()
    shapes = {group: {"x": rows, "y": columns} for group, rows, columns in sizes}
    earlier = F.coalesce("before.index", F.lit(-1)).alias("earlier")
    later = matched_labels(before, after).where(F.col("after").isNotNull())
    labels = by_group(later.select("after.*", "axis", earlier).toArrow(), "index")

    def of_later(group: int, axis: str, known: int) -> Integers:
        numbers = labels[group]["earlier"][labels[group]["axis"] == axis]
        return np.asarray(np.where(numbers >= 0, numbers, known - 1 + np.cumsum(numbers < 0)))

    return [
        (
            {axis: np.arange(shapes[old][axis]) for axis in axes},
            {axis: of_later(new, axis, shapes[old][axis]) for axis in axes},
        )
        for old, new in ids
    ]


def _stride(estimates: Sequence[Estimate]) -> int:
    """Any other estimate had all its counts on the driver when it was fitted."""
    spec, run = estimates[0].spec, max((e.run for e in estimates), key=lambda run: run.listed_cells)
    weighed = any(estimate.spec.importance is not None for estimate in estimates)
    if spec.kind != "joint" or spec.group_by or weighed or run.listed_cells <= MOST_CELLS:
        return 1
    return math.ceil(max(e.tables["counts"].count() for e in estimates) / MOST_CELLS)


def _folded(counts: DataFrame, kept_rows: Integers) -> DataFrame:
    """The other rows get one cell each, whose `y_index` is -1."""
    kept = send(counts.sparkSession, pa.table({"x_index": kept_rows.astype(np.int32)}))
    marked = counts.join(F.broadcast(kept.withColumn("kept", F.lit(True))), "x_index", "left")
    column = F.when(F.col("kept"), F.col("y_index")).otherwise(-1).alias("y_index")
    return marked.groupBy("group_id", "x_index", column).agg(*(F.sum(p).alias(p) for p in PARTS))


def _places(cells: Columns, numbers: _Numbers, last_column: int) -> dict[str, Integers]:
    places = {axis: cells[f"{axis}_index"] for axis in "xy"}
    return places | {
        axis: np.where(places[axis] < 0, last_column, own[places[axis]])
        for axis, own in numbers.items()
    }

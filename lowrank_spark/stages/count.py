"""Count events by cell, and tally the result before anything large is collected."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.lake.rows import send
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.split import MOST_EVENTS
from lowrank_spark.stages.grids import UNUSABLE, Grids
from lowrank_spark.stages.keys import packed, spread
from lowrank_spark.stages.periods import SINCE, since
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.split import IMPORTANCE, UNIT_PARTS

MOST_GROUPS = 100_000
_CELLS_IN_A_TASK = 500_000


def count_cells(
    events: DataFrame, spec: Spec, grids: Grids | None = None, starts: Mapping[str, float] = {}
) -> DataFrame:
    """`count_by` for `x` and `y`: each is a label, or the index of an interval of `grids`.

    Each of `starts` names a column that counts the events from that time onwards.
    """
    subsets = {name: since(events, start) for name, start in starts.items()}
    if grids:
        events = grids.locate(events, spec)
    keys = packed(grids) if grids and not spec.label_axes else spread(events.schema)
    names, usable = list(keys.coded), F.lit(True)
    if grids:
        usable = keys.decoded[spec.grid_axes[0]] != UNUSABLE
    elif spec.time_column or spec.importance:  # else only nulls are unusable; a key costs time
        names, usable = ["usable", *names], F.col("usable")
    for axis in () if spec.keep_nulls else spec.label_axes:
        usable &= F.col(axis).isNotNull()
    ranges = [f"{axis}_value" for axis in spec.grid_axes]
    counts = count_by(events.withColumns(dict(keys.coded)), spec, names, usable, ranges, subsets)
    return counts.withColumns(dict(keys.decoded)).drop("usable", "cell")


def count_by(
    events: DataFrame,
    spec: Spec,
    keys: Sequence[str],
    usable: Column,
    ranges: Sequence[str] = (),
    subsets: Mapping[str, Column] = {},
) -> DataFrame:
    """One row for each group and `keys`, with `events`, `dropped`, `rows_read` and `bad`.

    `usable` tells from the keys whether the events count or are dropped. A row whose count is null
    is dropped as one event. Each column in `ranges` gives its `_least` and `_greatest` value, and
    each of `subsets` the events that meet its condition.
    """
    weight = F.coalesce("weight", F.lit(0)) if spec.weight is not None else F.lit(1)
    sums = {"rows_read": F.count("*")}
    total, unweighted, bad = F.col("rows_read"), F.lit(0), F.lit(None).cast("string")
    if spec.weight is not None:
        sums |= {"total": F.try_sum(weight), "weighted": F.count("weight"), "bad": F.min("bad")}
        total, unweighted = F.col("total"), F.col("rows_read") - F.col("weighted")
        bad = F.coalesce("bad", F.when(total.isNull(), "counts that add up past 2^63"))
    if spec.unit is not None:
        subsets = {**subsets, **{name: F.col("part") == n for n, name in enumerate(UNIT_PARTS)}}
    for name, condition in subsets.items():
        sums[name] = _events_where(condition, weight if spec.weight is not None else None)
    importance = IMPORTANCE if spec.importance is not None else ()
    for power, name in enumerate(importance, 1):
        sums[name] = F.coalesce(F.sum(weight * F.col("importance") ** power), F.lit(0.0))
    extremes = {f"{name}_least": F.min(name) for name in ranges}
    extremes |= {f"{name}_greatest": F.max(name) for name in ranges}

    keys = [*spec.group_keys, *keys]
    counted = events.groupBy(*keys).agg(*_named(sums | extremes))
    return counted.select(
        *keys,
        F.when(usable, total).otherwise(0).alias("events"),
        (F.when(usable, 0).otherwise(total) + unweighted).alias("dropped"),
        "rows_read",
        bad.alias("bad"),
        *(F.when(usable, F.col(name)).otherwise(0).alias(name) for name in (*subsets, *importance)),
        *extremes,
    )


def _events_where(condition: Column, weight: Column | None) -> Column:
    if weight is None:
        return F.count_if(condition)
    return F.try_sum(F.when(condition, weight).otherwise(0))


def add_counts(spec: Spec, added: Sequence[DataFrame], removed: Sequence[DataFrame]) -> DataFrame:
    """The sum of some results of `count_cells`, less others."""

    def signed(frame: DataFrame) -> list[str]:
        sums = "events", "dropped", SINCE, *UNIT_PARTS, *IMPORTANCE
        return [name for name in frame.columns if name.startswith(sums)]

    negated = (frame.withColumns({n: -F.col(n) for n in signed(frame)}) for frame in removed)
    both = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), [*added, *negated])
    sums = {name: F.coalesce(F.sum(name), F.lit(0)) for name in (*signed(both), "rows_read")}
    sums |= {name: F.min(name) for name in both.columns if name.endswith(("bad", "_least"))}
    sums |= {name: F.max(name) for name in both.columns if name.endswith("_greatest")}
    return both.groupBy(*spec.group_keys, "x", "y").agg(*_named(sums))


@dataclass(frozen=True)
class Tally:
    """Totals for each group. A group's id is its place in the order of the group columns."""

    groups: DataFrame
    """The group keys and `group_id`."""
    keys: pa.Table
    """The group keys again, a row for each id."""
    events: Integers
    dropped: Integers
    cells: Integers
    rows_read: int

    def identify(self, frame: DataFrame) -> DataFrame:
        """Replace the group keys by `group_id`."""
        return with_group_id(frame, self.groups)

    @property
    def tasks(self) -> int:
        """As many as the number of cells calls for."""
        return math.ceil(int(self.cells.sum()) / _CELLS_IN_A_TASK)

    def occupied(self, counts: DataFrame) -> DataFrame:
        """The cells that have events."""
        return self.identify(counts.where(F.col("events") > 0).coalesce(self.tasks))


def with_group_id(frame: DataFrame, groups: DataFrame) -> DataFrame:
    """Replace the columns that `frame` shares with `groups` by its `group_id`: null if unknown."""
    keys = [name for name in groups.columns if name != "group_id"]
    if not keys:
        return frame.withColumn("group_id", F.lit(0))
    known = groups.withColumnsRenamed({key: f"{key}_known" for key in keys})
    same = [F.col(key).eqNullSafe(F.col(f"{key}_known")) for key in keys]
    return frame.join(F.broadcast(known), same, "left").drop(*keys, *(f"{k}_known" for k in keys))


def tally(counts: DataFrame, spec: Spec) -> Tally:
    """Total the result of `count_cells`, and refuse what cannot be estimated."""
    keys = spec.group_keys
    sums = {name: F.sum(F.col(name).cast("decimal(38)")) for name in ("events", "dropped")}
    sums |= {"rows_read": F.sum("rows_read"), "cells": F.count_if(F.col("events") > 0)}
    totals = counts.groupBy(*keys).agg(*_named(sums), F.min("bad").alias("bad"))
    if keys:
        totals = totals.orderBy(*keys).limit(MOST_GROUPS + 1)
    table = totals.toArrow()
    if len(table) > MOST_GROUPS:
        raise InputError(
            f"group_by gives more than {MOST_GROUPS:,} groups; group by a coarser column, "
            "or split the job with a filter"
        )
    events, dropped, rows, cells = ([int(v or 0) for v in table[n].to_pylist()] for n in sums)
    bad = table["bad"].drop_null().to_pylist()
    if bad or sum(events) + sum(dropped) >= MOST_EVENTS:
        raise InputError(
            f"column {spec.weight!r} must hold whole counts from 0 up, but it has "
            + (bad[0] if bad else "counts that add up past 2^62")
            + "; for survey weights or amounts, use the option importance"
        )
    if sum(events) == 0:
        cause = f"all {sum(dropped):,} events have a null or unusable value" if sum(dropped) else ""
        cause = cause or ("every count is 0" if sum(rows) else "the input, as filtered, is empty")
        raise InputError(f"no usable rows: {cause}")

    # An update can empty a group; it still says how many rows were read.
    alive = np.add(events, dropped) > 0
    ids = pa.array(np.arange(alive.sum(), dtype=np.int32))
    groups = pa.table({**{key: table[key].filter(alive) for key in keys}, "group_id": ids})
    return Tally(
        send(counts.sparkSession, groups),
        groups.select(keys),
        np.array(events)[alive],
        np.array(dropped)[alive],
        np.array(cells)[alive],
        sum(rows),
    )


@contextmanager
def kept(frame: DataFrame) -> Iterator[DataFrame]:
    """Cache a frame for the length of a block, so that its source is scanned once."""
    frame.persist()
    try:
        yield frame
    finally:
        frame.unpersist()


def _named(columns: dict[str, Column]) -> list[Column]:
    return [column.alias(name) for name, column in columns.items()]

"""Total the counts by group, before anything large is collected."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.lake.rows import Rows, send
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.split import MOST_EVENTS
from lowrank_spark.stages.collect import ranks
from lowrank_spark.stages.parcels import tasks_for_groups
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.sums import roughly_distinct
from lowrank_spark.stages.unusable import NoUsableRows

MOST_GROUPS, MOST_GRIDS = 1_000_000, 100_000
"""The driver holds a few totals of each group, and the edges of its grid."""
_MOST_EDGES, _EDGES_OF_A_GRID = 25_000_000, 1000  # or as many as its events, if they are fewer

_SUMS = "events", "dropped", "rows_read", "cells"


@dataclass(frozen=True)
class Tally:
    """Totals for each group. A group's id is its place in the order of the group columns."""

    groups: pa.Table
    """The group keys and `group_id`."""
    events: Integers
    dropped: Integers
    cells: Integers
    rows_read: int

    @property
    def keys(self) -> list[str]:
        return [name for name in self.groups.column_names if name != "group_id"]

    @property
    def tasks(self) -> int:
        """Among how many to deal the groups."""
        return tasks_for_groups(len(self.groups), int(self.cells.sum()))

    def occupied(self, counts: Rows) -> Rows:
        """The rows that have events, with `group_id` in place of the group keys."""
        if isinstance(counts, DataFrame):
            cells = counts.where(F.col("events") > 0)
            return with_group_id(cells, send(counts.sparkSession, self.groups))
        cells = counts.filter(pc.greater(counts["events"], 0))
        ids = np.zeros(len(cells), dtype=np.int32)
        if self.keys:  # all keys are among the groups', which are in order
            keys = [self.groups.select(self.keys), cells.select(self.keys)]
            both = pa.concat_tables(keys, promote_options="permissive")
            ids = ranks(both, self.keys)[len(self.groups) :].astype(np.int32)
        return cells.drop_columns(self.keys).append_column("group_id", pa.array(ids))


def with_group_id(frame: DataFrame, groups: DataFrame) -> DataFrame:
    """Replace the columns that `frame` shares with `groups` by its `group_id`: null if unknown."""
    keys = [name for name in groups.columns if name != "group_id"]
    if not keys:
        return frame.withColumn("group_id", F.lit(0))
    known = groups.withColumnsRenamed({key: f"{key}_known" for key in keys})
    same = [F.col(key).eqNullSafe(F.col(f"{key}_known")) for key in keys]
    return frame.join(F.broadcast(known), same, "left").drop(*keys, *(f"{k}_known" for k in keys))


def label_counts(cells: Rows, totals: Tally, spec: Spec) -> dict[str, Integers]:
    """For each label axis, how many labels each group has among the `occupied` cells.

    Without groups, Spark's figure is only within a few percent, which spares it a shuffle.
    """
    axes = [axis for axis in spec.label_axes if axis in cells.schema.names]
    counts: dict[str, Integers] = {
        axis: np.zeros(len(totals.groups), dtype=np.int64) for axis in axes
    }
    if not isinstance(cells, DataFrame):
        for axis in axes:
            labels = cells.select(["group_id", axis]).group_by(["group_id", axis]).aggregate([])
            np.add.at(counts[axis], labels["group_id"].to_numpy(), 1)
    elif axes:
        exact = (F.count_distinct(F.struct(axis)).alias(axis) for axis in axes)
        rough = (roughly_distinct([axis]).alias(axis) for axis in axes)
        table = cells.groupBy("group_id").agg(*(exact if spec.group_by else rough)).toArrow()
        for axis in axes:
            counts[axis][table["group_id"].to_numpy()] = table[axis].to_numpy()
    return counts


def tally(counts: Rows, spec: Spec) -> Tally:
    """Total the result of `count_cells`, and refuse what cannot be estimated."""
    keys = spec.group_keys
    table = _in_spark(counts, keys) if isinstance(counts, DataFrame) else _in_arrow(counts, keys)
    events, dropped, rows, cells = ([int(v or 0) for v in table[n].to_pylist()] for n in _SUMS)
    _check_groups(events, spec)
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
        raise NoUsableRows(f"no usable rows: {cause}")

    # An update can empty a group; it still says how many rows were read.
    alive = np.add(events, dropped) > 0
    ids = pa.array(np.arange(alive.sum(), dtype=np.int32))
    groups = pa.table({**{key: table[key].filter(alive) for key in keys}, "group_id": ids})
    return Tally(
        groups, np.array(events)[alive], np.array(dropped)[alive], np.array(cells)[alive], sum(rows)
    )


def _check_groups(events: Sequence[int], spec: Spec) -> None:
    way_out = "group by a coarser column, or split the job with a filter"
    if len(events) > (most := MOST_GRIDS if spec.grid_axes else MOST_GROUPS):
        raise InputError(f"group_by gives more than {most:,} groups; {way_out}")
    if spec.grid_axes and sum(min(own, _EDGES_OF_A_GRID) for own in events) > _MOST_EDGES:
        raise InputError(
            f"group_by gives {len(events):,} groups, which is too many for such large ones: "
            f"the driver holds each one's grid; {way_out}"
        )


def _in_spark(counts: DataFrame, keys: Sequence[str]) -> pa.Table:
    sums = [F.sum(F.col(name).cast("decimal(38)")).alias(name) for name in _SUMS[:3]]
    bad = F.min("bad") if "bad" in counts.columns else F.lit(None).cast("string")
    cells = F.count_if(F.col("events") > 0).alias("cells")
    totals = counts.groupBy(*keys).agg(*sums, cells, bad.alias("bad"))
    return (totals.orderBy(*keys).limit(MOST_GROUPS + 1) if keys else totals).toArrow()


def _in_arrow(counts: pa.Table, keys: Sequence[str]) -> pa.Table:
    columns = {name: counts[name].cast(pa.decimal128(38)) for name in _SUMS[:3]}
    columns["cells"] = pc.greater(counts["events"], 0)
    has_bad = "bad" in counts.column_names
    columns["bad"] = counts["bad"] if has_bad else pa.nulls(len(counts), pa.string())
    ways = {name: "min" if name == "bad" else "sum" for name in columns}
    table = pa.table(columns | {key: counts[key] for key in keys})
    totals = table.group_by(keys).aggregate(list(ways.items()))
    totals = totals.rename_columns({f"{name}_{way}": name for name, way in ways.items()})
    return totals.take(np.argsort(ranks(totals, keys))) if keys else totals

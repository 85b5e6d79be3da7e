"""Total the counts by group, before anything large is collected."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.sums import summed
from lowrank_spark.distributed.arrow_arrays import dense_ranks
from lowrank_spark.distributed.relational import (
    Rows,
    aggregate,
    cast,
    column,
    count_distinct,
    distinct,
    look_up,
    project,
    to_arrow,
    with_constant,
)
from lowrank_spark.distributed.tasks import tasks_for_groups
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.events import NoUsableRows
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.split import MOST_EVENTS
from lowrank_spark.spec import Spec

MOST_GROUPS, MOST_GRIDS = 1_000_000, 100_000
"""The limits for joints and for grids.

The driver holds each group's totals and the edges of its grid.
"""
_EDGES_OF_A_GRID = 1000  # a group has about as many edges as events, up to these
_SUMS = "events", "dropped", "rows_read", "cells"


@dataclass(frozen=True)
class GroupTotals:
    """The totals of each group. A group's id is its position when sorted by the group columns."""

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
        """The number of partitions over which to spread the groups."""
        return tasks_for_groups(len(self.groups), int(self.cells.sum()))

    def occupied(self, counts: Rows) -> Rows:
        """The rows that have events, with `group_id` in place of the group keys."""
        cells = counts.filter(column(counts, "events") > 0)
        if not self.keys:
            return with_constant(cells, "group_id", 0)
        cells = look_up(cells, self.groups, self.keys)
        return cells.select([name for name in cells.schema.names if name not in self.keys])


def label_counts(cells: Rows, totals: GroupTotals, spec: Spec) -> dict[str, Integers]:
    """For each label axis, the number of labels that each group has among its non-zero `cells`.

    Without groups, Spark's figure is approximate to a few percent, which spares it a shuffle.
    """
    axes = [axis for axis in spec.label_axes if axis in cells.schema.names]
    counts: dict[str, Integers] = {
        axis: np.zeros(len(totals.groups), dtype=np.int64) for axis in axes
    }
    for axis in axes:
        if not spec.group_by:
            counts[axis][0] = count_distinct(cells, [axis])
            continue
        labels = with_constant(distinct(cells, ["group_id", axis]), "labels", 1)
        sizes = to_arrow(aggregate(labels, ["group_id"], {"labels": "sum"}))
        counts[axis][sizes["group_id"].to_numpy()] = sizes["labels"].to_numpy()
    return counts


def total_by_group(counts: Rows, spec: Spec) -> GroupTotals:
    """Total the result of `count_cells`, and refuse what cannot be estimated."""
    keys = spec.group_keys
    table = _by_group(counts, keys)
    events, dropped, rows, cells = ([int(v or 0) for v in table[n].to_pylist()] for n in _SUMS)
    _check_groups(events, spec)
    bad = table["bad"].drop_null().to_pylist() if "bad" in table.column_names else []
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

    # An incremental run can empty a group. Its rows still count towards `rows_read`.
    alive = np.add(events, dropped) > 0
    ids = pa.array(np.arange(alive.sum(), dtype=np.int32))
    groups = pa.table({**{key: table[key].filter(alive) for key in keys}, "group_id": ids})
    return GroupTotals(
        groups, np.array(events)[alive], np.array(dropped)[alive], np.array(cells)[alive], sum(rows)
    )


def _check_groups(events: Sequence[int], spec: Spec) -> None:
    way_out = "group by a coarser column, or split the job with a filter"
    if len(events) > (most := MOST_GRIDS if spec.grid_axes else MOST_GROUPS):
        raise InputError(f"group_by gives more than {most:,} groups; {way_out}")
    if (
        spec.grid_axes
        and sum(min(count, _EDGES_OF_A_GRID) for count in events) > spec.limits.grid_edges
    ):
        raise InputError(
            f"group_by gives {len(events):,} groups, which is too many for such large ones: "
            f"the driver holds each one's grid; {way_out}"
        )


def _by_group(counts: Rows, keys: Sequence[str]) -> pa.Table:
    """The `_SUMS` and any `bad` count of each group, in the order of the keys."""
    kept = {name: column(counts, name) for name in (*keys, "bad") if name in counts.schema.names}
    exact = pa.decimal128(38)  # BIGINT sums could overflow
    terms = {name: cast(counts, column(counts, name), exact) for name in _SUMS[:3]}
    terms["cells"] = cast(counts, column(counts, "events") > 0, pa.int64())
    totals = to_arrow(summed([project(counts, kept | terms)], keys), MOST_GROUPS + 1)
    return totals.take(np.argsort(dense_ranks(totals, keys)))

"""Read a run's `counts` table back as counted cells, for an incremental run to add to."""

import operator
from collections.abc import Mapping
from contextlib import ExitStack
from functools import reduce

import pyarrow as pa

from lowrank_spark.counting.count_columns import IMPORTANCE, TIME_BUCKETS, UNIT_PARTS, Y_SUM
from lowrank_spark.counting.sums import materialize
from lowrank_spark.distributed.batches import union_by_name
from lowrank_spark.distributed.relational import (
    Rows,
    beside,
    column,
    element,
    look_up,
    project,
    select,
    to_arrow,
)
from lowrank_spark.inputs.delta.source_log import RecountNeeded
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.split import PARTS
from lowrank_spark.storage.counts_table import with_labels
from lowrank_spark.storage.estimate import Estimate


def stored_times(last: Estimate) -> pa.Table | None:
    """A forecast's `time_buckets`, unless the run stored none."""
    groups = last.held("groups")
    if "time_buckets" not in groups.schema.names[len(last.run.group_columns) :]:
        return None
    first = groups.filter(column(groups, "group_id") == 0).select(["time_buckets"])
    buckets = to_arrow(first)["time_buckets"][0].as_py()
    return None if buckets is None else pa.Table.from_pylist(buckets, TIME_BUCKETS)


def stored_cells(last: Estimate, starts: Mapping[str, float], cached: ExitStack) -> Rows:
    """Each of `starts` must be a period start of the stored run, or later than all its events."""
    spec, axes = last.spec, last.spec.label_axes
    counts, marginals, groups = (last.held(name) for name in ("counts", "marginals", "groups"))
    labels = marginals.select(["group_id", "axis", "index", *axes])
    groups = to_arrow(select(groups, ["group_id", *last.run.group_columns, "dropped"]))
    groups = groups.rename_columns(["group_id", *spec.group_keys, "dropped"])
    if spec.is_for_driver(0, last.run.groups, max(last.run.rows, last.run.columns)):
        counts, labels = (materialize(rows, spec, cached) for rows in (counts, labels))
    counts = with_labels(beside(counts, labels), labels, axes)
    if spec.group_keys:
        counts = look_up(counts, groups.drop_columns("dropped"), ["group_id"])
    return union_by_name([_as_counted(counts, last, starts), groups.drop_columns("group_id")])


def _as_counted(counts: Rows, last: Estimate, starts: Mapping[str, float]) -> Rows:
    spec, events = last.spec, reduce(operator.add, (column(counts, part) for part in PARTS))
    columns = {name: column(counts, name) for name in (*spec.group_keys, *spec.label_axes)}
    columns |= {axis: column(counts, f"{axis}_index") for axis in spec.grid_axes}
    columns |= {"events": events} | dict.fromkeys(["rows_read", *starts], events * 0)
    if KINDS[spec.kind].counts_y_sums:
        if Y_SUM not in counts.schema.names:
            raise RecountNeeded("an earlier release did not count the sums of y")
        columns[Y_SUM] = column(counts, Y_SUM)
    columns |= {name: element(counts, *item) for name, item in _items(last, starts).items()}
    return project(counts, columns)


def _items(last: Estimate, starts: Mapping[str, float]) -> dict[str, tuple[str, int]]:
    """For each further sum, the stored column of lists that holds it, and its position there."""
    stored = last.run.period_starts or []
    items = {name: ("since", stored.index(at)) for name, at in starts.items() if at in stored}
    if last.spec.unit is not None:
        items |= {name: ("by_unit", position) for position, name in enumerate(UNIT_PARTS)}
    if last.spec.importance is not None:
        items |= {name: ("importance", position) for position, name in enumerate(IMPORTANCE)}
    return items

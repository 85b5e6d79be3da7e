"""Score a few rows against the part of a large model that they ask about, and not against all."""

from dataclasses import replace

import pyarrow as pa
from pyspark.sql import DataFrame

from lowrank_spark.distributed.relational import with_keys
from lowrank_spark.distributed.transfer import checkpointed
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.storage.estimate import MOST_BROADCAST, Estimate

FEW_ROWS = 100_000  # their labels are collected and broadcast


def part_asked_about(estimate: Estimate, rows: WorkingRows) -> Estimate:
    """The estimate with the rows' own groups and labels only, if the rows are few.

    The rows are then read at once and kept, since a second reading might give others.
    """
    if rows.frame.isStreaming:
        return estimate
    head = checkpointed(rows.frame.limit(FEW_ROWS + 1))
    if head.count() > FEW_ROWS:
        return estimate
    rows.frame = head

    def asked(*names: str) -> pa.Table:
        return head.select([rows[name].alias(name) for name in names]).distinct().toArrow()

    groups = asked("group_id").drop_null()
    if len(groups) == 0:  # an estimate must have a group
        groups = estimate.groups.select("group_id").limit(1).toArrow()
    marginals = {axis: with_keys(estimate.marginal(axis), groups) for axis in "xy"}
    indices = {}
    for axis in estimate.spec.label_axes:
        labels = with_keys(marginals[axis], asked("group_id", axis))
        indices[axis] = labels.select("group_id", "index").toArrow()
        marginals[axis] = with_keys(marginals[axis], indices[axis])
    of_cells = indices["x"].rename_columns({"index": "x_index"}) if indices else groups
    tables = {
        estimate.run.kind: checkpointed(with_keys(estimate.cells, of_cells)),
        "marginals": checkpointed(marginals["x"].unionByName(marginals["y"])),
        "groups": with_keys(estimate.tables["groups"], groups),
    }
    return _with_tables(estimate, tables, len(groups), indices)


def _with_tables(
    estimate: Estimate, tables: dict[str, DataFrame], groups: int, indices: dict[str, pa.Table]
) -> Estimate:
    """Give the run the sizes of the part, which decide what is collected and broadcast."""
    run = replace(estimate.run, groups=groups, listed_cells=tables[estimate.run.kind].count())
    for axis, size in (("x", "rows"), ("y", "columns")):
        if axis in indices and run.listed_cells <= MOST_BROADCAST:
            run = replace(run, **{size: -(-len(indices[axis]) // groups)})  # type: ignore[arg-type]
    return replace(estimate, run=run, rows=tables)

"""Score a few rows against the part of a large model that they ask about, and not against all."""

import pyarrow as pa

from lowrank_spark.distributed.relational import with_keys
from lowrank_spark.distributed.transfer import checkpointed
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.excerpt import excerpt


def part_asked_about(estimate: Estimate, rows: WorkingRows) -> Estimate | None:
    """The estimate with the rows' own groups and labels only; None unless the rows are few.

    The rows are then read at once and kept, since a second reading might give others.
    """
    if rows.frame.isStreaming:
        return None
    head = checkpointed(rows.frame.limit(estimate.limits.few_rows + 1))
    if head.count() > estimate.limits.few_rows:
        return None
    rows.frame = head

    def asked(*names: str) -> pa.Table:
        return head.select([rows[name].alias(name) for name in names]).distinct().toArrow()

    groups = asked("group_id").drop_null()
    if len(groups) == 0:  # an estimate must have a group
        groups = estimate.groups.select("group_id").limit(1).toArrow()
    labels = {
        axis: with_keys(estimate.marginal(axis), asked("group_id", axis))
        .select("group_id", "index")
        .toArrow()
        for axis in estimate.spec.label_axes
    }
    return excerpt(estimate, estimate.run.kind, labels, groups)

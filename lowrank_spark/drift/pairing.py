"""Match the groups and the labels of two estimates.

Their tables stay in Arrow where the driver holds them, so a small drift takes no Spark job.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.distributed.batches import union_by_name
from lowrank_spark.distributed.relational import (
    Rows,
    aggregate,
    look_up,
    to_arrow,
    with_constant,
)
from lowrank_spark.storage.estimate import Estimate

SIDES = ("before", "after")


@dataclass(frozen=True)
class PairedEstimates:
    before: Estimate
    after: Estimate
    groups: pa.Table
    """The group keys, the `events` of both sides, `before_id` and `after_id`, of which one may be
    null, and the row's position as `pair`."""

    @classmethod
    def of(cls, before: Estimate, after: Estimate) -> "PairedEstimates":
        """Their columns must have common types."""
        sides = zip(SIDES, (before, after), strict=True)
        both = [each.group_ids.rename_columns({"group_id": f"{side}_id"}) for side, each in sides]
        functions = {"events": "sum", "before_id": "max", "after_id": "max"}
        groups = to_arrow(aggregate(union_by_name(both), after.spec.group_keys, functions))
        groups = groups.sort_by([(f"{side}_id", "ascending") for side in SIDES])
        return cls(before, after, groups.append_column("pair", [np.arange(len(groups))]))

    @property
    def estimates(self) -> tuple[Estimate, Estimate]:
        return self.before, self.after

    def numbered(self, side: int, rows: Rows) -> Rows:
        """Rows of one side, with their `pair` in place of `group_id`, and the side's position."""
        ids = self.groups.select([f"{SIDES[side]}_id", "pair"]).rename_columns(["group_id", "pair"])
        rows = look_up(rows, ids.filter(pc.field("group_id").is_valid()), ["group_id"])
        kept = [name for name in rows.schema.names if name != "group_id"]
        return with_constant(rows.select(kept), "side", side)

    def stacked(self, sides: Sequence[Rows]) -> Rows:
        """The `numbered` rows of both sides."""
        return union_by_name([self.numbered(side, rows) for side, rows in enumerate(sides)])

    def with_keys(self, rows: Rows) -> Rows:
        """Add the group keys to rows that have a `pair`."""
        if not (keys := self.after.spec.group_keys):
            return rows
        return look_up(rows, self.groups.select(["pair", *keys]), ["pair"])

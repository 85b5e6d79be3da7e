"""The grids that a run's events are counted on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.counting.bin_expressions import locate
from lowrank_spark.distributed.arrow_arrays import as_keys
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.maths.density.axis import OFF_GRID, Axis
from lowrank_spark.spec import Spec

UNUSABLE = OFF_GRID - 1
"""The index of an event that is dropped, on every grid axis."""

GroupAxes = Mapping[int, Mapping[str, Axis]]
"""For each group that has events, its grid axes by name."""


@dataclass(frozen=True)
class CountingGrids:
    groups: pa.Table
    """The group keys, and the `group_id` under which each group is found in `axes`."""
    axes: GroupAxes
    inherited: bool = False
    """Whether they were laid out by an earlier run, and so may not suit today's events."""

    @cached_property
    def ids(self) -> dict[tuple[object, ...], int]:
        return ids_by_key(self.groups)

    def renumbered(self, groups: pa.Table) -> GroupAxes:
        """The axes by the ids in `groups`.

        An incremental run can lose a group, which shifts the ids.
        """
        ids = {now: self.ids.get(key, -1) for key, now in ids_by_key(groups).items()}
        return {now: self.axes[before] for now, before in ids.items() if before in self.axes}

    def longest(self, axis: str) -> int:
        """The most intervals that any group has along an axis."""
        return max(axes[axis].size for axes in self.axes.values())

    def locate(self, events: DataFrame, spec: Spec) -> DataFrame:
        """Replace the numbers by their bins' indices.

        The numbers move to `x_value` and `y_value`.
        """
        names = spec.grid_axes
        values = [f"{name}_value" for name in names]
        edges = {group: [axes[name].edges for name in names] for group, axes in self.axes.items()}
        keys = [F.col(key) for key in spec.group_keys]
        events = events.withColumnsRenamed(dict(zip(names, values, strict=True)))
        groups = to_frame(events.sparkSession, self.groups)
        return locate(events, groups, edges, keys, values, names).withColumns(
            {name: F.when(F.col("usable"), F.col(name)).otherwise(UNUSABLE) for name in names}
        )


def ids_by_key(groups: pa.Table) -> dict[tuple[object, ...], int]:
    """Map each group's key values to its `group_id`."""
    keys = [as_keys(groups[name]) for name in groups.column_names if name != "group_id"]
    return {tuple(key): id for id, *key in zip(groups["group_id"].to_pylist(), *keys, strict=True)}

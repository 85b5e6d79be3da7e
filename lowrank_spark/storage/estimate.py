"""A run with its tables, whether it was just fitted or read from an output."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, TimestampType

from lowrank_spark.counting.count_columns import Y_SUM
from lowrank_spark.counting.counting_grids import GroupAxes
from lowrank_spark.distributed.arrow_arrays import by_group
from lowrank_spark.distributed.batches import Frames, Storable, is_on_driver
from lowrank_spark.distributed.relational import Rows, column, select, to_arrow, with_keys
from lowrank_spark.distributed.serverless import checkpointed
from lowrank_spark.distributed.transfer import collect_with_comments
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Table
from lowrank_spark.limits import LIMITS, Limits
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.piecewise import Edges
from lowrank_spark.spec import Spec
from lowrank_spark.storage.records import GroupRow, Run, runs_table

# By table, since a group column may have the name that another table has for one of its own.
_NEVER_READ = {"counts": ("run_id", "since", Y_SUM), "marginals": ("run_id", "bin")}


@dataclass(frozen=True)
class Estimate:
    spark: SparkSession
    run: Run
    rows: Mapping[str, Storable]
    """The tables of `format.data_tables`, wherever each of them lies."""
    earlier: Sequence[Run] = ()
    """The runs that came before it in the output that it was read from."""
    current: bool = False
    """Whether a plain read of every table of its output gives this run."""
    home: Table | None = None
    """The output that it was read from or fitted for."""
    limits: Limits = LIMITS

    def update_run(self, **columns: Any) -> "Estimate":
        """The same estimate, with other values in some columns of its row of `runs`."""
        return replace(self, run=replace(self.run, **columns))

    @cached_property
    def tables(self) -> Mapping[str, DataFrame]:
        """The data tables and `runs`."""
        return Frames(self.spark, {**self.rows, "runs": runs_table([*self.earlier, self.run])})

    @property
    def is_small(self) -> bool:
        """Whether the driver can hold its cells and factors."""
        run, most = self.run, self.limits.broadcast_cells
        factors = run.groups * (run.rows + run.columns) * (run.rank or 1)
        return run.listed_cells <= most and factors <= 10 * most

    @property
    def long_axis(self) -> str:
        """The axis with more labels. For a mixed estimate and a density it is x."""
        return "y" if not self.spec.grid_axes and self.run.columns > self.run.rows else "x"

    @property
    def long_size(self) -> int:
        """Its labels or bins, in the group that has most."""
        return self.run.columns if self.long_axis == "y" else self.run.rows

    def has_column(self, table: str, name: str) -> bool:
        """A run of an earlier release lacks some. A group column may then have such a name."""
        return name in self.held(table).schema.names and name not in self.run.group_columns

    def held(self, table: str) -> Rows:
        """A table in Arrow if it is on the driver, and otherwise as a DataFrame."""
        return self.rows[table] if is_on_driver(self.rows[table]) else self.tables[table]

    def detached(self) -> "Estimate":
        """The same, but independent of the files that it was read from."""
        if self.is_small:
            rows = {name: collect_with_comments(self.tables[name]) for name in self.rows}
        else:
            rows = {name: checkpointed(self.tables[name]) for name in self.rows}
        return replace(self, rows=rows, home=None)

    @cached_property
    def spec(self) -> Spec:
        return Spec.from_json(self.run.options)

    @property
    def cells(self) -> DataFrame:
        return self.tables[self.run.kind]

    def for_joining(self, listed: DataFrame) -> DataFrame:
        """Broadcast a frame that is about as large as the listed cells, if those are few enough."""
        return (
            F.broadcast(listed) if self.run.listed_cells <= self.limits.broadcast_cells else listed
        )

    @cached_property
    def input_types(self) -> list[DataType]:
        """The types of x, y and the group columns in the input."""
        return [_type(name) for name in self.run.input_types]

    def keyed(self, table: str) -> DataFrame:
        """A table with its group columns under the names `spec.group_keys`."""
        names = zip(self.run.group_columns, self.spec.group_keys, strict=True)
        return self.tables[table].withColumnsRenamed(dict(names))

    @property
    def groups(self) -> DataFrame:
        """The group keys and `group_id` of the groups that have an estimate."""
        return self.keyed("groups").where("events > 0").select(*self.spec.group_keys, "group_id")

    @cached_property
    def group_ids(self) -> pa.Table:
        """As `groups`, on the driver and with their `events`."""
        rows = to_arrow(
            select(self.held("groups"), [*self.run.group_columns, "group_id", "events"])
        )
        rows = rows.rename_columns([*self.spec.group_keys, "group_id", "events"])
        return rows.filter(pc.field("events") > 0)

    @property
    def group_columns(self) -> list[str]:
        """The stored group columns, quoted."""
        return [quoted(name) for name in self.run.group_columns]

    @cached_property
    def largest_group(self) -> GroupRow:
        largest = self.tables["groups"].orderBy(F.desc("events"), "group_id").limit(1)
        return GroupRow.from_row(largest.drop(*self.run.group_columns).toArrow().to_pylist()[0])

    def of_group(self, table: str, group: int) -> DataFrame:
        return self.tables[table].where(F.col("group_id") == group)

    def marginal(self, axis: str) -> DataFrame:
        """The rows of `marginals` for one axis."""
        return self.tables["marginals"].where(F.col("axis") == axis)

    def held_marginal(self, axis: str, *names: str) -> Rows:
        """The `group_id`, the `index` and these columns of `marginal`, as `held` gives a table."""
        marginals = self.held("marginals").select(["axis", "group_id", "index", *names])
        rows = marginals.filter(column(marginals, "axis") == axis)
        return rows.select(["group_id", "index", *names])

    def _of_groups(self, *names: str) -> list[dict[str, Any]]:
        groups = self.held("groups").select(["group_id", "events", *names])
        return list(to_arrow(groups.filter(column(groups, "events") > 0)).to_pylist())

    @cached_property
    def edges(self) -> dict[int, Edges]:
        """The edges of each group's density."""
        rows = self._of_groups("x_edges", "y_edges")
        return {r["group_id"]: (np.array(r["x_edges"]), np.array(r["y_edges"])) for r in rows}

    def counting_grids(self) -> GroupAxes:
        """The grids that `counts` lie on. A joint has none."""
        if not (names := self.spec.grid_axes):
            return {}
        columns = "low", "high", "least", "greatest"
        intervals = {a: by_group(to_arrow(self.held_marginal(a, *columns)), "index") for a in names}

        def axis(group: Mapping[str, Any], name: str) -> Axis:
            low, high, least, greatest = (intervals[name][group["group_id"]][c] for c in columns)
            start, stop, extent = group[f"{name}_core"]
            return Axis(np.append(low, high[-1]), (start, stop), extent, least, greatest)

        groups = self._of_groups("x_core", "y_core")
        return {group["group_id"]: {name: axis(group, name) for name in names} for group in groups}


def _type(name: str) -> DataType:
    """Parse a type's name. A session may redefine "timestamp", so that one is not left to it."""
    return TimestampType() if name == "timestamp" else DataType.fromDDL(name)


def excerpt(
    estimate: Estimate,
    table: str,
    labels: Mapping[str, pa.Table],
    groups: pa.Table | None = None,
    unread: Sequence[str] = (),
) -> Estimate:
    """An estimate with `groups`, `marginals` and one `table` of cells, such as `counts`.

    `labels` has the `group_id` and `index` of those that are kept, for some axes. The cells are the
    whole rows or columns of the first of these axes. `groups` has the ids of the groups to keep.
    The `unread` columns are left out of the cells, which saves decoding them. With `counts`, the
    labels' factors and edges are left out too.

    The run has the sizes of the excerpt, since they decide what is collected and broadcast.
    """

    def of_groups(rows: DataFrame) -> DataFrame:
        return rows if groups is None else with_keys(rows, groups)

    def marginal(axis: str) -> DataFrame:
        rows = estimate.marginal(axis)
        return with_keys(rows, labels[axis]) if axis in labels else of_groups(rows)

    if (first := next(iter(labels), None)) is None:
        cells = of_groups(estimate.tables[table])
    else:
        keys = labels[first].rename_columns({"index": f"{first}_index"})
        cells = with_keys(estimate.tables[table], keys)
    lists = ("factors", "edges") if table == "counts" else ()
    never_read = _NEVER_READ.get(table, ("run_id", *KINDS[estimate.run.kind].unscored_columns))
    tables = {
        table: checkpointed(cells.drop(*never_read, *unread)),
        "marginals": checkpointed(
            marginal("x").unionByName(marginal("y")).drop(*_NEVER_READ["marginals"], *lists)
        ),
        "groups": of_groups(estimate.tables["groups"]),
    }
    sizes: dict[str, Any] = {"listed_cells": tables[table].count()}
    sizes["groups"] = estimate.run.groups if groups is None else len(groups)
    if sizes["listed_cells"] <= estimate.limits.broadcast_cells:
        for axis, kept in labels.items():
            sizes["rows" if axis == "x" else "columns"] = math.ceil(len(kept) / sizes["groups"])
    return replace(estimate, run=replace(estimate.run, **sizes), rows=tables)

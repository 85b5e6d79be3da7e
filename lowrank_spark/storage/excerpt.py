"""Read the part of a large estimate that has some of its labels, and keep it on the executors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from lowrank_spark.counting.count_columns import Y_SUM
from lowrank_spark.distributed.relational import with_keys
from lowrank_spark.distributed.transfer import checkpointed
from lowrank_spark.kinds import KINDS
from lowrank_spark.storage.estimate import Estimate

# By table, since a group column may have the name that another table has for one of its own.
_NEVER_READ = {"counts": ("run_id", "since", Y_SUM), "marginals": ("run_id", "bin")}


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

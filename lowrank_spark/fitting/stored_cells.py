"""A run's `counts` table, as `count_cells` would give it: what an incremental run adds to."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.lake.rows import Rows, as_frame, send
from lowrank_spark.maths.split import PARTS
from lowrank_spark.stages.labels import with_labels
from lowrank_spark.stages.split import IMPORTANCE, UNIT_PARTS
from lowrank_spark.stages.sums import gathered
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.kept import Kept

_NEEDED = "counts", "marginals", "groups"


def stored_cells(last: Estimate, starts: Mapping[str, float], cached: ExitStack) -> Rows:
    """Each of `starts` is one of the stored run's, or later than its events."""
    spec, axes = last.spec, last.spec.label_axes
    here = Kept.of(last.home).read_here(last.run, _NEEDED) if last.home else None
    tables: Mapping[str, Rows] = here or last.tables
    counts, marginals = tables["counts"], tables["marginals"]
    labels = marginals.select(["group_id", "axis", "index", *axes])
    names = ["group_id", *spec.group_keys, "dropped"]
    if here:
        groups = here["groups"].select(["group_id", *last.run.group_columns, "dropped"])
        groups = groups.rename_columns(names)
    else:
        if spec.is_for_driver(0, last.run.groups, max(last.run.rows, last.run.columns)):
            counts, labels = (gathered(rows, spec, cached) for rows in (counts, labels))
        groups = last.keyed("groups").select(names).toArrow()
    if isinstance(counts, DataFrame) or isinstance(labels, DataFrame):
        labelled = with_labels(as_frame(last.spark, counts), labels, axes)
        return _in_spark(labelled, send(last.spark, groups), last, starts)
    return _in_arrow(with_labels(counts, labels, axes), groups, last, starts)


def _in_arrow(
    counts: pa.Table, groups: pa.Table, last: Estimate, starts: Mapping[str, float]
) -> pa.Table:
    spec, keys = last.spec, last.spec.group_keys
    groups = groups.sort_by("group_id")
    cells: dict[str, Any] = {key: groups[key].take(counts["group_id"]) for key in keys}
    cells |= {a: counts[a if a in spec.label_axes else f"{a}_index"] for a in "xy"}
    cells["rows_read"] = np.zeros(len(counts), np.int64)
    cells["events"] = np.sum([counts[part].to_numpy() for part in PARTS], axis=0)
    cells |= {name: pc.list_element(counts[c], n) for name, (c, n) in _items(last, starts).items()}
    cells |= {name: np.zeros(len(counts), np.int64) for name in starts if name not in cells}
    dropped = groups.drop_columns("group_id")
    return pa.concat_tables([pa.table(cells), dropped], promote_options="permissive")


def _in_spark(
    counts: DataFrame, groups: DataFrame, last: Estimate, starts: Mapping[str, float]
) -> DataFrame:
    keys = last.spec.group_keys
    counts = counts.withColumnsRenamed({f"{axis}_index": axis for axis in last.spec.grid_axes})
    cells = counts.join(F.broadcast(groups.drop("dropped")), "group_id", "inner").select(
        *keys,
        "x",
        "y",
        sum(map(F.col, PARTS), F.lit(0)).alias("events"),
        *(
            F.col(column)[place].alias(name)
            for name, (column, place) in _items(last, starts).items()
        ),
    )
    cells = cells.withColumns({name: F.lit(0) for name in starts if name not in cells.columns})
    return cells.unionByName(groups.drop("group_id"), allowMissingColumns=True)


def _items(last: Estimate, starts: Mapping[str, float]) -> dict[str, tuple[str, int]]:
    """For each further sum, the stored list that holds it and its place there."""
    stored = last.run.period_starts or []
    items = {name: ("since", stored.index(at)) for name, at in starts.items() if at in stored}
    if last.spec.unit is not None:
        items |= {name: ("by_unit", place) for place, name in enumerate(UNIT_PARTS)}
    if last.spec.importance is not None:
        items |= {name: ("importance", place) for place, name in enumerate(IMPORTANCE)}
    return items

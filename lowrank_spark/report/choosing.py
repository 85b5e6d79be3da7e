"""Choose the groups and labels that a page or a figure shows, and fetch their counts."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import as_keys
from lowrank_spark.distributed.relational import with_keys
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.axis_values import for_showing
from lowrank_spark.maths.split import PARTS
from lowrank_spark.printable import short_label
from lowrank_spark.scoring.spark_reader import SparkReader
from lowrank_spark.serving.loaded_run import chosen_groups, chosen_labels, group_keys
from lowrank_spark.storage.estimate import Estimate

_LABEL = ["group_id", "index", "x", "events"]

_CELL = ["group_id", "x_index", "y_index"]


@dataclass(frozen=True)
class ShownLabel:
    group_id: int
    index: int
    name: str
    group: str
    """Such as "region = eu"; empty without groups."""
    events: int

    @property
    def key(self) -> tuple[int, int]:
        return self.group_id, self.index


def largest_labels(estimate: Estimate, most: int, groups: Collection[int] = ()) -> list[ShownLabel]:
    """Those of some `groups`, or of all."""
    labels = _labels(estimate, groups).orderBy(F.desc("events"), "group_id", "index")
    return _shown(estimate, labels.limit(most))


def sampled_labels(estimate: Estimate, most: int) -> list[ShownLabel]:
    """The largest labels and random ones in turns, so that any first part of the list has both."""
    by_chance = _labels(estimate).orderBy(F.xxhash64("group_id", "index")).limit(most)
    in_turns = zip(largest_labels(estimate, most), _shown(estimate, by_chance), strict=True)
    return list(dict.fromkeys(chain.from_iterable(in_turns)))[:most]


def asked_labels(
    estimate: Estimate, labels: Sequence[Any], groups: Collection[int], most: int
) -> list[ShownLabel]:
    """A user's labels, in each of the `groups` or of all that has them; the largest come first."""
    wanted = chosen_labels(SparkReader(estimate), labels)
    rows = with_keys(_labels(estimate, groups), pa.table({"x": wanted}))
    known = as_keys(rows.select("x").distinct().toArrow()["x"])
    for label, key in zip(wanted, as_keys(wanted), strict=True):
        if key not in known:
            raise InputError(f"the model has no label {label.as_py()!r} of {estimate.spec.x!r}")
    ranked = rows.orderBy(F.desc("events"), "group_id", "index").limit(max(most, len(labels)))
    return _shown(estimate, ranked)


def asked_groups(estimate: Estimate, groups: Sequence[Any]) -> list[int]:
    """The ids of a user's groups."""
    keys = group_keys(SparkReader(estimate))
    return list(chosen_groups(estimate.run, keys, groups).to_pylist())


def group_names(estimate: Estimate, ids: Collection[int]) -> dict[int, str]:
    if not (columns := estimate.spec.group_by) or not ids:
        return dict.fromkeys(ids, "")
    chosen = with_keys(estimate.groups, pa.table({"group_id": list(ids)}))
    rows = for_showing(chosen).toArrow().to_pylist()
    names = list(zip(columns, estimate.spec.group_keys, strict=True))
    return {
        row["group_id"]: ", ".join(f"{short_label(c)} = {short_label(row[k])}" for c, k in names)
        for row in rows
    }


def title_in_group(title: str, estimate: Estimate, group: int) -> str:
    """The title of a chart or a table that shows only one of the groups."""
    name = group_names(estimate, [group])[group]
    return f"{title}, for {name}" if name else title


def rows_of(table: DataFrame, labels: Sequence[ShownLabel]) -> DataFrame:
    """The rows of these labels, in a table that has `group_id` and `x_index`."""
    groups, indices = zip(*(label.key for label in labels), strict=True)
    return with_keys(table, pa.table({"group_id": groups, "x_index": indices}))


def _labels(estimate: Estimate, groups: Collection[int] = ()) -> DataFrame:
    labels = estimate.marginal("x").select(_LABEL)
    return labels.where(F.col("group_id").isin(*groups)) if groups else labels


def _shown(estimate: Estimate, chosen: DataFrame) -> list[ShownLabel]:
    labels = for_showing(chosen).toArrow()
    groups = group_names(estimate, set(labels["group_id"].to_pylist()))
    return [
        ShownLabel(group, index, short_label(x), groups[group], events)
        for group, index, x, events in zip(*labels.select(_LABEL).to_pydict().values(), strict=True)
    ]


def counted_events(estimate: Estimate, counts: DataFrame, *, by_label: bool) -> DataFrame:
    """The keys and the `events` of some rows of `counts`.

    Weighted events keep the total of each label of x, or of each group, so `counts` must have all
    the rows of those.
    """
    events = F.expr(" + ".join(PARTS)).cast("double")
    if estimate.spec.importance is not None:
        whole = Window.partitionBy(_CELL[:2] if by_label else _CELL[:1])
        importance = F.col("importance")[0]
        events = F.sum(events).over(whole) * importance / F.sum(importance).over(whole)
    return counts.select(*_CELL, events.alias("events"))


def joint_cells(
    estimate: Estimate, chosen_rows: Callable[[str], DataFrame], *, by_label: bool
) -> DataFrame:
    """Some rows of `joint`, whose `observed` is weighted as in `counted_events`.

    `chosen_rows` gives those rows of a table, by its name. `counts` is read only for an importance.
    """
    cells = chosen_rows("joint").select(*_CELL, "x", "y", "probability", "p_y_given_x", "observed")
    if estimate.spec.importance is None:
        return cells
    weighted = counted_events(estimate, chosen_rows("counts"), by_label=by_label)
    weighted = weighted.withColumnRenamed("events", "observed")
    cells = cells.drop("observed").join(weighted, _CELL, "left")
    return cells.fillna(0.0, subset="observed")

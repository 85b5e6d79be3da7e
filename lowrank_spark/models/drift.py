"""How far two estimates lie apart, and where."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.maths.density.grid import Grid
from lowrank_spark.models.estimate import Estimate
from lowrank_spark.models.scoring import score
from lowrank_spark.stages.collect import send


@dataclass(frozen=True)
class Drift:
    """The result of `Model.drift`."""

    total_variation: float
    """From 0 (equal) to 1 (disjoint). With groups, their mean, weighted by events in both."""
    exact: bool
    """False where a joint is too wide to list. The figure is then a lower bound."""
    by_group: DataFrame
    """The group columns and `total_variation`, which is 1 for a group that one side lacks."""
    cells: DataFrame
    """Cells with their probability `before` and `after`, and its `change`, the largest first."""


def drift(before: Estimate, after: Estimate) -> Drift:
    """See `Model.drift`."""
    shapes = [(e.spec.kind, *_comparable(e)) for e in (before, after)]
    if shapes[0] != shapes[1]:
        described = [f"a {kind} of {', '.join(types)}" for kind, *types in shapes]
        raise InputError(f"cannot compare {described[0]} with {described[1]}")
    keys = after.spec.group_keys
    groups = (
        _tagged(before, "before")
        .unionByName(_tagged(after, "after"), allowMissingColumns=True)
        .groupBy(*keys)
        .agg(
            F.max("before_id").alias("before_id"),
            F.max("after_id").alias("after_id"),
            F.sum("events").alias("events"),
        )
    )
    cells, distances = (_joint if after.spec.kind == "joint" else _density)(before, after, groups)
    mean = distances.select(F.sum(F.col("events") * F.col("total_variation")) / F.sum("events"))
    names = dict(zip(keys, after.run["group_columns"], strict=True))
    return Drift(
        float(mean.collect()[0][0]),
        before.run["complete"] and after.run["complete"],
        distances.select(*keys, "total_variation").withColumnsRenamed(names),
        cells.withColumn("change", F.col("after") - F.col("before"))
        .orderBy(F.abs("change").desc())
        .withColumnsRenamed(names),
    )


def _comparable(estimate: Estimate) -> list[str]:
    def family(kind: T.DataType) -> str:
        return "number" if isinstance(kind, T.NumericType) else kind.simpleString()

    return [family(kind) for kind in estimate.input_types]


def _tagged(estimate: Estimate, side: str) -> DataFrame:
    groups = estimate.keyed("groups").where("events > 0")
    return groups.select(*estimate.spec.group_keys, F.col("group_id").alias(f"{side}_id"), "events")


def _joint(before: Estimate, after: Estimate, groups: DataFrame) -> tuple[DataFrame, DataFrame]:
    keys = after.spec.group_keys
    pair = [*keys, "x", "y"]
    cells = before.keyed("joint").select(pair).union(after.keyed("joint").select(pair)).distinct()
    for side, estimate in (("before", before), ("after", after)):
        scored = score(estimate, cells, "", columns=["x", "y", *keys])
        cells = scored.select(*cells.columns, F.coalesce("probability", F.lit(0.0)).alias(side))
    change = F.col("after") - F.col("before")
    sums = cells.withColumn("events", F.lit(0)).unionByName(groups, allowMissingColumns=True)
    # What neither side lists counts as one more cell.
    distance = (F.sum(F.abs(change)) + F.abs(F.sum(change))) / 2
    distance = F.when((F.max("before_id") + F.max("after_id")).isNull(), 1.0).otherwise(distance)
    return cells, sums.groupBy(*keys).agg(
        F.sum("events").alias("events"), distance.alias("total_variation")
    )


def _density(before: Estimate, after: Estimate, groups: DataFrame) -> tuple[DataFrame, DataFrame]:
    old, new = (
        {g: Grid(e.edges[g], m.dense()) for g, m in e.matrices().items()} for e in (before, after)
    )
    groups = groups.withColumn(
        "pair",
        F.concat_ws("/", *(F.coalesce(F.col(n), F.lit(-1)) for n in ("before_id", "after_id"))),
    )
    tables, distances = [], []
    for pair, old_id, new_id in groups.select("pair", "before_id", "after_id").collect():
        grids = [old.get(old_id), new.get(new_id)]
        present = [grid for grid in grids if grid]
        x, y = (
            np.unique(np.concatenate([grid.edges[axis] for grid in present])) for axis in (0, 1)
        )
        fine = [
            grid.on((x, y)) if grid else Grid((x, y), np.zeros((len(x) - 1, len(y) - 1)))
            for grid in grids
        ]
        distance = np.abs(fine[1].mass - fine[0].mass).sum() / 2 if len(present) == 2 else 1.0
        distances.append({"pair": pair, "total_variation": float(distance)})
        # The overlay is full of slivers, so changes are reported on the later grid.
        x, y = (
            np.union1d(own, every[[0, -1]])
            for own, every in zip(present[-1].edges, (x, y), strict=True)
        )
        rows, columns = np.indices((len(x) - 1, len(y) - 1)).reshape(2, -1)
        cells = {
            "x_low": x[rows],
            "x_high": x[rows + 1],
            "y_low": y[columns],
            "y_high": y[columns + 1],
        }
        cells |= {
            side: grid.on((x, y)).mass.ravel()
            for side, grid in zip(("before", "after"), fine, strict=True)
        }
        tables.append(pa.table({**cells, "pair": pa.repeat(pair, len(rows))}))
    keyed = groups.select("pair", *after.spec.group_keys)
    return (
        F.broadcast(keyed)
        .join(send(after.spark, pa.concat_tables(tables)), "pair", "inner")
        .drop("pair"),
        groups.join(send(after.spark, pa.Table.from_pylist(distances)), "pair", "inner"),
    )

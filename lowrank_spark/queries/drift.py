"""How far two estimates lie apart, and where."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.queries.overlay import overlay
from lowrank_spark.storage.estimate import Estimate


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
    if _described(before) != _described(after):
        raise InputError(f"cannot compare {_described(before)} with {_described(after)}")
    keys = after.spec.group_keys
    groups = _paired_groups(before, after)
    common = overlay(before, after, groups)
    distances = _distances(common.gaps, groups, keys)
    mean = distances.select(F.sum(F.col("events") * F.col("total_variation")) / F.sum("events"))
    changes = common.cells.withColumn("change", F.col("after") - F.col("before"))
    names = dict(zip(keys, after.run.group_columns, strict=True))
    return Drift(
        float(mean.collect()[0][0]),
        before.run.complete and after.run.complete,
        distances.select(*keys, "total_variation").withColumnsRenamed(names),
        changes.orderBy(F.abs("change").desc()).withColumnsRenamed(names),
    )


def _described(estimate: Estimate) -> str:
    """Estimates can be compared if this is the same."""
    families = (
        "number" if isinstance(kind, T.NumericType) else kind.simpleString()
        for kind in estimate.input_types
    )
    return f"a {estimate.spec.kind} of {', '.join(families)}"


def _paired_groups(before: Estimate, after: Estimate) -> DataFrame:
    """The group keys, the `events` of both sides, and `before_id` and `after_id` or null."""
    keys = after.spec.group_keys
    old, new = (
        estimate.keyed("groups")
        .where("events > 0")
        .select(*keys, F.col("group_id").alias(f"{side}_id"), "events")
        for side, estimate in (("before", before), ("after", after))
    )
    ids = (F.max(name).alias(name) for name in ("before_id", "after_id"))
    both = old.unionByName(new, allowMissingColumns=True)
    return both.groupBy(*keys).agg(*ids, F.sum("events").alias("events"))


def _distances(gaps: DataFrame, groups: DataFrame, keys: list[str]) -> DataFrame:
    # What neither side lists counts as one more cell.
    distance = (F.sum("absolute") + F.abs(F.sum("signed"))) / 2
    one_sided = (F.max("before_id") + F.max("after_id")).isNull()
    return (
        gaps.unionByName(groups, allowMissingColumns=True)
        .groupBy(*keys)
        .agg(
            F.sum("events").alias("events"),
            F.when(one_sided, 1.0).otherwise(distance).alias("total_variation"),
        )
    )

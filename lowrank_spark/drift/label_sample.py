"""Sample the labels of a long axis, so that two estimates have the same ones.

Each label gets a number from 0 to 1 by hashing its text, and is kept if that is under its chance.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.relational import same_key
from lowrank_spark.distributed.serverless import checkpointed
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.inputs.columns.axis_values import label_text
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate, excerpt

_UNREAD = "p_y_given_x", "tail_probability", "tail_given_x", "density_given_x"


@dataclass(frozen=True)
class LabelSample:
    """Two estimates with only some labels of their long axis, in `marginals` and in their cells."""

    before: Estimate
    after: Estimate
    weights: DataFrame
    """The group keys, the label, and as `_weight` the inverse of its chance to be sampled."""

    @classmethod
    def of(cls, before: Estimate, after: Estimate) -> "LabelSample | None":
        """None unless the axis is long. The chance of a label grows with its share, on either side.

        So one with a share of 1 / `Limits.sampled_labels` is certain to be kept.
        """
        longer = max(before, after, key=lambda estimate: estimate.long_size)
        if not after.spec.label_axes or longer.long_size <= 4 * after.limits.sampled_labels:
            return None
        axis, sides = longer.long_axis, (before, after)
        keys = [*after.spec.group_keys, axis]
        old, new = (_pick_labels(side, axis).select(*keys, "_chance") for side in sides)
        weight = (1 / F.max("_chance")).alias("_weight")
        weights = checkpointed(old.union(new).groupBy(*keys).agg(weight))

        def sampled(side: Estimate) -> Estimate:
            kept = (
                weighted(_labels(side, axis), weights, after.spec)
                .select("group_id", "index")
                .toArrow()
            )
            return excerpt(side, side.run.kind, {axis: kept}, unread=_UNREAD)

        return cls(sampled(before), sampled(after), weights)


def weighted(rows: DataFrame, weights: DataFrame, spec: Spec) -> DataFrame:
    """The rows of the sampled labels, with their `_weight`."""
    keys = weights.columns[:-1]
    known = weights.toDF(*(f"{key}_sampled" for key in keys), "_weight")
    nullable = keys if spec.keep_nulls else spec.group_keys
    same = [same_key(key, f"{key}_sampled", key in nullable) for key in keys]
    return rows.join(F.broadcast(known), same, "inner").select(*rows.columns, "_weight")


def thinned_counts(estimate: Estimate, axis: str, strides: Mapping[int, int]) -> Estimate:
    """The `counts` of one in so many labels of each `group_id`, all with the same chance."""
    table = pa.table({"group_id": list(strides), "stride": list(strides.values())})
    labels = estimate.marginal(axis).join(F.broadcast(to_frame(estimate.spark, table)), "group_id")
    kept = labels.where(_uniform(estimate, axis) * F.col("stride") < 1)
    keys = kept.select("group_id", "index").toArrow()
    return excerpt(estimate, "counts", {axis: keys})


def _labels(estimate: Estimate, axis: str) -> DataFrame:
    """The rows of `marginals`, with their group's keys and its number of `_labels`."""
    size = F.col("rows" if axis == "x" else "columns").alias("_labels")
    groups = estimate.keyed("groups").select("group_id", *estimate.spec.group_keys, size)
    return estimate.marginal(axis).join(F.broadcast(groups), "group_id", "inner")


def _pick_labels(estimate: Estimate, axis: str) -> DataFrame:
    share = F.greatest("probability", 1 / F.col("_labels"))
    chance = F.least(estimate.limits.sampled_labels * share, F.lit(1.0))
    labels = _labels(estimate, axis).withColumn("_chance", chance)
    return labels.where(_uniform(estimate, axis) < F.col("_chance"))


def _uniform(estimate: Estimate, axis: str) -> Column:
    text = label_text(F.col(axis), estimate.input_types["xy".index(axis)])
    return F.pmod(F.xxhash64(text), F.lit(2**53)) / 2.0**53

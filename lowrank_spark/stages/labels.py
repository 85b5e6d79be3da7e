"""Give labels dense indices, and find their marginals and dyadic bins."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F


def index_cells(cells: DataFrame) -> DataFrame:
    """Add `x_index` and `y_index`: each label's place in the sorted labels of its group."""
    indexed = cells
    for axis in "xy":
        place = F.row_number().over(Window.partitionBy("group_id").orderBy(axis)) - 1
        labels = (
            cells.select("group_id", axis)
            .distinct()
            .select(
                F.col("group_id").alias("_id"),
                F.col(axis).alias("_label"),
                place.alias(f"{axis}_index"),
            )
        )
        same = (F.col("group_id") == F.col("_id")) & F.col(axis).eqNullSafe(F.col("_label"))
        indexed = indexed.join(labels, same, "inner").drop("_id", "_label")
    return indexed


def marginals(cells: DataFrame) -> DataFrame:
    """For each label of split cells: `group_id`, `axis`, `index`, `x`, `y`, `events`, `bin`.

    `cells` is the number of its non-zero cells. The bins are those of `maths.split.dyadic_bins`.
    """
    x, y = (
        cells.groupBy("group_id", F.col(f"{axis}_index").alias("index"), axis)
        .agg(
            F.sum("events").alias("events"),
            F.sum("first").alias("half"),
            F.count("*").alias("cells"),
        )
        .withColumn("axis", F.lit(axis))
        for axis in "xy"
    )
    group = Window.partitionBy("group_id")
    labels = x.unionByName(y, allowMissingColumns=True).withColumns(
        {
            "longer_side": F.max("index").over(group) + 1,
            "total": F.sum(F.when(F.col("axis") == "x", F.col("half"))).over(group),
        }
    )
    # The length of a number's binary digits gives its logarithm without rounding.
    digits = "least(length(bin(total div nullif(half, 0))), length(bin(longer_side)))"
    bin_ = (F.expr(digits) - 1).alias("bin")
    return labels.select("group_id", "axis", "index", "x", "y", "events", "cells", bin_)

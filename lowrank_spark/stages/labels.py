"""Between labels and their dense indices, and the marginals and dyadic bins of both axes."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lowrank_spark.lake.rows import Rows, as_frame
from lowrank_spark.stages.spec import Spec


def index_cells(cells: DataFrame, spec: Spec, few: bool) -> DataFrame:
    """Add `x_index` and `y_index`: a label's place in its group's sorted labels, or an interval.

    Cells that are `few` are sorted themselves, in one task, which spares four Spark jobs.
    """
    indexed = cells.withColumnsRenamed({axis: f"{axis}_index" for axis in spec.grid_axes})
    for axis in spec.label_axes:
        place = F.dense_rank().over(Window.partitionBy("group_id").orderBy(axis)) - 1
        if few:
            indexed = indexed.withColumn(f"{axis}_index", place)
        else:
            labels = cells.select("group_id", axis).distinct().withColumn("place", place)
            labels = F.broadcast(labels.toDF("_id", "_label", f"{axis}_index"))
            same = (F.col("group_id") == F.col("_id")) & F.col(axis).eqNullSafe(F.col("_label"))
            indexed = indexed.join(labels, same, "inner").drop("_id", "_label")
    return indexed


def with_labels(cells: Rows, labels: Rows, axes: Sequence[str]) -> Rows:
    """Add the labels of `axes` to rows that have their indices, from rows like `marginals`."""
    if not isinstance(cells, DataFrame):
        return _with_taken_labels(cells, labels, axes)
    labels = as_frame(cells.sparkSession, labels)
    for axis in axes:
        own = labels.where(F.col("axis") == axis).select(
            "group_id", F.col("index").alias(f"{axis}_index"), axis
        )
        cells = cells.join(F.broadcast(own), ["group_id", f"{axis}_index"], "inner")
    return cells


def _with_taken_labels(cells: pa.Table, labels: pa.Table, axes: Sequence[str]) -> pa.Table:
    for axis in axes:
        own = labels.select(["group_id", "index", axis]).filter(pc.equal(labels["axis"], axis))
        own = own.sort_by([("group_id", "ascending"), ("index", "ascending")])
        first = np.searchsorted(own["group_id"].to_numpy(), cells["group_id"].to_numpy())
        cells = cells.append_column(axis, own[axis].take(first + cells[f"{axis}_index"].to_numpy()))
    return cells


def marginals_of(cells: DataFrame, spec: Spec) -> DataFrame:
    """A row for each `group_id`, `axis` and `index` of split cells, with `events` and `bin`.

    `half` is its events in the first part, and `cells` the number of its non-zero cells. A label
    stands in `x` or `y`; an interval has the `least` and `greatest` value counted in it. The bins
    are those of `maths.split.dyadic_bins`.
    """

    def of_axis(column: str, axes: Sequence[str]) -> Column:
        return F.coalesce(*(F.when(F.col("axis") == a, F.col(column.format(a))) for a in axes))

    totals = [
        F.sum("events").alias("events"),
        F.sum("first").alias("half"),
        F.count("*").alias("cells"),
    ]
    if spec.grid_axes:
        totals.append(F.min(of_axis("{}_value_least", spec.grid_axes)).alias("least"))
        totals.append(F.max(of_axis("{}_value_greatest", spec.grid_axes)).alias("greatest"))
    labels = (of_axis("{}", [axis]).alias(axis) for axis in spec.label_axes)
    sums = (
        cells.withColumn("axis", F.explode(F.array(F.lit("x"), F.lit("y"))))
        .groupBy("group_id", "axis", of_axis("{}_index", "xy").alias("index"), *labels)
        .agg(*totals)
    )
    return _with_bins(sums)


def _with_bins(sums: DataFrame) -> DataFrame:
    group = Window.partitionBy("group_id")
    sizes = {
        "longer_side": F.max("index").over(group) + 1,
        "total": F.sum(F.when(F.col("axis") == "x", F.col("half"))).over(group),
    }
    # The length of a number's binary digits gives its logarithm without rounding.
    digits = "least(length(bin(total div nullif(half, 0))), length(bin(longer_side)))"
    return sums.withColumns(sizes).withColumn("bin", F.expr(digits) - 1).drop(*sizes)

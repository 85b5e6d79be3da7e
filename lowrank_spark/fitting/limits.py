"""Refuse a table whose labels the driver could not hold, before they are collected."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.lake.rows import Rows
from lowrank_spark.stages.collect import ranks
from lowrank_spark.stages.spec import Spec


def check_labels(cells: Rows, size: int, spec: Spec, most: int) -> None:
    """`cells` are the `size` non-zero cells. The labels of all groups count towards `most`."""
    axes = spec.label_axes
    if len(axes) * size <= most:
        return
    if isinstance(cells, DataFrame):
        distinct = (F.approx_count_distinct(F.xxhash64("group_id", axis), 0.01) for axis in axes)
        labels = list(cells.agg(*distinct).collect()[0])
    else:
        labels = [int(ranks(cells, ["group_id", axis]).max()) + 1 for axis in axes]
    if sum(labels) > most:
        sizes = (f"{spec.column(a)!r} has about {n:,}" for a, n in zip(axes, labels, strict=True))
        raise InputError(
            f"{' and '.join(sizes)} labels, more than {most:,} in all; use coarser labels, or "
            "filter out the rare ones"
        )

"""Add up a joint by classes of its labels, with the pairs that a wide one does not list.

The factors' sum over two classes is the product of their sums over each. A listed pair then adds
what it has beyond its factors. Tasks do that for blocks of the long axis.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.counting.parquet.scan import map_scan, or_reason
from lowrank_spark.distributed.arrow_arrays import as_arrays, slices
from lowrank_spark.distributed.serverless import checkpointed
from lowrank_spark.distributed.tasks import (
    NamedOutputs,
    map_partitions,
    named_tables,
    repartition_by_name,
)
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.scoring.score_columns import as_fitted_labels
from lowrank_spark.storage.estimate import Estimate

_ROWS_IN_A_BATCH = 2**20

Packing = Callable[[pa.Table], NamedOutputs]


def roll_up(estimate: Estimate, classes: Mapping[str, DataFrame]) -> DataFrame:
    """`classes` has a table of labels and their classes for each axis that is rolled up."""
    if estimate.spec.grid_axes:
        raise InputError(f"only a joint can be rolled up, and this is a {estimate.spec.kind}")
    if not classes:
        raise InputError("give a table of labels and their classes for x, for y, or for both")
    labels = {axis: _labels(estimate, axis, classes.get(axis)) for axis in "xy"}
    if estimate.run.complete:
        return _added_up(estimate, _of_listed(estimate, labels))
    cells = estimate.cells.select("group_id", "x_index", "y_index", "probability")

    def of_wide(map_cells: Callable[[Packing], DataFrame]) -> DataFrame:
        return _added_up(estimate, _of_wide(estimate, labels, map_cells))

    # Spark takes five times as long to hand the cells to Python as tasks take to read them.
    sums = or_reason(partial(of_wide, partial(map_scan, cells, estimate.limits)))
    return of_wide(partial(map_partitions, cells, whole=False)) if isinstance(sums, str) else sums


def _added_up(estimate: Estimate, parts: DataFrame) -> DataFrame:
    sums = parts.groupBy("group_id", "x", "y").agg(F.sum("probability").alias("probability"))
    groups = estimate.tables["groups"].select("group_id", *estimate.group_columns)
    rows = sums.where("probability > 0").join(F.broadcast(groups), "group_id")
    return checkpointed(rows.select(*estimate.group_columns, "x", "y", "probability"))


def _labels(estimate: Estimate, axis: str, classes: DataFrame | None) -> DataFrame:
    """`group_id`, `index`, `factors`, and the class under the axis's name; null if it has none."""
    labels = estimate.marginal(axis).select("group_id", "index", "factors", axis)
    if classes is None:
        return labels
    if len(classes.columns) != 2:
        raise InputError(
            f"the table for {axis} must have two columns, a label and its class, but has "
            f"{len(classes.columns)}"
        )
    label, of_class = (find(classes, name) for name in classes.columns)
    given = as_fitted_labels(estimate, axis, classes, label, of_class.as_label())
    ends = given.groupBy("label").agg(F.min("other").alias("least"), F.max("other").alias("most"))
    complaint = f"the table for {axis} gives two classes for the label "
    twice = F.raise_error(
        F.concat(F.lit(complaint), F.coalesce(F.col("label").cast("string"), F.lit("null")))
    )
    joined = labels.join(
        ends,
        F.col(axis).eqNullSafe(F.col("label"))
        if estimate.spec.keep_nulls
        else F.col(axis) == F.col("label"),
        "left",
    )
    only = F.when(F.col("least") != F.col("most"), twice).otherwise(F.col("least"))
    return joined.select("group_id", "index", "factors", only.alias(axis))


def _of_listed(estimate: Estimate, labels: Mapping[str, DataFrame]) -> DataFrame:
    cells = estimate.cells.select("group_id", "x_index", "y_index", "probability")
    for axis, rows in labels.items():
        classes = rows.select("group_id", F.col("index").alias(f"{axis}_index"), axis)
        cells = cells.join(classes, ["group_id", f"{axis}_index"])
    return cells


def _of_wide(
    estimate: Estimate, labels: Mapping[str, DataFrame], map_cells: Callable[[Packing], DataFrame]
) -> DataFrame:
    """A block has some labels of the long axis with their cells, and all those of the short one."""
    long, short = "xy" if estimate.long_axis == "x" else "yx"
    run, limits = estimate.run, estimate.limits
    blocks = math.ceil(run.listed_cells / (2 * limits.partition_cells))
    width = math.ceil(estimate.long_size / blocks)

    def by_block(index: str, rows: pa.Table) -> NamedOutputs:
        numbers = (rows["group_id"].to_numpy() + rows[index].to_numpy() // width) % blocks
        parts = slices(rows.append_column("block", [numbers]), "block")
        return ((str(block), part.drop_columns("block")) for block, part in parts)

    sizes = estimate.tables["groups"].select(
        "group_id", F.col("rows" if long == "x" else "columns").alias("size")
    )
    starts = F.explode(F.sequence(F.lit(0), F.col("size") - 1, F.lit(width)))
    copies = labels[short].join(F.broadcast(sizes), "group_id").withColumn("start", starts)
    tables = {
        long: map_partitions(labels[long], partial(by_block, "index"), whole=False),
        short: map_partitions(copies.drop("size"), partial(by_block, "start"), whole=False),
        "cells": map_cells(partial(by_block, f"{long}_index")),
    }
    packed = (rows.withColumn("table", F.lit(name)) for name, rows in tables.items())
    shuffled = repartition_by_name(reduce(DataFrame.union, packed), blocks)
    classes = (labels[axis].schema[axis].dataType.simpleString() for axis in "xy")
    schema = "group_id int, x {}, y {}, probability double".format(*classes)
    return shuffled.mapInArrow(_sum_blocks, schema)


def _sum_blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    if not (held := list(batches)):
        return
    for _, block in slices(pa.Table.from_batches(held), "name"):
        tables = {
            name: dict(slices(next(named_tables(pieces))[1], "group_id"))
            for name, pieces in slices(block, "table")
        }
        for group in tables.get("x", {}).keys() & tables.get("y", {}).keys():
            cells = tables.get("cells", {}).get(group)
            sums = _sum_group(tables["x"][group], tables["y"][group], cells)
            yield from sums.add_column(
                0, "group_id", pa.repeat(pa.scalar(group, pa.int32()), len(sums))
            ).to_batches(_ROWS_IN_A_BATCH)


def _sum_group(x: pa.Table, y: pa.Table, cells: pa.Table | None) -> pa.Table:
    """The labels of each axis have consecutive indices."""
    x, y = x.sort_by("index"), y.sort_by("index")
    left, right = (as_arrays(side.select(["factors"]))["factors"] for side in (x, y))
    matrix = Factored.product(left, right)
    if cells is not None:
        places = [
            cells[f"{a}_index"].to_numpy() - s["index"][0].as_py() for a, s in (("x", x), ("y", y))
        ]
        listed = sp.csr_array((cells["probability"].to_numpy(), places), shape=matrix.shape)
        matrix = Factored(left, right, listed)
    of_x, of_y = (
        s[a].combine_chunks().dictionary_encode("encode") for a, s in (("x", x), ("y", y))
    )
    sums = matrix.summed(of_x.indices.to_numpy(), of_y.indices.to_numpy())
    rows, columns = np.nonzero(sums)
    classes = {"x": of_x.dictionary.take(rows), "y": of_y.dictionary.take(columns)}
    return pa.table(classes | {"probability": sums[rows, columns]})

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

from lowrank_spark.counting.parquet.arrow_calls import UnsupportedScan
from lowrank_spark.counting.parquet.scan import map_scan, or_reason
from lowrank_spark.distributed.arrow_arrays import as_arrays, slices
from lowrank_spark.distributed.relational import same_key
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

Classes = Mapping[str, DataFrame]
"""For each axis that is rolled up: `label` as the model holds it, and its class as `other`."""
MapRows = Callable[[DataFrame, Callable[[pa.Table], NamedOutputs]], DataFrame]

_map_pieces: MapRows = partial(map_partitions, whole=False)


def roll_up(estimate: Estimate, classes: Mapping[str, DataFrame]) -> DataFrame:
    """`classes` has a table of labels and their classes for each axis that is rolled up."""
    if estimate.spec.grid_axes:
        raise InputError(f"only a joint can be rolled up, and this is a {estimate.spec.kind}")
    if not classes:
        raise InputError("give a table of labels and their classes for x, for y, or for both")
    given = {axis: _classes(estimate, axis, table) for axis, table in classes.items()}
    checked = {axis: _one_for_each_label(axis, rows) for axis, rows in given.items()}
    if estimate.run.complete:
        return _added_up(estimate, _of_listed(estimate, checked))

    def of_wide(classes: Classes, map_stored: MapRows) -> DataFrame:
        return _added_up(estimate, _of_wide(estimate, classes, map_stored))

    # Tasks read the files far sooner than Spark hands the rows over, and notice a repeated label.
    sums = or_reason(partial(of_wide, given, partial(map_scan, limits=estimate.limits)))
    return of_wide(checked, _map_pieces) if isinstance(sums, str) else sums


def _added_up(estimate: Estimate, parts: DataFrame) -> DataFrame:
    sums = parts.groupBy("group_id", "x", "y").agg(F.sum("probability").alias("probability"))
    groups = estimate.tables["groups"].select("group_id", *estimate.group_columns)
    rows = sums.where("probability > 0").join(F.broadcast(groups), "group_id")
    return checkpointed(rows.select(*estimate.group_columns, "x", "y", "probability"))


def _classes(estimate: Estimate, axis: str, table: DataFrame) -> DataFrame:
    if len(table.columns) != 2:
        raise InputError(
            f"the table for {axis} must have two columns, a label and its class, but has "
            f"{len(table.columns)}"
        )
    label, of_class = (find(table, name) for name in table.columns)
    return as_fitted_labels(estimate, axis, table, label, of_class.as_label())


def _one_for_each_label(axis: str, classes: DataFrame) -> DataFrame:
    ends = classes.groupBy("label").agg(F.min("other").alias("least"), F.max("other").alias("most"))
    complaint = f"the table for {axis} gives two classes for the label "
    twice = F.raise_error(
        F.concat(F.lit(complaint), F.coalesce(F.col("label").cast("string"), F.lit("null")))
    )
    only = F.when(F.col("least") != F.col("most"), twice).otherwise(F.col("least"))
    return ends.select("label", only.alias("other"))


def _labels(estimate: Estimate, axis: str, classes: Classes) -> DataFrame:
    """`group_id`, `index`, and the class under the axis's name; null if it has none."""
    labels = estimate.marginal(axis).select("group_id", "index", axis)
    if axis not in classes:
        return labels
    joined = labels.join(classes[axis], same_key(axis, "label", estimate.spec.keep_nulls), "left")
    return joined.select("group_id", "index", F.col("other").alias(axis))


def _of_listed(estimate: Estimate, classes: Classes) -> DataFrame:
    cells = estimate.cells.select("group_id", "x_index", "y_index", "probability")
    for axis in "xy":
        labels = _labels(estimate, axis, classes).withColumnRenamed("index", f"{axis}_index")
        cells = cells.join(labels, ["group_id", f"{axis}_index"])
    return cells


def _of_wide(estimate: Estimate, classes: Classes, map_stored: MapRows) -> DataFrame:
    """A block has some labels of the long axis with their cells, and all those of the short one."""
    run, limits, long = estimate.run, estimate.limits, estimate.long_axis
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

    def in_blocks(axis: str, rows: DataFrame, map_rows: MapRows) -> DataFrame:
        if axis == long:
            return map_rows(rows, partial(by_block, "index"))
        copies = rows.join(F.broadcast(sizes), "group_id").withColumn("start", starts).drop("size")
        return _map_pieces(copies, partial(by_block, "start"))

    # The factors stay out of the join with the classes, which would shuffle them once more.
    labels = {axis: _labels(estimate, axis, classes) for axis in "xy"}
    cells = estimate.cells.select("group_id", "x_index", "y_index", "probability")
    tables = {"cells": map_stored(cells, partial(by_block, f"{long}_index"))}
    for axis in "xy":
        factors = estimate.marginal(axis).select("group_id", "index", "factors")
        tables[axis] = in_blocks(axis, labels[axis], _map_pieces)
        tables[f"{axis}_factors"] = in_blocks(axis, factors, map_stored)
    packed = (rows.withColumn("table", F.lit(name)) for name, rows in tables.items())
    shuffled = repartition_by_name(reduce(DataFrame.union, packed), blocks)
    types = (labels[axis].schema[axis].dataType.simpleString() for axis in "xy")
    schema = "group_id int, x {}, y {}, probability double".format(*types)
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
            sums = _sum_group({name: own[group] for name, own in tables.items() if group in own})
            yield from sums.add_column(
                0, "group_id", pa.repeat(pa.scalar(group, pa.int32()), len(sums))
            ).to_batches(_ROWS_IN_A_BATCH)


def _sum_group(tables: Mapping[str, pa.Table]) -> pa.Table:
    """The labels of each axis have consecutive indices."""
    x, y = (tables[axis].sort_by("index") for axis in "xy")
    factors = (tables[f"{axis}_factors"].sort_by("index").select(["factors"]) for axis in "xy")
    left, right = (as_arrays(side)["factors"] for side in factors)
    if (len(x), len(y)) != (len(left), len(right)):
        raise UnsupportedScan("a table of classes has a label more than once")
    matrix = Factored.product(left, right)
    if (cells := tables.get("cells")) is not None:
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

"""Move numbers between Spark and the driver, in Arrow."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.split import PARTS

Columns = dict[str, NDArray[Any]]

_BYTES_IN_A_TASK = 2**25  # rows from the driver travel in their task, which Spark caps at 128 MiB


def by_group(table: pa.Table, *order: str) -> dict[int, Columns]:
    """The numeric columns of each `group_id`, with rows sorted by `order`."""
    table = table.sort_by([(name, "ascending") for name in ("group_id", *order)])
    columns = {name: table[name].to_numpy() for name in table.column_names}
    groups, starts, sizes = np.unique(columns["group_id"], return_index=True, return_counts=True)
    return {
        int(group): {name: values[start : start + size] for name, values in columns.items()}
        for group, start, size in zip(groups, starts, sizes, strict=True)
    }


def parts_of(cells: Columns) -> Integers:
    return np.array([cells[part] for part in PARTS])


def send(spark: SparkSession, table: pa.Table, schema: StructType | None = None) -> DataFrame:
    """A frame of a table on the driver, in as few partitions as are safe."""
    frame = spark.createDataFrame(table, schema or from_arrow_schema(table.schema))
    return frame.coalesce(max(1, math.ceil(table.nbytes / _BYTES_IN_A_TASK)))

"""Send a pandas, Polars or Arrow table to Spark, in the types that hold the same values."""

from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.errors import PySparkTypeError
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from lowrank_spark.distributed.transfer import from_arrow
from lowrank_spark.inputs.plain_arrow import (
    as_table,
    from_series,
    index_levels,
    is_unreadable,
    ordinary,
    plain,
    texts,
)


def to_spark(spark: SparkSession, table: Any) -> DataFrame:
    """Convert a table to a DataFrame. A column of a type that Spark lacks becomes text."""
    table = _from_pandas(table) if isinstance(table, pd.DataFrame) else as_table(table)
    columns = [_readable(column) for column in table.columns]
    positions = [f"column_{position}" for position in range(len(columns))]  # names may repeat
    return from_arrow(spark, pa.table(columns, positions)).toDF(*table.column_names)


def _from_pandas(table: pd.DataFrame) -> pa.Table:
    """A named index becomes a column."""
    table = table.reset_index(levels) if (levels := index_levels(table)) else table
    columns = [from_series(values) for _, values in table.items()]
    return pa.table(columns, list(map(str, table.columns)))


def _readable(column: pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    column = plain(column)
    return texts(column.to_pylist()) if spark_type(column.type) is None else column


def spark_type(data_type: pa.DataType) -> T.DataType | None:
    """The type in which Spark holds the same values, if there is one."""
    if is_unreadable(data_type):
        return None
    try:
        return from_arrow_type(ordinary(data_type), prefer_timestamp_ntz=True)
    except PySparkTypeError:
        return None

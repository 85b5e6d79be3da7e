"""Send a pandas, Polars or Arrow table to Spark."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.lake.rows import schema_of
from lowrank_spark.sources.arrow_types import ordinary, spark_type

_NOT_CONVERTED = (pa.ArrowException, OverflowError, TypeError)


def is_table(value: object) -> bool:
    return hasattr(value, "__arrow_c_stream__") or type(value).__name__ == "LazyFrame"


def to_spark(spark: SparkSession, table: Any) -> DataFrame:
    """A column of a type that Spark lacks becomes text."""
    table = _from_pandas(table) if isinstance(table, pd.DataFrame) else _from_arrow(table)
    columns = [_readable(column) for column in table.columns]
    places = [f"column_{place}" for place in range(len(columns))]  # names may repeat
    plain = pa.table(columns, places)
    return spark.createDataFrame(plain, schema_of(plain)).toDF(*table.column_names)


def _from_arrow(table: Any) -> pa.Table:
    try:
        return pa.table(table.collect() if type(table).__name__ == "LazyFrame" else table)
    except _NOT_CONVERTED as error:
        raise InputError(f"the input is a {type(table).__name__}, not a table") from error


def _from_pandas(table: pd.DataFrame) -> pa.Table:
    """An index counts as a column if it has a name of its own."""
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels) if levels else table

    def array(values: pd.Series) -> pa.Array:
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.start_time
        try:
            return pa.array(values, from_pandas=True)
        except _NOT_CONVERTED:
            return _texts(values.astype(object).where(values.notna(), None).tolist())

    return pa.table([array(values) for _, values in table.items()], list(map(str, table.columns)))


def _readable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = ordinary(column.type)
    try:
        if pa.types.is_timestamp(kind):
            return pc.floor_temporal(column, unit="microsecond").cast(pa.timestamp("us", kind.tz))
        if pa.types.is_duration(kind):
            return column.cast(pa.duration("us"), safe=False)
        if pa.types.is_float16(kind):
            return column.cast(pa.float32())
        if spark_type(kind) is not None:
            return column.cast(kind)
    except _NOT_CONVERTED:
        pass
    return pa.chunked_array([_texts(column.to_pylist())])


def _texts(values: list[object]) -> pa.Array:
    def text(value: object) -> str:
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    return pa.array([None if value is None else text(value) for value in values], pa.string())

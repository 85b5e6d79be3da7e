"""Send a pandas, Polars or Arrow table to Spark."""

import re
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.distributed.transfer import from_arrow
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.arrow_types import TICKS_IN_A_SECOND, ordinary, spark_type

_NOT_CONVERTED = (pa.ArrowException, OverflowError, TypeError)


def is_table(value: object) -> bool:
    return hasattr(value, "__arrow_c_stream__") or type(value).__name__ == "LazyFrame"


def to_spark(spark: SparkSession, table: Any) -> DataFrame:
    """Convert a table to a DataFrame. A column of a type that Spark lacks becomes text."""
    table = _from_pandas(table) if isinstance(table, pd.DataFrame) else _from_arrow(table)
    columns = [_readable(column) for column in table.columns]
    positions = [f"column_{position}" for position in range(len(columns))]  # names may repeat
    plain = pa.table(columns, positions)
    return from_arrow(spark, plain).toDF(*table.column_names)


def _from_arrow(table: Any) -> pa.Table:
    try:
        return pa.table(table.collect() if type(table).__name__ == "LazyFrame" else table)
    except _NOT_CONVERTED as error:
        raise InputError(f"the input is a {type(table).__name__}, not a table") from error


def _from_pandas(table: pd.DataFrame) -> pa.Table:
    """A named index becomes a column."""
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
    with suppress(*_NOT_CONVERTED):
        plain = column.cast(ordinary(column.type))
        if spark_type(plain.type) is None or re.search("timestamp|duration", str(plain.type)):
            plain = pa.chunked_array([_in_sparks_types(plain.combine_chunks())])
        if spark_type(plain.type) is not None:
            return plain
    return pa.chunked_array([_texts(column.to_pylist())])


def _in_sparks_types(values: pa.Array) -> pa.Array:
    """At every depth. Times are cut to microseconds, and finer durations become seconds."""
    data_type = values.type
    if pa.types.is_timestamp(data_type):
        return pc.floor_temporal(values, unit="microsecond").cast(pa.timestamp("us", data_type.tz))
    if pa.types.is_duration(data_type):
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.duration("us"))
        ticks = values.cast(pa.int64()).cast(pa.float64(), safe=False)
        return pc.divide(ticks, TICKS_IN_A_SECOND[data_type.unit])
    if pa.types.is_float16(data_type):
        return values.cast(pa.float32())
    if pa.types.is_struct(data_type) and data_type.num_fields:
        fields = [_in_sparks_types(field) for field in values.flatten()]
        return pa.StructArray.from_arrays(fields, data_type.names, mask=values.is_null())
    if pa.types.is_map(data_type) or pa.types.is_list(data_type):
        offsets, mask = pa.array(values.offsets.to_numpy()), values.is_null()
        if pa.types.is_list(data_type):
            return pa.ListArray.from_arrays(offsets, _in_sparks_types(values.values), mask=mask)
        keys, items = _in_sparks_types(values.keys), _in_sparks_types(values.items)
        return pa.MapArray.from_arrays(offsets, keys, items, mask=mask)
    return values


def _texts(values: list[object]) -> pa.Array:
    def text(value: object) -> str:
        return str(int(value) if isinstance(value, float) and value.is_integer() else value)

    return pa.array([None if value is None else text(value) for value in values], pa.string())

"""How Spark reads the types of a Parquet file that it lacks, or would take for bare numbers."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.arrow_types import spark_type
from lowrank_spark.inputs.plain_arrow import TICKS_IN_A_SECOND, ordinary
from lowrank_spark.lake.sql_text import quoted

_Conversion = Callable[[Column], Column]


@dataclass(frozen=True)
class Reading:
    stored: T.DataType
    """The type to give to Spark's reader."""
    conversion: _Conversion | None = None
    """What then makes the right values of those that were read."""


def readings(footer: pq.ParquetSchema) -> dict[str, Reading | None]:
    """For each column; None if Spark cannot read it."""
    leaves = iter(footer)
    return {column.name: _reading(column.type, leaves) for column in footer.to_arrow_schema()}


def _reading(data_type: pa.DataType, leaves: Iterator[pq.ColumnSchema]) -> Reading | None:
    """It takes from `leaves` the file's primitive columns that make up this type."""
    data_type = ordinary(data_type)
    if pa.types.is_struct(data_type):
        return _struct({field.name: _reading(field.type, leaves) for field in data_type})
    if pa.types.is_map(data_type):
        key, item = _reading(data_type.key_type, leaves), _reading(data_type.item_type, leaves)
        return _map(key, item) if key and item and not key.conversion else None
    if pa.types.is_list(data_type):
        element = _reading(data_type.value_type, leaves)
        return element and _array(element)
    return _primitive(data_type, next(leaves))


def _primitive(data_type: pa.DataType, leaf: pq.ColumnSchema) -> Reading | None:
    if leaf.physical_type == "INT96":
        return Reading(T.TimestampType())
    if leaf.converted_type == "INTERVAL":
        return Reading(T.BinaryType(), lambda value: _from_interval(value, leaf.path))
    if pa.types.is_timestamp(data_type) and data_type.unit == "ns":
        return Reading(T.LongType(), lambda count: _from_nanoseconds(count, data_type.tz))
    if pa.types.is_duration(data_type):  # only Arrow's own note in the footer has the unit
        return Reading(T.LongType(), lambda ticks: ticks / TICKS_IN_A_SECOND[data_type.unit])
    stored = spark_type(data_type)
    return None if stored is None else Reading(stored)


def _struct(fields: Mapping[str, Reading | None]) -> Reading | None:
    readable = {name: field for name, field in fields.items() if field}
    conversions = {
        name: reading.conversion for name, reading in readable.items() if reading.conversion
    }

    def convert(struct: Column) -> Column:
        converted = struct
        for name, conversion in conversions.items():
            converted = converted.withField(quoted(name), conversion(struct[name]))
        return converted

    stored = T.StructType(
        [T.StructField(name, reading.stored) for name, reading in readable.items()]
    )
    return Reading(stored, convert if conversions else None) if readable else None


def _array(element: Reading) -> Reading:
    stored, conversion = T.ArrayType(element.stored), element.conversion
    if conversion is None:
        return Reading(stored)
    return Reading(stored, lambda array: F.transform(array, lambda item: conversion(item)))


def _map(key: Reading, item: Reading) -> Reading:
    stored, conversion = T.MapType(key.stored, item.stored), item.conversion
    if conversion is None:
        return Reading(stored)
    return Reading(
        stored, lambda pairs: F.transform_values(pairs, lambda _, value: conversion(value))
    )


def _from_nanoseconds(count: Column, zone: str | None) -> Column:
    micros = F.call_function("div", count - F.pmod(count, F.lit(1000)), F.lit(1000))
    if zone:
        return F.timestamp_micros(micros)
    return F.timestamp_add("MICROSECOND", micros, F.lit("1970-01-01").cast("timestamp_ntz"))


def _from_interval(value: Column, name: str) -> Column:
    """Parquet's INTERVAL is months, days and milliseconds, each in four little-endian bytes."""

    def number(start: int) -> Column:
        digits = (F.hex(F.substring(value, start + position, 1)) for position in (4, 3, 2, 1))
        return F.conv(F.concat(*digits), 16, 10).cast("double")

    complaint = F.raise_error(f"column {name!r} holds months, which have no length in seconds")
    return F.when(number(0) != 0, complaint).otherwise(86400 * number(4) + number(8) / 1000)

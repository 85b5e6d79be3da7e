"""Read Parquet and ORC files, whoever wrote them, and however their columns differ."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.distributed.relational import with_columns
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.files.folders import FileListing
from lowrank_spark.inputs.files.schema_merging import FileGroup
from lowrank_spark.inputs.in_memory import spark_type
from lowrank_spark.inputs.plain_arrow import TICKS_IN_A_SECOND, ordinary
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.spark_errors import SPARK_ERRORS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import local_path, reader

log = logging.getLogger("lowrank_spark")

# The first read is small, and a second one fetches a longer footer.
_USUAL_FOOTER_BYTES, _MOST_FOOTER_BYTES = 2**16, 2**24

_Conversion = Callable[[Column], Column]


def read_columnar(listing: FileListing, format: str, wanted: Sequence[str]) -> list[FileGroup]:
    """Group the files by schema. Spark alone would take one file's columns for those of all."""
    by_layout = defaultdict(list)
    for file in listing.files:
        by_layout[listing.layout(file)].append(file)
    return [
        file_group
        for files in by_layout.values()
        for file_group in _file_groups(listing, files, format, wanted)
    ]


def _file_groups(
    listing: FileListing, files: list[str], format: str, wanted: Sequence[str]
) -> list[FileGroup]:
    # Local footers cost next to nothing, and tell which files lack a column.
    at_hand = format == "parquet" and local_path(listing.spark, files[0])
    merged = None if at_hand else _inferred(listing, files, format)
    if merged and not (format == "parquet" and _may_hide_durations(listing, files, merged)):
        return [FileGroup(listing.load(files, format, merged), listing.name(files[0]))]

    def columns(file: str) -> str:
        if format == "orc":
            return reader(listing.spark).orc(file).schema.json()
        footer = _footer(listing, file)
        return str(footer).partition("\n")[2] + str(footer.to_arrow_schema().types)

    alike = defaultdict(list)
    with ThreadPoolExecutor(8 if at_hand else 2) as pool:
        for file, key in zip(files, pool.map(columns, files), strict=True):
            alike[key].append(file)
    return [
        _read_same_schema(listing, same_schema, format, wanted) for same_schema in alike.values()
    ]


def _may_hide_durations(listing: FileListing, files: list[str], schema: T.StructType) -> bool:
    """Whether the first or the last file has a duration, which Spark would take for a BIGINT."""
    if "bigint" not in schema.simpleString():
        return False
    for file in {files[0], files[-1]}:
        # Spark Connect cannot fetch the footer of a file of over 2 GiB.
        with suppress(*SPARK_ERRORS):
            if "duration[" in str(_footer(listing, file).to_arrow_schema().types):
                return True
    return False


def _read_same_schema(
    listing: FileListing, files: list[str], format: str, wanted: Sequence[str]
) -> FileGroup:
    name = listing.name(files[0])
    if format == "orc":
        schema = reader(listing.spark).option("recursiveFileLookup", True).orc(files[0]).schema
        return FileGroup(listing.load(files, format, schema), name)
    footer = _footer(listing, files[0])
    columns = _readings(footer)
    values = {
        column: reading.conversion(F.col(quoted(column)))
        for column, reading in columns.items()
        if reading and reading.conversion
    }
    if not values and (inferred := _inferred(listing, files[:1], format)):
        return FileGroup(listing.load(files, format, inferred), name)

    # Spark reads the columns whose types it is told.
    schema = T.StructType()
    for column in footer.to_arrow_schema():
        if reading := columns[column.name]:
            schema.add(column.name, reading.stored)
        elif normalized(column.name) in {normalized(path.split(".")[0]) for path in wanted}:
            raise InputError(f"Spark cannot read column {column.name!r} of {name}: {column.type}")
        else:
            log.warning(
                "Leaving out %r of %s: Spark cannot read %s", column.name, name, column.type
            )
    return FileGroup(with_columns(listing.load(files, format, schema), values), name)


def _inferred(listing: FileListing, files: list[str], format: str) -> T.StructType | None:
    """The schema that Spark infers for these files; None if it cannot read or
    merge their columns.
    """
    merging = reader(listing.spark).options(recursiveFileLookup=True, mergeSchema=len(files) > 1)
    try:
        return merging.format(format).load(files).schema
    except SPARK_ERRORS:
        return None


def _footer(listing: FileListing, file: str) -> pq.ParquetSchema:
    source = local_path(listing.spark, file) or pa.BufferReader(_last_bytes(listing, file))
    try:
        return pq.read_metadata(source).schema
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{listing.name(file)} is not a whole Parquet file; remove it, or pick the others "
            f"with a glob ({error})"
        ) from None


def _last_bytes(listing: FileListing, file: str) -> bytes:
    """Enough to hold the footer, whose length stands before the file's last four bytes."""
    if store := HadoopFiles.of(listing.spark):
        end = store.read_end(file, _USUAL_FOOTER_BYTES)
        needed = min(int.from_bytes(end[-8:-4], "little") + 8, _MOST_FOOTER_BYTES)
        return end if needed <= len(end) else store.read_end(file, needed)
    content = reader(listing.spark).format("binaryFile").load(file)
    start = F.greatest(F.col("length") - _MOST_FOOTER_BYTES, F.lit(0)).cast("int") + 1
    return bytes(content.select(F.substr("content", start)).collect()[0][0])


@dataclass(frozen=True)
class Reading:
    stored: T.DataType
    """The type to give to Spark's reader."""
    conversion: _Conversion | None = None
    """What then makes the right values of those that were read."""


def _readings(footer: pq.ParquetSchema) -> dict[str, Reading | None]:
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

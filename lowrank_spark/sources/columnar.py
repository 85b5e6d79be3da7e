"""Read Parquet and ORC files, whoever wrote them, and however their columns differ."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.lake.faults import SPARK_ERRORS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import local_path, reader
from lowrank_spark.sources.arrow_types import spark_type
from lowrank_spark.sources.folders import Listing
from lowrank_spark.sources.pieces import Piece, plain

log = logging.getLogger("lowrank_spark")

_FOOTER_BYTES = 2**24


def read_columnar(listing: Listing, format: str, wanted: Sequence[str]) -> list[Piece]:
    """Spark would take one file's columns for those of all."""
    by_layout = defaultdict(list)
    for file in listing.files:
        by_layout[listing.layout(file)].append(file)
    return [
        piece for files in by_layout.values() for piece in _pieces(listing, files, format, wanted)
    ]


def _pieces(listing: Listing, files: list[str], format: str, wanted: Sequence[str]) -> list[Piece]:
    # Local footers cost next to nothing, and tell which files lack a column.
    at_hand = format == "parquet" and local_path(listing.spark, files[0])
    if not at_hand and (merged := _inferred(listing, files, format)):
        return [Piece(listing.load(files, format, merged), listing.name(files[0]))]

    def columns(file: str) -> str:
        if format == "parquet":
            return str(_footer(listing, file)).partition("\n")[2]
        return reader(listing.spark).orc(file).schema.json()

    alike = defaultdict(list)
    with ThreadPoolExecutor(8 if at_hand else 2) as pool:
        for file, key in zip(files, pool.map(columns, files), strict=True):
            alike[key].append(file)
    return [_alike(listing, own, format, wanted) for own in alike.values()]


def _alike(listing: Listing, files: list[str], format: str, wanted: Sequence[str]) -> Piece:
    name = listing.name(files[0])
    if schema := _inferred(listing, files[:1], format):
        return Piece(listing.load(files, format, schema), name)

    # Spark knows no type for some column, but reads the others if it is told theirs.
    footer = _footer(listing, files[0])
    legacy_times = {column.path for column in footer if column.physical_type == "INT96"}
    schema, values = T.StructType(), {}
    for column in footer.to_arrow_schema():
        if column.name in legacy_times:
            schema.add(column.name, T.TimestampType())
        elif pa.types.is_timestamp(column.type) and column.type.unit == "ns":
            schema.add(column.name, T.LongType())
            values[column.name] = _from_nanoseconds(F.col(quoted(column.name)), column.type.tz)
        elif (kind := spark_type(column.type)) is not None:
            schema.add(column.name, kind)
        elif plain(column.name) in {plain(path.split(".")[0]) for path in wanted}:
            raise InputError(f"Spark cannot read column {column.name!r} of {name}: {column.type}")
        else:
            log.warning(
                "Leaving out %r of %s: Spark cannot read %s", column.name, name, column.type
            )
    return Piece(listing.load(files, format, schema).withColumns(values), name)


def _inferred(listing: Listing, files: list[str], format: str) -> T.StructType | None:
    """The files' own columns, if Spark can read and reconcile them."""
    merging = reader(listing.spark).options(recursiveFileLookup=True, mergeSchema=len(files) > 1)
    try:
        return merging.format(format).load(files).schema
    except SPARK_ERRORS:
        return None


def _footer(listing: Listing, file: str) -> pq.ParquetSchema:
    source: Path | pa.BufferReader | None = local_path(listing.spark, file)
    if source is None:
        content = reader(listing.spark).format("binaryFile").load(file)
        start = F.greatest(F.col("length") - _FOOTER_BYTES, F.lit(0)).cast("int") + 1
        source = pa.BufferReader(bytes(content.select(F.substr("content", start)).collect()[0][0]))
    try:
        return pq.read_metadata(source).schema
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{listing.name(file)} is not a whole Parquet file; remove it, or pick the others "
            f"with a glob ({error})"
        ) from None


def _from_nanoseconds(count: Column, zone: str | None) -> Column:
    micros = F.call_function("div", count - F.pmod(count, F.lit(1000)), F.lit(1000))
    if zone:
        return F.timestamp_micros(micros)
    return F.timestamp_add("MICROSECOND", micros, F.lit("1970-01-01").cast("timestamp_ntz"))

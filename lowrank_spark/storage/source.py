"""Open a table of events, at one fixed version where it has versions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.sql_text import blaming
from lowrank_spark.storage.files import read_files
from lowrank_spark.storage.sniff import FileOptions
from lowrank_spark.storage.table import Catalog, Place, Table, has_delta, require_delta


@dataclass(frozen=True)
class Source:
    frame: DataFrame
    name: str | None = None
    delta: Table | None = None
    version: int | None = None


def as_source(events: DataFrame | Place, wanted: Sequence[str]) -> Source:
    """A caller's DataFrame as it is, or a path or catalog table in the active session."""
    if isinstance(events, DataFrame):
        if events.isStreaming:
            raise InputError(
                "cannot fit a streaming DataFrame; fit the table that it is written to"
            )
        return Source(events)
    spark = SparkSession.getActiveSession()
    if spark is None:
        raise InputError("reading a path or table needs an active SparkSession; start one first")
    return open_source(spark, events, wanted)


def open_source(
    spark: SparkSession, place: Place, wanted: Sequence[str], files: FileOptions | None = None
) -> Source:
    """`wanted` are the columns that will be asked for; they help to find a CSV file's header."""
    table, files = Table.at(spark, place), files or FileOptions()
    name = str(table.place)
    if not isinstance(table.place, Catalog):
        # Read as Parquet, a Delta table would give its deleted rows too.
        require_delta(spark)
        above = re.sub(r"(/[^/]*[=*?][^/]*)+/?$", "", name)
        if above not in (name, "") and Table(spark, above).history(1):
            raise InputError(f"{name} is part of the Delta table {above}; give that, with a filter")
    latest = table.history(1) if has_delta(spark) else []
    if latest:
        version = latest[0].version
        return Source(table.read(versionAsOf=version), name, table, version)
    if files.format == "delta":
        raise InputError(f"{name} is not a Delta table")
    with blaming(f"cannot read {name}"):
        frame = (
            table.read()
            if isinstance(table.place, Catalog)
            else read_files(spark, name, wanted, files)
        )
        _ = frame.schema  # Connect analyses on demand
    return Source(frame, name)

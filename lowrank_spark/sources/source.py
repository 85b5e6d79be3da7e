"""Open a table of events, at one fixed version where it has versions."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.lake.sql_text import blaming
from lowrank_spark.lake.table import Catalog, Place, Table, has_delta, require_delta
from lowrank_spark.sources.files import read_files
from lowrank_spark.sources.sniff import FileOptions

log = logging.getLogger("lowrank_spark")


@dataclass(frozen=True)
class Source:
    frame: DataFrame
    name: str | None = None
    delta: Table | None = None
    version: int | None = None


def as_source(
    events: DataFrame | Place,
    wanted: Sequence[str],
    files: FileOptions,
    spark: SparkSession | None = None,
) -> Source:
    """A caller's DataFrame as it is, or a place, which by default the active session reads."""
    if isinstance(events, DataFrame):
        if given := [name for name, value in vars(files).items() if value is not None]:
            raise InputError(f"{given[0]} applies to files, but the input is a DataFrame")
        return Source(events)
    spark = spark or SparkSession.getActiveSession()
    if spark is None:
        raise InputError("reading a path or table needs an active SparkSession; start one first")
    log.info("Opening %s", events)
    return open_source(spark, events, wanted, files)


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

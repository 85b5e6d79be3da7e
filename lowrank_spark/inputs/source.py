"""Open the input of a fit or a score. A Delta table is pinned to one version."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.inputs.files.detection import read_files
from lowrank_spark.inputs.held_rows import HeldRows
from lowrank_spark.inputs.in_memory import to_spark
from lowrank_spark.inputs.plain_arrow import is_table
from lowrank_spark.lake.spark_errors import as_input_error
from lowrank_spark.lake.sql_text import literal, quoted
from lowrank_spark.lake.table import Catalog, Place, Table, has_delta, require_delta, sql_name

log = logging.getLogger("lowrank_spark")


class ArrowTable(Protocol):
    """A pandas, Polars or Arrow table."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Events = DataFrame | ArrowTable | Place


@dataclass(frozen=True)
class Source:
    frame: DataFrame
    name: str | None = None
    delta: Table | None = None
    version: int | None = None
    stored_schema: StructType | None = None
    """The Delta table's own columns, of which those of `frame` may be derived."""
    relation: str | None = None
    """What stands for it after FROM in Spark SQL, unless it is a table in memory."""
    is_files: bool = False
    """Whether it is the plain files at a path."""
    held: HeldRows | None = None
    """All rows of `frame`, for a fit without a filter or a window."""


def as_source(
    events: Events | Source,
    wanted: Sequence[str],
    files: FileOptions,
    spark: SparkSession | None = None,
) -> Source:
    """Open any input. A DataFrame is taken as it is, and the active session reads anything else."""
    if isinstance(events, Source):
        return events
    is_place = isinstance(events, str | os.PathLike | Catalog)
    if not (is_place or isinstance(events, DataFrame) or is_table(events)):
        raise InputError(
            "the input must be a Spark, pandas, Polars or Arrow table, a path or a Catalog name, "
            f"not a {type(events).__name__}"
        )
    if not is_place:
        files.refuse_all_but(["date_format"], "a DataFrame")
    if isinstance(events, DataFrame):
        return Source(events)
    spark = spark or _session()
    if not isinstance(events, str | os.PathLike | Catalog):
        return Source(to_spark(spark, events))
    log.info("Opening %s", events)
    return open_source(spark, events, wanted, files)


def _session() -> SparkSession:
    try:
        return SparkSession.active()  # a thread has none of its own, and gets the default one
    except PySparkRuntimeError:
        raise InputError("reading the input needs a SparkSession; start one first") from None


def open_source(
    spark: SparkSession, place: Place, wanted: Sequence[str], files: FileOptions
) -> Source:
    """Open a path or a catalog table. The `wanted` columns help to find a CSV file's header."""
    table = Table.at(spark, place)
    name = str(table.place)
    if not isinstance(table.place, Catalog):
        require_delta(spark)  # or a Delta table would be taken for loose files
    if has_delta(spark) and (version := table.version()) is not None:
        effective = ["date_format", "format"] if files.format == "delta" else ["date_format"]
        files.refuse_all_but(effective, "a Delta table")
        frame = table.read_whole(version)
        return Source(frame, name, table, version, frame.schema, _relation(table, "delta"))
    if files.format == "delta":
        raise InputError(f"{name} is not a Delta table")
    if isinstance(table.place, Catalog):
        files.refuse_all_but(["date_format"], "a catalog's table")
    with as_input_error(f"cannot read {name}"):
        is_named = isinstance(table.place, Catalog)
        frame, format, options = (
            (table.read(), "", {}) if is_named else read_files(spark, name, wanted, files)
        )
        _ = frame.schema  # Connect analyses on demand
    return Source(frame, name, relation=_relation(table, format, options), is_files=not is_named)


def _relation(table: Table, format: str, options: Mapping[str, str] = {}) -> str:
    if isinstance(table.place, Catalog):
        return sql_name(table.place)
    path = table.store.absolute(table.place).removeprefix("file:") if table.store else table.place
    pairs = ", ".join(f"{key} = {literal(value)}" for key, value in options.items())
    return f"{format}.{quoted(path)}" + f" WITH ({pairs})" * bool(pairs)

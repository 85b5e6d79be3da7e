"""Write scored rows to a Delta table of their own."""

import datetime
import logging
import re
from collections.abc import Mapping
from functools import partial

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DateType, DayTimeIntervalType, StructField, StructType

from lowrank_spark.distributed.batches import DistributedTable, as_frame, is_on_driver, schema_of
from lowrank_spark.distributed.relational import Rows, to_arrow, with_columns
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import seconds
from lowrank_spark.lake.snapshot import Snapshot, committing
from lowrank_spark.lake.spark_errors import as_input_error, condition
from lowrank_spark.lake.sql_text import is_day, quoted
from lowrank_spark.lake.table import Table, require_delta
from lowrank_spark.storage.format import FORBIDDEN_IN_NAMES

log = logging.getLogger("lowrank_spark")

_MARK = "lowrank_spark scores"
_BY_DAY = "lowrank_spark scores by day"
_PROPERTY = "lowrank_spark.holds"
DAY = "scored_day"


def write_scores(scored: DataFrame, table: Table, day: datetime.date | None = None) -> DataFrame:
    """Create the table, or replace its earlier scores or those of one day, and read those."""
    if scored.isStreaming:
        raise InputError("output cannot take a stream; leave it out, and use writeStream")
    check_scores(table, day is not None)
    # Delta has no type for durations.
    durations = [f.name for f in scored.schema if isinstance(f.dataType, DayTimeIntervalType)]
    scored = with_columns(scored, {name: seconds(F.col(quoted(name))) for name in durations})
    options = {"userMetadata": (mark := _BY_DAY if day else _MARK)}
    if _needs_mapping(scored.schema):
        # The columns are the user's and keep their names, though some readers lack this feature.
        options["delta.columnMapping.mode"] = "name"
    if day is None:
        committing(Snapshot.of(table), lambda _: table.overwrite(scored, **options))
        return _mark_as_scores(table, mark).read()
    if DAY in map(str.lower, scored.columns):
        raise InputError(f"the data has a column {DAY}, which scores by day need; rename it")
    with as_input_error(f"cannot add these scores to {table.place}"):
        names = _write_day(scored, table, day, options)
    of_day = _mark_as_scores(table, mark).read().where(F.col(DAY) == day)
    return of_day.select(*map(quoted, names)).toDF(*scored.columns)


def write_day_scores(scored: Rows, table: Table, day: datetime.date) -> Rows:
    """As `write_scores`. Rows on the driver are committed from there, if the table is plain."""
    if not is_on_driver(scored):
        return write_scores(as_frame(table.spark, scored), table, day)
    check_scores(table, by_day=True)
    if not committing(Snapshot.of(table), partial(_commit_day, to_arrow(scored), day)):
        write_scores(as_frame(table.spark, scored), table, day)
    return scored


def _commit_day(scored: pa.Table, day: datetime.date, snapshot: Snapshot) -> bool:
    """False if Spark must write them, as when the columns have changed."""
    rows, partition = DistributedTable.of(scored), {DAY: day.isoformat()}
    schema = StructType([StructField(DAY, DateType()), *schema_of(scored)])
    if _needs_mapping(schema) or DAY in map(str.lower, scored.column_names):
        return False
    if not ((own := snapshot.log_partitioned_by([DAY])) and own.can_upload(rows)):
        return False
    if own.version >= 0 and own.schema.simpleString() != schema.simpleString():
        return False
    own.commit(
        own.schema if own.version >= 0 else schema,
        own.upload([rows], "part-scores", partition),
        [file for file in own.files if file["partitionValues"] == partition],
        _BY_DAY,
        partition_columns=[DAY],
        properties={_PROPERTY: _BY_DAY},
    )
    return True


def _write_day(
    scored: DataFrame, table: Table, day: datetime.date, options: Mapping[str, str]
) -> list[str]:
    """Replace one day, and give the names under which its columns are stored."""

    def write(names: list[str]) -> list[str]:
        # As a partition, one day's rewrite does not conflict with another's.
        dated = scored.toDF(*names).select(F.lit(day).alias(DAY), "*")
        where = is_day(DAY, day)
        committing(
            Snapshot.of(table), lambda _: table.replace_where(dated, where, [DAY], **options)
        )
        return names

    try:
        return write(scored.columns)
    except AnalysisException as error:
        if "MERGE" not in (condition(error) or ""):
            raise
    stored = {field.name.lower(): field.dataType.simpleString() for field in table.read().schema}
    return write([_name_for_type(field, stored) for field in scored.schema])


def _name_for_type(field: StructField, stored: Mapping[str, str]) -> str:
    """Delta cannot change a column's type, so values of another go to a column beside it."""
    name, data_type = field.name, field.dataType.simpleString()
    while stored.get(name.lower(), data_type) != data_type:
        name += "_" + data_type.partition("<")[0].partition("(")[0].replace(" ", "_")
    if name != field.name:
        log.warning(
            "Warning: column %r has changed its type to %s, so the scores have it as %r",
            *(field.name, data_type, name),
        )
    return name


def check_scores(table: Table, by_day: bool) -> None:
    """Refuse a table that holds anything but scores, or scores that would be lost."""
    require_delta(table.spark)
    marks = _marks(table)
    if not marks and table.is_taken() and not _is_debris(table):
        raise InputError(f"{table.place} holds something else; choose a new or empty output")
    if _BY_DAY in marks and not by_day:
        raise InputError(f"{table.place} holds scores by day; give the day, or another output")
    if _MARK in marks and by_day:
        raise InputError(f"{table.place} holds scores without days; choose another output")


def _mark_as_scores(table: Table, mark: str) -> Table:
    """Record in a table property that it holds scores.

    Unlike the history, that survives clean-up and cloning.
    """

    def set_once(_: Snapshot) -> None:
        if table.detail().properties.get(_PROPERTY) != mark:
            table.set_property(_PROPERTY, mark)

    committing(Snapshot.of(table), set_once)
    return table


def _is_debris(table: Table) -> bool:
    """Whether it holds only what a first write leaves that is killed before its commit.

    Delta names its files as any Spark job does, but it makes the folder of its log first.
    """
    if not isinstance(table.place, str) or table.version() is not None:
        return False
    if not all(re.search(r"/part-[^/]*\.parquet$", file) for file in table.files()):
        return False
    has_log = table.store is not None and table.store.exists(f"{table.place}/_delta_log")
    return has_log or all(f"/{DAY}=" in file for file in table.files())


def _marks(table: Table) -> set[str]:
    if (snapshot := Snapshot.of(table)).version is None:
        return set()
    if mark := snapshot.properties.get(_PROPERTY):
        return {mark}
    return {commit.userMetadata for commit in table.history()} & {_MARK, _BY_DAY}


def _needs_mapping(schema: StructType) -> bool:
    return any(FORBIDDEN_IN_NAMES & set(name) for name in _names(schema.jsonValue()))


def _names(data_type: object) -> list[str]:
    """The field names at every depth of a type in Spark's JSON form."""
    if isinstance(data_type, list):
        return [name for item in data_type for name in _names(item)]
    if not isinstance(data_type, dict):
        return []
    inner = _names([value for key, value in data_type.items() if key != "metadata"])
    return [data_type["name"], *inner] if "name" in data_type else inner

"""The rows that a Delta table gained and lost between two versions."""

import re
from collections import Counter
from collections.abc import Sequence
from urllib.parse import unquote, urlparse

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import LowRankError
from lowrank_spark.lake.settings import STRICT_READS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Detail, Table, reader

_FILE = """STRUCT<path: STRING, dataChange: BOOLEAN, partitionValues: MAP<STRING, STRING>,
    deletionVector: STRUCT<cardinality: BIGINT>>"""
_ACTIONS = f"""add {_FILE}, remove {_FILE}, metaData STRUCT<id: STRING>,
    commitInfo STRUCT<operation: STRING, engineInfo: STRING>"""

# These may change a table's metadata, but not what its old columns mean.
_HARMLESS = {"SET TBLPROPERTIES", "UNSET TBLPROPERTIES", "ADD COLUMNS", "WRITE", "STREAMING UPDATE"}
_SPARK = "Apache-Spark|Databricks"


class RecountNeeded(LowRankError):
    """The stored counts cannot be brought up to date. The message says why."""


def changes(
    table: Table, detail: Detail, schema: T.StructType, since: int, until: int
) -> tuple[list[DataFrame], list[DataFrame]]:
    """The rows added and the rows removed by the commits after `since`, up to `until`.

    Appends are read from the files that the log names, so they need no change data feed. From the
    first commit that removes anything, the feed takes over, if Spark wrote it. Compaction
    changes no data, and is marked so in the log.
    """
    actions = _actions(table, detail.location, range(since + 1, until + 1))
    removing = {
        a.version
        for a in actions
        if (a.remove and a.remove.dataChange)
        or (a.add and a.add.dataChange and a.add.deletionVector)
    }
    operations = {a.version: a.commitInfo.operation for a in actions if a.commitInfo}
    for version in (a.version for a in actions if a.metaData):
        if version in removing or operations.get(version) not in _HARMLESS:
            raise RecountNeeded(
                f"version {version} ({operations.get(version)}) replaced the table or its columns"
            )
    appends = [a for a in actions if a.add and a.add.dataChange]
    is_mapped = detail.properties.get("delta.columnMapping.mode", "none") != "none"
    if is_mapped:  # the files hold the columns under other names, which only Delta can resolve
        removing |= {a.version for a in appends}
    if not removing:
        return _read_files(table, detail, schema, [a.add for a in appends]), []

    first = min(removing)
    if detail.properties.get("delta.enableChangeDataFeed", "").lower() != "true":
        raise RecountNeeded(
            f"version {first} ({operations.get(first)}) can only be followed through a "
            "change data feed, which the table lacks"
        )
    engines = {a.version: a.commitInfo.engineInfo or "" for a in actions if a.commitInfo}
    if not (is_mapped or all(re.search(_SPARK, engines.get(v, "")) for v in removing)):
        # The feed that delta-rs writes for an update can lack rows.
        came, went = _net_files(actions)
        return _read_files(table, detail, schema, came), _read_files(table, detail, schema, went)
    feed = table.read(readChangeFeed=True, startingVersion=first, endingVersion=until)
    gained = F.col("_change_type").isin("insert", "update_postimage")
    columns = [quoted(name) for name in schema.names]
    before = _read_files(table, detail, schema, [a.add for a in appends if a.version < first])
    return [*before, feed.where(gained).select(columns)], [feed.where(~gained).select(columns)]


def _net_files(actions: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """The files whose rows all came, and those whose rows all went."""
    files, times = dict[str, Row](), Counter[str]()
    for action in actions:
        if (file := action.add or action.remove) and file.dataChange:
            if file.deletionVector or file.partitionValues is None:
                raise RecountNeeded(f"another engine than Spark wrote version {action.version}")
            files[file.path] = file
            times[file.path] += 1 if action.add else -1
    if any(abs(count) > 1 for count in times.values()):
        raise RecountNeeded("the same files came and went several times")
    return [files[p] for p in files if times[p] > 0], [files[p] for p in files if times[p] < 0]


def _actions(table: Table, location: str, versions: range) -> list[Row]:
    if not versions:
        return []
    paths = [f"{location}/_delta_log/{version:020d}.json" for version in versions]
    try:
        log = reader(table.spark).options(**STRICT_READS).schema(_ACTIONS).json(paths)
        version = F.substring("_metadata.file_name", 1, 20).cast("long").alias("version")
        return log.select("*", version).collect()
    except AnalysisException as error:
        raise RecountNeeded(
            f"the log since version {versions[0] - 1} has been cleaned up"
        ) from error


def _read_files(
    table: Table, detail: Detail, schema: T.StructType, files: Sequence[Row]
) -> list[DataFrame]:
    return [_as_rows(table, detail, schema, files)] if files else []


def _as_rows(table: Table, detail: Detail, schema: T.StructType, files: Sequence[Row]) -> DataFrame:
    spark, partitions = table.spark, detail.partition_columns
    paths = [
        unquote(f.path) if urlparse(f.path).scheme else f"{detail.location}/{unquote(f.path)}"
        for f in files
    ]
    stored = T.StructType([field for field in schema if field.name not in partitions])
    try:
        strict = reader(spark).schema(stored).options(recursiveFileLookup=True, **STRICT_READS)
        rows = strict.parquet(*paths)
        _ = rows.schema  # Connect analyses on demand
    except AnalysisException as error:
        raise RecountNeeded(
            "VACUUM has removed files that came or went since the last run"
        ) from error
    if not partitions:
        return rows
    # Partition values are in the log; folder names need not hold them.
    depth = len(partitions) + 1
    values = spark.createDataFrame(
        [
            ("/".join(path.split("/")[-depth:]), file.partitionValues)
            for path, file in zip(paths, files, strict=True)
        ],
        "_lowrank_file string, _lowrank_values map<string, string>",
    )
    uri = F.url_decode(F.replace("_metadata.file_path", F.lit("+"), F.lit("%2B")))
    rows = rows.withColumn("_lowrank_file", F.substring_index(uri, "/", -depth))
    return rows.join(F.broadcast(values), "_lowrank_file", "left").select(
        [
            F.nullif(F.col("_lowrank_values")[field.name], F.lit(""))
            .cast(field.dataType)
            .alias(field.name)
            if field.name in partitions
            else F.col(quoted(field.name))
            for field in schema
        ]
    )

"""The rows that a Delta table gained and lost between two versions."""

from collections.abc import Sequence
from urllib.parse import unquote, urlparse

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import LowRankError
from lowrank_spark.lake.settings import STRICT_READS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Table, reader

_ACTIONS = """
    add STRUCT<path: STRING, dataChange: BOOLEAN, partitionValues: MAP<STRING, STRING>,
               deletionVector: STRUCT<cardinality: BIGINT>>,
    remove STRUCT<dataChange: BOOLEAN>, metaData STRUCT<id: STRING>,
    commitInfo STRUCT<operation: STRING>"""

# These may change a table's metadata, but not what its old columns mean.
_HARMLESS = {"SET TBLPROPERTIES", "UNSET TBLPROPERTIES", "ADD COLUMNS", "WRITE", "STREAMING UPDATE"}


class RecountNeeded(LowRankError):
    """The stored counts cannot be brought up to date. The message says why."""


def changes(
    table: Table, detail: Row, schema: T.StructType, since: int, until: int
) -> tuple[list[DataFrame], list[DataFrame]]:
    """The rows added and the rows removed by the commits after `since`, up to `until`.

    Appends are read from the files that the log names, so they need no change data feed. From the
    first commit that removes anything, the feed takes over. Compaction changes no data, and is
    marked so in the log.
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
    if detail.properties.get("delta.columnMapping.mode", "none") != "none":
        # The files hold the columns under other names, which only Delta can resolve.
        removing |= {a.version for a in appends}

    feed_from = min(removing, default=until + 1)
    files = [a.add for a in appends if a.version < feed_from]
    added, removed = [_read_files(table, detail, schema, files)] if files else [], []
    if removing:
        if detail.properties.get("delta.enableChangeDataFeed", "").lower() != "true":
            raise RecountNeeded(
                f"version {feed_from} ({operations.get(feed_from)}) can only be followed through a "
                "change data feed, which the table lacks"
            )
        feed = table.read(readChangeFeed=True, startingVersion=feed_from, endingVersion=until)
        gained = F.col("_change_type").isin("insert", "update_postimage")
        columns = [quoted(name) for name in schema.names]
        added.append(feed.where(gained).select(columns))
        removed.append(feed.where(~gained).select(columns))
    return added, removed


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


def _read_files(table: Table, detail: Row, schema: T.StructType, files: Sequence[Row]) -> DataFrame:
    spark, partitions = table.spark, detail.partitionColumns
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
            "VACUUM has removed files that were appended since the last run"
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

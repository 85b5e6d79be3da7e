"""The rows that a Delta table gained and lost between two versions."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import LowRankError
from lowrank_spark.lake.log import File, file_location
from lowrank_spark.lake.settings import STRICT_READS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Catalog, Detail, Table, local_path, read_parquet, reader

_FILE = """STRUCT<path: STRING, dataChange: BOOLEAN, partitionValues: MAP<STRING, STRING>,
    deletionVector: STRUCT<cardinality: BIGINT>>"""
_ACTIONS = f"""add {_FILE}, remove {_FILE}, metaData STRUCT<id: STRING>,
    commitInfo STRUCT<operation: STRING, engineInfo: STRING>"""

# These may change a table's metadata, but not what its old columns mean.
_HARMLESS = {"SET TBLPROPERTIES", "UNSET TBLPROPERTIES", "ADD COLUMNS", "WRITE", "STREAMING UPDATE"}
_SPARK = "Apache-Spark|Databricks"


class RecountNeeded(LowRankError):
    """The stored counts cannot be brought up to date. The message says why."""


@dataclass(frozen=True)
class _Commit:
    version: int
    operation: str | None
    is_by_spark: bool
    changes_metadata: bool
    added: Sequence[File]
    removed: Sequence[File]
    """Compaction changes no data, is marked so in the log, and is in neither list."""

    @classmethod
    def of(cls, version: int, lines: Sequence[str]) -> "_Commit":
        actions = [json.loads(line) for line in lines if line.strip()]

        def every(kind: str) -> list[Any]:
            return [action[kind] for action in actions if action.get(kind) is not None]

        info: dict[str, Any] = next(iter(every("commitInfo")), {})
        added, removed = ([f for f in every(k) if f.get("dataChange")] for k in ("add", "remove"))
        by_spark = bool(re.search(_SPARK, info.get("engineInfo") or ""))
        return cls(version, info.get("operation"), by_spark, any(every("metaData")), added, removed)

    @property
    def removes(self) -> bool:
        return bool(self.removed) or any(file.get("deletionVector") for file in self.added)


def changes(
    table: Table, detail: Detail, schema: T.StructType, since: int, until: int
) -> tuple[list[DataFrame], list[DataFrame]]:
    """The rows added and the rows removed by the commits after `since`, up to `until`.

    Appends are read from the files that the log names, so they need no change data feed. From the
    first commit that removes anything, the feed takes over, if Spark wrote it.
    """
    commits = _commits(table, detail.location, range(since + 1, until + 1))
    for commit in commits:
        if commit.changes_metadata and (commit.removes or commit.operation not in _HARMLESS):
            raise RecountNeeded(
                f"version {commit.version} ({commit.operation}) replaced the table or its columns"
            )
    # Mapped columns lie in the files under other names, which only Delta can resolve.
    is_mapped = detail.properties.get("delta.columnMapping.mode", "none") != "none"
    first = next((c for c in commits if c.removes or (is_mapped and c.added)), None)
    read = partial(_read_files, table, detail, schema)
    if first is None:
        return read([file for commit in commits for file in commit.added]), []

    if detail.properties.get("delta.enableChangeDataFeed", "").lower() != "true":
        raise RecountNeeded(
            f"version {first.version} ({first.operation}) can only be followed through a "
            "change data feed, which the table lacks"
        )
    # The feed that delta-rs writes for an update can lack rows.
    if any(commit.removes and not commit.is_by_spark for commit in commits):
        if is_mapped:
            raise RecountNeeded("another engine than Spark changed a table that maps its columns")
        came, went = _net_files(commits)
        return read(came), read(went)
    feed = table.read(readChangeFeed=True, startingVersion=first.version, endingVersion=until)
    gained = F.col("_change_type").isin("insert", "update_postimage")
    columns = [quoted(name) for name in schema.names]
    before = read([file for c in commits if c.version < first.version for file in c.added])
    return [*before, feed.where(gained).select(columns)], [feed.where(~gained).select(columns)]


def _net_files(commits: Sequence[_Commit]) -> tuple[list[File], list[File]]:
    """The files whose rows all came, and those whose rows all went."""
    files, times = dict[str, File](), Counter[str]()
    for commit in commits:
        for file in (*commit.added, *commit.removed):
            if file.get("deletionVector") or file.get("partitionValues") is None:
                raise RecountNeeded(f"another engine than Spark wrote version {commit.version}")
            files[file["path"]] = file
        times.update(file["path"] for file in commit.added)
        times.subtract(file["path"] for file in commit.removed)
    if any(abs(count) > 1 for count in times.values()):
        raise RecountNeeded("the same files came and went several times")
    return [files[p] for p in files if times[p] > 0], [files[p] for p in files if times[p] < 0]


def _commits(table: Table, location: str, versions: range) -> list[_Commit]:
    paths = [f"{location}/_delta_log/{version:020d}.json" for version in versions]
    local = [own for path in paths if (own := local_path(table.spark, path))]
    if len(local) == len(paths) and not isinstance(table.place, Catalog):
        texts = (path.read_text(encoding="utf-8") for path in local)
        return [_Commit.of(v, text.split("\n")) for v, text in zip(versions, texts, strict=True)]
    try:
        log = reader(table.spark).options(**STRICT_READS).schema(_ACTIONS).json(paths)
        version = F.substring("_metadata.file_name", 1, 20).cast("long")
        actions = log.select(version, F.to_json(F.struct(*log.columns))).collect()
    except AnalysisException as error:
        raise RecountNeeded(
            f"the log since version {versions[0] - 1} has been cleaned up"
        ) from error
    lines = defaultdict(list)
    for number, line in actions:
        lines[number].append(line)
    return [_Commit.of(number, lines[number]) for number in versions]


def _read_files(
    table: Table, detail: Detail, schema: T.StructType, files: Sequence[File]
) -> list[DataFrame]:
    return [_as_rows(table, detail, schema, files)] if files else []


def _as_rows(
    table: Table, detail: Detail, schema: T.StructType, files: Sequence[File]
) -> DataFrame:
    spark, partitions = table.spark, detail.partition_columns
    paths = [file_location(detail.location, file) for file in files]
    stored = T.StructType([field for field in schema if field.name not in partitions])
    try:
        rows = read_parquet(spark, stored, paths)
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
            ("/".join(path.split("/")[-depth:]), file["partitionValues"])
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

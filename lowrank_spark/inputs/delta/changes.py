"""The rows that a Delta table gained and lost between two versions."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.input_column import DECLARED_TYPE
from lowrank_spark.inputs.delta.replay import Commit, replay
from lowrank_spark.inputs.delta.source_log import RecountNeeded, SourceLog
from lowrank_spark.lake.log import File
from lowrank_spark.lake.settings import skips_bad_files
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Detail, Table, read_parquet

_FILE, _VALUES = "_lowrank_file", "_lowrank_values"


def changes(
    table: Table, detail: Detail, schema: T.StructType, since: int, until: int
) -> tuple[list[DataFrame], list[DataFrame]]:
    """The rows added and the rows removed by the commits after `since`, up to `until`.

    Appends are read from the files that the log names, so they need no change data feed. From the
    first commit that removes anything, the feed takes over, wherever it is known to be complete.
    """
    if since == until:
        return [], []
    log = SourceLog.of(table.spark, detail.location)
    commits, read = replay(log, since, until), _FileReader(log, schema, detail.partition_columns)
    # Mapped columns lie in the files under other names, which only Delta can resolve.
    is_mapped = detail.properties.get("delta.columnMapping.mode", "none") != "none"
    first = next((commit for commit in commits if commit.removes or is_mapped), None)
    if first is None:
        return read([file for commit in commits for file in commit.added]), []

    if detail.properties.get("delta.enableChangeDataFeed", "").lower() != "true":
        raise RecountNeeded(
            f"version {first.version} ({first.operation}) can only be followed through a "
            "change data feed, which the table lacks"
        )
    if skips_bad_files(table.spark) or not all(map(_has_whole_feed, commits)):
        if is_mapped:
            raise RecountNeeded("the table maps its columns, and its feed may lack rows")
        came, went = _net_files(commits)
        return read(came), read(went)
    feed = table.read(readChangeFeed=True, startingVersion=first.version, endingVersion=until)
    gained = F.col("_change_type").isin("insert", "update_postimage")
    columns = [quoted(name) for name in schema.names]
    before = read([file for c in commits if c.version < first.version for file in c.added])
    return [*before, feed.where(gained).select(columns)], [feed.where(~gained).select(columns)]


def _has_whole_feed(commit: Commit) -> bool:
    """The feed that delta-rs writes for an update can lack rows. So can Spark's, where it rewrites
    a file whose partition value is empty text: the rows that it copies become null there.
    """
    if not commit.is_by_spark:
        return not (commit.removes or commit.has_change_files)
    return not any("" in (file.get("partitionValues") or {}).values() for file in commit.removed)


def _net_files(commits: Sequence[Commit]) -> tuple[list[File], list[File]]:
    """The files that were added on balance, and those that were removed."""
    files, times = dict[str, File](), Counter[str]()
    for commit in commits:
        for file in (*commit.added, *commit.removed):
            if file.get("deletionVector"):
                raise RecountNeeded(
                    f"version {commit.version} has deletion vectors, and the feed may lack rows"
                )
            files[file["path"]] = file
        times.update(file["path"] for file in commit.added)
        times.subtract(file["path"] for file in commit.removed)
    if any(abs(count) > 1 for count in times.values()):
        raise RecountNeeded("the same files came and went several times")
    return [files[p] for p in files if times[p] > 0], [files[p] for p in files if times[p] < 0]


@dataclass(frozen=True)
class _FileReader:
    """Gives the rows of some of a table's files as Delta would: in one frame, or in none."""

    log: SourceLog
    schema: T.StructType
    partition_columns: Sequence[str]

    def __call__(self, files: Sequence[File]) -> list[DataFrame]:
        if not files:
            return []
        paths = [*map(self.log.location_of, files)]
        stored = [field for field in self.schema if field.name not in self.partition_columns]
        try:
            rows = read_parquet(self.log.spark, T.StructType(stored), paths)
            listed = rows.inputFiles()
        except AnalysisException as error:
            raise RecountNeeded(
                "VACUUM has removed files that came or went since the last run"
            ) from error
        if len(listed) != len(paths):  # as when a name starts with an underscore or a dot
            raise RecountNeeded("some of the new files can only be read through Delta")
        return [self._with_partitions(rows, paths, files) if self.partition_columns else rows]

    def _with_partitions(
        self, rows: DataFrame, paths: Sequence[str], files: Sequence[File]
    ) -> DataFrame:
        """Partition values are in the log; folder names need not hold them."""
        values = self.log.spark.createDataFrame(
            [(p, file.get("partitionValues") or {}) for p, file in zip(paths, files, strict=True)],
            f"{_FILE} string, {_VALUES} map<string, string>",
        )
        is_padding = str(self.log.spark.conf.get("spark.sql.readSideCharPadding")).lower() == "true"
        uri = F.url_decode(F.replace("_metadata.file_path", F.lit("+"), F.lit("%2B")))
        rows = rows.withColumn(_FILE, F.regexp_replace(uri, r"^([^/]*):///", "$1:/"))
        return rows.join(F.broadcast(values), _FILE, "left").select(
            [
                _partition_value(field, is_padding)
                if field.name in self.partition_columns
                else F.col(quoted(field.name))
                for field in self.schema
            ]
        )


def _partition_value(field: T.StructField, is_padding: bool) -> Column:
    """The protocol reads an empty value as null. Spark keeps it where the type has such a value.

    The log may have a CHAR(n) without its spaces, which Spark adds on reading if it `is_padding`.
    """
    unmatched = F.raise_error(F.concat(F.lit("the log does not name "), _FILE))
    text = F.when(F.col(_VALUES).isNull(), unmatched).otherwise(F.col(_VALUES)[field.name])
    if not isinstance(field.dataType, T.StringType | T.BinaryType):
        text = F.nullif(text, F.lit(""))
    if is_padding and (
        length := re.fullmatch(r"char\((\d+)\)", field.metadata.get(DECLARED_TYPE, ""))
    ):
        text = F.rpad(text, F.greatest(F.length(text), F.lit(int(length[1]))), " ")
    return text.cast(field.dataType).alias(field.name, metadata=field.metadata)

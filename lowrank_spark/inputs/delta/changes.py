"""The rows that a Delta table gained and lost between two versions.

An `add` brings rows only if its file was not live, and a `remove` takes rows only if its file was.
So the replay starts from the files that were live at the version that was last counted.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.distributed.serverless import setting
from lowrank_spark.inputs.columns.input_column import DECLARED_TYPE
from lowrank_spark.inputs.delta.source_log import Actions, RecountNeeded, SourceLog, base_name
from lowrank_spark.lake.features import PLAIN_READER_FEATURES, skips_bad_files
from lowrank_spark.lake.log import File
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Detail, Table, read_parquet

_FILE, _VALUES = "_lowrank_file", "_lowrank_values"

_ACTIONS = {"add", "remove", "metaData", "protocol", "commitInfo", "txn", "cdc", "domainMetadata"}
# Rows under a deletion vector are followed through the feed, and Spark reads shredded variants.
_FEATURES = PLAIN_READER_FEATURES | {"deletionVectors", "variantShredding"}
_FEATURES |= {"variantShredding-preview"}
_FOR_WRITERS = "comment", "CURRENT_DEFAULT", "delta.identity.highWaterMark", "delta.invariants"
_SPARK = "Apache-Spark|Databricks"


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
    commits, read = _replay(log, since, until), _FileReader(log, schema, detail.partition_columns)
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


@dataclass(frozen=True)
class Commit:
    """One that changed the rows. Each file is described by its `add` action."""

    version: int
    operation: str | None
    is_by_spark: bool
    has_change_files: bool
    added: Sequence[File]
    removed: Sequence[File]

    @property
    def removes(self) -> bool:
        return bool(self.removed) or any(file.get("deletionVector") for file in self.added)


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
        is_padding = (
            setting(self.log.spark, "spark.sql.readSideCharPadding", "true").lower() == "true"
        )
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


def _replay(log: SourceLog, since: int, until: int) -> list[Commit]:
    """The commits after `since` that changed rows; or `RecountNeeded`."""
    versions = range(since + 1, until + 1)
    commits = log.commits(versions)
    touched = {base_name(file) for actions in commits for file in _files(actions)}
    state = _State(log)
    for actions in log.up_to(since, touched):
        state.load(actions, touched)
    _check_protocol(state.protocol)
    followed = map(state.follow, versions, commits)
    return [commit for commit in followed if commit.added or commit.removed]


class _State:
    """The table's metadata and protocol, and which of the files in question are live."""

    def __init__(self, log: SourceLog) -> None:
        self._log = log
        self.metadata: Mapping[str, Any] = {}
        self.protocol: Mapping[str, Any] = {}
        self._live: dict[str, File] = {}
        self._removed: dict[str, File] = {}

    def load(self, actions: Actions, base_names: set[str]) -> None:
        """Take in actions that the last run has counted."""
        self.metadata = (actions.get("metaData") or [self.metadata])[-1]
        self.protocol = (actions.get("protocol") or [self.protocol])[-1]
        for file in actions.get("remove", ()):
            if self._is_live(file):
                del self._live[self._log.location_of(file)]
        for file in actions.get("add", ()):
            if base_name(file) in base_names:
                self._live[self._log.location_of(file)] = file

    def follow(self, version: int, actions: Actions) -> Commit:
        info = (actions.get("commitInfo") or [{}])[0]
        operation = info.get("operation")
        what = f"version {version} ({operation})"
        if unknown := actions.keys() - _ACTIONS:
            raise RecountNeeded(f"{what} has an action of the unknown kind {min(unknown)}")
        for protocol in actions.get("protocol", ()):
            _check_protocol(protocol)
        flags = {file.get("dataChange") for file in _files(actions)}
        if flags not in (set(), {True}, {False}):
            raise RecountNeeded(f"{what} both changes rows and moves them")
        changes_rows = flags == {True}
        for metadata in actions.get("metaData", ()):
            if (changes_rows and "remove" in actions) or not _extends(metadata, self.metadata):
                raise RecountNeeded(f"{what} replaced the table or its columns")
            self.metadata = metadata

        removed = [self._remove(file, what) for file in actions.get("remove", ())]
        added = [file for file in actions.get("add", ()) if self._add(file, what)]
        if {*map(_identity, removed)} & {*map(_identity, added)}:
            raise RecountNeeded(f"{what} both adds and removes one file")
        if not changes_rows:
            # Spark compacts a partition whose value is empty text into the one for null.
            if _partitions(added) != _partitions(removed):
                raise RecountNeeded(f"{what} moved rows to other partitions")
            added, removed = [], []
        is_by_spark = bool(re.search(_SPARK, info.get("engineInfo") or ""))
        return Commit(version, operation, is_by_spark, "cdc" in actions, added, removed)

    def _is_live(self, file: File) -> bool:
        live = self._live.get(self._log.location_of(file))
        return live is not None and _identity(live) == _identity(file)

    def _remove(self, file: File, what: str) -> File:
        """The `add` action that it undoes, which alone is sure to have the partition values."""
        if not self._is_live(file):
            raise RecountNeeded(f"{what} removes a file that the table does not have")
        location = self._log.location_of(file)
        self._removed[location] = self._live.pop(location)
        return self._removed[location]

    def _add(self, file: File, what: str) -> bool:
        """Whether the file is new to the table. Otherwise only its statistics are."""
        location = self._log.location_of(file)
        is_new = location not in self._live
        if not is_new and (file["dataChange"] or not self._is_live(file)):
            raise RecountNeeded(f"{what} adds a file that the table has already")
        earlier = self._live.get(location) or self._removed.get(location) or file
        if any(earlier.get(n) != file.get(n) for n in ("size", "modificationTime")) or (
            _partitions([earlier]) != _partitions([file])
        ):
            raise RecountNeeded(f"{what} uses the name of an earlier file for other rows")
        self._live[location] = file
        return is_new


def _files(actions: Actions) -> list[File]:
    return [*actions.get("add", ()), *actions.get("remove", ())]


def _identity(file: File) -> tuple[object, ...]:
    """The protocol tells files apart by their path and their deletion vector."""
    vector = file.get("deletionVector") or {}
    return file["path"], vector.get("pathOrInlineDv"), vector.get("offset")


def _partitions(files: Iterable[File]) -> set[frozenset[tuple[str, str]]]:
    """A value that is null may be left out."""
    each = ((file.get("partitionValues") or {}).items() for file in files)
    return {frozenset(pair for pair in pairs if pair[1] is not None) for pairs in each}


def _check_protocol(protocol: Mapping[str, Any]) -> None:
    if unknown := set(protocol.get("readerFeatures") or ()) - _FEATURES:
        raise RecountNeeded(f"the table has the feature {min(unknown)}, which only Delta can read")


def _extends(new: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    """Whether the old rows read as they did, under a new `metaData` action."""

    def layout(metadata: Mapping[str, Any]) -> tuple[object, ...]:
        mapping = (metadata.get("configuration") or {}).get("delta.columnMapping.mode", "none")
        return metadata["id"], metadata.get("partitionColumns") or [], mapping

    schemas = (json.loads(metadata["schemaString"]) for metadata in (new, old))
    return layout(new) == layout(old) and _has_columns(*schemas)


def _has_columns(new: Any, old: Any) -> bool:
    """For types in the protocol's JSON form. A struct may have gained fields."""
    if not all(isinstance(kind, dict) and kind["type"] == "struct" for kind in (new, old)):
        return bool(new == old)

    def notes(field: Mapping[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in (field.get("metadata") or {}).items() if k not in _FOR_WRITERS}

    fields = {field["name"]: field for field in new["fields"]}
    return all(
        (kept := fields.get(field["name"])) is not None
        and notes(kept) == notes(field)
        and _has_columns(kept["type"], field["type"])
        for field in old["fields"]
    )

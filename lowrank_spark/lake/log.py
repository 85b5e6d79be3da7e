"""Read and extend the log of a plain Delta table from the driver, without a Spark job.

A write through Spark costs seconds and some thirty requests, however few its rows. But Delta keeps
a table's whole state in the checksum file of its last version, and a commit is one file of JSON
lines. Any table that is not known to be plain is left to Spark.
"""

import json
import re
import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any
from urllib.parse import unquote, urlparse

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.sql.types import StructType

from lowrank_spark.distributed.batches import DistributedTable, schema_of, with_common_columns
from lowrank_spark.lake.checkpoints import write_checkpoint
from lowrank_spark.lake.data_files import (
    TaskFolder,
    WrittenFile,
    new_name,
    read_file,
    write_file,
    write_in_tasks,
)
from lowrank_spark.lake.delta_classes import DeltaClasses
from lowrank_spark.lake.features import has_constraints, unknown_to_writers
from lowrank_spark.lake.hadoop_files import HadoopFiles

File = Mapping[str, Any]
"""An `add` action of the protocol."""

_PLAIN = {"minReaderVersion": 1, "minWriterVersion": 2}
_CHECKPOINT_INTERVAL = 10  # Delta's default


class Conflict(Exception):
    """Another writer has taken the next version."""


def last_version(names: Iterable[str]) -> int | None:
    """From the names in a table's `_delta_log`. None if it is no Delta table."""
    return max((int(n[:20]) for n in names if re.fullmatch(r"\d{20}\.json", n)), default=None)


def file_location(table: str, file: File) -> str:
    """A path in the log is a URI. It is relative to the table, unless as in a shallow clone."""
    path = unquote(file["path"])
    if urlparse(file["path"]).scheme:
        return path
    if path.startswith("/"):  # in the table's own file system
        return "".join(re.findall(r"^[\w+.-]+:(?://[^/]*)?", table)) + path
    return f"{table}/{path}"


def in_partition(partition: Mapping[str, str], name: str) -> str:
    return "".join(f"{column}={value}/" for column, value in partition.items()) + name


@dataclass(frozen=True)
class OutputLog:
    delta: DeltaClasses
    path: str
    version: int
    """-1 before the first commit."""
    state: Mapping[str, Any]
    """That version's checksum file."""
    name: str | None = None
    """The table's name in the catalog, as SQL."""

    @classmethod
    def at(
        cls, delta: DeltaClasses, path: str, version: int | None, name: str | None = None
    ) -> "OutputLog | None":
        """None unless the table is new, or is plain and has a checksum file for this version."""
        # With this setting, the session's reads would not see a commit that it had not made itself.
        if delta.store.spark.conf.get("spark.databricks.delta.stalenessLimit", None):
            return None
        if version is None:
            return cls(delta, path, -1, {"allFiles": [], "setTransactions": []})
        try:
            state = json.loads(delta.store.read(f"{path}/_delta_log/{version:020d}.crc"))
            log = cls(delta, path, version, {"allFiles": [], **state}, name)
            return log if log._is_plain() else None
        except (Py4JJavaError, ValueError, KeyError):
            return None

    def _is_plain(self) -> bool:
        return (
            self.state["protocol"] == _PLAIN
            and len(self.files) == self.state["numFiles"]
            and unknown_to_writers(self.state["metadata"]["configuration"]) is None
            and not has_constraints(self.schema)
        )

    @property
    def store(self) -> HadoopFiles:
        return self.delta.store

    @property
    def files(self) -> Sequence[File]:
        return list(self.state["allFiles"])

    @property
    def schema(self) -> StructType:
        if self.version < 0:
            return StructType()
        return StructType.fromJson(json.loads(self.state["metadata"]["schemaString"]))

    @property
    def partition_columns(self) -> list[str]:
        return list(self.state["metadata"]["partitionColumns"]) if self.version >= 0 else []

    def location(self, file: File) -> str:
        return file_location(self.path, file)

    def rows(self, known: pa.Schema, files: Sequence[File] | None = None) -> pa.Table:
        """Read a small unpartitioned table, or some of its files.

        Columns get the `known` types, since writers differ.
        """
        pieces = [known.empty_table()]
        for file in self.files if files is None else files:
            data = pa.BufferReader(self.store.read(self.location(file), file["size"]))
            table = read_file(data)
            fields = (known.field(f.name) if f.name in known.names else f for f in table.schema)
            pieces.append(table.cast(pa.schema(fields)))
        return pa.concat_tables(pieces, promote_options="default")

    @cached_property
    def folder(self) -> TaskFolder | None:
        return TaskFolder.of(self.store, self.path)

    def can_upload(self, rows: DistributedTable) -> bool:
        """Whether we can write these rows ourselves."""
        is_reached = not rows.on_executors or self.folder is not None
        # Of the types that we store, only this one needs a feature of the table.
        return is_reached and '"timestamp_ntz"' not in schema_of(rows).json()

    def upload(
        self, pieces: Sequence[DistributedTable], stem: str, partition: Mapping[str, str] = {}
    ) -> list[File]:
        """Data files that no commit has as yet, whose names start with `stem`.

        All rows on the driver go into one, with nulls in the columns that a piece lacks.
        """
        stem = in_partition(partition, stem)
        written = []
        if on_driver := with_common_columns(
            [piece.on_driver for piece in pieces if len(piece.on_driver)]
        ):
            name = new_name(stem)
            size = self.store.write(f"{self.path}/{name}", partial(write_file, on_driver))
            written.append(WrittenFile(name, size, sum(map(len, on_driver))))
        on_executors = [batches for piece in pieces for batches in piece.on_executors]
        if on_executors and (folder := self.folder):
            for rows in on_executors:
                written += write_in_tasks(rows, folder, stem)
        return [_added(file, partition) for file in written]

    def commit(
        self,
        schema: StructType,
        added: Sequence[File],
        removed: Sequence[File],
        mark: str,
        *,
        partition_columns: Sequence[str] = (),
        changes_data: bool = True,
        properties: Mapping[str, str] = {},
    ) -> "OutputLog":
        """Commit the next version with `mark` as its `userMetadata`.

        Raises `Conflict` if that is taken. The `properties` join those that the table has.
        """
        metadata = self._metadata(schema, partition_columns)
        metadata["configuration"] = {**metadata["configuration"], **properties}
        actions: list[dict[str, Any]] = [{"commitInfo": self._info(mark, removed, changes_data)}]
        if self.version < 0:
            actions.append({"protocol": _PLAIN})
            self.store.make_folder(f"{self.path}/_delta_log")
        if metadata != self.state.get("metadata"):
            actions.append({"metaData": metadata})
        actions += [{"add": {**file, "dataChange": changes_data}} for file in added]
        actions += [{"remove": _tombstone(file, changes_data)} for file in removed]

        version = self.version + 1
        stem = f"{self.path}/_delta_log/{version:020d}"
        if not self.delta.write_once(f"{stem}.json", [json.dumps(action) for action in actions]):
            raise Conflict(f"version {version} has been taken")
        gone = {file["path"] for file in removed}
        state = self._state(metadata, [*(f for f in self.files if f["path"] not in gone), *added])
        self.delta.write_whole(f"{stem}.crc", json.dumps(state))
        interval = metadata["configuration"].get("delta.checkpointInterval", _CHECKPOINT_INTERVAL)
        if version and version % int(interval) == 0:
            write_checkpoint(self.delta, self.path, version, state)
        self.delta.refresh_cached(self.path, self.name)
        return replace(self, version=version, state=state)

    def _metadata(self, schema: StructType, partition_columns: Sequence[str]) -> dict[str, Any]:
        metadata = self.state.get("metadata") or {
            "id": str(uuid.uuid4()),
            "format": {"provider": "parquet", "options": {}},
            "configuration": {},
            "createdTime": _now(),
        }
        changed = {"schemaString": schema.json()} if schema != self.schema else {}
        return {**metadata, **changed, "partitionColumns": list(partition_columns)}

    def _info(self, mark: str, removed: Sequence[File], changes_data: bool) -> dict[str, Any]:
        mode = {"mode": "Overwrite" if removed else "Append"}
        return {
            "timestamp": _now(),
            "operation": "WRITE" if changes_data else "OPTIMIZE",
            "operationParameters": mode if changes_data else {},
            "isBlindAppend": False,
            "userMetadata": mark,
            "engineInfo": "lowrank_spark",
        }

    def _state(self, metadata: Mapping[str, Any], files: Sequence[File]) -> dict[str, Any]:
        carried = {
            k: v for k, v in self.state.items() if k in ("setTransactions", "domainMetadata")
        }
        return carried | {
            "tableSizeBytes": sum(file["size"] for file in files),
            "numFiles": len(files),
            "numMetadata": 1,
            "numProtocol": 1,
            "metadata": metadata,
            "protocol": _PLAIN,
            "allFiles": [{**file, "dataChange": False} for file in files],
        }


def _added(file: WrittenFile, partition: Mapping[str, str]) -> File:
    return {
        "path": file.name,
        "partitionValues": dict(partition),
        "size": file.size,
        "modificationTime": _now(),
        "stats": json.dumps({"numRecords": file.rows}),
    }


def _tombstone(file: File, changes_data: bool) -> dict[str, Any]:
    known = {key: file[key] for key in ("path", "partitionValues", "size")}
    return known | {
        "deletionTimestamp": _now(),
        "dataChange": changes_data,
        "extendedFileMetadata": True,
    }


def _now() -> int:
    return time.time_ns() // 10**6

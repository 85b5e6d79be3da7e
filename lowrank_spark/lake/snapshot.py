"""One version of a Delta table, and the commit that follows it.

Each operation uses our own `OutputLog` where the rows are in Arrow and the table is plain, and goes
through Spark otherwise.
"""

import logging
import operator
import random
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from lowrank_spark.distributed.batches import (
    DistributedTable,
    Storable,
    as_frame,
    is_in_arrow,
    schema_of,
    union_by_name,
)
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.errors import LowRankError
from lowrank_spark.lake.features import PROLEPTIC_READS
from lowrank_spark.lake.log import Conflict, File, OutputLog, in_partition
from lowrank_spark.lake.s3_access import NoAccess
from lowrank_spark.lake.spark_errors import SPARK_ERRORS, first_line
from lowrank_spark.lake.sql_text import literal
from lowrank_spark.lake.table import Catalog, Table, read_parquet, sql_name

Partition = Mapping[str, str]
"""A value for each partition column. They are text that needs no escaping in a path."""

# At a commit, with a random pause between them; so many conflicts mean that runs overlap.
ATTEMPTS = 5
_CONFLICTS = (
    "DELTA_CONCURRENT",
    "DELTA_CREATE_TABLE_WITH_NON_EMPTY_LOCATION",
    "DELTA_METADATA_CHANGED",
    "DELTA_PROTOCOL_CHANGED",
    "TABLE_OR_VIEW_ALREADY_EXISTS",
)
_MOST_SMALL_FILES = 10  # before `runs` is compacted, since each costs a request when it is read

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Snapshot:
    table: Table
    version: int | None
    """None if there is no such table as yet."""

    @classmethod
    def of(cls, table: Table) -> "Snapshot":
        return cls(table, table.version())

    @cached_property
    def _log(self) -> OutputLog | None:
        delta, place = self.table.delta_classes, self.table.place
        if delta is None or (folder := self.table.folder()) is None:
            return None
        if not isinstance(place, Catalog):
            return OutputLog.at(delta, folder, self.version)
        is_there = self.version is not None
        return OutputLog.at(delta, folder, self.version, sql_name(place)) if is_there else None

    def log_partitioned_by(self, columns: Iterable[str]) -> OutputLog | None:
        """A user may have copied or rewritten the table with other partitions than ours."""
        log = self._log
        return log if log and (log.version < 0 or log.partition_columns == [*columns]) else None

    @cached_property
    def frame(self) -> DataFrame:
        return self.table.read_whole(self.version or 0)

    @property
    def schema(self) -> StructType:
        return self._log.schema if self._log else self.frame.schema

    @property
    def properties(self) -> Mapping[str, str]:
        if self._log:
            return dict(self._log.state["metadata"]["configuration"])
        return self.table.detail().properties

    def rows(self, known: pa.Schema) -> pa.Table:
        """Read all of a small table, whose columns are mostly those `known`."""
        log = self.log_partitioned_by(())
        return log.rows(known) if log else self.frame.toArrow()

    def partitions(self, columns: Sequence[str]) -> list[Partition]:
        if self.version is None:
            return []
        if log := self.log_partitioned_by(columns):
            values = {tuple(f["partitionValues"][c] for c in columns) for f in log.files}
        else:
            values = set(map(tuple, self.frame.select(*columns).distinct().collect()))
        return [
            dict(zip(columns, partition_values, strict=True)) for partition_values in sorted(values)
        ]

    def partition(self, partition: Partition) -> DataFrame:
        """Its rows, without the partition columns."""
        if (log := self.log_partitioned_by(partition)) is None:
            return self.frame.where(_within([partition])).drop(*partition)
        stored = StructType([field for field in log.schema if field.name not in partition])
        files = map(log.location, _files_in(log, [partition]))
        return read_parquet(self.table.spark, stored, files, **PROLEPTIC_READS)

    @contextmanager
    def own_file(self, partition: Partition, mark: str) -> Iterator[pa.NativeFile | None]:
        """The partition's only file, if a driver wrote it and Arrow reaches it."""
        log = self.log_partitioned_by(partition)
        names = [file["path"] for file in _files_in(log, [partition])] if log else []
        is_own = len(names) == 1 and names[0].startswith(in_partition(partition, _stem(mark)))
        if log and is_own and log.folder and log.folder.is_seen_here(names[0]):
            with log.folder.opened(names[0]) as file:
                yield file
        else:
            yield None

    def is_unchanged_since(self, mark: str) -> bool:
        """Whether nothing has touched the rows since `overwrite` was given this mark."""
        names = [file["path"] for file in self._log.files] if self._log else []
        if len(names) == 1 and names[0].startswith(_stem(mark)):
            return True
        return [commit.userMetadata for commit in self.table.history(1)] == [mark]

    def overwrite(self, rows: Storable, mark: str, **properties: object) -> None:
        if log := self.prepare_commit([rows]):
            with _or_else_by_spark(self.table):
                log.commit(schema_of(rows), _upload_files(log, [rows], mark), log.files, mark)
                return
        self.table.overwrite(as_frame(self.table.spark, rows), userMetadata=mark, **properties)

    def replace_partitions(
        self,
        pieces: Sequence[Storable],
        partition: Partition,
        dropped: Sequence[Partition],
        mark: str,
    ) -> None:
        """Make one partition of `pieces`, whose columns may differ, and drop some others."""
        if log := self.prepare_commit(pieces, partition):
            schema = merged_schema(log.schema, _text_columns(partition), *map(schema_of, pieces))
            removed = _files_in(log, [partition, *dropped])
            with _or_else_by_spark(self.table):
                added = _upload_files(log, pieces, mark, partition)
                log.commit(schema, added, removed, mark, partition_columns=list(partition))
                return
        # The columns that a piece lacks are added in Spark, where nulls take no memory.
        frames = [as_frame(self.table.spark, piece) for piece in pieces]
        frame = as_frame(self.table.spark, union_by_name(frames))
        frame = frame.select(*(F.lit(value).alias(c) for c, value in partition.items()), "*")
        where = _within([partition, *dropped])
        self.table.replace_where(frame, where, list(partition), userMetadata=mark)

    def append_unless_reached(self, row: pa.Table, counter: str, mark: str) -> None:
        """Add a row to a small table, unless another has as high a value of `counter`.

        The table is kept in few files, so that reading it costs no more as it grows.
        """
        if (log := self.prepare_commit([row])) is None:
            return self._append_through_spark(row, counter, mark)
        earlier, schema = log.rows(row.schema), merged_schema(log.schema, schema_of(row))
        if any(value >= row[counter][0].as_py() for value in earlier[counter].to_pylist()):
            return None
        log = log.commit(schema, _upload_files(log, [row], mark), [], mark)
        if len(log.files) > 1:
            joined = _upload_files(log, [union_by_name([earlier, row])], mark)
            log.commit(schema, joined, log.files, mark, changes_data=False)
        return None

    def create(self, empty: pa.Table, mark: str) -> None:
        if self.version is not None:
            return
        if log := self.prepare_commit([empty]):
            log.commit(schema_of(empty), [], [], mark)
        else:
            self.table.write(to_frame(self.table.spark, empty), "append", userMetadata=mark)

    def _append_through_spark(self, row: pa.Table, counter: str, mark: str) -> None:
        # Since the write reads its own table, Delta lets only one of two rivals through.
        reached = self.table.read().select(F.col(counter).alias("reached"))
        is_reached: Column = F.col("reached") >= F.col(counter)
        new = to_frame(self.table.spark, row).join(reached, is_reached, "left_anti")
        self.table.write(new, "append", mergeSchema=True, userMetadata=mark)
        if len(reached.inputFiles()) >= _MOST_SMALL_FILES:
            self.table.compact()

    def prepare_commit(
        self, pieces: Sequence[Storable], partition_by: Iterable[str] = ()
    ) -> OutputLog | None:
        """None if Spark must write these rows. A catalog's new table is created first, empty."""
        if not all(map(is_in_arrow, pieces)):
            return None
        snapshot, table = self, self.table
        if self.version is None and isinstance(table.place, Catalog) and table.delta_classes:
            schema = merged_schema(_text_columns(partition_by), *map(schema_of, pieces))
            table.create_in_catalog(schema, partition_by)
            snapshot = Snapshot(table, 0)
        log = snapshot.log_partitioned_by(partition_by)
        can_upload = log and all(log.can_upload(DistributedTable.of(rows)) for rows in pieces)
        return log if can_upload else None


def committing(first: Snapshot, commit: Callable[[Snapshot], _Result]) -> _Result:
    """Make a commit. After a conflict with another writer, try again on the newest version."""
    snapshot, attempt = first, 1
    while True:
        try:
            return commit(snapshot)
        except (Conflict, *SPARK_ERRORS) as error:
            if not (isinstance(error, Conflict) or any(w in str(error)[:1000] for w in _CONFLICTS)):
                raise
            if attempt == ATTEMPTS:
                raise LowRankError(
                    f"other runs kept writing to {first.table.place}: {first_line(error)}"
                ) from error
        time.sleep(random.uniform(0, attempt))
        snapshot, attempt = Snapshot.of(first.table), attempt + 1


@contextmanager
def _or_else_by_spark(table: Table) -> Iterator[None]:
    """Go on after the block if the tasks cannot write their files, as with expired credentials."""
    try:
        yield
    except NoAccess as error:
        logging.getLogger("lowrank_spark").warning(
            "Warning: Spark writes %s, since the tasks could not: %s", table.place, error
        )


def _text_columns(names: Iterable[str]) -> StructType:
    return StructType([StructField(name, StringType()) for name in names])


def _upload_files(
    log: OutputLog, pieces: Sequence[Storable], mark: str, partition: Mapping[str, str] = {}
) -> list[File]:
    return log.upload([*map(DistributedTable.of, pieces)], _stem(mark), partition)


def _stem(mark: str) -> str:
    return mark.replace(" ", "-")


def _files_in(log: OutputLog, partitions: Sequence[Partition]) -> list[File]:
    return [file for file in log.files if file["partitionValues"] in partitions]


def _within(partitions: Sequence[Partition]) -> str:
    each = (
        " AND ".join(f"{c} = {literal(v)}" for c, v in partition_values.items())
        for partition_values in partitions
    )
    return " OR ".join(f"({condition})" for condition in each)


def merged_schema(*schemas: StructType) -> StructType:
    fields: dict[str, StructField] = {}
    for field in reduce(operator.add, (schema.fields for schema in schemas)):
        fields.setdefault(field.name, field)
    return StructType(list(fields.values()))

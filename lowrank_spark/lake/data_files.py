"""The Parquet files of our own Delta tables: written on the driver or in tasks, and read back."""

import inspect
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
from pyarrow.fs import LocalFileSystem

from lowrank_spark.distributed.batches import ArrowBatches
from lowrank_spark.errors import InputError
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.s3_access import NoAccess, S3Access, task_access
from lowrank_spark.lake.spark_errors import SPARK_ERRORS

_WRITTEN = pa.schema({"name": pa.string(), "size": pa.int64(), "rows": pa.int64()})

# With this, Spark takes old dates to be proleptic Gregorian, as Arrow's are, in any session.
_CALENDAR = {"org.apache.spark.version": pyspark.__version__}

_LARGE_PAGES = {"compression": "zstd", "compression_level": 3, "data_page_size": 2**23}
if "max_rows_per_page" in inspect.signature(pq.ParquetWriter).parameters:  # else there is no limit
    _LARGE_PAGES["max_rows_per_page"] = 2**20


@dataclass(frozen=True)
class WrittenFile:
    name: str
    """Its path relative to its table."""
    size: int
    rows: int


def new_name(stem: str) -> str:
    return f"{stem}.{uuid.uuid4().hex[:12]}.parquet"


def write_file(
    pieces: Iterable[pa.Table], file: Path | pa.NativeFile, *, is_small: bool = True
) -> int:
    """Write the pieces to one file, and give the number of rows.

    Doubles get no dictionary: they seldom repeat, so it would only cost time. A small table is read
    whole, so it is compressed in large pages, within which like labels share their bytes.
    """
    first, rows = next(pieces := iter(pieces)), 0
    repeating = [name for field in first.schema for name in _repeating(field)]
    options = {"use_dictionary": repeating, "store_schema": False, "write_page_checksum": True}
    # With an index, Spark reads only a large table's pages of the labels asked for.
    options |= _LARGE_PAGES if is_small else {"write_page_index": True}
    with pq.ParquetWriter(file, first.schema, **options) as out:
        out.add_key_value_metadata(_CALENDAR)
        for piece in chain([first], pieces):
            out.write_table(piece)
            rows += len(piece)
    return rows


def read_file(source: pa.NativeFile, **options: Any) -> pa.Table:
    """`options` are those of `pyarrow.parquet.read_table`."""
    checked = {"page_checksum_verification": True, "coerce_int96_timestamp_unit": "us"}
    return pq.read_table(source, partitioning=None, **checked, **options)


@dataclass(frozen=True)
class TaskFolder:
    path: str
    """On S3, it starts with the bucket."""
    s3: S3Access | None = None

    @classmethod
    def of(cls, store: HadoopFiles, url: str) -> "TaskFolder | None":
        """None if only Spark can write there."""
        try:
            if (access := task_access(store, url)) is None:
                return cls(str(store.local(url)))
        except NoAccess:
            return None
        return cls(store.absolute(url).partition("://")[2], access)

    @contextmanager
    def created(self, name: str) -> Iterator[pa.NativeFile]:
        if self.s3:
            with self.s3.opened() as files, files.open_output_stream(f"{self.path}/{name}") as out:
                yield out
            return
        (file := Path(self.path, name)).parent.mkdir(parents=True, exist_ok=True)
        with pa.OSFile(str(file), "wb") as out:
            yield out

    @contextmanager
    def opened(self, name: str) -> Iterator[pa.NativeFile]:
        with ExitStack() as stack:
            files = stack.enter_context(self.s3.opened()) if self.s3 else LocalFileSystem()
            yield stack.enter_context(files.open_input_file(f"{self.path}/{name}"))

    def is_seen_here(self, name: str) -> bool:
        """False if a task has written the file to a disk that this process does not share."""
        return self.s3 is not None or Path(self.path, name).exists()


def write_in_tasks(rows: ArrowBatches, table: TaskFolder, stem: str) -> list[WrittenFile]:
    """Write a file for each partition.

    That of a failed attempt enters no commit, and VACUUM removes it. Raises `NoAccess` if the
    tasks fail to write to S3.
    """
    files = rows.map_tables(partial(_write_partition, table, stem), _WRITTEN.empty_table())
    try:
        written = [WrittenFile(**file) for file in files.toArrow().to_pylist()]
    except SPARK_ERRORS as error:
        if refusal := re.search(rf"{NoAccess.__name__}: (.*)", str(error)):
            raise NoAccess(refusal[1]) from error
        raise
    if not all(table.is_seen_here(file.name) for file in written):
        raise InputError(
            f"the executors do not share {table.path} with the driver; use a shared place"
        )
    return written


def _write_partition(
    table: TaskFolder, stem: str, pieces: Iterator[pa.Table]
) -> Iterator[pa.Table]:
    if (first := next(pieces, None)) is None:
        return
    with table.created(name := new_name(stem)) as file:
        rows, size = write_file(chain([first], pieces), file, is_small=False), file.tell()
    yield pa.Table.from_pylist([vars(WrittenFile(name, size, rows))], _WRITTEN)


def _repeating(field: pa.Field) -> list[str]:
    if pa.types.is_struct(field.type):
        return [f"{field.name}.{name}" for inner in field.type for name in _repeating(inner)]
    return [] if pa.types.is_floating(field.type) else [field.name]

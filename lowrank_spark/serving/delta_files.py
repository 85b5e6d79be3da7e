"""Read a Delta table without Spark: `deltalake` reads its log, and Arrow its files.

The package's own Arrow reader refuses deletion vectors and column mapping, and its other engine
refuses text that is not UTF-8.
"""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote, urlsplit

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.fs
import pyarrow.parquet as pq

from lowrank_spark.distributed.arrow_arrays import as_flags
from lowrank_spark.maths.arrays import Flags
from lowrank_spark.serving.loaded_run import Among

if TYPE_CHECKING:
    from deltalake import DeltaTable

_BATCH_ROWS = 2**17
_LABELS_AT_A_TIME = 1024  # of the longest, so many take 100 MB


@dataclass(frozen=True)
class DataFile:
    system: pyarrow.fs.FileSystem
    path: str
    partition: Mapping[str, Any]
    is_kept: Flags | None
    """For its first rows, whether a deletion vector has left them."""

    def batches(
        self, paths: Sequence[str], ranges: pc.Expression, schema: pa.Schema, size: int
    ) -> Iterator[pa.RecordBatch]:
        """Some dotted `paths`, of the row groups whose statistics do not rule the `ranges` out.

        Arrow's datasets would read all fields of a struct, and so each cell's labels.
        """
        with self.system.open_input_file(self.path) as source:
            # Spark may store times as INT96, whose years do not all fit in nanoseconds.
            file = pq.ParquetFile(
                source,
                pre_buffer=True,
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )
            sizes = [file.metadata.row_group(n).num_rows for n in range(file.num_row_groups)]
            starts = [0, *accumulate(sizes)]
            for group in (
                ds.ParquetFileFormat().make_fragment(source).subset(ranges, schema).row_groups
            ):
                start = starts[group.id]
                for batch in file.iter_batches(size, [group.id], paths):
                    yield self._without_deleted(batch, start)
                    start += len(batch)

    def _without_deleted(self, batch: pa.RecordBatch, start: int) -> pa.RecordBatch:
        if self.is_kept is None:
            return batch
        is_kept = self.is_kept[start : start + len(batch)]
        return batch.filter(np.pad(is_kept, (0, len(batch) - len(is_kept)), constant_values=True))


@dataclass(frozen=True)
class StoredTable:
    """One version's rows."""

    files: Sequence[DataFile]
    schema: pa.Schema
    struct: pa.Field | None = None
    """In `kept_runs`, the column that has its rows. It is null in those of other tables."""

    def read(self, columns: Sequence[str], among: Among, most: int | None = None) -> pa.Table:
        pieces, rows = [pa.schema(map(self._field, columns)).empty_table()], 0
        for piece in self._pieces(columns, among, _LABELS_AT_A_TIME if most else _BATCH_ROWS):
            pieces.append(piece)
            if most and (rows := rows + len(piece)) >= most:
                break
        return pa.concat_tables(pieces, promote_options="default")[:most]

    @property
    def columns(self) -> list[str]:
        return list((self.struct.type if self.struct else self.schema).names)

    def count(self, among: Among) -> int:
        return sum(map(len, self._pieces([*among], among, _BATCH_ROWS)))

    def size(self, column: str, among: Among) -> int:
        return sum(piece.nbytes for piece in self._pieces([column], among, _LABELS_AT_A_TIME))

    def _pieces(self, columns: Sequence[str], among: Among, size: int) -> Iterator[pa.Table]:
        fields = {name: self._field(name) for name in (*columns, *among)}
        paths = {name: self._physical_path(field) for name, field in fields.items()}
        ranges = pc.scalar(True)
        for name, values in among.items():
            ranges &= pc.field(*paths[name]).isin(values)
        physical = pa.schema(map(_physical_field, self.schema))
        for file in self.files:
            for batch in file.batches([*map(".".join, paths.values())], ranges, physical, size):
                if self.struct:
                    if batch.num_columns == 0:  # the file is another table's
                        break
                    batch = batch.drop_null() if batch.column(0).null_count else batch
                rows = pa.table({n: self._values(f, batch, file) for n, f in fields.items()})
                for name, values in among.items():
                    rows = rows.filter(pc.is_in(rows[name], values))
                yield rows.select([*columns])

    def _values(self, field: pa.Field, batch: pa.RecordBatch, file: DataFile) -> pa.Array:
        """A file lacks its partition columns, and those that the table gained later."""
        values = batch.to_struct_array()
        for name in self._physical_path(field):
            if name not in values.type.names:
                constant = None if self.struct else file.partition.get(field.name)
                return pa.repeat(pa.scalar(constant, field.type), len(batch))
            values = pc.struct_field(values, values.type.names.index(name))
        return values.cast(_physical_field(field).type).view(field.type)

    def _field(self, name: str) -> pa.Field:
        return (self.struct.type if self.struct else self.schema).field(name)

    def _physical_path(self, field: pa.Field) -> list[str]:
        return [_physical_name(step) for step in (self.struct, field) if step is not None]


@dataclass(frozen=True)
class DeltaFiles:
    log: "DeltaTable"
    url: str
    """A local path, or a URL whose path is not escaped, as Spark takes it."""
    options: dict[str, str]

    @classmethod
    def open(cls, url: str, options: dict[str, str], cleanup: ExitStack) -> "DeltaFiles | None":
        """None if there is no Delta table."""
        from deltalake import DeltaTable
        from deltalake.exceptions import TableNotFoundError

        if "://" not in url and not Path(url, "_delta_log").is_dir():
            return None
        if "%" in url:  # `deltalake` would decode it twice
            place = _copy_of_log(url, options, cleanup).as_uri()
        elif "://" in url:
            store, path = _store_and_path(url)
            place = f"{store}/{quote(path, safe='/=')}"
        else:
            place = Path(url).as_uri()
        try:
            return cls(DeltaTable(place, storage_options=options), url, options)
        except TableNotFoundError:
            return None

    def rows(self, partition: Mapping[str, str] = {}, struct: str | None = None) -> StoredTable:
        """Of the version that the log is at. `struct` is a column whose fields are wanted."""
        schema = pa.schema(self.log.schema().to_arrow())
        files = [*self._files(partition)]
        return StoredTable(files, schema, schema.field(struct) if struct else None)

    def _files(self, partition: Mapping[str, str]) -> Iterator[DataFile]:
        actions, kept = pa.table(self.log.get_add_actions()), self._kept_rows()
        wanted = {"path", "size_bytes", "partition"} & {*actions.column_names}
        for action in actions.select([*wanted]).to_pylist():
            values = action.get("partition") or {}
            if any(str(values[name]) != value for name, value in partition.items()):
                continue
            listed = urlsplit(action["path"])  # a shallow clone lists the files of another table
            name = unquote(listed.path if listed.scheme == "file" else action["path"])
            place = name if listed.scheme else f"{self.url}/{name}"
            system, path = _file_system(place, self.options, action["size_bytes"])
            is_kept = kept.get(name.rpartition("/")[2])
            yield DataFile(system, path, values, is_kept)

    def _kept_rows(self) -> dict[str, Flags]:
        """By the name of each file that has a deletion vector, which of its rows are left."""
        if "deletionVectors" not in (self.log.protocol().reader_features or ()):
            return {}
        vectors = pa.table(self.log.deletion_vectors())
        return {
            unquote(path.as_py()).rpartition("/")[2]: as_flags(flags.values)
            for path, flags in zip(vectors["filepath"], vectors["selection_vector"], strict=True)
        }


def _file_system(
    place: str, options: dict[str, str], size: int | None = None
) -> tuple[pyarrow.fs.FileSystem, str]:
    """With the path in it. Knowing a file's `size` saves a request."""
    from deltalake.fs import DeltaStorageHandler

    if "://" not in place:
        return pyarrow.fs.LocalFileSystem(), place
    store, path = _store_and_path(place)
    handler = DeltaStorageHandler(store, options, None if size is None else {path: size})
    return pyarrow.fs.PyFileSystem(handler), path


def _store_and_path(url: str) -> tuple[str, str]:
    scheme, _, rest = url.partition("://")
    bucket, _, path = rest.partition("/")
    return f"{scheme.replace('s3a', 's3')}://{bucket}", path


def _copy_of_log(url: str, options: dict[str, str], cleanup: ExitStack) -> Path:
    """A temporary folder with a table's log and deletion vectors, but without its rows."""
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    system, root = _file_system(url, options)
    for file in system.get_file_info(pyarrow.fs.FileSelector(root, True, recursive=True)):
        name = file.path.removeprefix(f"{root}/")
        if file.is_file and (name.startswith("_delta_log/") or name.endswith(".bin")):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with system.open_input_file(file.path) as source:
                (folder / name).write_bytes(source.read())
    return folder


def _physical_name(column: pa.Field) -> str:
    name = (column.metadata or {}).get(b"delta.columnMapping.physicalName")
    return str(name.decode() if name else column.name)


def _physical_field(column: pa.Field) -> pa.Field:
    data_type = column.type
    if pa.types.is_struct(data_type):
        data_type = pa.struct(map(_physical_field, data_type))
    elif pa.types.is_list(data_type):
        data_type = pa.list_(_physical_field(data_type.value_field))
    return pa.field(_physical_name(column), data_type)

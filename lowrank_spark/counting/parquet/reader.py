"""Read the rows of some Parquet files just as Spark would, or refuse to."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lowrank_spark.counting.parquet.arrow_calls import (
    ArrowCall,
    Batch,
    BatchValue,
    UnsupportedScan,
    columns_in,
    value_in,
)
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import LONGEST_LABEL
from lowrank_spark.lake.hadoop_files import matches_checksums
from lowrank_spark.lake.s3_access import S3Access

_FETCHED_BYTES = 2**26  # from S3 at a time. Arrow joins neighbouring columns into one request.

_TRAILER_BYTES = 8  # after the footer: its length, and PAR1
_OLDEST = datetime.date(1900, 1, 2)  # before it, writers differ in their calendars and zones


@dataclass(frozen=True)
class FileSplit:
    """The row groups of a file whose first bytes lie in a range."""

    path: str
    """On S3, it starts with the bucket."""
    size: int
    start: int
    stop: int
    constants: Mapping[str, pa.Scalar]
    """The values of the partition columns."""
    s3: S3Access | None = None

    @contextmanager
    def opened(self) -> Iterator[pa.NativeFile]:
        with ExitStack() as stack:
            if self.s3:
                file = stack.enter_context(self.s3.opened()).open_input_file(self.path)
            else:
                file = pa.OSFile(self.path)
            if stack.enter_context(file).size() != self.size:
                raise UnsupportedScan(f"{self.path} has changed")
            yield file

    def row_groups(self, footer: pq.FileMetaData, names: set[str]) -> Iterator[list[int]]:
        """Its row groups, in runs that are to be read together for these columns."""
        run, size = [], 0
        for number, group in enumerate(map(footer.row_group, range(footer.num_row_groups))):
            if self.start <= group.column(0).data_page_offset < self.stop:
                run.append(number)
                size += sum(stop - start for start, stop in _byte_ranges(group, names))
                if not self.s3 or size >= _FETCHED_BYTES:
                    yield run
                    run, size = [], 0
        if run:
            yield run

    def check_columns(
        self, footer: pq.FileMetaData, groups: Sequence[int], names: set[str]
    ) -> None:
        for group in groups:
            for start, stop in _byte_ranges(footer.row_group(group), names):
                self.check_bytes(start, stop)

    def check_bytes(self, start: int, stop: int) -> None:
        """Hadoop keeps checksums beside local files only."""
        if not self.s3 and not matches_checksums(Path(self.path), start, stop):
            raise UnsupportedScan(f"{self.path} does not match the checksums beside it")


def _byte_ranges(group: pq.RowGroupMetaData, names: set[str]) -> Iterator[tuple[int, int]]:
    for chunk in map(group.column, range(group.num_columns)):
        if chunk.path_in_schema in names:
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            yield start, start + chunk.total_compressed_size


class DamagedFile(InputError):
    """A page does not match its checksum. Unless it is told to check, Spark would count it."""


@dataclass(frozen=True)
class ParquetReader:
    types: Mapping[str, pa.DataType]
    """The type of each stored column that may be used, by its dotted path."""
    outputs: Mapping[str, BatchValue]
    """The columns of a batch."""
    condition: ArrowCall | None
    batch_rows: int

    def one_null_row(self) -> Batch:
        nulls = {name: pa.nulls(1, data_type) for name, data_type in self.types.items()}
        return {name: value_in(nulls, value) for name, value in self.outputs.items()}

    def batches(self, split: FileSplit) -> Iterator[Batch]:
        """The rows that meet the condition. Text may come as codes and a dictionary."""
        try:
            with split.opened() as source:
                file = self._open(source, split)
                for groups in split.row_groups(file.metadata, {*map(self._leaf, self._used)}):
                    yield from self._matching(file, groups, split)
        except OSError as error:
            if "CRC checksum" not in str(error):
                raise
            raise DamagedFile(
                f"{split.path} is damaged: a page does not match its checksum; restore the file"
            ) from None

    @property
    def _used(self) -> set[str]:
        return columns_in(*self.outputs.values(), self.condition)

    def _leaf(self, name: str) -> str:
        """The path of its values in a file."""
        return f"{name}.list.element" if pa.types.is_list(self.types[name]) else name

    def _open(self, source: pa.NativeFile, split: FileSplit) -> pq.ParquetFile:
        footer = pq.read_metadata(source)
        split.check_bytes(split.size - footer.serialized_size - _TRAILER_BYTES, split.size)
        # A signature follows the footer then. Arrow would abort the process on such a column.
        declared = int.from_bytes(source.read_at(4, split.size - _TRAILER_BYTES), "little")
        if declared != footer.serialized_size:
            raise UnsupportedScan("a file has encrypted columns")
        leaves = [column.path for column in footer.schema]
        for name in self._used - split.constants.keys():
            if "." in name and name in footer.schema.to_arrow_schema().names:
                raise UnsupportedScan(f"a file has a column with the name of the field {name!r}")
            if [leaf for leaf in leaves if _overlap(leaf, name)] not in ([], [self._leaf(name)]):
                raise UnsupportedScan(f"a file has column {name!r} in another case or shape")
        coded = (self._used - columns_in(self.condition)) & {*leaves}
        return pq.ParquetFile(
            source,
            metadata=footer,
            read_dictionary=[name for name in coded if self.types[name] == pa.string()],
            pre_buffer=split.s3 is not None,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )

    def _matching(
        self, file: pq.ParquetFile, groups: Sequence[int], split: FileSplit
    ) -> Iterator[Batch]:
        if (condition := self.condition) is not None:
            tested = map(condition, self._read(file, groups, split, columns_in(condition)))
            if not any(pc.any(passed).as_py() for passed in tested):
                return
        for batch in self._read(file, groups, split, self._used):
            chosen = {name: value_in(batch, value) for name, value in self.outputs.items()}
            if (
                condition is not None
                and not pc.all(passed := condition(batch), skip_nulls=False).as_py()
            ):
                chosen = {name: values.filter(passed) for name, values in chosen.items()}
            if max(map(_longest_text, chosen.values())) > LONGEST_LABEL:
                raise UnsupportedScan("a value is too long for a label")
            if len(next(iter(chosen.values()))):
                yield chosen

    def _read(
        self, file: pq.ParquetFile, groups: Sequence[int], split: FileSplit, names: set[str]
    ) -> Iterator[Batch]:
        """Read some row groups. A column that the table gained after this file is null."""
        leaves = {column.path for column in file.schema}
        stored = {name for name in names - split.constants.keys() if self._leaf(name) in leaves}
        legacy = {column.path for column in file.schema if column.physical_type == "INT96"}
        if not stored:
            raise UnsupportedScan("a file has none of the columns")
        split.check_columns(file.metadata, groups, {*map(self._leaf, stored)})
        # Arrow cannot join the dictionaries of several row groups within a struct.
        has_fields = any("." in name for name in stored)
        for together in [[group] for group in groups] if has_fields else [groups]:
            for rows in file.iter_batches(self.batch_rows, together, [*stored], use_threads=False):
                batch = {
                    n: _as_type(n, _field(rows, n), self.types[n], n in legacy) for n in stored
                }
                for name in names - stored:
                    value = split.constants.get(name, pa.scalar(None, self.types[name]))
                    batch[name] = pa.repeat(value, len(rows))
                yield batch


def _longest_text(values: pa.Array) -> int:
    texts = values.dictionary if pa.types.is_dictionary(values.type) else values
    return (pc.max(pc.binary_length(texts)).as_py() or 0) if texts.type == pa.string() else 0


def _overlap(first: str, second: str) -> bool:
    """Whether one dotted path is the other or lies within it, in any letter case."""
    first, second = f"{first.lower()}.", f"{second.lower()}."
    return first.startswith(second) or second.startswith(first)


def _field(rows: pa.RecordBatch, path: str) -> pa.Array:
    column, *fields = path.split(".")
    return pc.struct_field(rows[column], fields) if fields else rows[column]


def _as_type(name: str, values: pa.Array, wanted: pa.DataType, is_int96: bool) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        if values.type.value_type == wanted == pa.string():
            return values
        values = values.dictionary_decode()
    if not (_widens(values.type, wanted) or (is_int96 and getattr(wanted, "tz", None))):
        raise UnsupportedScan(f"a file holds column {name!r} as {values.type}")
    values = values.cast(wanted)
    if (
        pa.types.is_temporal(wanted)
        and pc.less(pc.min(values), pa.scalar(_OLDEST).cast(wanted)).as_py()
    ):
        raise UnsupportedScan(f"column {name!r} has dates before 1900")
    return values


def _widens(stored: pa.DataType, wanted: pa.DataType) -> bool:
    if pa.types.is_timestamp(stored) and pa.types.is_timestamp(wanted):
        return stored.unit in ("ms", "us") and (stored.tz is None) == (wanted.tz is None)
    for family in (
        pa.types.is_signed_integer,
        lambda data_type: data_type in (pa.float32(), pa.float64()),
    ):
        if family(stored) and family(wanted):
            return bool(stored.bit_width <= wanted.bit_width)
    return bool(
        stored == wanted
        or (wanted == pa.string() and stored in (pa.large_string(), pa.string_view()))
    )

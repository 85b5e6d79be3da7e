"""Read the rows of some Parquet files just as Spark would, or refuse to."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lowrank_spark.errors import InputError
from lowrank_spark.lake.checksums import matches_checksums

Batch = Mapping[str, pa.Array]

_BATCH_ROWS = 2**19  # enough to hide Python's overhead for each batch, in a few MB for each column
_TRAILER_BYTES = 8  # after the footer: its length, and PAR1
_OLDEST = datetime.date(1900, 1, 2)  # before it, writers differ in their calendars and zones


class UnsupportedScan(Exception):
    """Only Spark can be trusted with this input. The message says why."""


class DamagedFile(InputError):
    """A page does not match its checksum. Unless it is told to check, Spark would count it."""


@dataclass(frozen=True)
class ArrowCall:
    """One of Arrow's functions. An argument is a `ArrowCall`, a column's name or a scalar."""

    function: str
    arguments: Sequence[Any]
    options: pc.FunctionOptions | None = None

    def __call__(self, batch: Batch) -> pa.Array:
        def value(argument: Any) -> Any:
            if isinstance(argument, str):
                return batch[argument]
            return argument(batch) if isinstance(argument, ArrowCall) else argument

        values = [*map(value, self.arguments)]
        if self.function not in ("is_null", "is_valid") and any(map(_has_nan_or_minus_0, values)):
            raise UnsupportedScan("the filter compares NaN or -0.0")
        return pc.call_function(self.function, values, self.options)

    @property
    def columns(self) -> set[str]:
        inner = (argument.columns for argument in self.arguments if isinstance(argument, ArrowCall))
        return {argument for argument in self.arguments if isinstance(argument, str)}.union(*inner)


def _has_nan_or_minus_0(values: pa.Array | pa.Scalar) -> bool:
    """Whether Spark keeps such rows depends on the statistics that the file's writer chose."""
    if not pa.types.is_floating(values.type):
        return False
    numbers = np.asarray([values.as_py()] if isinstance(values, pa.Scalar) else values.drop_null())
    return bool((np.isnan(numbers) | (numbers == 0) & np.signbit(numbers)).any())


@dataclass(frozen=True)
class FileSplit:
    """The row groups of a file whose first bytes lie in a range."""

    path: str
    size: int
    start: int
    stop: int
    constants: Mapping[str, pa.Scalar]
    """The values of the partition columns."""


@dataclass(frozen=True)
class ParquetReader:
    types: Mapping[str, pa.DataType]
    """The type of each of the source's columns that is used."""
    outputs: Mapping[str, str]
    """For each column of a batch, the source's column that it comes from."""
    condition: ArrowCall | None

    def one_null_row(self) -> Batch:
        return {name: pa.nulls(1, self.types[column]) for name, column in self.outputs.items()}

    def batches(self, split: FileSplit) -> Iterator[Batch]:
        """The rows that meet the condition. Text may come as codes and a dictionary."""
        if Path(split.path).stat().st_size != split.size:
            raise UnsupportedScan(f"{split.path} has changed")
        try:
            with self._open(split) as file:
                for group in range(file.num_row_groups):
                    if split.start <= _first_byte(file.metadata.row_group(group)) < split.stop:
                        yield from self._matching(file, group, split)
        except OSError as error:
            if "CRC checksum" not in str(error):
                raise
            raise DamagedFile(
                f"{split.path} is damaged: a page does not match its checksum; restore the file"
            ) from None

    def _open(self, split: FileSplit) -> pq.ParquetFile:
        with pq.ParquetFile(split.path) as file:
            footer, names = file.metadata, file.schema_arrow.names
        _check_bytes(split, split.size - footer.serialized_size - _TRAILER_BYTES, split.size)
        coded = {*self.outputs.values()} - (self.condition.columns if self.condition else set())
        texts = [name for name in coded if name in names and self.types[name] == pa.string()]
        for name in self.types.keys() - split.constants.keys():
            if [stored for stored in names if stored.lower() == name.lower()] not in ([], [name]):
                raise UnsupportedScan(f"a file spells column {name!r} in another case")
        return pq.ParquetFile(
            split.path,
            metadata=footer,
            read_dictionary=texts,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )

    def _matching(self, file: pq.ParquetFile, group: int, split: FileSplit) -> Iterator[Batch]:
        if (condition := self.condition) is not None:
            tested = map(condition, self._read(file, group, split, condition.columns))
            if not any(pc.any(passed).as_py() for passed in tested):
                return
        for batch in self._read(file, group, split, set(self.types)):
            chosen = {name: batch[column] for name, column in self.outputs.items()}
            if (
                condition is not None
                and not pc.all(passed := condition(batch), skip_nulls=False).as_py()
            ):
                chosen = {name: values.filter(passed) for name, values in chosen.items()}
            if len(next(iter(chosen.values()))):
                yield chosen

    def _read(
        self, file: pq.ParquetFile, group: int, split: FileSplit, names: set[str]
    ) -> Iterator[Batch]:
        """Read one row group. A column that the table gained after this file is null."""
        stored = (names - split.constants.keys()) & {*file.schema_arrow.names}
        legacy = {column.path for column in file.schema if column.physical_type == "INT96"}
        if not stored or any("." in name for name in stored):
            raise UnsupportedScan("the columns are in no file, or have a dot in their names")
        for start, stop in _byte_ranges(file.metadata.row_group(group), stored):
            _check_bytes(split, start, stop)
        for rows in file.iter_batches(_BATCH_ROWS, [group], [*stored], use_threads=False):
            batch = {n: _as_type(n, rows[n], self.types[n], n in legacy) for n in stored}
            for name in names - stored:
                value = split.constants.get(name, pa.scalar(None, self.types[name]))
                batch[name] = pa.repeat(value, len(rows))
            yield batch


def _first_byte(group: pq.RowGroupMetaData) -> int:
    return int(group.column(0).data_page_offset)


def _byte_ranges(group: pq.RowGroupMetaData, names: set[str]) -> Iterator[tuple[int, int]]:
    for chunk in map(group.column, range(group.num_columns)):
        if chunk.path_in_schema in names:
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            yield start, start + chunk.total_compressed_size


def _check_bytes(split: FileSplit, start: int, stop: int) -> None:
    if not matches_checksums(Path(split.path), start, stop):
        raise UnsupportedScan(f"{split.path} does not match the checksums beside it")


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

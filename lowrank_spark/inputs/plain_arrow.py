"""Bring the columns of pandas, Polars and Arrow tables to the Arrow types that Spark has too."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.errors import InputError

TICKS_IN_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}

_WIDER = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.large_string(): pa.string(),
    pa.string_view(): pa.string(),
    pa.large_binary(): pa.binary(),
    pa.binary_view(): pa.binary(),
    pa.date64(): pa.date32(),
}
NOT_CONVERTED = (pa.ArrowException, OverflowError, TypeError, ValueError)
_UNREADABLE = ("[ns", "time32", "time64", "halffloat", "decimal256")

MISSING: tuple[str, ...] = ("", "-", "na", "n/a", "nan", "nat", "<na>", "null", "none", "\\n")
MISSING += ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#error!")


def ordinary(data_type: pa.DataType) -> pa.DataType:
    """An Arrow type that holds the same values, and that Spark has an
    equivalent for if possible.
    """
    if pa.types.is_dictionary(data_type):
        return ordinary(data_type.value_type)
    if isinstance(data_type, pa.BaseExtensionType):
        return ordinary(data_type.storage_type)
    if pa.types.is_fixed_size_binary(data_type):
        return pa.binary()
    if (
        pa.types.is_list(data_type)
        or pa.types.is_large_list(data_type)
        or pa.types.is_fixed_size_list(data_type)
    ):
        return pa.list_(ordinary(data_type.value_type))
    if pa.types.is_struct(data_type):
        return pa.struct([(field.name, ordinary(field.type)) for field in data_type])
    if pa.types.is_map(data_type):
        return pa.map_(ordinary(data_type.key_type), ordinary(data_type.item_type))
    return _WIDER.get(data_type, data_type)


def is_unreadable(data_type: pa.DataType) -> bool:
    return any(word in str(data_type) for word in _UNREADABLE)


def is_table(value: object) -> bool:
    return hasattr(value, "__arrow_c_stream__") or is_lazy(value)


def is_lazy(value: object) -> bool:
    return type(value).__name__ == "LazyFrame"


def as_table(table: Any) -> pa.Table:
    """A Polars table, or anything else that gives Arrow's batches."""
    try:
        return pa.table(table.collect() if is_lazy(table) else table)
    except NOT_CONVERTED as error:
        raise InputError(f"the input is a {type(table).__name__}, not a table") from error


def index_levels(table: pd.DataFrame) -> list[Any]:
    """The names of the index's levels that count as columns."""
    return [name for name in table.index.names if name is not None and name not in table]


def from_series(values: pd.Series) -> pa.Array:
    """A column of mixed types becomes text."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    try:
        return pa.array(values, from_pandas=True)
    except NOT_CONVERTED:
        return texts(values.astype(object).where(values.notna(), None).tolist())


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """The same values in an ordinary type, or else as text."""
    with suppress(*NOT_CONVERTED):
        if (data_type := ordinary(column.type)) != column.type:
            column = column.cast(data_type)
        if re.search("timestamp|duration|halffloat", str(data_type)):
            column = _in_sparks_types(in_one_piece(column))
        if not is_unreadable(column.type):
            return column
    return texts(column.to_pylist())


def in_one_piece(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _in_sparks_types(values: pa.Array) -> pa.Array:
    """At every depth. Times are cut to microseconds, and finer durations become seconds."""
    data_type = values.type
    if pa.types.is_timestamp(data_type):
        ticks = pc.floor_temporal(values.view(pa.timestamp(data_type.unit)), unit="microsecond")
        return ticks.cast(pa.timestamp("us", data_type.tz and "UTC"))  # Arrow knows fewer zones
    if pa.types.is_duration(data_type):
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.duration("us"))
        ticks = values.cast(pa.int64()).cast(pa.float64(), safe=False)
        return pc.divide(ticks, TICKS_IN_A_SECOND[data_type.unit])
    if pa.types.is_float16(data_type):
        return values.cast(pa.float32())
    if pa.types.is_struct(data_type) and data_type.num_fields:
        fields = [_in_sparks_types(field) for field in values.flatten()]
        return pa.StructArray.from_arrays(fields, data_type.names, mask=values.is_null())
    if pa.types.is_map(data_type) or pa.types.is_list(data_type):
        offsets, mask = pa.array(values.offsets.to_numpy()), values.is_null()
        if pa.types.is_list(data_type):
            return pa.ListArray.from_arrays(offsets, _in_sparks_types(values.values), mask=mask)
        keys, items = _in_sparks_types(values.keys), _in_sparks_types(values.items)
        return pa.MapArray.from_arrays(offsets, keys, items, mask=mask)
    return values


def texts(values: Iterable[object]) -> pa.Array:
    """Text with a lone surrogate becomes a label of its own, though not a valid UTF-8 one."""

    def encoded(value: object) -> bytes:
        if isinstance(value, bytes):
            return value
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
        return text.encode(errors="surrogatepass")

    each = [None if value is None else encoded(value) for value in values]
    return pa.array(each, pa.binary()).view(pa.string())


def valid_text(values: pa.Array) -> pa.Array:
    """Spark's strings may hold any bytes. What is not UTF-8 becomes U+FFFD, as in `collect`."""
    if values.type == pa.string():
        try:
            values.validate(full=True)
        except pa.ArrowInvalid:
            stored = values.view(pa.binary()).to_pylist()
            return texts(text and text.decode(errors="replace") for text in stored)
    return values

"""Arrow's types as Spark's, for Parquet footers and for tables in memory."""

import pyarrow as pa
from pyspark.errors import PySparkTypeError
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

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
_UNREADABLE = ("[ns", "time32", "time64", "halffloat", "decimal256")


def ordinary(kind: pa.DataType) -> pa.DataType:
    """A type that holds the same values, of those that Spark has too."""
    if pa.types.is_dictionary(kind):
        return ordinary(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return ordinary(kind.storage_type)
    if pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(ordinary(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, ordinary(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(ordinary(kind.key_type), ordinary(kind.item_type))
    return _WIDER.get(kind, kind)


def spark_type(kind: pa.DataType) -> T.DataType | None:
    """The type in which Spark holds the same values, if there is one."""
    if any(word in str(kind) for word in _UNREADABLE):
        return None
    try:
        return from_arrow_type(ordinary(kind), prefer_timestamp_ntz=True)
    except PySparkTypeError:
        return None

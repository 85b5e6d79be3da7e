"""Map Arrow's types to Spark's, for Parquet footers and for tables in memory."""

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


def spark_type(data_type: pa.DataType) -> T.DataType | None:
    """The type in which Spark holds the same values, if there is one."""
    if any(word in str(data_type) for word in _UNREADABLE):
        return None
    try:
        return from_arrow_type(ordinary(data_type), prefer_timestamp_ntz=True)
    except PySparkTypeError:
        return None

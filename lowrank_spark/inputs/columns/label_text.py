"""Write a label as text that does not depend on its column's type, and read it back."""

import datetime
import decimal
from collections.abc import Callable, Mapping

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.input_column import DATED
from lowrank_spark.lake.sql_text import quoted

_READERS: Mapping[type, Callable[[str], object]] = {
    T.IntegralType: int,
    T.DecimalType: decimal.Decimal,
    T.FractionalType: float,
    T.BooleanType: lambda text: {"true": True, "false": False}[text],
    T.BinaryType: bytes.fromhex,
    T.DateType: datetime.date.fromisoformat,
    T.TimestampType: datetime.datetime.fromisoformat,
    T.TimestampNTZType: datetime.datetime.fromisoformat,
}


def label_text(label: Column, data_type: T.DataType) -> Column:
    """1, 1.0 and "1" are alike, and so is 0.1 in either width."""
    if isinstance(data_type, T.BinaryType):
        return F.hex(label)
    if isinstance(data_type, T.StringType):
        return F.make_valid_utf8(label)
    if not isinstance(data_type, T.FractionalType):
        return label.cast("string")
    whole, digits = (
        label.try_cast("long"),
        F.regexp_replace(label.cast("string"), r"(\.\d*[1-9])0+$", "$1"),
    )
    return F.when(whole == label, whole.cast("string")).otherwise(digits)


def label_of(text: str, data_type: T.DataType) -> object:
    """The Python value. Text that was written for another type stays text."""
    read = next((read for kind, read in _READERS.items() if isinstance(data_type, kind)), str)
    try:
        return read(text)
    except (ValueError, KeyError, decimal.InvalidOperation):
        return text


def with_times_as_text(rows: DataFrame) -> DataFrame:
    """For rows that are collected to be shown. Python's own dates end with the year 9999."""
    columns = (F.col(quoted(field.name)) for field in rows.schema)
    return rows.select(
        [
            column.cast("string").alias(field.name) if isinstance(field.dataType, DATED) else column
            for column, field in zip(columns, rows.schema, strict=True)
        ]
    )

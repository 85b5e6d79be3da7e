"""Convert a column to the values of an axis, and a label to text that does not depend on its type.

On a grid, dates are days and timestamps are seconds since 1970, in any time zone.
"""

import datetime
import decimal
from collections.abc import Callable, Mapping

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.input_column import DATED, TIMES, InputColumn, find
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.maths.density.units import SECONDS_IN_A_DAY
from lowrank_spark.spec import Spec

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


def axis_values(frame: DataFrame, spec: Spec, axis: str) -> Column:
    """The values of axis "x" or "y"."""
    input_column = find(frame, spec.column(axis))
    return (
        in_grid_units(input_column, spec.kind)
        if axis in spec.grid_axes
        else input_column.as_counted_label()
    )


def in_grid_units(input_column: InputColumn, kind: str) -> Column:
    """Numbers, dates or times as doubles. The `kind` of estimate is for the error message."""
    input_column = input_column.as_quantity()
    if isinstance(input_column.type, T.DateType):
        return F.unix_date(input_column.column).cast("double")
    if isinstance(input_column.type, T.TimestampType):
        return F.unix_micros(input_column.column) / 1e6
    if isinstance(input_column.type, T.TimestampNTZType):
        return _wall_clock_micros(input_column.column) / 1e6
    if not isinstance(input_column.type, T.NumericType | T.NullType):
        role = "the y of a mixed estimate" if kind == "mixed" else f"a {kind}"
        is_text = isinstance(input_column.type, T.StringType)
        way_out = "; give date_format, or derive a number from it" if is_text else ""
        raise input_column.unfit(f"{role} needs numbers, dates or timestamps{way_out}")
    return input_column.column.cast("double")


def in_fitted_units(input_column: InputColumn, fitted: T.DataType, kind: str) -> Column:
    """As `in_grid_units`, for a grid that was laid on a column of the `fitted` type."""
    input_column, is_dated = input_column.as_quantity(), isinstance(fitted, DATED)
    if isinstance(input_column.type, DATED) != is_dated and not isinstance(
        input_column.type, T.NullType
    ):
        raise input_column.unfit(f"the model was fitted on {fitted.simpleString()}")
    if is_dated:
        input_column = InputColumn(input_column.name, input_column.column.cast(fitted), fitted)
    return in_grid_units(input_column, kind)


def seconds_in_unit(fitted: T.DataType) -> int:
    """The length of one unit of a grid on dates or times. It is 0 for a plain number."""
    return SECONDS_IN_A_DAY if isinstance(fitted, T.DateType) else int(isinstance(fitted, TIMES))


def as_input(value: Column, fitted: T.DataType) -> Column:
    """A value in the grid's units as a date or time again, if the input held those."""
    if isinstance(fitted, T.DateType):
        return F.date_from_unix_date(F.round(value).cast("int"))
    if not isinstance(fitted, TIMES):
        return value
    micros = F.round(value * 1e6).cast("long")
    if isinstance(fitted, T.TimestampType):
        return F.timestamp_micros(micros)
    microsecond = F.make_dt_interval(secs=F.lit(1e-6).cast("decimal(18,6)"))
    return _wall_clock_epoch() + microsecond * micros


def _wall_clock_micros(time: Column) -> Column:
    """Since 1970. `timestampdiff` would move the times that the session's time zone skips."""
    hours = F.unix_date(time.cast("date")).cast("long") * 24 + F.hour(time)
    micros = (F.extract(F.lit("SECOND"), time) * 1_000_000).cast("long")
    return (hours * 60 + F.minute(time)) * 60_000_000 + micros


def _wall_clock_epoch() -> Column:
    return F.lit("1970-01-01").cast("timestamp_ntz")


def label_text(label: Column, data_type: T.DataType) -> Column:
    """1, 1.0 and "1" are alike, and so is 0.1 in either width."""
    if isinstance(data_type, T.BinaryType):
        return F.hex(label)
    if isinstance(data_type, T.StringType):
        return F.make_valid_utf8(label)
    if not isinstance(data_type, T.FractionalType):
        return label.cast("string")
    whole = label.try_cast("long")
    digits = F.regexp_replace(label.cast("string"), r"(\.\d*[1-9])0+$", "$1")
    return F.when(whole == label, whole.cast("string")).otherwise(digits)


def label_of(text: str, data_type: T.DataType) -> object:
    """The Python value. Text that was written for another type stays text."""
    read = next((read for kind, read in _READERS.items() if isinstance(data_type, kind)), str)
    try:
        return read(text)
    except (ValueError, KeyError, decimal.InvalidOperation):
        return text


def for_showing(rows: DataFrame) -> DataFrame:
    """Rows that Python can hold: its dates end with the year 9999, and its text is valid."""

    def shown(field: T.StructField) -> Column:
        column = F.col(quoted(field.name))
        if isinstance(field.dataType, T.StringType):
            return F.make_valid_utf8(column)
        return column.cast("string") if isinstance(field.dataType, DATED) else column

    return rows.select([shown(field).alias(field.name) for field in rows.schema])

"""Convert a column to the values of an axis: labels as they are, and numbers as doubles.

On a grid, dates are days and timestamps are seconds since 1970, in any time zone.
"""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.finding import DATED, TIMES, Found, find
from lowrank_spark.spec import Spec


def axis_values(frame: DataFrame, spec: Spec, axis: str) -> Column:
    """The values of axis "x" or "y"."""
    found = find(frame, spec.column(axis))
    return in_grid_units(found, spec.kind) if axis in spec.grid_axes else found.as_label()


def in_grid_units(found: Found, kind: str) -> Column:
    """Numbers, dates or times as doubles. The `kind` of estimate is for the error message."""
    found = found.as_quantity()
    if isinstance(found.type, T.DateType):
        return F.unix_date(found.column).cast("double")
    if isinstance(found.type, T.TimestampType):
        return F.unix_micros(found.column) / 1e6
    if isinstance(found.type, T.TimestampNTZType):
        return F.timestamp_diff("MICROSECOND", _wall_clock_epoch(), found.column) / 1e6
    if not isinstance(found.type, T.NumericType | T.NullType):
        role = "the y of a mixed estimate" if kind == "mixed" else f"a {kind}"
        is_text = isinstance(found.type, T.StringType)
        way_out = "; give date_format, or derive a number from it" if is_text else ""
        raise found.unfit(f"{role} needs numbers, dates or timestamps{way_out}")
    return found.column.cast("double")


def in_fitted_units(found: Found, fitted: T.DataType, kind: str) -> Column:
    """As `in_grid_units`, for a grid that was laid on a column of the `fitted` type."""
    found, is_dated = found.as_quantity(), isinstance(fitted, DATED)
    if isinstance(found.type, DATED) != is_dated and not isinstance(found.type, T.NullType):
        raise found.unfit(f"the model was fitted on {fitted.simpleString()}")
    if is_dated:
        found = Found(found.name, found.column.cast(fitted), fitted)
    return in_grid_units(found, kind)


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


def _wall_clock_epoch() -> Column:
    return F.lit("1970-01-01").cast("timestamp_ntz")

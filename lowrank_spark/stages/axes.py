"""The two kinds of axis, labels and a grid, and the pair of them that each kind of estimate has.

An axis says how a user's column becomes its values. A label's index is then its place in sorted
order (`stages.labels`), and a number's index is the interval that holds it (`stages.locate`).
"""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.stages.columns import DATED, TIMES, Found


@dataclass(frozen=True)
class LabelAxis:
    """Values that are only equal or different. They keep the type that the input gave them."""

    name: str

    def input_type(self, found: Found) -> T.DataType:
        return found.type

    def values(self, found: Found) -> Column:
        return found.as_label()


@dataclass(frozen=True)
class GridAxis:
    """Numbers, as doubles: dates in days and timestamps in seconds since 1970, in any time zone."""

    name: str
    role: str
    """What a message calls the axis."""

    def input_type(self, found: Found) -> T.DataType:
        return found.as_quantity().type

    def values(self, found: Found) -> Column:
        found = found.as_quantity()
        if isinstance(found.type, T.DateType):
            return F.unix_date(found.column).cast("double")
        if isinstance(found.type, T.TimestampType):
            return F.unix_micros(found.column) / 1e6
        if isinstance(found.type, T.TimestampNTZType):
            return F.timestamp_diff("MICROSECOND", _wall_clock_epoch(), found.column) / 1e6
        if not isinstance(found.type, T.NumericType | T.NullType):
            is_text = isinstance(found.type, T.StringType)
            way_out = "; give date_format, or derive a number from it" if is_text else ""
            raise found.unfit(f"{self.role} needs numbers, dates or timestamps{way_out}")
        return found.column.cast("double")

    def values_like(self, found: Found, fitted: T.DataType) -> Column:
        """The column in the units of a grid that was laid on the `fitted` type."""
        found, dated = found.as_quantity(), isinstance(fitted, DATED)
        if isinstance(found.type, DATED) != dated and not isinstance(found.type, T.NullType):
            raise found.unfit(f"the model was fitted on {fitted.simpleString()}")
        return self.values(Found(found.name, found.column.cast(fitted), fitted) if dated else found)


AnyAxis = LabelAxis | GridAxis

AXES: dict[str, tuple[AnyAxis, AnyAxis]] = {
    "joint": (LabelAxis("x"), LabelAxis("y")),
    "density": (GridAxis("x", "a density"), GridAxis("y", "a density")),
    "mixed": (LabelAxis("x"), GridAxis("y", "the y of a mixed estimate")),
}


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

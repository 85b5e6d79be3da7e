"""Give a raw table the columns that a run names: unnested, with dates read, and derived."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import TimestampType

from lowrank_spark.inputs.columns.axis_values import seconds_in_unit
from lowrank_spark.inputs.columns.date_format import date_columns, may_hold_dates
from lowrank_spark.inputs.columns.input_column import find, find_if_any
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.columns.text_values import TextFormat, with_text_formats
from lowrank_spark.inputs.columns.unnesting import unnested
from lowrank_spark.inputs.user_sql import columns_in, with_derived
from lowrank_spark.maths.density.units import (
    SECONDS_IN_A_DAY,
    DatedBounds,
    numbers,
    seconds_in_unit_of,
)
from lowrank_spark.spec import Spec


def prepared(frame: DataFrame, spec: Spec, day_column: str | None = None) -> DataFrame:
    """The frame that all later steps take, the filter among them.

    A monitor names its `day_column`.
    """
    frame = unnested(frame, [*spec.columns, *filter(None, [day_column])])
    frame = reading_dates(frame, spec.date_formats)
    for name, expression in spec.derive.items():
        frame = with_derived(frame, name, expression, spec.parameters)
    return frame


def with_date_format(
    spec: Spec, frame: DataFrame, date_format: str | None, day_column: str | None = None
) -> Spec:
    """The spec with the columns of this raw table that are to be read by `date_format`."""
    if date_format is None:
        return spec
    day_column = day_column or (spec.left_out.column if spec.left_out else None)
    times = [name for name in (spec.time_column, day_column) if name is not None]
    frame = unnested(frame, [*spec.columns, *times])
    in_sql = [
        input_column.name for sql in spec.expressions for input_column in columns_in(frame, sql)
    ]
    others = [*map(spec.column, spec.grid_axes), *in_sql]
    names = date_columns(frame, date_format, times, others)
    return replace(spec, date_formats=dict.fromkeys(names, date_format))


def with_dated_bounds(spec: Spec, frame: DataFrame, bounds: Mapping[str, DatedBounds]) -> Spec:
    """The spec with these bounds in the units of their axes. The `frame` has been `prepared`.

    On an axis of instants, a date starts at midnight in the session's time zone, as in SQL.
    """
    options = spec.options
    for axis, dated in bounds.items():
        data_type = find(frame, spec.column(axis)).as_quantity().type
        if isinstance(data_type, TimestampType):
            dated = DatedBounds(tuple(_as_instant(frame, end) for end in dated.ends))
        ends: dict[str, Any] = {f"{axis}_bounds": dated.in_units(seconds_in_unit(data_type))}
        options = replace(options, **ends)
    return replace(spec, options=options)


def _as_instant(frame: DataFrame, bound: object) -> object:
    """A date as the seconds since 1970 at its start. Any other bound stays as it is."""
    if seconds_in_unit_of(bound) != SECONDS_IN_A_DAY:
        return bound
    day = F.date_from_unix_date(F.lit(int(numbers("a bound", bound))))
    seconds = frame.sparkSession.range(1).select(F.unix_seconds(day.cast(TimestampType())))
    return seconds.collect()[0][0]


def reading_dates(frame: DataFrame, formats: Mapping[str, str]) -> DataFrame:
    """Attach a date format to each of these columns, unless it is read as dates already."""
    columns = filter(None, (find_if_any(frame, name) for name in formats))
    wanted = [input_column.name for input_column in columns if may_hold_dates(input_column)]
    return with_text_formats(
        frame, {normalized(name): TextFormat.of_dates(formats[name]) for name in wanted}
    )

"""Give a raw table the columns that a run names: unnested, with dates read, and derived."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.types import TimestampType

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.axis_values import seconds_in_unit
from lowrank_spark.inputs.columns.input_column import (
    InputColumn,
    PathStep,
    column_of,
    dotted_names,
    find,
    find_if_any,
    resolve,
)
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.columns.text_values import TextFormat, with_text_formats
from lowrank_spark.inputs.user_sql import columns_in, with_derived
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.maths.density.units import (
    SECONDS_IN_A_DAY,
    DatedBounds,
    numbers,
    seconds_in_unit_of,
)
from lowrank_spark.spec import Spec

_ELEMENT = "_lowrank_element"

_SAMPLE_ROWS = 1000  # as many as the head of a text file has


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
    wanted = [input_column.name for input_column in columns if _may_hold_dates(input_column)]
    return with_text_formats(
        frame, {normalized(name): TextFormat.of_dates(formats[name]) for name in wanted}
    )


def unnested(frame: DataFrame, names: Sequence[str]) -> DataFrame:
    """Each array that one of the names leads through is replaced by one of its elements.

    A row whose array is null or empty stays, with null there, to be counted as dropped.
    """
    if not any("." in name for name in names):
        return frame
    while arrays := _first_arrays(frame.schema, names):
        if len(arrays) > 1:
            raise InputError(
                f"the columns lie in different arrays, {' and '.join(map(repr, arrays))}, whose "
                "elements do not pair up; take all columns from one array or from outside any"
            )
        frame = _exploded(frame, *arrays.values())
    return frame


def _first_arrays(schema: T.StructType, names: Sequence[str]) -> dict[str, list[PathStep]]:
    """The path to the first array on each name's way, by its dotted name."""
    arrays = {}
    for path in filter(None, (resolve(schema, name) for name in names)):
        for length, step in enumerate(path[:-1], 1):
            if isinstance(step.field.dataType, T.ArrayType):
                arrays[".".join(passed.field.name for passed in path[:length])] = path[:length]
                break
    return arrays


def _exploded(frame: DataFrame, path: list[PathStep]) -> DataFrame:
    root = path[0].field
    if any(step.is_key for step in path):
        raise InputError(f"column {root.name!r} has an array within a map; explode it first")
    value: Column = F.col(_ELEMENT)
    if len(path) > 1:
        inner = ".".join(quoted(step.field.name) for step in path[1:])
        value = F.col(quoted(root.name)).withField(inner, value)
    rows = frame.withColumn(_ELEMENT, F.explode_outer(column_of(path)))
    return rows.select(
        [
            value.alias(name, metadata=root.metadata) if name == root.name else F.col(quoted(name))
            for name in frame.columns
        ]
    )


def date_columns(
    frame: DataFrame, date_format: str, times: Sequence[str], others: Sequence[str]
) -> list[str]:
    """The `times` that are text or whole numbers, and the `others` that mostly fit the format.

    It is an error if no column of the input fits. One that only a monitor uses will do.
    """
    certain = [input_column.name for input_column in _candidates(frame, times)]
    chosen = [*certain, *_fitting(frame, date_format, _candidates(frame, others))]
    if not chosen:
        every = [*dotted_names(frame.schema)]
        if not (
            _any_has_given_format(frame, every)
            or _fitting(frame, date_format, _candidates(frame, every))
        ):
            raise InputError(
                f"date_format has no effect: no column holds text or whole numbers that fit "
                f"{date_format!r}; correct it, or leave it out"
            )
    return list(dict.fromkeys(chosen))


def _may_hold_dates(input_column: InputColumn) -> bool:
    """Whether a format could apply to it, and none does yet."""
    has_dates = input_column.text_format is not None and input_column.text_format.dates is not None
    return isinstance(input_column.type, T.StringType | T.IntegralType) and not has_dates


def _candidates(frame: DataFrame, names: Sequence[str]) -> list[InputColumn]:
    columns = filter(None, (find_if_any(frame, name) for name in dict.fromkeys(names)))
    return [*filter(_may_hold_dates, columns)]


def _any_has_given_format(frame: DataFrame, names: Sequence[str]) -> bool:
    formats = (
        input_column.text_format for name in names if (input_column := find_if_any(frame, name))
    )
    return any(
        text_format and text_format.dates and text_format.dates.given for text_format in formats
    )


def _fitting(frame: DataFrame, date_format: str, columns: Sequence[InputColumn]) -> list[str]:
    if not columns or frame.isStreaming:
        return []
    text_format = TextFormat.of_dates(date_format).with_times
    names = [f"_{n}" for n in range(len(columns))]
    sample = (
        frame.select([input_column.column for input_column in columns]).toDF(*names).dropna("all")
    )
    fits = [2 * F.count(text_format.read(name, F.col(name))) > F.count(name) for name in names]
    verdicts = sample.limit(_SAMPLE_ROWS).select(fits).collect()[0]
    return [
        input_column.name
        for input_column, is_date in zip(columns, verdicts, strict=True)
        if is_date
    ]

"""Select the rows and columns that a run counts, under the package's own names."""

import operator
from dataclasses import dataclass, replace
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.distributed.serverless import setting
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.axis_values import as_input, axis_values
from lowrank_spark.inputs.columns.input_column import TIMES, InputColumn, find
from lowrank_spark.inputs.columns.text_dates import packed_day
from lowrank_spark.inputs.user_sql import filtered
from lowrank_spark.lake.spark_errors import as_input_error
from lowrank_spark.maths.method_options import Bounds, finite_range
from lowrank_spark.maths.split import MOST_EVENTS
from lowrank_spark.printable import shown
from lowrank_spark.spec import DaySet, Spec, Window

_INSTANT = T.TimestampType()  # the name "timestamp" may stand for either kind
_EPOCH_SECONDS = 315_532_800, 9_950_000_000
_A_TIME = "a date or time in ISO form, or in that of date_format"


@dataclass(frozen=True)
class Requirement:
    column: str
    is_met: Column
    what: str
    """What the column must hold, for a message."""


def select_events(frame: DataFrame, spec: Spec) -> DataFrame:
    """The group keys, `x`, `y`, `usable` and any of `weight`, `importance`, `bad`, `part`, `time`.

    Unusable rows stay, so that they are counted. Null labels are left for after the counting, where
    telling them apart costs nothing, unless their values would shape a grid before that.
    """
    frame = selected_rows(frame, spec)
    columns = {axis: axis_values(frame, spec, axis) for axis in "xy"}
    if spec.forecast is not None:
        columns["time"] = _forecast_time(find(frame, spec.forecast).parsed())
    if spec.importance is not None:
        columns["importance"] = _importance(find(frame, spec.importance).as_quantity())
    needed = requirements(frame, spec, with_labels=bool(spec.grid_axes))
    columns["usable"] = reduce(operator.and_, (need.is_met for need in needed), F.lit(True))
    for key, name in zip(spec.group_keys, spec.group_by, strict=True):
        columns[key] = find(frame, name).as_counted_label()
    if spec.weight is not None:
        columns["weight"], columns["bad"] = _weight(find(frame, spec.weight).as_quantity())
    if spec.unit is not None:
        columns["part"] = _unit_part(find(frame, spec.unit).as_label(), spec.options.seed)
    with as_input_error("cannot read the columns"):
        return frame.select([column.alias(name, metadata={}) for name, column in columns.items()])


def requirements(frame: DataFrame, spec: Spec, *, with_labels: bool) -> list[Requirement]:
    """What a row must meet to be counted as events. None of the conditions is ever null."""
    needed = []
    if spec.window:
        has_time = event_times(frame, spec.window.column).isNotNull()
        needed.append(Requirement(spec.window.column, has_time, _A_TIME))
    for axis in "xy":
        name, values = spec.column(axis), axis_values(frame, spec, axis)
        if axis in spec.grid_axes:
            bounds = spec.options.bounds(axis)
            what = f"a value within {axis}_bounds" if bounds else "a finite number"
            needed.append(Requirement(name, _within(values, bounds), what))
        elif with_labels and not spec.keep_nulls:
            needed.append(Requirement(name, values.isNotNull(), "a label"))
    if spec.forecast is not None:
        has_time = _forecast_time(find(frame, spec.forecast).parsed()).isNotNull()
        needed.append(Requirement(spec.forecast, has_time, _A_TIME))
    if spec.importance is not None:
        has_any = _importance(find(frame, spec.importance).as_quantity()).isNotNull()
        needed.append(Requirement(spec.importance, has_any, "an importance above 0"))
    return needed


def selected_rows(frame: DataFrame, spec: Spec) -> DataFrame:
    """The rows that pass the filter and lie on the run's days."""
    frame = filtered(frame, spec.where, spec.parameters)
    return frame.where(is_covered(frame, spec)) if spec.window or spec.left_out else frame


def is_covered(frame: DataFrame, spec: Spec) -> Column:
    """Whether a row lies in the window, and on no day that is left out. It is never null.

    Rows without a time stay, so that they are counted.
    """
    conditions = []
    if spec.window:
        conditions.append(
            _in_window(frame, spec.window) | event_times(frame, spec.window.column).isNull()
        )
    if spec.left_out:
        has_no_day = event_times(frame, spec.left_out.column).isNull()
        conditions.append(~on_days(frame, spec.left_out) | has_no_day)
    return reduce(operator.and_, conditions, F.lit(True))


def on_days(frame: DataFrame, days: DaySet) -> Column:
    conditions = [_in_window(frame, window) for window in days.windows]
    while len(conditions) > 1:  # a balanced tree, since Spark walks it by recursion
        conditions = [*conditions[2:], conditions[0] | conditions[1]]
    return conditions[0]


def rows_in_window(frame: DataFrame, spec: Spec, window: Window) -> DataFrame:
    """The source's own rows that pass the filter and lie in a window."""
    return filtered(frame, spec.where, spec.parameters).where(_in_window(frame, window))


def rows_since(frame: DataFrame, spec: Spec, start: float) -> DataFrame:
    """The input's rows from the start of a forecast's period on.

    Delta and Parquet skip older files.
    """
    time = _forecast_time(find(frame, str(spec.forecast)).parsed())
    return frame.where(time >= as_input(F.lit(start), frame.select(time).schema[0].dataType))


def event_count(frame: DataFrame, spec: Spec) -> Column:
    """How many events each of the source's rows stands for."""
    if spec.weight is None:
        return F.lit(1)
    return counted_weight(find(frame, spec.weight))


def counted_weight(weight: InputColumn) -> Column:
    """A row without a weight is one event."""
    return F.coalesce(_weight(weight.as_quantity())[0], F.lit(1))


def checked_weight(weight: InputColumn) -> Column:
    """As `counted_weight`, but one that is no count stops the job."""
    wrong = _weight(weight.as_quantity())[1]
    complaint = F.lit(f"column {weight.name!r} must hold whole counts from 0 up, but it has ")
    error = F.raise_error(F.concat(complaint, wrong))
    return F.when(wrong.isNull(), counted_weight(weight)).otherwise(error)


def input_types(frame: DataFrame, spec: Spec) -> list[str]:
    """The names of `column_types`."""
    return [data_type.simpleString() for data_type in column_types(frame, spec)]


def column_types(frame: DataFrame, spec: Spec) -> list[T.DataType]:
    """The types of x, y and the group columns."""
    columns = {axis: find(frame, spec.column(axis)) for axis in "xy"}
    columns |= {axis: columns[axis].as_quantity() for axis in spec.grid_axes}
    groups = [find(frame, name) for name in spec.group_by]
    return [column.type for column in (*columns.values(), *groups)]


def time_zone(frame: DataFrame) -> str:
    """The zone in which filters and windows are read."""
    spark = frame.sparkSession
    return setting(spark, "spark.sql.session.timeZone", "") or str(
        spark.sql("SELECT current_timezone()").collect()[0][0]
    )


def _in_window(frame: DataFrame, window: Window) -> Column:
    """Whether a row lies in the window. Plain comparisons let Delta and Parquet skip files."""
    time = event_times(frame, window.column)
    return (time >= F.lit(window.start)) & (time < F.lit(window.stop))


def event_times(frame: DataFrame, name: str) -> Column:
    """A column as dates or timestamps. What is no time becomes null."""
    input_column = find(frame, name).parsed()
    if isinstance(input_column.type, T.NumericType):
        return _from_number(input_column.column.try_cast("decimal(29, 9)"))  # never in E notation
    if isinstance(input_column.type, T.StringType | T.NullType):
        text = input_column.column.cast("string")
        return F.coalesce(_from_text(text), _from_number(text.try_cast("decimal(29, 9)")))
    if not isinstance(input_column.type, (T.DateType, *TIMES)):
        raise input_column.unfit("the time of an event must be a date or a timestamp")
    return input_column.column


def _from_number(number: Column) -> Column:
    """A day such as 20240301, or the seconds, milli-, micro- or nanoseconds since 1970.

    The size tells the unit, so only the years from 1980 to 2285 are read.
    """
    micros = [
        F.when(number.between(*(float(end * unit) for end in _EPOCH_SECONDS)), in_micros)
        for unit, in_micros in (
            (1, number * 10**6),
            (10**3, number * 10**3),
            (10**6, number),
            (10**9, number / 10**3),
        )
    ]
    instant = F.timestamp_micros(F.floor(F.coalesce(*micros)).try_cast("long"))
    return F.coalesce(instant, packed_day(number).cast(_INSTANT))


def _from_text(text: Column) -> Column:
    return F.coalesce(text.try_cast(_INSTANT), packed_day(text).cast(_INSTANT))


def _forecast_time(input_column: InputColumn) -> Column:
    """Text is read as timestamps. What is no time becomes null."""
    time = input_column.column
    if isinstance(input_column.type, T.StringType | T.NullType):
        time = _from_text(time)
    elif isinstance(input_column.type, T.FractionalType):
        time = F.when(_within(time, None), time)
    elif not isinstance(input_column.type, (T.DateType, T.IntegralType, *TIMES)):
        raise input_column.unfit("a forecast needs dates, timestamps or numbers")
    return time


def _within(value: Column, bounds: Bounds | None) -> Column:
    # Spark sorts NaN above infinity, so the comparison rejects it.
    inside = value.between(*finite_range(bounds))
    return F.coalesce(inside, F.lit(False))


def _weight(input_column: InputColumn) -> tuple[Column, Column]:
    """The weight as a BIGINT; and its text where it is not a valid count, for the error message."""
    if not isinstance(input_column.type, T.NumericType | T.NullType):
        raise input_column.unfit("a count of events must be a number")
    value = input_column.column
    wrong = (value < 0) | (value >= MOST_EVENTS) | (value % 1 != 0)
    return F.when(wrong, 0).otherwise(value.try_cast("long")), F.when(wrong, value.cast("string"))


def _importance(input_column: InputColumn) -> Column:
    """The importance as a double. It is null for a row without any, which is then dropped."""
    if not isinstance(input_column.type, T.NumericType | T.NullType):
        raise input_column.unfit("an importance must be a number")
    value = input_column.column.cast("double")
    complaint = f"column {input_column.name!r} must hold importances from 0 to 1e100, but it has "
    wrong = F.raise_error(F.concat(F.lit(complaint), value.cast("string")))
    checked = F.when(value.between(0, 1e100), value).otherwise(wrong)
    return F.when(~F.isnan(value) & value.isNotNull(), F.when(checked > 1e-100, value))


def _unit_part(unit: Column, seed: int) -> Column:
    """The part, 0 to 3, that all events of a unit go to; null for an event without a unit."""
    eighth = F.pmod(F.xxhash64(F.lit(int(seed)).cast("long"), unit), F.lit(8))
    return F.when(unit.isNotNull(), F.when(eighth < 4, 0).when(eighth < 6, 1).otherwise(eighth - 4))


class NoUsableRows(InputError):
    """Counting found no event."""


def why_unusable(frame: DataFrame, spec: Spec) -> str:
    """A clause that names the column most at fault and shows one of its values."""
    rows, needed = selected_rows(frame, spec), requirements(frame, spec, with_labels=True)
    if spec.weight is not None:
        has_events = find(frame, spec.weight).as_quantity().column > 0
        needed.append(
            Requirement(spec.weight, F.coalesce(has_events, F.lit(False)), "a count above 0")
        )
    failures = [F.count_if(~need.is_met) for need in needed]
    total, *failing = rows.select(F.count("*"), *failures).collect()[0]
    if not total or not needed:
        return _why_empty(frame, spec)
    worst = needed[failing.index(max(failing))]
    value = find(frame, worst.column).column.cast("string")
    example = rows.where(~worst.is_met).select(F.max(value)).collect()[0][0]
    held = "null" if example is None else f"values such as '{shown(example[:80])}'"
    return (
        f"column {worst.column!r} needs {worst.what}, but holds {held} in {max(failing):,} of "
        f"{total:,} rows"
    )


def _why_empty(frame: DataFrame, spec: Spec) -> str:
    passing = filtered(frame, spec.where, spec.parameters)
    if spec.left_out and not selected_rows(frame, replace(spec, left_out=None)).isEmpty():
        return "all its rows are on days that are held or excluded; accept one of them"
    if spec.window is None or passing.isEmpty():
        return "it has no rows at all" if frame.isEmpty() else f"no row passes {spec.where!r}"
    time, window = event_times(frame, spec.window.column), spec.window
    ends = F.min(time).cast("string"), F.max(time).cast("string")
    first, last = passing.select(*ends).collect()[0]
    return (
        f"column {window.column!r} runs from {first} to {last}, but has no value in the window "
        f"from {window.start} to {window.as_of}"
    )

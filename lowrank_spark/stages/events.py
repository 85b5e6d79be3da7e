"""Pick from a source the rows and columns that a run counts, under the package's own names."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.lake.faults import blaming
from lowrank_spark.maths.options import Bounds
from lowrank_spark.maths.split import MOST_EVENTS
from lowrank_spark.scan.reading import Unsure
from lowrank_spark.stages.axes import as_input
from lowrank_spark.stages.columns import DATED, TIMES, Found, find
from lowrank_spark.stages.filters import filtered
from lowrank_spark.stages.spec import Spec, Window
from lowrank_spark.stages.split import unit_part

_PLAIN_LABELS = (T.StringType, T.IntegralType, T.BooleanType, *DATED)
_INSTANT = T.TimestampType()  # the name "timestamp" may stand for either kind


def select_events(frame: DataFrame, spec: Spec) -> DataFrame:
    """The group keys, `x`, `y`, `usable` and any of `weight`, `importance`, `bad`, `part`, `time`.

    Unusable rows stay, so that they are counted. Null labels are left for after the counting, where
    telling them apart costs nothing, unless their values would shape a grid before that.
    """
    frame = _selected(frame, spec)
    usable = _time(frame, spec.window).isNotNull() if spec.window else F.lit(True)
    columns = {axis.name: axis.values(find(frame, spec.column(axis.name))) for axis in spec.axes}
    for axis in spec.grid_axes:
        usable &= _within(columns[axis], spec.options.bounds(axis))
    if spec.grid_axes and not spec.keep_nulls:
        for axis in spec.label_axes:
            usable &= columns[axis].isNotNull()
    if spec.forecast is not None:
        columns["time"] = _forecast_time(find(frame, spec.forecast).parsed())
        usable &= columns["time"].isNotNull()
    if spec.importance is not None:
        columns["importance"] = _importance(find(frame, spec.importance).parsed())
        usable &= columns["importance"].isNotNull()
    columns["usable"] = usable
    for key, name in zip(spec.group_keys, spec.group_by, strict=True):
        columns[key] = find(frame, name).as_label()
    if spec.weight is not None:
        columns["weight"], columns["bad"] = _weight(find(frame, spec.weight).parsed())
    if spec.unit is not None:
        columns["part"] = unit_part(find(frame, spec.unit).as_label(), spec.options.seed)
    with blaming("cannot read the columns"):
        return frame.select([column.alias(name, metadata={}) for name, column in columns.items()])


def stored_columns(frame: DataFrame, spec: Spec) -> DataFrame:
    """The rows and names of `select_events`, but the values as they are, for tasks to read."""
    if spec.unit is not None or spec.importance is not None:
        raise Unsure("a unit or an importance is given")
    frame = _selected(frame, spec)
    labels = {axis: spec.column(axis) for axis in spec.label_axes}
    labels |= dict(zip(spec.group_keys, spec.group_by, strict=True))
    roles: list[tuple[str, Found, tuple[type, ...]]] = [
        (key, find(frame, name), _PLAIN_LABELS) for key, name in labels.items()
    ]
    roles += [
        (axis, find(frame, spec.column(axis)), (T.NumericType, *DATED)) for axis in spec.grid_axes
    ]
    for key, name, types in (
        ("weight", spec.weight, (T.IntegralType,)),
        ("time", spec.time_column, DATED),
    ):
        roles += [(key, find(frame, name), types)] if name is not None else []
    for _, found, allowed in roles:
        if not isinstance(found.type, allowed) or found.is_padded:
            raise Unsure(f"column {found.name!r} has type {found.type.simpleString()}")
    return frame.select([found.column.alias(key) for key, found, _ in roles])


def _selected(frame: DataFrame, spec: Spec) -> DataFrame:
    """Rows without a time stay, to be counted as dropped."""
    frame = filtered(frame, spec.where, spec.parameters)
    if spec.window is None:
        return frame
    return frame.where(in_window(frame, spec.window) | _time(frame, spec.window).isNull())


def rows_in_window(frame: DataFrame, spec: Spec, window: Window) -> DataFrame:
    """The source's own rows that pass the filter and lie in a window."""
    return filtered(frame, spec.where, spec.parameters).where(in_window(frame, window))


def rows_since(frame: DataFrame, spec: Spec, start: float) -> DataFrame:
    """The source's own rows from a forecast's period on. Delta and Parquet skip older files."""
    time = _forecast_time(find(frame, str(spec.forecast)).parsed())
    return frame.where(time >= as_input(F.lit(start), frame.select(time).schema[0].dataType))


def event_count(frame: DataFrame, spec: Spec) -> Column:
    """How many events each of the source's rows stands for."""
    if spec.weight is None:
        return F.lit(1)
    return F.coalesce(_weight(find(frame, spec.weight).parsed())[0], F.lit(1))


def input_types(frame: DataFrame, spec: Spec) -> list[str]:
    """The types of x, y and the group columns."""
    axes = [axis.input_type(find(frame, spec.column(axis.name))) for axis in spec.axes]
    groups = [find(frame, name).type for name in spec.group_by]
    return [kind.simpleString() for kind in (*axes, *groups)]


def time_zone(frame: DataFrame) -> str | None:
    """The zone in which filters and windows are read."""
    return frame.sparkSession.conf.get("spark.sql.session.timeZone")


def in_window(frame: DataFrame, window: Window) -> Column:
    """Plain comparisons, so that Delta and Parquet skip the files outside the window."""
    time = _time(frame, window)
    return (time >= F.lit(window.start)) & (time < F.lit(window.stop))


def _time(frame: DataFrame, window: Window) -> Column:
    found = find(frame, window.column).parsed()
    if not isinstance(found.type, (T.DateType, T.StringType, *TIMES)):
        raise found.unfit("a window needs dates or timestamps")
    # Without a cast of our own, text that is no time would be neither inside nor outside.
    return found.column.try_cast(_INSTANT) if isinstance(found.type, T.StringType) else found.column


def _forecast_time(found: Found) -> Column:
    """Text is read as timestamps. What is no time becomes null."""
    time = found.column
    if isinstance(found.type, T.StringType | T.NullType):
        time = time.try_cast(_INSTANT)
    elif isinstance(found.type, T.FractionalType):
        time = F.when(_within(time, None), time)
    elif not isinstance(found.type, (T.DateType, T.IntegralType, *TIMES)):
        raise found.unfit("a forecast needs dates, timestamps or numbers")
    return time


def _within(value: Column, bounds: Bounds | None) -> Column:
    # Spark sorts NaN above infinity, so both comparisons reject it.
    inside = value.between(*bounds) if bounds else F.abs(value) < float("inf")
    return F.coalesce(inside, F.lit(False))


def _weight(found: Found) -> tuple[Column, Column]:
    """The count as a BIGINT, and its text where it is not a count."""
    if not isinstance(found.type, T.NumericType | T.NullType):
        raise found.unfit("a count of events must be a number")
    value = found.column
    wrong = (value < 0) | (value >= MOST_EVENTS) | (value % 1 != 0)
    return F.when(wrong, 0).otherwise(value.try_cast("long")), F.when(wrong, value.cast("string"))


def _importance(found: Found) -> Column:
    """Null for a row without any, which is then dropped."""
    if not isinstance(found.type, T.NumericType | T.NullType):
        raise found.unfit("an importance must be a number")
    value = found.column.cast("double")
    complaint = f"column {found.name!r} must hold importances from 0 to 1e100, but it has "
    wrong = F.raise_error(F.concat(F.lit(complaint), value.cast("string")))
    checked = F.when(value.between(0, 1e100), value).otherwise(wrong)
    return F.when(~F.isnan(value) & value.isNotNull(), F.when(checked > 1e-100, value))

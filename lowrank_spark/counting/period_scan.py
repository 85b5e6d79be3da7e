"""Scan the time column before a forecast is counted, and cut the history into periods.

A table of buckets has `bucket`, its `events`, and their `time_least` and `time_greatest` in a
grid's units. A run stores it, so that an update need not scan the history for it.
"""

import logging
import math
import operator
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.count_columns import SINCE, TIME_BUCKETS
from lowrank_spark.counting.sums import summed
from lowrank_spark.distributed.relational import to_arrow
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.axis_values import as_input, in_grid_units, seconds_in_unit
from lowrank_spark.inputs.columns.input_column import TIMES, InputColumn
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.units import SECONDS_IN_A_DAY
from lowrank_spark.maths.forecast.periods import (
    FINEST,
    day_starts,
    horizon_of,
    next_day,
    period_starts,
    times_before_future,
    weeks_back,
)
from lowrank_spark.spec import Spec

log = logging.getLogger("lowrank_spark")

_MOST_STORED = 50_000  # buckets, which are 13 years of timestamps
_ZOOM = 2**8  # a bucket that holds too many events is cut into about this many

_MOST_RANGES = 20  # in a filter by which files are skipped


@dataclass(frozen=True)
class PeriodColumns:
    """Columns that each count the events from their start on, and before `stop`."""

    starts: Mapping[str, float] = field(default_factory=dict)
    stop: float | None = None

    def conditions(self, events: DataFrame) -> dict[str, Column]:
        is_past = F.lit(True) if self.stop is None else ~_since(events, self.stop)
        return {name: _since(events, start) & is_past for name, start in self.starts.items()}


@dataclass(frozen=True)
class Periods:
    """The periods that all groups share. Times are in a grid's units."""

    starts: tuple[float, ...]
    """The start of each period but the first."""
    newest: float | None
    future_events: int = 0
    """Those whose time cannot be right. They count in the first period."""
    future_start: float | None = None
    horizon_days: int | None = None
    """The days that the forecast is for, if the last weeks are cut so that it can tell them."""
    weeks_back: tuple[int, ...] = ()
    """In that case, `periods.weeks_back` of each period."""
    buckets: pa.Table | None = None
    """The `time_buckets` that the run stores for the next update."""

    @classmethod
    def of(
        cls,
        first: Floats,
        last: Floats,
        events: Floats,
        data_type: T.DataType,
        spec: Spec,
    ) -> "Periods":
        """From the events in buckets of time, in order, with each one's first and last time."""
        if not len(events):
            return cls((), None)
        past = times_before_future(first, events, _latest_possible(data_type))
        starts, future = period_starts(first[:past], events[:past]), int(events[past:].sum())
        newest = float(last[past - 1])
        periods = cls(tuple(starts), newest, future, float(first[past]) if future else None)
        day = _day_length(data_type)
        if day is None and spec.horizon_days is not None:
            raise InputError("horizon_days needs a time column of dates or timestamps, not numbers")
        if not day or not (days := horizon_of(first[:past], events[:past], day, spec.horizon_days)):
            if spec.horizon_days is not None and spec.horizon_days < 7:
                log.warning("Warning: horizon_days has no effect on under three weeks of events")
            return periods
        left_out = np.array(spec.left_out.days if spec.left_out else (), "datetime64[D]")
        first_day = next_day(newest, day, {*left_out.astype(int).tolist()})
        starts = sorted({*starts, *day_starts(float(first[0]), newest, first_day, day)})
        back = weeks_back(starts, first_day, day, days)
        return replace(periods, starts=tuple(starts), horizon_days=days, weeks_back=tuple(back))

    @property
    def columns(self) -> PeriodColumns:
        starts = {f"{SINCE}{number}": start for number, start in enumerate(self.starts)}
        return PeriodColumns(starts, self.future_start)


def find_periods(events: DataFrame, first_buckets: pa.Table, spec: Spec) -> Periods:
    """Cut the periods from the `time_buckets` of these events.

    Those that hold too many events are counted again in finer ones. Dates never need that, nor do
    timestamps that are spread over a few weeks.
    """
    data_type = events.schema["time"].dataType
    width, newest = first_width(data_type), first_buckets
    most = FINEST * (pc.sum(newest["events"]).as_py() or 0)
    is_heavy = (pc.field("events") > most) & (pc.field("time_greatest") > pc.field("time_least"))
    light = [newest.filter(~is_heavy)]
    while len(heavy := newest.filter(is_heavy)):
        events = _events_in_buckets(events, heavy, width)
        spans = pc.subtract(heavy["time_greatest"], heavy["time_least"])
        width = 2.0 ** math.frexp(pc.max(spans).as_py())[1] / _ZOOM
        newest = count_times(events, width)
        light.append(newest.filter(~is_heavy))
    buckets = pa.concat_tables(light).sort_by("time_least")
    columns = (buckets[name].to_numpy() for name in ("time_least", "time_greatest", "events"))
    first, last, counts = (values.astype(float) for values in columns)
    periods = Periods.of(first, last, counts, data_type, spec)
    is_kept = len(first_buckets) <= _MOST_STORED
    return replace(periods, buckets=first_buckets.sort_by("bucket") if is_kept else None)


def _since(events: DataFrame, start: float) -> Column:
    """Whether an event is from `start` on.

    A plain comparison lets Delta and Parquet skip older files.
    """
    return F.col("time") >= as_input(F.lit(start), events.schema["time"].dataType)


def until(events: DataFrame, end: float) -> Column:
    return F.col("time") <= as_input(F.lit(end), events.schema["time"].dataType)


def _latest_possible(data_type: T.DataType) -> float:
    """The present in any time zone, in a grid's units. A plain number may stand for any time."""
    day = _day_length(data_type)
    return (time.time() / SECONDS_IN_A_DAY + 1) * day if day else math.inf


def _day_length(data_type: T.DataType) -> float | None:
    """In a grid's units. A plain number has none."""
    seconds = seconds_in_unit(data_type)
    return SECONDS_IN_A_DAY // seconds if seconds else None


def first_width(data_type: T.DataType) -> float:
    """A day for dates, and about two hours for timestamps. Plain numbers may have any scale."""
    if isinstance(data_type, T.DateType):
        return 1.0
    return 2.0 ** (13 if isinstance(data_type, TIMES) else 999)


def count_times(events: DataFrame, width: float) -> pa.Table:
    """The buckets of this width that hold events."""
    weight = F.col("weight") if "weight" in events.columns else F.lit(1)
    time = _in_units(events)
    counted = (
        events.where(F.col("time").isNotNull())
        .groupBy(F.floor(time / width).alias("bucket"))
        .agg(F.min(time), F.max(time), F.try_sum(weight))  # the count refuses an overflow
        .toDF(*TIME_BUCKETS.names)
    )
    return counted.where("events > 0").toArrow().cast(TIME_BUCKETS)


def buckets_of_days(days: pa.Table) -> pa.Table:
    """As `count_times`, from a table with the `events` of each date `time`."""
    days = days.filter(pc.field("time").is_valid() & (pc.field("events") > 0))
    number = days["time"].cast(pa.int32())
    return pa.table([number, number, number, days["events"]], TIME_BUCKETS.names).cast(TIME_BUCKETS)


def _events_in_buckets(events: DataFrame, buckets: pa.Table, width: float) -> DataFrame:
    """The events of these buckets. Delta and Parquet skip the files of other times."""
    data_type, rows = events.schema["time"].dataType, buckets.to_pylist()
    is_wanted = F.floor(_in_units(events) / width).isin([row["bucket"] for row in rows])
    if len(rows) > _MOST_RANGES or not isinstance(data_type, TIMES):
        return events.where(is_wanted)

    def is_near(row: Mapping[str, float]) -> Column:
        ends = row["time_least"] - 1, row["time_greatest"] + 1  # beyond any rounding
        return F.col("time").between(*(as_input(F.lit(end), data_type) for end in ends))

    return events.where(reduce(operator.or_, map(is_near, rows)) & is_wanted)


def changed_buckets(
    events: DataFrame, added: Sequence[pa.Table], removed: Sequence[pa.Table]
) -> pa.Table:
    """The buckets of `events`, which are the sum of the `added` ones less the `removed` ones.

    A bucket that has lost only some of its times is counted again, since its ends may have moved.
    """
    buckets = to_arrow(summed(added, ["bucket"], removed)).select(TIME_BUCKETS.names)
    buckets = buckets.filter(pc.field("events") > 0)
    shrunk = pa.concat_tables([TIME_BUCKETS.empty_table(), *removed])["bucket"]
    is_stale = pc.field("bucket").isin(shrunk) & (
        pc.field("time_least") < pc.field("time_greatest")
    )
    if not len(stale := buckets.filter(is_stale)):
        return buckets
    width = first_width(events.schema["time"].dataType)
    recounted = count_times(_events_in_buckets(events, stale, width), width)
    return pa.concat_tables([buckets.filter(~is_stale), recounted])


def _in_units(events: DataFrame) -> Column:
    time = InputColumn("time", F.col("time"), events.schema["time"].dataType)
    return in_grid_units(time, "forecast")

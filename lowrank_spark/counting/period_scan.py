"""Scan the time column before a forecast is counted, and cut the history into periods."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.count_columns import SINCE
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.axis_values import as_input, in_grid_units
from lowrank_spark.inputs.columns.input_column import TIMES, InputColumn
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.forecast import weeks
from lowrank_spark.maths.forecast.periods import FINEST, period_starts, times_before_future
from lowrank_spark.spec import Spec

_DAY = 86_400  # seconds
_ZOOM = 2**8  # a bucket that holds too many events is cut into about this many


@dataclass(frozen=True)
class PeriodColumns:
    """Columns that each count the events from their start on, and before `stop`."""

    starts: Mapping[str, float] = field(default_factory=dict)
    stop: float | None = None

    def conditions(self, events: DataFrame) -> dict[str, Column]:
        is_past = F.lit(True) if self.stop is None else ~since(events, self.stop)
        return {name: since(events, start) & is_past for name, start in self.starts.items()}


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
    """In that case, `weeks.weeks_back` of each period."""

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
        if not day or not (
            days := weeks.horizon_of(first[:past], events[:past], day, spec.horizon_days)
        ):
            return periods
        left_out = np.array(spec.left_out.days if spec.left_out else (), "datetime64[D]")
        first_day = weeks.next_day(newest, day, {*left_out.astype(int).tolist()})
        starts = sorted({*starts, *weeks.day_starts(float(first[0]), newest, first_day, day)})
        back = weeks.weeks_back(starts, first_day, day, days)
        return replace(periods, starts=tuple(starts), horizon_days=days, weeks_back=tuple(back))

    @property
    def columns(self) -> PeriodColumns:
        starts = {f"{SINCE}{number}": start for number, start in enumerate(self.starts)}
        return PeriodColumns(starts, self.future_start)


def find_periods(events: DataFrame, spec: Spec) -> Periods:
    """Count the events in buckets of time, and again in finer ones wherever those hold too many.

    Dates take one scan, as do timestamps that are spread over months.
    """
    data_type = events.schema["time"].dataType
    weight = F.col("weight") if "weight" in events.columns else F.lit(1)
    times = events.where(F.col("time").isNotNull()).select(
        in_grid_units(InputColumn("time", F.col("time"), data_type), "forecast").alias("time"),
        weight.cast("double").alias("events"),
    )
    width = (
        1.0
        if isinstance(data_type, T.DateType)
        else 2.0 ** (16 if isinstance(data_type, TIMES) else 999)
    )
    buckets = newest = _buckets(times, width)
    if buckets.empty:
        return Periods((), None)
    most = FINEST * buckets["events"].sum()
    while len(heavy := newest[(newest["events"] > most) & (newest["last"] > newest["first"])]):
        times = times.where(_bucket(width).isin(heavy["bucket"].tolist()))
        width = 2.0 ** math.frexp((heavy["last"] - heavy["first"]).max())[1] / _ZOOM
        newest = _buckets(times, width)
        buckets = pd.concat([buckets[~buckets["first"].isin(heavy["first"])], newest])
    buckets = buckets.sort_values("first")
    first, last, counts = (np.array(buckets[name]) for name in ("first", "last", "events"))
    return Periods.of(first, last, counts, data_type, spec)


def periods_of_days(days: pa.Table, spec: Spec) -> Periods:
    """As `find_periods`, from a table with the `events` of each date `time`."""
    days = days.filter(pc.field("time").is_valid() & (pc.field("events") > 0)).sort_by("time")
    times = days["time"].cast(pa.int32()).to_numpy().astype(float)
    return Periods.of(times, times, days["events"].to_numpy(), T.DateType(), spec)


def since(events: DataFrame, start: float) -> Column:
    """Whether an event is from `start` on.

    A plain comparison lets Delta and Parquet skip older files.
    """
    return F.col("time") >= as_input(F.lit(start), events.schema["time"].dataType)


def until(events: DataFrame, end: float) -> Column:
    return F.col("time") <= as_input(F.lit(end), events.schema["time"].dataType)


def _latest_possible(data_type: T.DataType) -> float:
    """The present in any time zone, in a grid's units. A plain number may stand for any time."""
    day = _day_length(data_type)
    return (time.time() / _DAY + 1) * day if day else math.inf


def _day_length(data_type: T.DataType) -> float | None:
    """In a grid's units. A plain number has none."""
    if isinstance(data_type, T.DateType):
        return 1
    return _DAY if isinstance(data_type, TIMES) else None


def _bucket(width: float) -> Column:
    return F.floor(F.col("time") / width)


def _buckets(times: DataFrame, width: float) -> pd.DataFrame:
    totals = F.min("time").alias("first"), F.max("time").alias("last")
    counted = times.groupBy(_bucket(width).alias("bucket")).agg(
        *totals, F.sum("events").alias("events")
    )
    return counted.where("events > 0").toArrow().to_pandas()

"""Scan the time column before a forecast is counted, and cut the history into periods."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.count_columns import SINCE
from lowrank_spark.inputs.columns.axis_values import as_input, in_grid_units
from lowrank_spark.inputs.columns.finding import TIMES, InputColumn
from lowrank_spark.maths.forecast.periods import FINEST, period_starts

_ZOOM = 2**8  # a bucket that holds too many events is cut into about this many


@dataclass(frozen=True)
class Periods:
    """The periods that all groups share. Times are in a grid's units."""

    starts: tuple[float, ...]
    """The start of each period but the first."""
    newest: float | None

    @property
    def columns(self) -> Mapping[str, float]:
        return {f"{SINCE}{number}": start for number, start in enumerate(self.starts)}


def find_periods(events: DataFrame) -> Periods:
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
    starts = period_starts(np.array(buckets["first"]), np.array(buckets["events"]))
    return Periods(tuple(starts), float(buckets["last"].max()))


def periods_of_days(days: pa.Table) -> Periods:
    """As `find_periods`, from a table with the `events` of each date `time`."""
    days = days.filter(pc.field("time").is_valid() & (pc.field("events") > 0)).sort_by("time")
    if len(days) == 0:
        return Periods((), None)
    times = days["time"].cast(pa.int32()).to_numpy().astype(float)
    return Periods(tuple(period_starts(times, days["events"].to_numpy())), float(times[-1]))


def since(events: DataFrame, start: float) -> Column:
    """Whether an event is from `start` on.

    A plain comparison lets Delta and Parquet skip older files.
    """
    return F.col("time") >= as_input(F.lit(start), events.schema["time"].dataType)


def until(events: DataFrame, end: float) -> Column:
    return F.col("time") <= as_input(F.lit(end), events.schema["time"].dataType)


def _bucket(width: float) -> Column:
    return F.floor(F.col("time") / width)


def _buckets(times: DataFrame, width: float) -> pd.DataFrame:
    totals = F.min("time").alias("first"), F.max("time").alias("last")
    counted = times.groupBy(_bucket(width).alias("bucket")).agg(
        *totals, F.sum("events").alias("events")
    )
    return counted.where("events > 0").toArrow().to_pandas()

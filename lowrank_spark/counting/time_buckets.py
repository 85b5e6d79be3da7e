"""Count a forecast's events in buckets of time, from which its periods are cut.

A table of buckets has `bucket`, its `events`, and their `time_least` and `time_greatest` in a
grid's units. A run stores it, so that an update need not scan the history for it.
"""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.count_columns import TIME_BUCKETS
from lowrank_spark.counting.sums import summed
from lowrank_spark.distributed.relational import to_arrow
from lowrank_spark.inputs.columns.axis_values import as_input, in_grid_units
from lowrank_spark.inputs.columns.input_column import TIMES, InputColumn

_MOST_RANGES = 20  # in a filter by which files are skipped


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


def of_days(days: pa.Table) -> pa.Table:
    """As `count_times`, from a table with the `events` of each date `time`."""
    days = days.filter(pc.field("time").is_valid() & (pc.field("events") > 0))
    number = days["time"].cast(pa.int32())
    return pa.table([number, number, number, days["events"]], TIME_BUCKETS.names).cast(TIME_BUCKETS)


def within(events: DataFrame, buckets: pa.Table, width: float) -> DataFrame:
    """The events of these buckets. Delta and Parquet skip the files of other times."""
    data_type, rows = events.schema["time"].dataType, buckets.to_pylist()
    is_wanted = F.floor(_in_units(events) / width).isin([row["bucket"] for row in rows])
    if len(rows) > _MOST_RANGES or not isinstance(data_type, TIMES):
        return events.where(is_wanted)

    def is_near(row: Mapping[str, float]) -> Column:
        ends = row["time_least"] - 1, row["time_greatest"] + 1  # beyond any rounding
        return F.col("time").between(*(as_input(F.lit(end), data_type) for end in ends))

    return events.where(reduce(operator.or_, map(is_near, rows)) & is_wanted)


def with_changes(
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
    recounted = count_times(within(events, stale, width), width)
    return pa.concat_tables([buckets.filter(~is_stale), recounted])


def _in_units(events: DataFrame) -> Column:
    time = InputColumn("time", F.col("time"), events.schema["time"].dataType)
    return in_grid_units(time, "forecast")

"""Count the events of each day or hour by many sets of keys, in one scan."""

import datetime
import logging
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.count_columns import aggregate_function
from lowrank_spark.counting.keys import Key
from lowrank_spark.counting.largest_counts import candidates, candidates_in_tasks, largest
from lowrank_spark.counting.parquet.arrow_calls import Batch, UnsupportedScan
from lowrank_spark.counting.parquet.batch_counts import MOST_WEIGHT, count_days
from lowrank_spark.counting.parquet.eligibility import stored_column
from lowrank_spark.counting.parquet.group_by import Codes, GroupBy
from lowrank_spark.counting.parquet.scan import (
    Work,
    or_reason,
    plan_scan,
    run_tasks,
    sample_in_tasks,
)
from lowrank_spark.counting.sums import PartialCounts, summed, summed_in_tasks, summed_parts
from lowrank_spark.distributed.arrow_arrays import as_ticks
from lowrank_spark.distributed.batches import union_by_name
from lowrank_spark.distributed.relational import (
    Rows,
    only_in_spark,
    to_arrow,
)
from lowrank_spark.distributed.serverless import persist
from lowrank_spark.inputs.columns.input_column import DATED, find, only_columns
from lowrank_spark.inputs.events import checked_weight, event_times, on_days
from lowrank_spark.inputs.held_rows import HeldRows
from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.spec import DaySet

log = logging.getLogger("lowrank_spark")

KeySet = Sequence[Key]

EPOCH = datetime.date(1970, 1, 1)

_MOST_ON_DRIVER = 20_000_000  # rows of the tasks' partial counts
_EXTREMES = "value_least", "value_greatest"


@dataclass(frozen=True)
class Stream:
    """Events in time. The `frame` has passed the filter."""

    frame: DataFrame
    time_column: str
    weight: str | None
    limits: Limits

    @cached_property
    def time(self) -> Column:
        return event_times(self.frame, self.time_column)

    @property
    def hours(self) -> Column:
        """Each event's hour on the wall clock, since 1970."""
        return F.unix_date(self.time.cast("date")).cast("long") * 24 + F.hour(self.time)

    @property
    def events(self) -> Column:
        return F.lit(1) if self.weight is None else checked_weight(find(self.frame, self.weight))

    def where(self, condition: Column) -> "Stream":
        return replace(self, frame=self.frame.where(condition))

    def on(self, days: Collection[datetime.date]) -> "Stream":
        return self.where(on_days(self.frame, DaySet.of(self.time_column, days)))

    def sampled(self, fraction: float, columns: Iterable[str | None]) -> "Stream":
        """A random share of its rows, with these columns besides their time and weight."""
        frame = only_columns(self.frame, filter(None, [self.time_column, self.weight, *columns]))
        return replace(self, frame=sample_in_tasks(frame, fraction, self.limits))

    def stored(self) -> dict[str, Column]:
        """The `day` and any `weight` of a batch."""
        columns = {"day": stored_column(self.frame, self.time_column, DATED).cast("date")}
        if self.weight is not None:
            columns["weight"] = stored_column(self.frame, self.weight, (T.IntegralType,))
        return columns


@dataclass(frozen=True)
class CountPlan:
    key_sets: Sequence[KeySet]
    is_hourly: bool = False
    has_extremes: bool = False
    """Whether to find the least and the greatest value in each bin of a set's last key."""
    most_rows: int | None = None
    """Of one set in one period; fewer if the labels are long. The bins of a label stay together."""
    skipped: Collection[int] = ()
    """The positions of sets that are counted in another way."""

    @property
    def counted(self) -> dict[int, KeySet]:
        return {n: keys for n, keys in enumerate(self.key_sets) if n not in self.skipped}

    @property
    def labels(self) -> list[str]:
        """The names of the columns of labels."""
        width = max(sum(key.size is None for key in keys) for keys in self.key_sets)
        return [f"label_{position}" for position in range(width)]

    @property
    def columns(self) -> list[str]:
        """Those that identify a row of counts."""
        return ["period", "key_set", "cell", *self.labels]

    @property
    def keys(self) -> list[Key]:
        return [*dict.fromkeys(key for keys in self.counted.values() for key in keys)]

    def measured(self, keys: KeySet) -> Key | None:
        return keys[-1] if self.has_extremes and keys and keys[-1].edges is not None else None


@dataclass(frozen=True)
class PeriodCounts:
    rows: pa.Table
    """`period` is the start on the wall clock, in hours since 1970. `key_set` is a position in the
    plan. `cell` numbers the codes of that set's keys, in row-major order. The labels of its other
    keys follow, and then `events` and any extremes."""
    floors: pd.DataFrame
    """For each `period` and `key_set` that had too many rows, the `floor`: the most events of one
    that is left out."""
    fallback_reason: str | None
    """Why Spark's aggregation has counted some sets, if it has."""


def shape_of(keys: KeySet) -> list[int]:
    return [key.size for key in keys if key.size is not None]


def count_periods(stream: Stream, days: Collection[datetime.date], plan: CountPlan) -> PeriodCounts:
    """Tasks count the sets whose keys they can read, and Spark's aggregation any others."""
    stream, numbers = stream.on(days), sorted((day - EPOCH).days for day in days)
    stored = {key: or_reason(partial(key.stored, stream.frame, stream.time)) for key in plan.keys}
    reasons = {key: each for key, each in stored.items() if isinstance(each, str)}
    slow = {number for number, keys in plan.counted.items() if reasons.keys() & {*keys}}
    quick = replace(plan, skipped=slow)
    with ExitStack() as cached:

        def in_tasks() -> Rows:
            columns = stream.stored() | ({"hour": F.hour(stream.time)} if plan.is_hourly else {})
            for each in (stored[key] for key in quick.keys):
                columns |= each if isinstance(each, dict) else {}
            work = BatchCounter(quick, np.array(numbers), stream.limits)
            counts = _run_tasks(stream, columns, work, cached)
            return _added_up(counts, plan, stream.limits)

        reason = next(iter(reasons.values()), None)
        if isinstance(counts := or_reason(in_tasks) if quick.keys or not reason else reason, str):
            rows, reason = aggregated(stream, plan), counts
        elif slow:
            rows = union_by_name([counts, aggregated(stream, replace(plan, skipped=quick.counted))])
        else:
            rows = counts
        return _within_limit(rows, plan, reason, stream.limits, cached)


def count_held_day(
    held: HeldRows, day: datetime.date, weight: str | None, plan: CountPlan, limits: Limits
) -> PeriodCounts:
    """As `count_periods`, for rows that are all of this day, and keys of plain labels or values."""
    names = {key.source: key.column for key in plan.keys} | ({"weight": weight} if weight else {})
    if any(
        key.measure == "label" and getattr(held.column(key.column).type, "tz", 0)
        for key in plan.keys
    ):
        raise UnsupportedScan("a label's text depends on the session's time zone")
    batches = (
        batch | {"day": pa.repeat(day, len(next(iter(batch.values()))))}
        for batch in held.batches(names, limits.batch_rows)
    )
    counts = pa.concat_tables(BatchCounter(plan, np.array([(day - EPOCH).days]), limits)(batches))
    with ExitStack() as cached:
        return _within_limit(_added_up(counts, plan, limits), plan, None, limits, cached)


def events_by_day(stream: Stream) -> dict[datetime.date | None, int]:
    """None stands for a time that cannot be read, or that lies outside the years 1 to 9999."""
    with ExitStack() as cached:

        def in_tasks() -> Rows:
            columns = stream.stored()
            columns["time"] = columns.pop("day")
            counts = _run_tasks(stream, columns, count_days, cached)
            return summed_parts(counts, ["time"], stream.limits)

        if isinstance(counts := or_reason(in_tasks), str):
            by_day = stream.frame.groupBy(stream.time.cast("date").alias("time"))
            counts = by_day.agg(F.sum(stream.events).alias("events"), F.lit(0).alias("dropped"))
        table, found = to_arrow(counts), dict[datetime.date | None, int]()
    events = table["events"].to_numpy() + table["dropped"].to_numpy()
    for number, count in zip(table["time"].cast(pa.int32()).to_pylist(), events, strict=True):
        ordinal = None if number is None else number + EPOCH.toordinal()
        is_date = ordinal is not None and 0 < ordinal <= datetime.date.max.toordinal()
        day = datetime.date.fromordinal(ordinal) if ordinal and is_date else None
        found[day] = found.get(day, 0) + int(count)
    return {day: count for day, count in found.items() if count}


def _run_tasks(
    stream: Stream, columns: dict[str, Column], work: Work, cached: ExitStack
) -> pa.Table | PartialCounts:
    frame = stream.frame.select([values.alias(name) for name, values in columns.items()])
    scan = plan_scan(frame, stream.limits)
    return run_tasks(frame.sparkSession, scan, work, lambda _: True, _MOST_ON_DRIVER, cached)


def _added_up(counts: pa.Table | PartialCounts, plan: CountPlan, limits: Limits) -> Rows:
    """Without most of the rows that are past the plan's `most_rows`."""
    if isinstance(counts, PartialCounts):
        if plan.most_rows is None:
            return summed_in_tasks(counts, plan.columns, limits)
        return candidates_in_tasks(counts, plan.columns, plan.labels, plan.most_rows, limits)
    # Arrow's hash table takes several times the memory of its rows, so a few periods go at a time.
    periods = pc.unique(counts["period"]).to_numpy()
    pieces = np.array_split(periods, len(counts) // limits.shuffled_rows + 1)
    parts = (counts.filter(pc.is_in(counts["period"], pa.array(some))) for some in pieces)
    sums = (to_arrow(summed([part], plan.columns)) for part in parts)
    return pa.concat_tables(candidates(each, plan.labels, plan.most_rows) for each in sums)


def _within_limit(
    rows: Rows, plan: CountPlan, reason: str | None, limits: Limits, cached: ExitStack
) -> PeriodCounts:
    def collected_if_few(frame: DataFrame) -> Rows:
        persist(frame, cached)
        first = to_arrow(frame, limits.few_counts + 1)
        return first if len(first) <= limits.few_counts else frame

    if plan.most_rows is None:
        return PeriodCounts(to_arrow(rows), pd.DataFrame(), reason)
    has_bins = any(shape_of(keys) for keys in plan.key_sets)
    rows = only_in_spark(rows, collected_if_few)
    return PeriodCounts(*largest(rows, plan.labels, plan.most_rows, has_bins=has_bins), reason)


@dataclass(frozen=True)
class BatchCounter:
    """Gives the rows of `aggregated`. One cell may be spread over several of them."""

    plan: CountPlan
    days: np.ndarray
    """Those that a batch may have, since 1970 and in order."""
    limits: Limits

    def __call__(self, batches: Iterable[Batch]) -> Iterator[pa.Table]:
        limits = self._limits_of_a_set()
        counters = {number: GroupBy(limits) for number in self.plan.counted}
        for batch in batches:
            periods, weights = self._periods(batch), _weights(batch)
            values, coded = dict[tuple[Any, ...], Any](), dict[Key, Any]()
            for key in self.plan.keys:
                read = key.source, key.bounds, key.ending, *key.needs
                if read not in values:
                    values[read] = key.batch_values(batch)
                coded[key] = values[read] if key.size is None else key.batch_codes(values[read])
                values[key,] = values[read]
            for number, counter in counters.items():
                keys = self.plan.key_sets[number]
                grouped: dict[str, pa.Array | Codes] = {"period": periods}
                for position, key in enumerate(keys):
                    grouped[str(position)] = Codes(coded[key], key.size) if key.size else coded[key]
                sums = dict(weights)
                if measured := self.plan.measured(keys):
                    is_event = ~np.isnan(values[measured,]) & (weights.get("events", 1) > 0)
                    for name, neutral in zip(_EXTREMES, (np.inf, -np.inf), strict=True):
                        sums[name] = np.where(is_event, values[measured,], neutral)
                yield from (self._finish(table, number) for table in counter.add(grouped, sums))
        for number, counter in counters.items():
            yield from (self._finish(table, number) for table in counter.flush())

    def _limits_of_a_set(self) -> Limits:
        """The smallest sets are counted in dense arrays, as far as those fit."""
        periods, limits = len(self.days) * (24 if self.plan.is_hourly else 1), self.limits
        key_sets, even = self.plan.key_sets, limits.dense_counts // len(self.plan.key_sets)
        sizes = np.array([periods * math.prod(shape_of(keys)) for keys in key_sets], dtype=float)
        largest = max(np.sort(sizes)[np.cumsum(np.sort(sizes)) <= limits.dense_counts], default=0)
        buffered = max(limits.buffered_rows // len(key_sets), 1)
        return replace(limits, dense_counts=max(even, int(largest)), buffered_rows=buffered)

    def _periods(self, batch: Batch) -> Codes:
        first, last = self.days[[0, -1]]
        positions = np.searchsorted(self.days, np.arange(first, last + 1))
        codes = positions.take(as_ticks(batch["day"]) - first, mode="clip")
        if not self.plan.is_hourly:
            return Codes(codes, len(self.days))
        return Codes(24 * codes + batch["hour"].fill_null(0).to_numpy(), 24 * len(self.days))

    def _finish(self, counted: pa.Table, number: int) -> pa.Table:
        keys, size = self.plan.key_sets[number], len(counted)
        day, hour = np.divmod(counted["period"].to_numpy(), 24 if self.plan.is_hourly else 1)
        cells, labels = np.zeros(size, dtype=np.int64), []
        for position, key in enumerate(keys):
            if key.size is None:
                labels.append(counted[str(position)])
            else:
                cells = cells * key.size + counted[str(position)].to_numpy()
        labels += [pa.nulls(size, pa.string())] * (len(self.plan.labels) - len(labels))
        events = counted["events" if "events" in counted.column_names else "rows"].to_numpy()
        columns = {
            "period": 24 * self.days[day] + hour,
            "key_set": np.full(size, number, dtype=np.int32),
            "cell": cells,
            **dict(zip(self.plan.labels, labels, strict=True)),
            "events": events.astype(np.int64),
        }
        for name in _EXTREMES if self.plan.has_extremes else ():
            ends = counted[name].to_numpy() if self.plan.measured(keys) else np.full(size, np.nan)
            columns[name] = pa.array(ends, mask=~np.isfinite(ends))
        return pa.table(columns).filter(events > 0)


def _weights(batch: Batch) -> dict[str, Floats]:
    """A row without a weight is one event."""
    if "weight" not in batch:
        return {}
    weights = batch["weight"].cast(pa.int64()).fill_null(1).to_numpy()
    if not 0 <= weights.min() <= weights.max() <= MOST_WEIGHT:
        raise UnsupportedScan("some counts are negative or huge")
    return {"events": weights.astype(float)}


def aggregated(stream: Stream, plan: CountPlan) -> DataFrame:
    """Spark's own aggregation. Each row is repeated for each set of keys."""
    frame, time, names = stream.frame, stream.time, {k: f"key_{n}" for n, k in enumerate(plan.keys)}
    period = F.unix_date(time.cast("date")).cast("long") * 24
    period += F.hour(time) if plan.is_hourly else 0
    values = (key.values(frame, time).alias(name) for key, name in names.items())
    rows = frame.select(period.alias("period"), stream.events.alias("events"), *values)
    codes = (key.codes(name).alias(f"{name}_code") for key, name in names.items() if key.size)
    rows = rows.select("*", *codes)

    def fields(number: int, keys: KeySet) -> str:
        cell = "0L"
        for key in (key for key in keys if key.size):
            cell = f"({cell} * {key.size} + {names[key]}_code)"
        labels = [names[key] for key in keys if not key.size]
        labels += ["STRING(NULL)"] * (len(plan.labels) - len(labels))
        value = names[measured] if (measured := plan.measured(keys)) else "DOUBLE(NULL)"
        named = zip([*plan.columns[1:], "value"], [number, cell, *labels, value], strict=True)
        return f"struct({', '.join(f'{sql} AS {name}' for name, sql in named)})"

    every = ", ".join(fields(number, keys) for number, keys in plan.counted.items())
    rows = rows.selectExpr("period", "events", f"inline(array({every}))")
    sums = [F.sum("events").alias("events")]
    for name in _EXTREMES if plan.has_extremes else ():
        value = F.when(F.col("events") > 0, F.col("value"))
        sums.append(F.call_function(aggregate_function(name), value).alias(name))
    return rows.groupBy(*plan.columns).agg(*sums).where("events > 0")

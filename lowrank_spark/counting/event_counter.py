"""Count a run's events: in tasks that read Parquet if possible, and otherwise in Spark SQL."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from lowrank_spark.counting import period_scan
from lowrank_spark.counting.counting_grids import CountingGrids
from lowrank_spark.counting.parquet.batch_counts import BucketCounter, CellCounter, count_days
from lowrank_spark.counting.parquet.eligibility import stored_columns, stored_names
from lowrank_spark.counting.parquet.scan import ScanPlan, Work, or_reason, plan_scan, run_tasks
from lowrank_spark.counting.period_scan import PeriodColumns, Periods, find_periods
from lowrank_spark.counting.sorted_ranges import SortedRanges
from lowrank_spark.counting.spark_sql import count_buckets, count_cells
from lowrank_spark.counting.sums import (
    PartialCounts,
    materialize,
    may_fit_driver,
    summed,
    summed_in_tasks,
)
from lowrank_spark.distributed.relational import Rows, to_arrow
from lowrank_spark.inputs.events import select_events
from lowrank_spark.inputs.held_rows import HeldRows
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.spec import Spec

IN_TASKS = "tasks that read the Parquet files themselves"

_Many = TypeVar("_Many")
_AddUp = Callable[[PartialCounts, Sequence[str]], _Many]
"""Adds up partial counts that stay on the executors, given their key columns."""


class EventCounter:
    """Small results come back as Arrow tables.

    Large ones stay cached in Spark until `cached` is closed.
    """

    def __init__(
        self, frame: DataFrame, spec: Spec, cached: ExitStack, held: HeldRows | None = None
    ) -> None:
        self.spec, self._frame, self._cached, self._held = spec, frame, cached, held
        self._fallback_reason: str | None = None

    @property
    def spark(self) -> SparkSession:
        return self._frame.sparkSession

    @property
    def how(self) -> str:
        """Which implementation has counted, and why, for the run's summary."""
        return (
            IN_TASKS
            if self._fallback_reason is None
            else f"Spark's aggregation, since {self._fallback_reason}"
        )

    def cells(self, grids: CountingGrids | None, periods: PeriodColumns) -> Rows:
        """One row for each group and cell; `count_cells` describes the columns."""
        return self._cells(grids, periods, self._summed)

    def cells_or_ranges(
        self, grids: CountingGrids | None, periods: PeriodColumns
    ) -> Rows | SortedRanges:
        """As `cells`, but the counts of one large group come already sorted into ranges."""

        def add_up(pieces: PartialCounts, keys: Sequence[str]) -> Rows | SortedRanges:
            return SortedRanges.of_partial_counts(pieces, self.spec) or self._summed(pieces, keys)

        return self._cells(grids, periods, add_up)

    def buckets(self, precisions: Sequence[int], heavy: Floats | None = None) -> Rows:
        """One row for each group, axis and bucket of a sketch; `count_buckets` describes the
        columns.
        """
        counter = BucketCounter(self.spec, precisions, heavy)
        counts = self._in_tasks(counter, [*self.spec.group_keys, "axis", "key"], self._summed)
        if counts is not None:
            return counts
        return self._gathered(count_buckets(self.events, self.spec, precisions, heavy))

    def times(self) -> pa.Table:
        """A forecast's `time_buckets`."""
        data_type = self.events.schema["time"].dataType
        if isinstance(data_type, T.DateType):
            days = self._in_tasks(count_days, ["time"], self._summed, only={"time", "weight"})
            if days is not None:
                return period_scan.buckets_of_days(to_arrow(days))
        return period_scan.count_times(self.events, period_scan.first_width(data_type))

    def periods(self) -> Periods:
        return find_periods(self.events, self.times(), self.spec)

    @cached_property
    def events(self) -> DataFrame:
        """The result of `select_events`."""
        return select_events(self._frame, self.spec)

    @cached_property
    def _plan(self) -> ScanPlan:
        return plan_scan(stored_columns(self._frame, self.spec), self.spec.limits)

    def _gathered(self, counts: DataFrame) -> Rows:
        return materialize(counts, self.spec, self._cached)

    def _summed(self, pieces: PartialCounts, keys: Sequence[str]) -> Rows:
        return self._gathered(summed_in_tasks(pieces, keys, self.spec.limits))

    def _cells(
        self, grids: CountingGrids | None, periods: PeriodColumns, add_up: _AddUp[_Many]
    ) -> Rows | _Many:
        counter = CellCounter(self.spec, grids, periods)
        counts = self._in_tasks(counter, [*self.spec.group_keys, "x", "y"], add_up)
        if counts is not None:
            return counts
        return self._gathered(count_cells(self.events, self.spec, grids, periods))

    def _in_tasks(
        self, work: Work, keys: Sequence[str], add_up: _AddUp[_Many], only: set[str] | None = None
    ) -> pa.Table | _Many | None:
        """None if Spark SQL must count instead."""
        if self._fallback_reason is not None:
            return None

        def count() -> pa.Table | _Many:
            if self._held:
                names, rows = stored_names(self._frame, self.spec), self.spec.limits.batch_rows
                return summed([*work(self._held.batches(names, rows))], keys)
            plan = self._plan.narrowed(only) if only else self._plan
            most = 2 * self.spec.driver_cells  # several tasks may have seen one cell
            few = partial(may_fit_driver, self.spec)
            counts = run_tasks(self.spark, plan, work, few, most, self._cached)
            is_many = isinstance(counts, PartialCounts)
            return add_up(counts, keys) if is_many else summed([counts], keys)

        if isinstance(counts := or_reason(count), str):
            self._fallback_reason = counts
            return None
        return counts

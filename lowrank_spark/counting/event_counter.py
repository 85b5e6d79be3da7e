"""The scans of a run: in tasks that read Parquet wherever that is certain, and else by Spark."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from lowrank_spark.counting.counting_grids import Grids
from lowrank_spark.counting.parquet.batch_counts import BucketCounter, CellCounter, count_days
from lowrank_spark.counting.parquet.physical_plan import Plan, plan_of
from lowrank_spark.counting.parquet.raw_columns import stored_columns
from lowrank_spark.counting.parquet.reader import DamagedFile, Unsure
from lowrank_spark.counting.parquet.scan import Work, run_tasks
from lowrank_spark.counting.period_scan import Periods, find_periods, periods_of_days
from lowrank_spark.counting.sorted_ranges import Ranges
from lowrank_spark.counting.spark_sql.aggregation import count_buckets, count_cells
from lowrank_spark.counting.sums import PartialCounts, gathered, is_few, summed, summed_in_tasks
from lowrank_spark.distributed.relational import Rows, to_arrow
from lowrank_spark.inputs.events import select_events
from lowrank_spark.lake.spark_errors import SPARK_ERRORS, first_line
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.spec import Spec

IN_TASKS = "tasks that read the Parquet files themselves"

_Many = TypeVar("_Many")
_AddUp = Callable[[PartialCounts, Sequence[str]], _Many]
"""What becomes of counts that stay on the executors, given their keys."""


class Counting:
    """Few counts come back on the driver. Many stay cached in Spark until `cached` is closed."""

    def __init__(self, frame: DataFrame, spec: Spec, cached: ExitStack) -> None:
        self.spec, self._frame, self._cached = spec, frame, cached
        self._doubt: str | None = None

    @property
    def spark(self) -> SparkSession:
        return self._frame.sparkSession

    @property
    def how(self) -> str:
        """Which of the two ways has counted, and why."""
        return IN_TASKS if self._doubt is None else f"Spark's aggregation, since {self._doubt}"

    def cells(self, grids: Grids | None, starts: Mapping[str, float]) -> Rows:
        """As `count_cells`."""
        return self._cells(grids, starts, self._summed)

    def cells_or_ranges(self, grids: Grids | None, starts: Mapping[str, float]) -> Rows | Ranges:
        """The same, or already sorted for the bands if they are one large group's."""

        def add_up(pieces: PartialCounts, keys: Sequence[str]) -> Rows | Ranges:
            return Ranges.of_pieces(pieces, self.spec) or self._summed(pieces, keys)

        return self._cells(grids, starts, add_up)

    def buckets(self, precisions: Sequence[int], crowded: Floats | None = None) -> Rows:
        """As `count_buckets`."""
        counter = BucketCounter(self.spec, precisions, crowded)
        counts = self._in_tasks(counter, [*self.spec.group_keys, "axis", "key"], self._summed)
        if counts is not None:
            return counts
        return self._gathered(count_buckets(self._events, self.spec, precisions, crowded))

    def periods(self) -> Periods:
        is_date = isinstance(self._events.schema["time"].dataType, T.DateType)
        only = {"time", "weight"}
        days = self._in_tasks(count_days, ["time"], self._summed, only) if is_date else None
        if days is None:
            return find_periods(self._events)
        return periods_of_days(to_arrow(days))

    @cached_property
    def _events(self) -> DataFrame:
        return select_events(self._frame, self.spec)

    @cached_property
    def _plan(self) -> Plan:
        return plan_of(stored_columns(self._frame, self.spec))

    def _gathered(self, counts: DataFrame) -> Rows:
        return gathered(counts, self.spec, self._cached)

    def _summed(self, pieces: PartialCounts, keys: Sequence[str]) -> Rows:
        return self._gathered(summed_in_tasks(pieces, keys))

    def _cells(
        self, grids: Grids | None, starts: Mapping[str, float], add_up: _AddUp[_Many]
    ) -> Rows | _Many:
        counter = CellCounter(self.spec, grids, starts)
        counts = self._in_tasks(counter, [*self.spec.group_keys, "x", "y"], add_up)
        if counts is not None:
            return counts
        return self._gathered(count_cells(self._events, self.spec, grids, starts))

    def _in_tasks(
        self, work: Work, keys: Sequence[str], add_up: _AddUp[_Many], only: set[str] | None = None
    ) -> pa.Table | _Many | None:
        """None if Spark must count. A fault of the data then recurs, with its proper message."""
        if self._doubt is not None:
            return None
        try:
            plan = self._plan.narrowed(only) if only else self._plan
            most = 2 * self.spec.driver_cells  # several tasks may have seen one cell
            few = partial(is_few, self.spec)
            counts = run_tasks(self.spark, plan, work, few, most, self._cached)
            return (
                add_up(counts, keys)
                if isinstance(counts, PartialCounts)
                else summed([counts], keys)
            )
        except Unsure as doubt:
            self._doubt = str(doubt)
        except (*SPARK_ERRORS, OSError, pa.ArrowException) as error:
            if damage := re.search(rf"{DamagedFile.__name__}: (.*)", str(error)):
                raise DamagedFile(damage[1]) from error
            self._doubt = _cause(error)
        return None


def _cause(error: Exception) -> str:
    said = re.findall(
        r"^(?:[\w.]*Unsure: (.*)|(\w*(?:Error|Invalid)\b.*))", str(error), re.MULTILINE
    )
    doubt, fault = said[-1] if said else ("", first_line(error))
    return doubt or f"the tasks could not read the files ({fault})"

"""Cut a large group into row partitions of even cost, run NumPy on each, and add up the results.

Once the size of each sorted range is known, the index and the partition of every row follow from
the counts alone. So they are the same in every run.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.counting.sorted_ranges import SortedRanges, cells_by_range
from lowrank_spark.distributed.arrow_arrays import as_arrays, dense_ranks
from lowrank_spark.distributed.batches import ArrowBatches, DistributedTable
from lowrank_spark.distributed.serverless import checkpointed
from lowrank_spark.distributed.tasks import (
    NamedOutputs,
    TaskOutputs,
    collect_results,
    map_partitions,
    named_tables,
    repartition_by_name,
)
from lowrank_spark.fitting.splitting import split_cells, stored_counts
from lowrank_spark.maths.arrays import Floats, Integers, totals
from lowrank_spark.maths.split import FIRST, PARTS, SplitCounts, dyadic_bins
from lowrank_spark.spec import Spec, other_axis
from lowrank_spark.storage.counts_table import parts_of, periods_of

_ROW_COST = 4
"""What a row costs in memory and time, counted in cells."""

Sums = Sequence[Floats]
"""One partition's terms of a few 2-D sums."""
ArrayShapes = Sequence[tuple[int, int]]

_Value = TypeVar("_Value")


def _row_major(rows: Integers, columns: Integers) -> Integers:
    """The order that sorts cells by row and column.

    It is quick where they come in a few sorted runs.
    """
    return np.argsort(rows.astype(np.int64) << 32 | columns, kind="stable")


def columns_of(margin: DataFrame, axis: str, spec: Spec) -> pa.Table:
    """The short axis in order: each column's `index`, `events`, and label or extreme values."""
    cells, totals = margin.where(F.col("events") > 0), [F.sum("events").alias("events")]
    if axis in spec.grid_axes:
        totals.append(F.min(f"{axis}_value_least").alias("least"))
        totals.append(F.max(f"{axis}_value_greatest").alias("greatest"))
        return cells.groupBy(F.col(axis).alias("index")).agg(*totals).toArrow().sort_by("index")
    labels = cells.groupBy(axis).agg(*totals).toArrow()
    labels = labels.take(np.argsort(dense_ranks(labels, [axis])))
    return labels.append_column("index", pa.array(np.arange(len(labels))))


def cut_into_partitions(
    ranges: SortedRanges, columns: pa.Table, spec: Spec, periods: Periods | None
) -> tuple[DataFrame, int]:
    """Arrow batches of `counts` with the rows' labels, named by partition; and the number of
    partitions.

    The batches are checkpointed, so they no longer depend on the input.
    """
    sizes = [(rows, cells + _ROW_COST * rows) for rows, cells in ranges.sizes.values()]
    *before, (_, cost) = np.cumsum([(0, 0), *sizes], axis=0)
    partitions = math.ceil(cost / spec.limits.partition_cells)

    short = other_axis(ranges.long)
    labels = columns[short] if short in spec.label_axes else None
    starts = dict(zip(ranges.sizes, before, strict=True))
    cutter = _Cutter(spec, periods, ranges.long, labels, starts, math.ceil(cost / partitions))
    return checkpointed(
        repartition_by_name(map_partitions(ranges.batches, cutter), partitions)
    ), partitions


@dataclass(frozen=True)
class _Cutter:
    spec: Spec
    periods: Periods | None
    long: str
    column_labels: pa.ChunkedArray | None
    starts: Mapping[str, Integers]
    """For each range, the number and the cost of the rows before it."""
    partition_cost: int

    def __call__(self, outputs: pa.Table) -> NamedOutputs:
        for name, cells in cells_by_range(outputs):
            (first, spent), rows = self.starts[name], dense_ranks(cells, [self.long])
            columns = self._columns(cells)
            order = _row_major(rows, columns)
            cells, rows, columns = cells.take(order), rows[order], columns[order]
            indices = {self.long: first + rows, other_axis(self.long): columns}
            counts = stored_counts(split_cells(cells, indices, self.spec), self.spec, self.periods)
            counts = counts.append_column(self.long, cells[self.long])
            costs = np.bincount(rows) + _ROW_COST
            partitions = ((spent + np.cumsum(costs) - costs) // self.partition_cost)[rows]
            yield from (
                (str(partition), counts.filter(partitions == partition))
                for partition in np.unique(partitions)
            )

    def _columns(self, cells: pa.Table) -> Integers:
        values = cells[other_axis(self.long)]
        if self.column_labels is not None:
            values = pc.index_in(values, value_set=self.column_labels.cast(values.type))
        return np.asarray(values.to_numpy())


@dataclass(frozen=True)
class RowPartition:
    rows: Integers
    """The index of each of its rows in the whole group."""
    split: SplitCounts
    """Its counts, with its rows numbered from 0."""
    counts: pa.Table
    """The same cells as rows of the `counts` table, with the label of the long axis."""


@dataclass(frozen=True)
class GroupLayout:
    """What each partition must know about the whole group."""

    long: str
    height: int
    column_halves: Integers
    """Each column's events in the first part, from which the dyadic bins follow."""
    by_unit: bool
    weeks_back: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, len(self.column_halves)

    @property
    def column_bins(self) -> Integers:
        return dyadic_bins(self.column_halves, max(self.shape))

    def partition(self, counts: pa.Table) -> RowPartition:
        positions = [f"{axis}_index" for axis in (self.long, other_axis(self.long))]
        counts = counts.take(_row_major(*(counts[name].to_numpy() for name in positions)))
        numbers = [name for name in counts.column_names if name in (*positions, *PARTS, "since")]
        cells = as_arrays(counts.select(numbers))
        is_first = np.diff(cells[positions[0]], prepend=-1) > 0
        rows, local, parts = cells[positions[0]][is_first], np.cumsum(is_first) - 1, parts_of(cells)
        halves = totals(local, parts[FIRST], len(rows))
        bins = dyadic_bins(halves, max(self.shape), self.column_halves.sum()), self.column_bins
        indices = local.astype(np.int32), cells[positions[1]]
        split = SplitCounts(
            *indices, parts, *bins, self.by_unit, periods_of(cells), self.weeks_back
        )
        return RowPartition(rows, split, counts)


@dataclass(frozen=True)
class PartitionedCounts:
    frame: DataFrame
    """The batches of `cut_into_partitions`."""
    count: int
    layout: GroupLayout

    def at_most(self, partitions: int) -> "PartitionedCounts":
        """An evenly spaced sample of the partitions."""
        is_kept = F.col("name").cast("int") % math.ceil(self.count / partitions) == 0
        return replace(self, frame=self.frame.where(is_kept))

    def collect(self, work: Callable[[RowPartition], _Value]) -> list[_Value]:
        """The result of `work` on each partition, in no particular order."""
        return collect_results(self.frame, partial(_map_row_partitions, self.layout, work))

    def make(self, work: Callable[[RowPartition], NamedOutputs]) -> TaskOutputs:
        return TaskOutputs.made(self.frame, self._on_each(work))

    def add_up(self, work: Callable[[RowPartition], Sums], shapes: ArrayShapes) -> list[Floats]:
        """Sum arrays of these shapes over the partitions in Spark, so that the driver gets each
        once.
        """
        made = map_partitions(
            self.frame, self._on_each(lambda partition: [("sums", as_terms(work(partition)))])
        )
        empty = as_terms([np.zeros((0, width)) for _, width in shapes])
        return added_up(DistributedTable(empty, [ArrowBatches(made)]), shapes)

    def _on_each(
        self, work: Callable[[RowPartition], NamedOutputs]
    ) -> Callable[[pa.Table], NamedOutputs]:
        layout = self.layout
        return lambda outputs: chain.from_iterable(_map_row_partitions(layout, work, outputs))


def as_terms(sums: Sums) -> pa.Table:
    """A table with a row for each row of the arrays that is not all zero."""
    width, pieces = max(array.shape[1] for array in sums), []
    for number, array in enumerate(sums):
        touched = np.flatnonzero(array.any(1))
        values = np.pad(array[touched].astype(float), ((0, 0), (0, width - array.shape[1])))
        keys = {"array": np.full(len(touched), number), "index": touched}
        pieces.append(pa.table(keys | {f"value_{k}": column for k, column in enumerate(values.T)}))
    return pa.concat_tables(pieces)


def added_up(terms: DistributedTable, shapes: ArrayShapes) -> list[Floats]:
    rows = terms.frame(terms.on_executors[0].frame.sparkSession)
    sums = rows.groupBy("array", "index").sum(*rows.columns[2:]).toArrow()
    array, index, *values = (column.to_numpy() for column in sums.columns)
    arrays = [np.zeros(shape) for shape in shapes]
    for number, total in enumerate(arrays):
        for k in range(total.shape[1]):
            total[index[array == number], k] = values[k][array == number]
    return arrays


def _map_row_partitions(
    layout: GroupLayout, work: Callable[[RowPartition], _Value], outputs: pa.Table
) -> Iterator[_Value]:
    return (work(layout.partition(counts)) for _, counts in named_tables(outputs))

"""Cut one group's cells into row partitions of even cost, without collecting them.

Once the size of each sorted range is known, the index and the partition of every row follow from
the counts alone. So they are the same in every run.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.counting.sorted_ranges import SortedRanges, cells_by_range
from lowrank_spark.distributed.arrow_arrays import dense_ranks
from lowrank_spark.distributed.tasks import NamedOutputs, map_partitions, repartition_by_name
from lowrank_spark.distributed.transfer import checkpointed
from lowrank_spark.fitting.splitting import split_cells, stored_counts
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.spec import Spec, other_axis

_ROW_COST = 4
"""What a row costs in memory and time, counted in cells."""


def row_major(rows: Integers, columns: Integers) -> Integers:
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
            order = row_major(rows, columns)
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

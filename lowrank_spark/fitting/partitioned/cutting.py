"""Cut one group's cells into bands of whole rows, none of which visits the driver.

Once the size of each of the `Ranges` is known, every row knows its index and its band, and those
depend on the counts alone.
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
from lowrank_spark.counting.sorted_ranges import Ranges, to_split
from lowrank_spark.distributed.arrow_arrays import ranks
from lowrank_spark.distributed.tasks import Named, by_name, parcelled
from lowrank_spark.distributed.transfer import on_executors
from lowrank_spark.fitting.splitting import split_cells, stored_counts
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.spec import Spec, other_axis

_ROW_COST = 4
"""The memory and time of a row, in those of a cell."""

_BAND_COST = 1_250_000


def row_major(rows: Integers, columns: Integers) -> Integers:
    """The order of some cells. It takes little time where they come in a few ordered runs."""
    return np.argsort(rows.astype(np.int64) << 32 | columns, kind="stable")


def columns_of(margin: DataFrame, axis: str, spec: Spec) -> pa.Table:
    """The short axis in order: its `index` and `events`, and the label or the extremes."""
    cells, totals = margin.where(F.col("events") > 0), [F.sum("events").alias("events")]
    if axis in spec.grid_axes:
        totals.append(F.min(f"{axis}_value_least").alias("least"))
        totals.append(F.max(f"{axis}_value_greatest").alias("greatest"))
        return cells.groupBy(F.col(axis).alias("index")).agg(*totals).toArrow().sort_by("index")
    labels = cells.groupBy(axis).agg(*totals).toArrow()
    labels = labels.take(np.argsort(ranks(labels, [axis])))
    return labels.append_column("index", pa.array(np.arange(len(labels))))


def cut_into_bands(
    ranges: Ranges, columns: pa.Table, spec: Spec, periods: Periods | None
) -> tuple[DataFrame, int]:
    """Parcels of `counts` with the rows' labels, named by their band; and how many bands there are.

    The parcels no longer depend on the source.
    """
    sizes = [(rows, cells + _ROW_COST * rows) for rows, cells in ranges.sizes.values()]
    *before, (_, cost) = np.cumsum([(0, 0), *sizes], axis=0)
    bands = math.ceil(cost / _BAND_COST)

    short = other_axis(ranges.long)
    labels = columns[short] if short in spec.label_axes else None
    starts = dict(zip(ranges.sizes, before, strict=True))
    cutter = _Cutter(spec, periods, ranges.long, labels, starts, math.ceil(cost / bands))
    return on_executors(by_name(parcelled(ranges.parcels, cutter), bands)), bands


@dataclass(frozen=True)
class _Cutter:
    spec: Spec
    periods: Periods | None
    long: str
    column_labels: pa.ChunkedArray | None
    starts: Mapping[str, Integers]
    """For each range, the rows before it and their cost."""
    band_cost: int

    def __call__(self, parcels: pa.Table) -> Named:
        for name, cells in to_split(parcels):
            (first, spent), rows = self.starts[name], ranks(cells, [self.long])
            columns = self._columns(cells)
            order = row_major(rows, columns)
            cells, rows, columns = cells.take(order), rows[order], columns[order]
            indices = {self.long: first + rows, other_axis(self.long): columns}
            counts = stored_counts(split_cells(cells, indices, self.spec), self.spec, self.periods)
            counts = counts.append_column(self.long, cells[self.long])
            costs = np.bincount(rows) + _ROW_COST
            bands = ((spent + np.cumsum(costs) - costs) // self.band_cost)[rows]
            yield from ((str(band), counts.filter(bands == band)) for band in np.unique(bands))

    def _columns(self, cells: pa.Table) -> Integers:
        values = cells[other_axis(self.long)]
        if self.column_labels is not None:
            values = pc.index_in(values, value_set=self.column_labels.cast(values.type))
        return np.asarray(values.to_numpy())

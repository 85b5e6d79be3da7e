"""Run mathematics on each band of a large group, and add up what the bands give."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import as_arrays
from lowrank_spark.distributed.tables import Packed, Spread
from lowrank_spark.distributed.tasks import Named, Parcels, notes_of, opened, parcelled
from lowrank_spark.fitting.partitioned.cutting import row_major
from lowrank_spark.maths.arrays import Floats, Integers, totals
from lowrank_spark.maths.split import FIRST, PARTS, SplitCounts, dyadic_bins
from lowrank_spark.spec import other_axis
from lowrank_spark.storage.counts_table import parts_of, periods_of

Sums = Sequence[Floats]
"""A band's terms of a few 2-D arrays."""
Shapes = Sequence[tuple[int, int]]

_Note = TypeVar("_Note")


@dataclass(frozen=True)
class Band:
    rows: Integers
    """The index of each of its rows in the whole group."""
    split: SplitCounts
    """Its counts, with those rows numbered from 0."""
    counts: pa.Table
    """The same cells as rows of the `counts` table, with the label of the long axis."""


@dataclass(frozen=True)
class Layout:
    """What a band must know of the whole group."""

    long: str
    height: int
    column_halves: Integers
    """Each column's events in the first part, from which the dyadic bins follow."""
    by_unit: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, len(self.column_halves)

    @property
    def column_bins(self) -> Integers:
        return dyadic_bins(self.column_halves, max(self.shape))

    def band(self, counts: pa.Table) -> Band:
        places = [f"{axis}_index" for axis in (self.long, other_axis(self.long))]
        counts = counts.take(row_major(*(counts[name].to_numpy() for name in places)))
        numbers = [name for name in counts.column_names if name in (*places, *PARTS, "since")]
        cells = as_arrays(counts.select(numbers))
        is_first = np.diff(cells[places[0]], prepend=-1) > 0
        rows, local, parts = cells[places[0]][is_first], np.cumsum(is_first) - 1, parts_of(cells)
        halves = totals(local, parts[FIRST], len(rows))
        bins = dyadic_bins(halves, max(self.shape), self.column_halves.sum()), self.column_bins
        indices = local.astype(np.int32), cells[places[1]]
        split = SplitCounts(*indices, parts, *bins, self.by_unit, periods_of(cells))
        return Band(rows, split, counts)


@dataclass(frozen=True)
class Bands:
    frame: DataFrame
    """The parcels of `cut_into_bands`."""
    count: int
    layout: Layout

    def at_most(self, bands: int) -> "Bands":
        """Evenly spaced ones."""
        is_kept = F.col("name").cast("int") % math.ceil(self.count / bands) == 0
        return replace(self, frame=self.frame.where(is_kept))

    def collect(self, work: Callable[[Band], _Note]) -> list[_Note]:
        """In no order."""
        return notes_of(self.frame, partial(_of_each, self.layout, work))

    def make(self, work: Callable[[Band], Named]) -> Parcels:
        return Parcels.made(self.frame, self._on_each(work))

    def add_up(self, work: Callable[[Band], Sums], shapes: Shapes) -> list[Floats]:
        """Arrays of these shapes, summed over the bands in Spark: the driver gets each once."""
        made = parcelled(self.frame, self._on_each(lambda band: [("sums", as_terms(work(band)))]))
        empty = as_terms([np.zeros((0, width)) for _, width in shapes])
        return added_up(Spread(empty, [Packed(made)]), shapes)

    def _on_each(self, work: Callable[[Band], Named]) -> Callable[[pa.Table], Named]:
        layout = self.layout
        return lambda parcels: chain.from_iterable(_of_each(layout, work, parcels))


def as_terms(sums: Sums) -> pa.Table:
    """A row for each row of the arrays that is not all zero."""
    width, pieces = max(array.shape[1] for array in sums), []
    for number, array in enumerate(sums):
        touched = np.flatnonzero(array.any(1))
        values = np.pad(array[touched].astype(float), ((0, 0), (0, width - array.shape[1])))
        keys = {"array": np.full(len(touched), number), "index": touched}
        pieces.append(pa.table(keys | {f"value_{k}": own for k, own in enumerate(values.T)}))
    return pa.concat_tables(pieces)


def added_up(terms: Spread, shapes: Shapes) -> list[Floats]:
    rows = terms.frame(terms.away[0].frame.sparkSession)
    sums = rows.groupBy("array", "index").sum(*rows.columns[2:]).toArrow()
    array, index, *values = (column.to_numpy() for column in sums.columns)
    arrays = [np.zeros(shape) for shape in shapes]
    for number, total in enumerate(arrays):
        for k in range(total.shape[1]):
            total[index[array == number], k] = values[k][array == number]
    return arrays


def _of_each(layout: Layout, work: Callable[[Band], _Note], parcels: pa.Table) -> Iterator[_Note]:
    return (work(layout.band(counts)) for _, counts in opened(parcels))

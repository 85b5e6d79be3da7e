"""Keep split counts on the executors as bands of whole rows, and run mathematics on each band."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from lowrank_spark.lake.rows import on_executors
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.split import SplitCounts
from lowrank_spark.stages.collect import as_arrays, parts_of, periods_of

Sums = Mapping[int, tuple[Integers, Floats]]
"""Rows of numbers to add up over the bands: for each of a few arrays, indices and values."""


def into_bands(counts: DataFrame, bands: int) -> DataFrame:
    """They no longer depend on the source."""
    return on_executors(counts.repartition(bands, "x_index"))


def as_band(table: pa.Table, width: int) -> tuple[Integers, SplitCounts]:
    """The rows that these counts lie in, and the counts with those rows numbered from 0."""
    table = table.sort_by([("x_index", "ascending"), ("y_index", "ascending")])
    cells = as_arrays(table)
    rows, local = np.unique(cells["x_index"], return_inverse=True)
    no_bins = np.zeros(len(rows), dtype=np.int8), np.zeros(width, dtype=np.int8)
    places = local.astype(np.int32), cells["y_index"]
    return rows, SplitCounts(*places, parts_of(cells), *no_bins, periods=periods_of(cells))


def map_bands(
    bands: DataFrame, width: int, work: Callable[[Integers, SplitCounts], pa.Table], schema: str
) -> DataFrame:
    def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if held := list(batches):
            yield from work(*as_band(pa.Table.from_batches(held), width)).to_batches(2**16)

    return bands.drop("group_id", "by_unit").mapInArrow(apply, schema)


def add_up(
    bands: DataFrame,
    width: int,
    work: Callable[[Integers, SplitCounts], Sums],
    shapes: list[tuple[int, int]],
) -> list[Floats]:
    """Arrays of these shapes, summed over the bands in Spark: the driver gets each one once."""
    names = [f"value_{k}" for k in range(max(shape[1] for shape in shapes))]

    def as_table(rows: Integers, band: SplitCounts) -> pa.Table:
        pieces = []
        for array, (indices, values) in work(rows, band).items():
            padded = np.pad(values, ((0, 0), (0, len(names) - values.shape[1])))
            keys = {"array": np.full(len(indices), array), "index": indices.astype(np.int64)}
            pieces.append(pa.table(keys | dict(zip(names, padded.T, strict=True))))
        return pa.concat_tables(pieces)

    schema = ", ".join(["array long", "index long", *(f"{name} double" for name in names)])
    sums = map_bands(bands, width, as_table, schema).groupBy("array", "index").sum(*names).toArrow()
    array, index, *values = (column.to_numpy() for column in sums.columns)
    totals = [np.zeros(shape) for shape in shapes]
    for number, total in enumerate(totals):
        for k in range(total.shape[1]):
            total[index[array == number], k] = values[k][array == number]
    return totals

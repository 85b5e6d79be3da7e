"""Keep split counts on the executors as bands of whole rows, and run mathematics on each band."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame

from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.split import PARTS, SplitCounts
from lowrank_spark.stages.collect import parts_of


def into_bands(counts: DataFrame, bands: int) -> DataFrame:
    """The checkpoint cuts the tie to the source, and Spark frees it with the last frame on it."""
    return counts.repartition(bands, "x_index").localCheckpoint(storageLevel=StorageLevel.DISK_ONLY)


def as_band(table: pa.Table, width: int) -> tuple[Integers, SplitCounts]:
    """The rows that these counts lie in, and the counts with those rows numbered from 0."""
    table = table.sort_by([("x_index", "ascending"), ("y_index", "ascending")])
    cells = {name: table[name].to_numpy() for name in ("x_index", "y_index", *PARTS)}
    rows, local = np.unique(cells["x_index"], return_inverse=True)
    no_bins = np.zeros(len(rows), dtype=np.int8), np.zeros(width, dtype=np.int8)
    return rows, SplitCounts(
        local.astype(np.int32), cells["y_index"], parts_of(cells), no_bins[0], no_bins[1]
    )


def map_bands(
    bands: DataFrame, width: int, work: Callable[[Integers, SplitCounts], pa.Table], schema: str
) -> DataFrame:
    def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if held := list(batches):
            yield from work(*as_band(pa.Table.from_batches(held), width)).to_batches(2**16)

    return bands.select("x_index", "y_index", *PARTS).mapInArrow(apply, schema)

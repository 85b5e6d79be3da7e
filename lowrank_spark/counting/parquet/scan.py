"""Run the tasks of a scan, and collect their counts if those are few enough."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import SparkSession

from lowrank_spark.counting.parquet.arrow_calls import Batch
from lowrank_spark.counting.parquet.file_splits import FileSplit
from lowrank_spark.counting.parquet.physical_plan import ScanPlan
from lowrank_spark.counting.parquet.reader import ParquetReader
from lowrank_spark.counting.sums import PartialCounts
from lowrank_spark.distributed.batches import ArrowBatches, DistributedTable, deserialize, serialize
from lowrank_spark.distributed.transfer import MOST_COLLECTED_BYTES
from lowrank_spark.maths.arrays import reuse_pages

Work = Callable[[Iterable[Batch]], Iterator[pa.Table]]


def run_tasks(
    spark: SparkSession,
    plan: ScanPlan,
    work: Work,
    is_few: Callable[[pa.Table], bool],
    most_rows: int,
    cached: ExitStack,
) -> pa.Table | PartialCounts:
    """The tables that `work` gives.

    They are collected if they have at most `most_rows` in all, and each passes `is_few`.
    """
    empty = pa.concat_tables(work([plan.reader.one_null_row()]))[:0]  # for its columns' types
    if len(plan.tasks) == 1:  # so few bytes that a Python worker would not have started yet
        here = _unless_many(_tables(work, plan.reader, plan.tasks[0]), is_few, most_rows)
        if here is not None:
            return pa.concat_tables([empty, *here])

    tasks = spark.sparkContext.parallelize(plan.tasks, len(plan.tasks))
    tables = tasks.flatMap(partial(_tables, work, plan.reader))
    parts = tables.map(lambda table: (serialize(table), len(table), not is_few(table)))
    cached.callback(parts.persist(StorageLevel.MEMORY_AND_DISK).unpersist)
    sizes = parts.map(lambda part: np.array([len(part[0]), *part[1:]]))
    size, rows, too_large = sizes.fold(np.zeros(3, dtype=np.int64), np.add)
    if rows <= most_rows and size <= MOST_COLLECTED_BYTES and not too_large:
        return pa.concat_tables([empty, *(deserialize(part[0]) for part in parts.collect())])
    batches = spark.createDataFrame(
        parts.map(lambda part: part[:1]), "data binary", verifySchema=False
    )
    return PartialCounts(DistributedTable(empty, [ArrowBatches(batches)]), int(rows))


def _unless_many(
    tables: Iterable[pa.Table], is_few: Callable[[pa.Table], bool], most_rows: int
) -> list[pa.Table] | None:
    """The tables; or None as soon as they exceed the driver's limits, as a small file's can."""
    held, rows, size = [], 0, 0
    for table in tables:
        rows, size = rows + len(table), size + table.nbytes
        if rows > most_rows or size > MOST_COLLECTED_BYTES or not is_few(table):
            return None
        held.append(table)
    return held


def _tables(work: Work, reader: ParquetReader, splits: Sequence[FileSplit]) -> Iterator[pa.Table]:
    reuse_pages()
    return work(chain.from_iterable(map(reader.batches, splits)))

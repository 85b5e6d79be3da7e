"""Run a plan's tasks, and bring their tables together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import SparkSession

from lowrank_spark.lake.rows import MOST_COLLECTED_BYTES, Packed, Rows, packed, unpacked
from lowrank_spark.scan.plan import Plan
from lowrank_spark.scan.reading import Batch, Reader, Split

Work = Callable[[Iterable[Batch]], Iterator[pa.Table]]


def run_tasks(
    spark: SparkSession,
    plan: Plan,
    work: Work,
    is_few: Callable[[pa.Table], bool],
    most_rows: int,
    cached: ExitStack,
) -> Rows:
    """All that `work` gives: on the driver up to `most_rows`, and else cached in Spark.

    It also stays there unless each of its tables `is_few`.
    """
    empty = pa.concat_tables(work([plan.reader.one_null_row()]))[:0]  # for its columns' types
    if len(plan.tasks) == 1:  # so few bytes that a Python worker would not have started yet
        return pa.concat_tables([empty, *_tables(work, plan.reader, plan.tasks[0])])

    tasks = spark.sparkContext.parallelize(plan.tasks, len(plan.tasks))
    tables = tasks.flatMap(partial(_tables, work, plan.reader))
    parts = tables.map(
        lambda table: (len(table) if is_few(table) else most_rows + 1, packed(table))
    )
    cached.callback(parts.persist(StorageLevel.MEMORY_AND_DISK).unpersist)
    sizes = parts.map(lambda part: (part[0], len(part[1]))).collect()
    if sum(n for n, _ in sizes) <= most_rows and sum(n for _, n in sizes) <= MOST_COLLECTED_BYTES:
        return pa.concat_tables([empty, *(unpacked(data) for _, data in parts.collect())])
    frame = spark.createDataFrame(parts, "rows long, data binary", verifySchema=False)
    return Packed(frame).unpacked(empty)


def _tables(work: Work, reader: Reader, splits: Sequence[Split]) -> Iterator[pa.Table]:
    # Once glibc has freed a block this large it keeps smaller ones, whose pages are then reused.
    np.empty(2**25 - 2**13, dtype=np.uint8)
    return work(chain.from_iterable(map(reader.batches, splits)))

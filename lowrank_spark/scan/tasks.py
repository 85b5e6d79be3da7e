"""Run a plan's tasks, and bring their tables together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import SparkSession

from lowrank_spark.lake.rows import MOST_COLLECTED_BYTES, Rows, schema_of
from lowrank_spark.scan.plan import Plan
from lowrank_spark.scan.reading import Batch, Reader, Split

Work = Callable[[Iterable[Batch]], Iterator[pa.Table]]


def run_tasks(
    spark: SparkSession, plan: Plan, work: Work, most_rows: int, cached: ExitStack
) -> Rows:
    """All that `work` gives: on the driver up to `most_rows`, and else cached in Spark.

    The tables travel packed, since the JVM would take longer over each row than counting did.
    """
    empty = pa.concat_tables(work([plan.reader.one_null_row()]))[:0]  # for its columns' types
    if len(plan.tasks) == 1:  # so few bytes that a Python worker would not have started yet
        return pa.concat_tables([empty, *_tables(work, plan.reader, plan.tasks[0])])

    tasks = spark.sparkContext.parallelize(plan.tasks, len(plan.tasks))
    packed = tasks.flatMap(partial(_tables, work, plan.reader)).map(_packed)
    cached.callback(packed.persist(StorageLevel.MEMORY_AND_DISK).unpersist)
    sizes = packed.map(lambda part: (part[0], len(part[1]))).collect()
    if sum(n for n, _ in sizes) <= most_rows and sum(n for _, n in sizes) <= MOST_COLLECTED_BYTES:
        return pa.concat_tables([empty, *(_unpacked(data) for _, data in packed.collect())])
    parts = spark.createDataFrame(packed, "rows long, data binary", verifySchema=False)
    return parts.mapInArrow(_unpack_all, schema_of(empty))


def _tables(work: Work, reader: Reader, splits: Sequence[Split]) -> Iterator[pa.Table]:
    # Once glibc has freed a block this large it keeps smaller ones, whose pages are then reused.
    np.empty(2**25 - 2**13, dtype=np.uint8)
    return work(chain.from_iterable(map(reader.batches, splits)))


def _packed(table: pa.Table) -> tuple[int, bytes]:
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return len(table), sink.getvalue().to_pybytes()


def _unpacked(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


def _unpack_all(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for data in chain.from_iterable(batch["data"] for batch in batches):
        yield from _unpacked(data.as_buffer()).to_batches(2**16)

"""Plan the tasks of a scan from Spark's own physical plan, and run them.

Spark has by then resolved names and types, folded constants, pinned a Delta version and pruned the
files. The only plan that is accepted is a scan, under at most one filter and one projection.
`eligibility` says which scans, and `filter_translation` which filters and projections.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.counting.parquet.arrow_calls import Batch, UnsupportedScan
from lowrank_spark.counting.parquet.eligibility import (
    as_list,
    check_catalog,
    check_scan,
    class_name,
)
from lowrank_spark.counting.parquet.filter_translation import Translator, arrow_scalar
from lowrank_spark.counting.parquet.reader import DamagedFile, FileSplit, ParquetReader
from lowrank_spark.counting.sums import PartialCounts
from lowrank_spark.distributed.batches import ArrowBatches, DistributedTable, deserialize, serialize
from lowrank_spark.distributed.transfer import MOST_COLLECTED_BYTES
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.s3_access import NoAccess, S3Access, task_access
from lowrank_spark.lake.spark_errors import SPARK_ERRORS, first_line
from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import reuse_pages

_PROJECT = "org.apache.spark.sql.execution.ProjectExec"
_FILTER = "org.apache.spark.sql.execution.FilterExec"

_Counts = TypeVar("_Counts")

Work = Callable[[Iterable[Batch]], Iterator[pa.Table]]


@dataclass(frozen=True)
class ScanPlan:
    reader: ParquetReader
    tasks: Sequence[Sequence[FileSplit]]

    def narrowed(self, wanted: set[str]) -> "ScanPlan":
        """The same plan, reading only some of the output columns."""
        outputs = {name: column for name, column in self.reader.outputs.items() if name in wanted}
        return replace(self, reader=replace(self.reader, outputs=outputs))


def plan_scan(frame: DataFrame, limits: Limits) -> ScanPlan:
    """The files and the reader that give this frame's rows. Raises `UnsupportedScan` otherwise."""
    if (store := HadoopFiles.of(frame.sparkSession)) is None:
        raise UnsupportedScan("Spark Connect does not show its files")
    node = frame._jdf.queryExecution().sparkPlan()
    projected, condition = node.output(), None
    if class_name(node) == _PROJECT:
        projected, node = node.projectList(), node.child()
    if class_name(node) == _FILTER:
        condition, node = node.condition(), node.child()
    check_scan(node, store)
    if node.tableIdentifier().isDefined():
        check_catalog(node.tableIdentifier().get(), frame)

    translator = Translator(node, store)
    outputs = dict(zip(frame.columns, map(translator.column, as_list(projected)), strict=True))
    condition = condition and translator.condition(condition)
    reader = ParquetReader(translator.types, outputs, condition, limits.batch_rows)
    cores = frame.sparkSession.sparkContext.defaultParallelism
    return ScanPlan(reader, _into_tasks(list(_files(node, translator, store)), cores, limits))


def _files(scan: Any, translator: Translator, store: HadoopFiles) -> Iterator[FileSplit]:
    relation, types = scan.relation(), translator.types

    @cache
    def access_to(scheme: str, authority: str) -> S3Access | None:
        try:
            return task_access(store, f"{scheme}://{authority}/")
        except NoAccess as reason:
            raise UnsupportedScan(str(reason)) from None

    if (root := relation.location().rootPaths().headOption()).isDefined():  # before any listing
        access_to((uri := root.get().toUri()).getScheme(), uri.getAuthority() or "")
    partitioning = list(relation.partitionSchema().fields())
    folders = relation.location().listFiles(scan.partitionFilters(), scan.dataFilters())
    for folder in as_list(folders):
        constants = {
            name: arrow_scalar(folder.values().get(position, field.dataType()), types[name])
            for position, field in enumerate(partitioning)
            if (name := translator.stored_path([field.name()])) in types
        }
        for file in as_list(folder.files()):
            uri, size = file.getPath().toUri(), int(file.getLen())
            if not file.metadata().isEmpty():  # where Delta puts a file's deletion vector
                raise UnsupportedScan("some files have deletion vectors")
            bucket = uri.getAuthority() or ""
            s3 = access_to(uri.getScheme(), bucket)
            yield FileSplit(f"{bucket if s3 else ''}{uri.getPath()}", size, 0, size, constants, s3)


def _into_tasks(files: Sequence[FileSplit], cores: int, limits: Limits) -> list[list[FileSplit]]:
    """Divide the files evenly by bytes.

    Tasks are few, since each returns every cell that it has seen.
    """
    total = sum(file.size for file in files)
    waves = math.ceil(total / (cores * limits.most_task_bytes))
    count = max(min(cores * waves, total // limits.least_task_bytes), 1)
    share, offset = max(math.ceil(total / count), 1), 0
    tasks: list[list[FileSplit]] = [[] for _ in range(count)]
    for file in files:
        for task in range(offset // share, math.ceil((offset + file.size) / share)):
            start, stop = task * share - offset, (task + 1) * share - offset
            tasks[task].append(replace(file, start=start, stop=stop))
        offset += file.size
    return tasks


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


def or_reason(count: Callable[[], _Counts]) -> _Counts | str:
    """The result of a scan in tasks, or else the reason why Spark SQL must count instead.

    A fault in the data then recurs there, with Spark's message.
    """
    try:
        return count()
    except UnsupportedScan as reason:
        return str(reason)
    except (*SPARK_ERRORS, OSError, pa.ArrowException) as error:
        if damage := re.search(rf"{DamagedFile.__name__}: (.*)", str(error)):
            raise DamagedFile(damage[1]) from error
        return _cause(error)


def _cause(error: Exception) -> str:
    said = re.findall(
        r"^(?:[\w.]*UnsupportedScan: (.*)|(?:[\w.]+\.)?(\w*(?:Error|Invalid|NoAccess)\b.*))",
        str(error),
        re.MULTILINE,
    )
    reason, fault = said[-1] if said else ("", first_line(error))
    return reason or f"the tasks could not read the files ({fault})"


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

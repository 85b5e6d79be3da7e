"""Plan the tasks of a scan from Spark's own physical plan, and run them.

Spark has by then resolved names and types, folded constants, pinned a Delta version and pruned the
files. The only plan that is accepted is a scan, under at most one filter and one projection.
`eligibility` says which scans, and `filter_translation` which filters and projections.
"""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from pyspark import RDD, StorageLevel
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
from lowrank_spark.distributed.relational import to_arrow
from lowrank_spark.distributed.tasks import NamedOutputs, map_partitions
from lowrank_spark.distributed.transfer import MOST_COLLECTED_BYTES, to_frame, with_comments
from lowrank_spark.inputs.held_rows import HeldRows, can_hold
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.s3_access import NoAccess, S3Access, task_access
from lowrank_spark.lake.spark_errors import SPARK_ERRORS, first_line
from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import Integers, reuse_pages

_PROJECT = "org.apache.spark.sql.execution.ProjectExec"
_FILTER = "org.apache.spark.sql.execution.FilterExec"

_MOST_SAMPLED = 0.1  # of the rows; more would take longer to send back to Spark than to read there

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

    def renewed(self, store: HadoopFiles) -> "ScanPlan":
        """With the credentials that Spark's connector has by now."""
        old = {split.s3 for splits in self.tasks for split in splits if split.s3}
        if not (new := {access: access.renewed(store) for access in old}):
            return self
        tasks = [[replace(s, s3=s.s3 and new[s.s3]) for s in splits] for splits in self.tasks]
        return replace(self, tasks=tasks)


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
    outputs = dict(zip(frame.columns, map(translator.output, as_list(projected)), strict=True))
    condition = condition and translator.condition(condition)
    reader = ParquetReader(translator.types, outputs, condition, limits.batch_rows)
    cores = frame.sparkSession.sparkContext.defaultParallelism
    return ScanPlan(reader, _into_tasks(list(_files(node, translator, store)), cores, limits))


def _files(scan: Any, translator: Translator, store: HadoopFiles) -> Iterator[FileSplit]:
    relation, types = scan.relation(), translator.types

    accesses: dict[tuple[str, str], S3Access | None] = {}

    def located(path: Any) -> tuple[str, S3Access | None]:
        """As a `FileSplit` has it. Each call into the JVM is made once, since files may be many."""
        uri = path.toUri()
        place = _, bucket = uri.getScheme(), uri.getAuthority()
        if place not in accesses:
            try:
                accesses[place] = task_access(store, path.toString())
            except NoAccess as reason:
                raise UnsupportedScan(str(reason)) from None
        return f"{bucket if accesses[place] else ''}{uri.getPath()}", accesses[place]

    if (root := relation.location().rootPaths().headOption()).isDefined():  # before any listing
        located(root.get())
    partitioning = list(relation.partitionSchema().fields())
    folders = relation.location().listFiles(scan.partitionFilters(), scan.dataFilters())
    for folder in as_list(folders):
        constants = {
            name: arrow_scalar(folder.values().get(position, field.dataType()), types[name])
            for position, field in enumerate(partitioning)
            if (name := translator.stored_path([field.name()])) in types
        }
        for file in as_list(folder.files()):
            if not file.metadata().isEmpty():  # where Delta puts a file's deletion vector
                raise UnsupportedScan("some files have deletion vectors")
            (path, s3), size = located(file.getPath()), int(file.getLen())
            yield FileSplit(path, size, 0, size, constants, s3)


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
    plan = plan.renewed(HadoopFiles(spark))
    if len(plan.tasks) == 1:  # so few bytes that a Python worker would not have started yet
        here = _unless_many(_tables(work, plan.reader, plan.tasks[0]), is_few, most_rows)
        if here is not None:
            return pa.concat_tables([empty, *here])

    parts, (size, rows, too_large) = _run_in_rounds(spark, plan, work, is_few, cached)
    if rows <= most_rows and size <= MOST_COLLECTED_BYTES and not too_large:
        return pa.concat_tables([empty, *map(deserialize, parts.collect())])
    batches = spark.createDataFrame(
        parts.map(lambda data: (data,)), "data binary", verifySchema=False
    )
    return PartialCounts(DistributedTable(empty, [ArrowBatches(batches)]), int(rows))


class _ScannedTable(NamedTuple):
    task: int
    data: bytes | None
    """A serialized table. None if the task has not started, since its credentials were too old."""
    sizes: Integers
    """Its bytes, its rows, and 1 unless it `is_few`."""


def _run_in_rounds(
    spark: SparkSession,
    plan: ScanPlan,
    work: Work,
    is_few: Callable[[pa.Table], bool],
    cached: ExitStack,
) -> tuple["RDD[bytes]", Integers]:
    """The serialized tables, and the sums of their sizes.

    A job's tasks are fixed when it starts, and may wait for longer than credentials last. Those
    that are too late then run in another job, with new credentials.
    """
    context, rounds, sizes = spark.sparkContext, [], np.zeros(3, dtype=np.int64)
    while True:
        tasks = context.parallelize(enumerate(plan.tasks), len(plan.tasks))
        outputs = tasks.flatMap(partial(_task_outputs, work, plan.reader, is_few))
        cached.callback(outputs.persist(StorageLevel.MEMORY_AND_DISK).unpersist)
        summaries = outputs.map(lambda each: (each.task, each.data is None, each.sizes)).collect()
        late = {task for task, is_late, _ in summaries if is_late}
        if len(late) == len(plan.tasks):
            raise UnsupportedScan("S3's credentials expire before a task can start")
        sizes += sum(each for _, _, each in summaries)
        rounds.append(outputs.flatMap(partial(_data_of, late)))
        if not late:
            return context.union(rounds), sizes
        plan = replace(plan, tasks=[plan.tasks[task] for task in late]).renewed(HadoopFiles(spark))


def _task_outputs(
    work: Work,
    reader: ParquetReader,
    is_few: Callable[[pa.Table], bool],
    task: tuple[int, Sequence[FileSplit]],
) -> Iterator[_ScannedTable]:
    number, splits = task
    if any(split.s3 and split.s3.is_expiring for split in splits):
        yield _ScannedTable(number, None, np.zeros(3, dtype=np.int64))
        return
    for table in _tables(work, reader, splits):
        data = serialize(table)
        yield _ScannedTable(number, data, np.array([len(data), len(table), not is_few(table)]))


def _data_of(late: Collection[int], output: _ScannedTable) -> list[bytes]:
    if output.task in late:
        return []
    if output.data is None:
        raise UnsupportedScan("an executor was lost after S3's credentials had expired")
    return [output.data]


def collect_if_small(frame: DataFrame, events: int, limits: Limits) -> HeldRows | None:
    """The rows of a frame that has so many events, if the driver can hold them."""

    def is_narrow(table: pa.Table) -> bool:
        return bool(table.nbytes * events <= MOST_COLLECTED_BYTES * len(table))

    def in_tasks() -> pa.Table | None:
        with ExitStack() as cached:
            plan, most = plan_scan(frame, limits), limits.held_rows
            rows = run_tasks(frame.sparkSession, plan, as_tables, is_narrow, most, cached)
        return None if isinstance(rows, PartialCounts) else rows

    if events > limits.held_rows or not can_hold(frame.schema):
        return None
    if isinstance(table := or_reason(in_tasks), str):
        # Spark cannot tell their bytes without a job, so only few rows are asked of it.
        most = limits.few_counts
        table = to_arrow(frame, most + 1) if events <= most else None
        table = table if table is not None and len(table) <= most else None
    return None if table is None else HeldRows(frame.schema, with_comments(table, frame.schema))


def sample_in_tasks(frame: DataFrame, fraction: float, limits: Limits) -> DataFrame:
    """As `DataFrame.sample`, though it draws other rows, and they pass through the driver.

    Spark takes several times as long as Arrow to decode a wide table.
    """

    def drawn(batches: Iterable[Batch]) -> Iterator[pa.Table]:
        rng = np.random.default_rng(0)
        for batch in batches:
            size = len(next(iter(batch.values())))
            rows = np.flatnonzero(rng.random(size) < fraction)
            yield from as_tables([{name: values.take(rows) for name, values in batch.items()}])

    def in_tasks() -> DataFrame:
        spark = frame.sparkSession
        with ExitStack() as cached:
            plan = plan_scan(frame, limits)
            rows = run_tasks(spark, plan, drawn, lambda _: True, limits.held_rows, cached)
        if isinstance(rows, PartialCounts):
            raise UnsupportedScan("the sample is too large")
        return to_frame(spark, rows).to(frame.schema.toNullable())

    is_quicker = fraction <= _MOST_SAMPLED and can_hold(frame.schema)
    if is_quicker and not isinstance(sample := or_reason(in_tasks), str):
        return sample
    return frame.sample(fraction=fraction, seed=0)


def map_scan(
    frame: DataFrame, work: Callable[[pa.Table], NamedOutputs], limits: Limits
) -> DataFrame:
    """As `map_partitions` of a piece at a time. Compute it within `or_reason`."""
    plan = plan_scan(frame, limits)

    def read(tasks: pa.Table) -> NamedOutputs:
        splits = [split for task in tasks["id"].to_pylist() for split in plan.tasks[task]]
        try:
            for table in _tables(as_tables, plan.reader, splits):
                yield from work(table)
        except DamagedFile as error:  # or it would become a row among the outputs
            raise OSError(f"{DamagedFile.__name__}: {error}") from None

    return map_partitions(frame.sparkSession.range(0, len(plan.tasks), 1, len(plan.tasks)), read)


def as_tables(batches: Iterable[Batch]) -> Iterator[pa.Table]:
    """The `Work` that gives the rows themselves."""
    for batch in batches:
        yield pa.table(
            {
                n: v.dictionary_decode() if pa.types.is_dictionary(v.type) else v
                for n, v in batch.items()
            }
        )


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

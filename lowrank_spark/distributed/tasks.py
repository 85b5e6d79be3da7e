"""Run Python on whole partitions, and keep the tables that it makes on the executors.

A task's output is a row with a `name`, and either an Arrow batch of a table or a pickled result for
the driver.
"""

import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lowrank_spark.distributed.batches import (
    ArrowBatches,
    DistributedTable,
    deserialize,
    schema_of,
    serialize,
)
from lowrank_spark.distributed.relational import Rows, to_arrow
from lowrank_spark.distributed.serverless import checkpointed, setting
from lowrank_spark.errors import LowRankError
from lowrank_spark.maths.arrays import Result, Task, reuse_pages

NamedOutputs = Iterable[tuple[str, Any]]
"""Each value is an Arrow table, or else a small result for the driver."""

_OUTPUT_SCHEMA = pa.schema(
    {"name": pa.string(), "data": pa.binary(), "schema": pa.binary(), "result": pa.binary()}
)
_ROWS_IN_A_BATCH = 2**18  # keeps a batch far below Spark's limit of 2 GB for one value
_BATCHES_IN_A_PIECE = 50  # of Spark's 10,000 rows
_BYTES_IN_A_FILE = 2**26  # compressed; it makes Parquet files of the usual size
# A few seconds of fitting, whichever limit binds.
_CELLS_IN_A_TASK, _GROUPS_IN_A_TASK, _FEWEST_TASKS = 100_000, 500, 8
_BATCHING_GAIN = 5  # small groups that are fitted in batches are this much quicker
_NAMES_IN_A_TASK = 4  # a task in Python costs 0.2 s before it does anything
_MOST_PARTITIONS = 128  # for the blocks of one group, most of which are tiny
_FAULT = "fault"

MANY_TASKS = 8
"""Fewer small fits are done on the driver sooner than Python workers start."""

_Value = TypeVar("_Value")


def tasks_for_groups(groups: int, cells: int, *, is_batched: bool = False) -> int:
    """The number of partitions for whole groups that have so many cells in all."""
    most_groups = _GROUPS_IN_A_TASK * (_BATCHING_GAIN if is_batched else 1)
    work = max(cells / _CELLS_IN_A_TASK, groups / most_groups, _FEWEST_TASKS)
    return min(math.ceil(work), groups)


def map_partitions(
    frame: DataFrame, work: Callable[[pa.Table], NamedOutputs], *, whole: bool = True
) -> DataFrame:
    """Run `work` on each partition that has rows, and give its outputs as rows.

    Unless it needs them `whole`, it gets a piece at a time.
    """
    run = partial(_run_partition if whole else _run_pieces, work)
    return frame.mapInArrow(run, schema_of(_OUTPUT_SCHEMA.empty_table()))


def repartition_by_name(batches: DataFrame, names: int) -> DataFrame:
    """Bring all outputs of one name into one partition.

    With few cores, a task takes several names.
    """
    chosen = setting(batches.sparkSession, "spark.sql.shuffle.partitions", "auto")
    usual = int(chosen) if chosen.isdigit() else names
    return batches.repartition(max(min(names, usual), names // _NAMES_IN_A_TASK), "name")


def named_tables(batches: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """The tables in one partition of outputs, one after another."""
    batches = batches.filter(batches["data"].is_valid())
    by_name = defaultdict(list)
    for name, data in zip(batches["name"].to_pylist(), batches["data"], strict=True):
        by_name[name].append(data)
    for name, pieces in sorted(by_name.items()):
        yield name, pa.concat_tables(deserialize(data.as_buffer()) for data in pieces)


def collect_results(frame: DataFrame, work: Callable[[pa.Table], Iterable[_Value]]) -> list[_Value]:
    """Run `work` on each partition, and collect all its results in no particular order."""
    outputs = map_partitions(frame, lambda rows: [("results", list(work(rows)))])
    results = outputs.select("result").toArrow()
    return [result for some in _unpickled(results["result"].to_pylist()) for result in some]


def map_groups(
    rows: Rows, key: str, tasks: int, work: Callable[[pa.Table], Iterable[_Value]]
) -> list[_Value]:
    """Run `work` with all rows of a `key` together: on the executors, or on the driver for an Arrow
    table.
    """
    if isinstance(rows, DataFrame):
        return collect_results(rows.repartition(tasks, key), work)
    return list(work(rows))


def in_calls(rows: DataFrame, keys: Sequence[str], calls: int) -> DataFrame:
    return rows.withColumn("call", F.pmod(F.hash(*keys), F.lit(calls)))


def apply_by_keys(
    rows: DataFrame, keys: Sequence[str], calls: int, work: Callable[[pa.Table], pa.Table]
) -> DataFrame:
    """The result of `work`, which needs all rows of the same `keys` together."""
    schema, together = (
        schema_of(work(to_arrow(rows, 0))),
        in_calls(rows, keys, calls).groupBy("call"),
    )
    return together.applyInArrow(lambda table: work(table.drop_columns("call")), schema)


def run_on_executors(
    spark: SparkSession, work: Callable[[Task], Result], tasks: Sequence[Task]
) -> list[Result]:
    """With its session given, this is a `Runner`: it applies `work` to each task, in order."""
    if not tasks:
        return []

    def apply(rows: pa.Table) -> list[tuple[int, Result]]:
        return [(row["position"], work(pickle.loads(row["task"]))) for row in rows.to_pylist()]

    # Each is a batch of its own, since all together may be too large for one message.
    rows = ({"position": [n], "task": [pickle.dumps(task)]} for n, task in enumerate(tasks))
    frame = spark.createDataFrame(pa.concat_tables(map(pa.table, rows)))
    results = dict(collect_results(frame.repartition(min(len(tasks), _MOST_PARTITIONS)), apply))
    return [results[position] for position in range(len(tasks))]


@dataclass(frozen=True)
class TaskOutputs:
    """What some tasks have made: tables that stay on the executors, and results on the driver."""

    frame: DataFrame
    results: Mapping[str, list[Any]]
    _empty: Mapping[str, pa.Table]
    _bytes: Mapping[str, int]

    @classmethod
    def made(cls, frame: DataFrame, work: Callable[[pa.Table], NamedOutputs]) -> "TaskOutputs":
        """Run `work` on each partition, now and only once."""
        kept = checkpointed(map_partitions(frame, work))
        totals = F.collect_list("result"), F.max("schema"), F.sum(F.length("data"))
        rows = kept.groupBy("name").agg(*totals).collect()
        return cls(
            kept,
            {name: _unpickled(results) for name, results, _, _ in rows},
            {name: deserialize(bytes(schema)) for name, _, schema, _ in rows if schema},
            {name: size for name, _, _, size in rows if size},
        )

    @property
    def names(self) -> list[str]:
        """The names of the tables."""
        return sorted(self._empty)

    def table(self, name: str) -> DistributedTable:
        tasks = math.ceil(self._bytes[name] / _BYTES_IN_A_FILE)
        rows = self.frame.where((F.col("name") == name) & F.col("data").isNotNull())
        return DistributedTable(self._empty[name], [ArrowBatches(rows.coalesce(tasks))])


def _run_partition(
    work: Callable[[pa.Table], NamedOutputs], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    def output_row(name: str, **contents: bytes) -> pa.RecordBatch:
        return pa.RecordBatch.from_pylist([{"name": name, **contents}], _OUTPUT_SCHEMA)

    if not (held := [batch for batch in batches if len(batch)]):
        return
    reuse_pages()
    try:
        for name, made in work(pa.Table.from_batches(held)):
            if not isinstance(made, pa.Table):
                yield output_row(name, result=pickle.dumps(made))
                continue
            schema = serialize(made.schema.empty_table())
            for start in range(0, len(made), _ROWS_IN_A_BATCH):
                piece = made.slice(start, _ROWS_IN_A_BATCH).combine_chunks()
                yield output_row(name, data=serialize(piece), schema=schema)
    except LowRankError as error:  # raised on the driver, where it keeps its class and its one line
        yield output_row(_FAULT, result=pickle.dumps(error))


def _run_pieces(
    work: Callable[[pa.Table], NamedOutputs], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    rest = iter(batches)
    while piece := list(islice(rest, _BATCHES_IN_A_PIECE)):
        yield from _run_partition(work, piece)


def _unpickled(results: Iterable[bytes]) -> list[Any]:
    values = [pickle.loads(result) for result in results]
    for value in values:
        if isinstance(value, LowRankError):
            raise value
    return values

"""Run Python on whole partitions, and keep the tables that it makes on the executors.

A parcel is a row with a `name`, and either a packed piece of a table or a pickled note.
"""

import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lowrank_spark.distributed.relational import Rows
from lowrank_spark.distributed.tables import Packed, Spread, packed, schema_of, unpacked
from lowrank_spark.distributed.transfer import on_executors
from lowrank_spark.errors import LowRankError
from lowrank_spark.maths.arrays import Result, Task, reuse_pages

Named = Iterable[tuple[str, Any]]
"""Each is an Arrow table, or else a note for the driver."""

_PARCEL = pa.schema(
    {"name": pa.string(), "data": pa.binary(), "schema": pa.binary(), "note": pa.binary()}
)
_ROWS_IN_A_PARCEL = 2**18
_BYTES_IN_A_FILE = 2**26
_CELLS_IN_A_TASK, _GROUPS_IN_A_TASK, _FEWEST_TASKS = 100_000, 500, 8
_NAMES_IN_A_TASK = 4  # a task in Python costs 0.2 s before it does anything
_MOST_PARTITIONS = 128
_FAULT = "fault"

MANY_TASKS = 8
"""Fewer small fits are done on the driver sooner than Python workers start."""

_Note = TypeVar("_Note")


def tasks_for_groups(groups: int, cells: int) -> int:
    """Among how many partitions to deal whole groups that have so many cells in all."""
    work = max(cells / _CELLS_IN_A_TASK, groups / _GROUPS_IN_A_TASK, _FEWEST_TASKS)
    return min(math.ceil(work), groups)


def parcelled(frame: DataFrame, work: Callable[[pa.Table], Named]) -> DataFrame:
    """The parcels of what `work` makes of each partition that has rows."""
    return frame.mapInArrow(partial(_parcels, work), schema_of(_PARCEL.empty_table()))


def by_name(parcels: DataFrame, names: int) -> DataFrame:
    """With all of one name in one partition. Few cores take several names in each task."""
    setting = parcels.sparkSession.conf.get("spark.sql.shuffle.partitions") or ""
    usual = int(setting) if setting.isdigit() else names
    return parcels.repartition(max(min(names, usual), names // _NAMES_IN_A_TASK), "name")


def opened(parcels: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """The tables in a partition of parcels, one after another."""
    parcels = parcels.filter(parcels["data"].is_valid())
    names = parcels["name"].to_pylist()
    for name in sorted(set(names)):
        pieces = (data for own, data in zip(names, parcels["data"], strict=True) if own == name)
        yield name, pa.concat_tables(unpacked(data.as_buffer()) for data in pieces)


def notes_of(frame: DataFrame, work: Callable[[pa.Table], Iterable[_Note]]) -> list[_Note]:
    """All that `work` makes of each partition, on the driver and in no order."""
    notes = parcelled(frame, lambda rows: [("notes", list(work(rows)))]).select("note").toArrow()
    return [note for some in _unpickled(notes["note"].to_pylist()) for note in some]


def notes_of_groups(
    rows: Rows, key: str, tasks: int, work: Callable[[pa.Table], Iterable[_Note]]
) -> list[_Note]:
    """As `notes_of`, where `work` needs all rows of a `key` together; or else on the driver."""
    if isinstance(rows, DataFrame):
        return notes_of(rows.repartition(tasks, key), work)
    return list(work(rows))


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
    results = dict(notes_of(frame.repartition(min(len(tasks), _MOST_PARTITIONS)), apply))
    return [results[position] for position in range(len(tasks))]


@dataclass(frozen=True)
class Parcels:
    frame: DataFrame
    notes: Mapping[str, list[Any]]
    _empty: Mapping[str, pa.Table]
    _bytes: Mapping[str, int]

    @classmethod
    def made(cls, frame: DataFrame, work: Callable[[pa.Table], Named]) -> "Parcels":
        """`work` runs now, and once."""
        kept = on_executors(parcelled(frame, work))
        totals = F.collect_list("note"), F.max("schema"), F.sum(F.length("data"))
        rows = kept.groupBy("name").agg(*totals).collect()
        return cls(
            kept,
            {name: _unpickled(notes) for name, notes, _, _ in rows},
            {name: unpacked(bytes(schema)) for name, _, schema, _ in rows if schema},
            {name: size for name, _, _, size in rows if size},
        )

    @property
    def names(self) -> list[str]:
        """Those of the tables."""
        return sorted(self._empty)

    def table(self, name: str) -> Spread:
        tasks = math.ceil(self._bytes[name] / _BYTES_IN_A_FILE)
        own = self.frame.where((F.col("name") == name) & F.col("data").isNotNull())
        return Spread(self._empty[name], [Packed(own.coalesce(tasks))])


def _parcels(
    work: Callable[[pa.Table], Named], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    def parcel(name: str, **contents: bytes) -> pa.RecordBatch:
        return pa.RecordBatch.from_pylist([{"name": name, **contents}], _PARCEL)

    if not (held := [batch for batch in batches if len(batch)]):
        return
    reuse_pages()
    try:
        for name, made in work(pa.Table.from_batches(held)):
            if not isinstance(made, pa.Table):
                yield parcel(name, note=pickle.dumps(made))
                continue
            schema = packed(made.schema.empty_table())
            for start in range(0, len(made), _ROWS_IN_A_PARCEL):
                piece = made.slice(start, _ROWS_IN_A_PARCEL).combine_chunks()
                yield parcel(name, data=packed(piece), schema=schema)
    except LowRankError as error:  # raised on the driver, where it keeps its class and its one line
        yield parcel(_FAULT, note=pickle.dumps(error))


def _unpickled(notes: Iterable[bytes]) -> list[Any]:
    values = [pickle.loads(note) for note in notes]
    for value in values:
        if isinstance(value, LowRankError):
            raise value
    return values

"""Add up tables of counts, on the driver if all are there and else in Spark."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.count_columns import IMPORTANCE, SINCE, UNIT_PARTS
from lowrank_spark.distributed.arrow_arrays import slices
from lowrank_spark.distributed.relational import (
    Rows,
    aggregate,
    column,
    distinct,
    project,
    to_arrow,
)
from lowrank_spark.distributed.tables import Spread, packed, united
from lowrank_spark.distributed.tasks import by_name, opened
from lowrank_spark.distributed.transfer import MOST_COLLECTED_BYTES, spark_schema
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.spec import Spec

_SIGNED = "events", "dropped", SINCE, *UNIT_PARTS, *IMPORTANCE
_ROWS_IN_A_SHARE, _MOST_SHARES = 1_000_000, 1000


@dataclass(frozen=True)
class PartialCounts:
    """Counts that are too many for the driver. Several tasks may each have a row for one cell."""

    table: Spread
    rows: int


def gathered(counts: DataFrame, spec: Spec, cached: ExitStack) -> Rows:
    """The rows, computed now and once: on the driver if they are few enough, and else cached."""
    cached.callback(counts.persist().unpersist)
    texts = [f.name for f in counts.schema if isinstance(f.dataType, T.StringType | T.BinaryType)]
    lengths = (F.coalesce(F.octet_length(name), F.lit(0)) for name in texts)
    row_bytes = sum(lengths, F.lit(8 * len(counts.columns)))
    estimates = map(roughly_distinct, _keys(counts.columns, spec))
    rows, size, groups, *labels = counts.agg(F.count("*"), F.sum(row_bytes), *estimates).collect()[
        0
    ]
    is_small = (size or 0) <= MOST_COLLECTED_BYTES
    if is_small and spec.is_for_driver(rows, groups, max(labels, default=0)):
        return counts.toArrow()
    return counts


def roughly_distinct(names: Sequence[str]) -> Column:
    """To within about 2%. Compiling `approx_count_distinct` for that would take seconds."""
    if not names:
        return F.lit(1)
    return F.hll_sketch_estimate(F.hll_sketch_agg(F.xxhash64(*names)))


def is_few(spec: Spec, counts: pa.Table) -> bool:
    """Whether a task's piece of the counts leaves hope that all of them are for the driver."""
    of_groups, *of_labels = _keys(counts.column_names, spec)

    def count_distinct(names: Sequence[str]) -> int:
        return len(to_arrow(distinct(counts, names))) if names else 1

    may_be_long = 2 * len(counts) > spec.driver_labels
    labels = max(map(count_distinct, of_labels), default=0) if may_be_long else 0
    return spec.is_for_driver(0, count_distinct(of_groups), 2 * labels)


def _keys(columns: Sequence[str], spec: Spec) -> list[list[str]]:
    """Those that name a group, and then those that name a label of each axis."""
    groups = [name for name in (*spec.group_keys, "group_id") if name in columns]
    return [groups, *([*groups, axis] for axis in spec.label_axes if axis in columns)]


def summed(added: Sequence[Rows], keys: Sequence[str], removed: Sequence[Rows] = ()) -> Rows:
    """One row for each `keys`. The `removed` counts are subtracted, but not their `rows_read`."""
    counts = united([*added, *map(_negated, removed)])
    functions = {
        name: _aggregate_function(name) for name in counts.schema.names if name not in keys
    }
    return aggregate(counts, keys, functions)


def summed_in_tasks(pieces: PartialCounts, keys: Sequence[str]) -> Rows:
    """As `summed`. Shuffling Arrow batches takes a fraction of the time that single rows do."""
    empty, (batches,) = pieces.table.here, pieces.table.away
    if not (shares := shares_for(pieces)):
        return summed([batches.unpacked(empty)], keys)

    def add_up(parcels: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if held := list(parcels):
            for _, counts in opened(pa.Table.from_batches(held)):
                yield from to_arrow(summed([counts], keys)).to_batches(2**16)

    parcels = dealt(pieces, lambda table: _hashes(table, keys) % shares, shares)
    return parcels.mapInArrow(add_up, spark_schema(summed([empty], keys)))


def shares_for(pieces: PartialCounts) -> int | None:
    """Among how many to deal them. None if a packed share of a piece would hold too few rows."""
    shares = math.ceil(pieces.rows / _ROWS_IN_A_SHARE)
    return shares if shares <= _MOST_SHARES else None


def dealt(
    pieces: PartialCounts, share_of: Callable[[pa.Table], Integers], shares: int
) -> DataFrame:
    """Shuffle the counts as Arrow batches, each named by the shuffle partition of its rows."""

    def deal(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        for table in tables:
            for share, rows in slices(table.append_column("share", [share_of(table)]), "share"):
                yield pa.table({"name": [str(share)], "data": [packed(rows.drop_columns("share"))]})

    (batches,) = pieces.table.away
    return by_name(batches.through(deal, pa.table({"name": [""], "data": [b""]})), shares)


def _hashes(table: pa.Table, keys: Sequence[str]) -> Integers:
    """The same in every process, and not negative."""
    columns = []
    for key in keys:
        coded = table[key].combine_chunks().dictionary_encode()
        values = coded.dictionary.to_numpy(zero_copy_only=False)
        hashes = np.append(pd.util.hash_array(values, categorize=False), np.uint64(0))
        columns.append(hashes[coded.indices.fill_null(len(values)).to_numpy()])
    mixed = reduce(lambda total, own: total * np.uint64(31) + own, columns)
    return np.asarray(mixed >> np.uint64(33), dtype=np.int32)


def _aggregate_function(name: str) -> str:
    if name.endswith(("bad", "_least")):
        return "min"
    return "max" if name.endswith("_greatest") else "sum"


def _negated(counts: Rows) -> Rows:
    columns = {name: column(counts, name) for name in counts.schema.names}
    negated = {name: value * -1 for name, value in columns.items() if name.startswith(_SIGNED)}
    return project(counts, columns | negated)

"""Add up tables of counts, and decide whether they may come to the driver."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.count_columns import (
    ROWS_READ,
    aggregate_function,
)
from lowrank_spark.distributed.arrow_arrays import slices
from lowrank_spark.distributed.batches import DistributedTable, Transform, serialize, union_by_name
from lowrank_spark.distributed.relational import (
    Rows,
    aggregate,
    approx_distinct,
    column,
    count_distinct,
    only_in_spark,
    project,
    to_arrow,
)
from lowrank_spark.distributed.serverless import checkpointed, persist
from lowrank_spark.distributed.tasks import named_tables, repartition_by_name
from lowrank_spark.distributed.transfer import MOST_COLLECTED_BYTES, spark_schema
from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.spec import Spec

# With more partitions, each batch of the shuffle would hold too few rows to be quick.
_MOST_PARTITIONS = 1000


@dataclass(frozen=True)
class PartialCounts:
    """Counts that are too many for the driver. Several tasks may each have a row for one cell."""

    table: DistributedTable
    rows: int


def materialize(counts: Rows, spec: Spec, cached: ExitStack) -> Rows:
    """Compute the counts once.

    They are collected if they fit the driver's limits, and cached otherwise.
    """
    return only_in_spark(counts, partial(_collected_if_few, spec, cached))


def _collected_if_few(spec: Spec, cached: ExitStack, counts: DataFrame) -> Rows:
    if not persist(counts, cached):
        counts = checkpointed(counts)
    if len(first := to_arrow(counts, spec.limits.few_counts + 1)) <= spec.limits.few_counts:
        groups, *labels = (count_distinct(first, names) for names in _keys(counts.columns, spec))
        return first if spec.is_for_driver(len(first), groups, max(labels, default=0)) else counts
    texts = [f.name for f in counts.schema if isinstance(f.dataType, T.StringType | T.BinaryType)]
    lengths = (F.coalesce(F.octet_length(name), F.lit(0)) for name in texts)
    row_bytes = sum(lengths, F.lit(8 * len(counts.columns)))
    estimates = map(approx_distinct, _keys(counts.columns, spec))
    sizes = counts.agg(F.count("*"), F.sum(row_bytes), *estimates)
    rows, size, groups, *labels = sizes.collect()[0]
    is_small = (size or 0) <= MOST_COLLECTED_BYTES
    if is_small and spec.is_for_driver(rows, groups, max(labels, default=0)):
        return to_arrow(counts)
    return counts


def may_fit_driver(spec: Spec, counts: pa.Table) -> bool:
    """False if one task's counts already show that the whole is too large for the driver."""
    of_groups, *of_labels = _keys(counts.column_names, spec)
    may_be_long = 2 * len(counts) > spec.driver_labels
    labels = max((count_distinct(counts, names) for names in of_labels if may_be_long), default=0)
    return spec.is_for_driver(0, count_distinct(counts, of_groups), 2 * labels)


def _keys(columns: Sequence[str], spec: Spec) -> list[list[str]]:
    """The columns that identify a group, and then those that identify a label of each axis."""
    groups = [name for name in (*spec.group_keys, "group_id") if name in columns]
    return [groups, *([*groups, axis] for axis in spec.label_axes if axis in columns)]


def summed(added: Sequence[Rows], keys: Sequence[str], removed: Sequence[Rows] = ()) -> Rows:
    """One row for each `keys`. The `removed` counts are subtracted, but not their `rows_read`."""
    counts = union_by_name([*added, *(_negated(rows, keys) for rows in removed)])
    functions = {name: aggregate_function(name) for name in counts.schema.names if name not in keys}
    return aggregate(counts, keys, functions)


def summed_parts(counts: pa.Table | PartialCounts, keys: Sequence[str], limits: Limits) -> Rows:
    """Add up what a scan's tasks have counted, wherever that is."""
    if isinstance(counts, PartialCounts):
        return summed_in_tasks(counts, keys, limits)
    return summed([counts], keys)


def summed_in_tasks(
    counted: PartialCounts,
    keys: Sequence[str],
    limits: Limits,
    partition_of: Callable[[pa.Table], Integers] | None = None,
    thin_out: Transform = lambda counts: counts,
) -> Rows:
    """As `summed`. Shuffling Arrow batches takes a fraction of the time that single rows do.

    `thin_out` may drop rows from the sums of a partition. It only saves work, and may be skipped.
    """
    empty, (batches,) = counted.table.on_driver, counted.table.on_executors
    if not (partitions := shuffle_partitions(counted, limits)):
        return summed([batches.to_rows(empty)], keys)

    def add_up(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if held := list(batches):
            for _, counts in named_tables(pa.Table.from_batches(held)):
                yield from thin_out(to_arrow(summed([counts], keys))).to_batches(2**16)

    partition_of = partition_of or (lambda table: hashes(table, keys) % partitions)
    shuffled = shuffle_counts(counted, partition_of, partitions)
    return shuffled.mapInArrow(add_up, spark_schema(summed([empty], keys)))


def shuffle_partitions(counted: PartialCounts, limits: Limits) -> int | None:
    """The number of shuffle partitions; None if it would be too high for a shuffle of Arrow
    batches.
    """
    partitions = math.ceil(counted.rows / limits.shuffled_rows)
    return partitions if partitions <= _MOST_PARTITIONS else None


def shuffle_counts(
    counted: PartialCounts, partition_of: Callable[[pa.Table], Integers], partitions: int
) -> DataFrame:
    """Shuffle the counts as Arrow batches, each named by the shuffle partition of its rows."""

    def split(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        for table in tables:
            for partition, rows in slices(
                table.append_column("partition", [partition_of(table)]), "partition"
            ):
                yield pa.table(
                    {"name": [str(partition)], "data": [serialize(rows.drop_columns("partition"))]}
                )

    (batches,) = counted.table.on_executors
    return repartition_by_name(
        batches.map_tables(split, pa.table({"name": [""], "data": [b""]})), partitions
    )


def hashes(table: pa.Table, keys: Sequence[str]) -> Integers:
    """A hash of each row's keys that is the same in every process, and not negative."""
    columns = []
    for key in keys:
        coded = table[key].combine_chunks().dictionary_encode()
        values = coded.dictionary.to_numpy(zero_copy_only=False)
        of_values = np.append(pd.util.hash_array(values, categorize=False), np.uint64(0))
        columns.append(of_values[coded.indices.fill_null(len(values)).to_numpy()])
    mixed = reduce(lambda total, hashed: total * np.uint64(31) + hashed, columns)
    return np.asarray(mixed >> np.uint64(33), dtype=np.int32)


def _negated(counts: Rows, keys: Sequence[str]) -> Rows:
    columns = {name: column(counts, name) for name in counts.schema.names}
    sums = (name for name in columns if name not in keys and aggregate_function(name) == "sum")
    return project(
        counts, columns | {name: columns[name] * -1 for name in sums if name != ROWS_READ}
    )

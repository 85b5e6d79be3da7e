"""Convert between Arrow tables and NumPy arrays, and group and rank their rows."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lowrank_spark.maths.arrays import Flags, Integers

Columns = dict[str, NDArray[Any]]


def by_group(table: pa.Table, *order: str) -> dict[int, Columns]:
    """The columns of each `group_id` as `as_arrays` gives them, with rows sorted by `order`."""
    table = table.sort_by([(name, "ascending") for name in ("group_id", *order)])
    columns = as_arrays(table)
    groups, starts = np.unique(columns["group_id"], return_index=True)
    ranges = pairwise([*starts.tolist(), len(table)])
    return {
        group: {name: values[start:stop] for name, values in columns.items()}
        for group, (start, stop) in zip(groups.tolist(), ranges, strict=True)
    }


def slices(table: pa.Table, key: str, *order: str) -> Iterator[tuple[Any, pa.Table]]:
    """Each value of a column without nulls, and its rows sorted by `order`."""
    table = table.combine_chunks()
    if order or pc.any(pc.greater(table[key][:-1], table[key][1:])).as_py():
        table = table.sort_by([(name, "ascending") for name in (key, *order)])
    runs = pc.run_end_encode(table[key].combine_chunks())
    stops = runs.run_ends.to_pylist()
    pieces = (table[start:stop] for start, stop in pairwise([0, *stops]))
    return zip(runs.values.to_pylist(), pieces, strict=True)


def as_arrays(table: pa.Table) -> Columns:
    """Each column as an array, with a second axis if it holds lists, which must be equally long."""

    def array(column: pa.ChunkedArray) -> NDArray[Any]:
        if not pa.types.is_list(column.type):
            return np.asarray(column.to_numpy())
        items = pc.list_flatten(column).to_numpy()
        return np.asarray(items.reshape(len(column), len(items) // max(len(column), 1)))

    return {name: array(table[name]) for name in table.column_names}


def as_lists(values: NDArray[Any]) -> pa.Array:
    """A list for each row of a 2-D array."""
    offsets = np.arange(len(values) + 1) * values.shape[1]
    return pa.ListArray.from_arrays(offsets, values.ravel())


def as_flags(values: pa.Array | pa.ChunkedArray) -> Flags:
    return np.asarray(values.to_numpy(zero_copy_only=False))


def as_ticks(values: pa.Array) -> Integers:
    """The whole numbers that integers, dates or times are stored as, with 0 for null."""
    if pa.types.is_temporal(values.type):
        values = values.view(pa.int32() if values.type.bit_width == 32 else pa.int64())
    return np.asarray(values.fill_null(0) if values.null_count else values)


def as_keys(values: pa.Array | pa.ChunkedArray) -> list[Any]:
    """Python's values. Text is bytes, which need not be valid UTF-8; dates and times are whole
    numbers, which have no limit to their years.
    """
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        values = values.cast(pa.binary())
    if pa.types.is_date(values.type) or pa.types.is_timestamp(values.type):
        values = values.cast(pa.int32() if values.type.bit_width == 32 else pa.int64())
    return list(values.to_pylist())


def dense_ranks(table: pa.Table, names: Sequence[str]) -> Integers:
    """Each row's dense rank by these columns, from 0, in Spark's order with null first."""
    positions: Integers = np.zeros(len(table), dtype=np.int64)
    count = 1
    for name in names:
        labels = table[name].unique().drop_null().sort()
        codes = pc.index_in(table[name], value_set=labels).fill_null(-1).to_numpy() + 1
        positions, count = _dense(positions * (len(labels) + 1) + codes, count * (len(labels) + 1))
    return positions


def _dense(numbers: Integers, size: int) -> tuple[Integers, int]:
    """Numbers below `size`, renumbered without gaps; and how many there are."""
    if size > 4 * len(numbers):
        distinct, positions = np.unique(numbers, return_inverse=True)
        return positions, len(distinct)
    present = np.bincount(numbers, minlength=size) > 0
    return (np.cumsum(present) - 1)[numbers], int(present.sum())


def with_column(table: pa.Table, name: str, values: NDArray[Any]) -> pa.Table:
    """Replace a column's values, and keep its place."""
    return table.set_column(table.column_names.index(name), name, pa.array(values))

"""Add up tables of counts, on the driver if all are there and else in Spark."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.lake.rows import MOST_COLLECTED_BYTES, Packed, Rows, as_frame, schema_of, united
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.scan.tasks import Pieces
from lowrank_spark.stages.collect import slices
from lowrank_spark.stages.parcels import by_name, opened
from lowrank_spark.stages.periods import SINCE
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.split import IMPORTANCE, UNIT_PARTS

_SIGNED = "events", "dropped", SINCE, *UNIT_PARTS, *IMPORTANCE
_ROWS_IN_A_SHARE, _MOST_SHARES = 1_000_000, 1000


def gathered(counts: DataFrame, spec: Spec, cached: ExitStack) -> Rows:
    """The rows, computed now and once: on the driver if they are few enough, and else cached."""
    cached.callback(counts.persist().unpersist)
    texts = [f.name for f in counts.schema if isinstance(f.dataType, T.StringType | T.BinaryType)]
    lengths = (F.coalesce(F.octet_length(name), F.lit(0)) for name in texts)
    row_bytes = sum(lengths, F.lit(8 * len(counts.columns)))
    distinct = map(roughly_distinct, _keys(counts.columns, spec))
    rows, size, groups, *labels = counts.agg(F.count("*"), F.sum(row_bytes), *distinct).collect()[0]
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

    def distinct(names: Sequence[str]) -> int:
        return len(counts.select(names).group_by(names).aggregate([])) if names else 1

    may_be_long = 2 * len(counts) > spec.driver_labels
    labels = max(map(distinct, of_labels), default=0) if may_be_long else 0
    return spec.is_for_driver(0, distinct(of_groups), 2 * labels)


def _keys(columns: Sequence[str], spec: Spec) -> list[list[str]]:
    """Those that name a group, and then those that name a label of each axis."""
    groups = [name for name in (*spec.group_keys, "group_id") if name in columns]
    return [groups, *([*groups, axis] for axis in spec.label_axes if axis in columns)]


def summed(added: Sequence[Rows], keys: Sequence[str], removed: Sequence[Rows] = ()) -> Rows:
    """One row for each `keys`. The `removed` counts are subtracted, but not their `rows_read`."""
    parts = [*added, *map(_negated, removed)]
    frames = [part for part in parts if isinstance(part, DataFrame)]
    if not frames:
        return summed_here(pa.concat_tables(parts, promote_options="permissive"), keys)
    both = as_frame(frames[0].sparkSession, united(frames[0].sparkSession, parts))
    ways = _ways(both.columns, keys)
    total = both.groupBy(*keys).agg(
        *(F.call_function(w, F.col(n)).alias(n) for n, w in ways.items())
    )
    return total.fillna(0, [name for name, way in ways.items() if way == "sum"])


def summed_here(counts: pa.Table, keys: Sequence[str]) -> pa.Table:
    ways = _ways(counts.column_names, keys)
    total = counts.group_by(keys).aggregate(list(ways.items()))
    columns = {name: total[f"{name}_{way}"] for name, way in ways.items()}
    columns |= {name: columns[name].fill_null(0) for name, way in ways.items() if way == "sum"}
    return pa.table({key: total[key] for key in keys} | columns)


def summed_in_tasks(pieces: Pieces, keys: Sequence[str]) -> DataFrame:
    """As `summed`. Shuffling packed tables takes a fraction of the time that single rows do."""
    if not (shares := shares_for(pieces)):
        whole = Packed(pieces.parcels(lambda table: [("", table)]))
        return summed([whole.unpacked(pieces.empty)], keys)

    def add_up(parcels: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if held := list(parcels):
            for _, own in opened(pa.Table.from_batches(held)):
                yield from summed_here(own, keys).to_batches(2**16)

    parcels = dealt(pieces, lambda table: _hashes(table, keys) % shares, shares)
    return parcels.mapInArrow(add_up, schema_of(summed_here(pieces.empty, keys)))


def shares_for(pieces: Pieces) -> int | None:
    """Among how many to deal them. None if a packed share of a piece would hold too few rows."""
    shares = math.ceil(pieces.rows / _ROWS_IN_A_SHARE)
    return shares if shares <= _MOST_SHARES else None


def dealt(pieces: Pieces, share_of: Callable[[pa.Table], Integers], shares: int) -> DataFrame:
    """Parcels that are named by their rows' share, with all of one name in one partition."""

    def deal(table: pa.Table) -> Iterator[tuple[str, pa.Table]]:
        for share, own in slices(table.append_column("share", [share_of(table)]), "share"):
            yield str(share), own.drop_columns("share")

    return by_name(pieces.parcels(deal), shares)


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


def _ways(names: Sequence[str], keys: Sequence[str]) -> dict[str, str]:
    def way(name: str) -> str:
        if name.endswith(("bad", "_least")):
            return "min"
        return "max" if name.endswith("_greatest") else "sum"

    return {name: way(name) for name in names if name not in keys}


def _negated(rows: Rows) -> Rows:
    if isinstance(rows, DataFrame):
        return rows.withColumns({n: -F.col(n) for n in rows.columns if n.startswith(_SIGNED)})
    columns = zip(rows.column_names, rows.columns, strict=True)
    return pa.table({n: pc.negate(own) if n.startswith(_SIGNED) else own for n, own in columns})

"""Keep only the largest rows of each period and set of keys, so that the counts stay bounded.

The rows of the same labels stay together, and their events are their size. A set's floor is the
greatest size that is left out, and all rows of that size are.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from lowrank_spark.counting.sums import PartialCounts, hashes, summed_in_tasks
from lowrank_spark.distributed.arrow_arrays import dense_ranks
from lowrank_spark.distributed.relational import (
    Rows,
    aggregate,
    column,
    look_up,
    project,
    text_bytes,
    to_arrow,
)
from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.ragged import run_starts

_SETS = ["period", "key_set"]
_BYTES_OF_A_ROW = 100  # of labels, on average; those of a whole history then take at most 600 MB
_BYTES_AT_A_TIME = 2**26


def candidates(rows: pa.Table, labels: Sequence[str], most: int | None) -> pa.Table:
    """The largest labels of each set, up to the first that is too many.

    Of some of the labels, these are all that `largest` needs: the last one shows the floor.
    """
    if most is None or len(rows) <= most:
        return rows
    sets, events = dense_ranks(rows, _SETS), rows["events"].to_numpy()
    has_bins = bool(rows["cell"].to_numpy().any())
    owners = dense_ranks(rows, [*_SETS, *labels]) if has_bins else np.arange(len(rows))
    sizes, counts = np.bincount(owners, events), np.bincount(owners)
    set_of = np.zeros(len(sizes), dtype=np.int64)
    set_of[owners] = sets
    order = np.lexsort((-sizes, set_of))
    earlier, starts = np.cumsum(counts[order]) - counts[order], run_starts(set_of[order])
    is_kept = np.zeros(len(sizes), dtype=bool)
    is_kept[order] = earlier - np.repeat(earlier[starts[:-1]], np.diff(starts)) <= most
    return rows.filter(is_kept[owners])


def candidates_in_tasks(
    counted: PartialCounts, keys: Sequence[str], labels: Sequence[str], most: int, limits: Limits
) -> Rows:
    """Add up the counts. A period goes to as few partitions as hold it, so that they drop most."""

    def rows_of_periods(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        for table in tables:
            yield pa.table([*np.unique(table["period"], return_counts=True)], ["period", "rows"])

    (batches,) = counted.table.on_executors
    like = pa.table({"period": [0], "rows": [0]})
    sizes = to_arrow(batches.map_tables(rows_of_periods, like)).to_pandas()
    by_period = sizes.groupby("period")["rows"].sum()
    periods, rows = by_period.index.to_numpy(), by_period.to_numpy()
    firsts = (np.cumsum(rows) - rows) // limits.shuffled_rows
    spreads = np.array([math.ceil(each / limits.shuffled_rows) for each in rows])

    def partition_of(table: pa.Table) -> Integers:
        at = np.searchsorted(periods, table["period"].to_numpy())
        is_spread = spreads[at].max(initial=1) > 1
        offsets = hashes(table, ["key_set", *labels]) % spreads[at] if is_spread else 0
        return np.asarray(firsts[at] + offsets)

    finish = partial(candidates, labels=labels, most=most)
    return summed_in_tasks(counted, keys, limits, partition_of, finish)


def largest(
    rows: Rows, labels: Sequence[str], most: int, *, has_bins: bool
) -> tuple[pa.Table, pd.DataFrame]:
    """The rows that are kept, and the floors."""
    sets, same_labels = _SETS, [*_SETS, *labels]
    measures = {name: column(rows, name) for name in same_labels}
    measures |= {"size": column(rows, "events"), "count": column(rows, "cell") * 0 + 1}
    measured = project(rows, measures | {"bytes": text_bytes(rows, labels)})
    totals = to_arrow(
        aggregate(measured, sets, dict.fromkeys(("count", "bytes"), "sum"))
    ).to_pandas()
    floors = pd.DataFrame({"period": [], "key_set": [], "floor": []}, dtype=np.int64)
    if not _is_too_many(totals, most).any():
        return _collected(rows, totals), floors

    sized = aggregate(measured, same_labels, dict.fromkeys(("size", "count", "bytes"), "sum"))
    by_size = aggregate(sized, [*sets, "size"], dict.fromkeys(("count", "bytes"), "sum"))
    sizes = to_arrow(by_size).to_pandas().sort_values("size", ascending=False)
    is_left_out = _is_too_many(sizes.groupby(sets)[["count", "bytes"]].cumsum(), most)
    sizes["floor"] = sizes["size"] * is_left_out
    floors = sizes.groupby(sets, as_index=False)["floor"].max()
    if has_bins:
        sized = look_up(rows, sized.select([*same_labels, "size"]), same_labels, broadcast=False)
    else:
        columns = {name: column(rows, name) for name in rows.schema.names}
        sized = project(rows, columns | {"size": column(rows, "events")})
    sized = look_up(sized, pa.Table.from_pandas(floors, preserve_index=False), sets)
    kept = sized.filter(column(sized, "size") > column(sized, "floor")).select(rows.schema.names)
    return _collected(kept, sizes[~is_left_out]), floors[floors["floor"] > 0]


def _is_too_many(sizes: pd.DataFrame, most: int) -> pd.Series:
    return (sizes["count"] > most) | (sizes["bytes"] > most * _BYTES_OF_A_ROW)


def _collected(rows: Rows, sizes: pd.DataFrame) -> pa.Table:
    """Some periods at a time, since the driver's JVM holds all that one query collects."""
    pieces = sizes.groupby("period")["bytes"].sum().cumsum() // _BYTES_AT_A_TIME
    if pieces.nunique() <= 1:
        return to_arrow(rows)
    starts, period = [*map(int, pieces.drop_duplicates().index)], column(rows, "period")
    ranges = zip(starts, [*starts[1:], 2**62], strict=True)
    return pa.concat_tables(to_arrow(rows.filter((period >= a) & (period < b))) for a, b in ranges)

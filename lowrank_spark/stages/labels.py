"""From indices back to labels; and the marginals and dyadic bins of both axes."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.lake.rows import Rows, as_frame
from lowrank_spark.maths.arrays import Integers, totals
from lowrank_spark.maths.split import dyadic_bins
from lowrank_spark.stages.collect import ranks
from lowrank_spark.stages.spec import Spec


def with_labels(
    cells: Rows,
    labels: Rows,
    axes: Sequence[str],
    hint: Callable[[DataFrame], DataFrame] = lambda labels: labels,
) -> Rows:
    """Add the labels of `axes` to rows that have their indices, from rows like `marginals`.

    In Spark, `hint` may ask for the labels to be broadcast.
    """
    if not isinstance(cells, DataFrame):
        return _with_taken_labels(cells, labels, axes)
    labels = as_frame(cells.sparkSession, labels)
    for axis in axes:
        own = labels.where(F.col("axis") == axis).select(
            "group_id", F.col("index").alias(f"{axis}_index"), axis
        )
        cells = cells.join(hint(own), ["group_id", f"{axis}_index"], "inner")
    return cells


def _with_taken_labels(cells: pa.Table, labels: pa.Table, axes: Sequence[str]) -> pa.Table:
    for axis in axes:
        own = labels.select(["group_id", "index", axis]).filter(pc.equal(labels["axis"], axis))
        own = own.sort_by([("group_id", "ascending"), ("index", "ascending")])
        first = np.searchsorted(own["group_id"].to_numpy(), cells["group_id"].to_numpy())
        cells = cells.append_column(axis, own[axis].take(first + cells[f"{axis}_index"].to_numpy()))
    return cells


def marginals_of(cells: pa.Table, spec: Spec) -> pa.Table:
    """A row for each `group_id`, `axis` and `index` of split cells, with `events` and `bin`.

    `half` is its events in the first part. A label stands in `x` or `y`; an interval has the
    `least` and `greatest` value counted in it.
    """
    both = [_marginal(cells, axis, axis in spec.label_axes) for axis in "xy"]
    longer = np.zeros(cells["group_id"].to_numpy().max() + 1, dtype=np.int64)
    for table in both:
        np.maximum.at(longer, table["group_id"].to_numpy(), table["index"].to_numpy() + 1)
    binned = [table.append_column("bin", pa.array(_bins(table, longer))) for table in both]
    return pa.concat_tables(binned, promote_options="default")


def _marginal(cells: pa.Table, axis: str, has_labels: bool) -> pa.Table:
    places = ranks(cells, ["group_id", f"{axis}_index"])
    size = int(places.max()) + 1
    example = np.empty(size, dtype=np.int64)
    example[places] = np.arange(len(cells))
    columns = {
        "group_id": cells["group_id"].take(example),
        "axis": pa.repeat(axis, size),
        "index": cells[f"{axis}_index"].take(example),
        "events": totals(places, cells["events"].to_numpy(), size),
        "half": totals(places, cells["first"].to_numpy(), size),
    }
    if has_labels:
        return pa.table(columns | {axis: cells[axis].take(example)})
    for end, keep in (("least", np.fmin), ("greatest", np.fmax)):
        columns[end] = np.full(size, np.nan)
        if (name := f"{axis}_value_{end}") in cells.column_names:
            keep.at(columns[end], places, cells[name].to_numpy())
    return pa.table(columns)


def _bins(marginal: pa.Table, longer_sides: Integers) -> Integers:
    groups, starts = np.unique(marginal["group_id"].to_numpy(), return_index=True)
    halves = zip(np.split(marginal["half"].to_numpy(), starts[1:]), groups, strict=True)
    bins = [dyadic_bins(half, int(longer_sides[group])) for half, group in halves]
    return np.concatenate(bins).astype(np.int32)

"""What `labels` and `split` do in Spark, done to cells that are few enough for the driver."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from lowrank_spark.maths.arrays import Integers, totals
from lowrank_spark.maths.split import PARTS, dyadic_bins, split_parts
from lowrank_spark.stages.collect import as_lists, ranks
from lowrank_spark.stages.periods import Periods
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.split import COUNT_COLUMNS, IMPORTANCE, UNIT_PARTS


def index_and_split(cells: pa.Table, spec: Spec) -> pa.Table:
    """As `index_cells` and then `split_cells`."""
    groups = cells["group_id"].to_numpy()
    indices = {axis: cells[axis].to_numpy() for axis in spec.grid_axes}
    for axis in spec.label_axes:
        places = ranks(cells, ["group_id", axis])
        first = np.full(groups.max() + 1, len(cells))
        np.minimum.at(first, groups, places)
        indices[axis] = places - first[groups]
    fixed = _columns(cells, UNIT_PARTS) if spec.unit is not None else np.zeros((1, 1), np.int64)
    loose = cells["events"].to_numpy() - fixed.sum(0)
    parts = split_parts(loose, indices["x"], indices["y"], spec.options.seed) + fixed
    added = {f"{axis}_index": own.astype(np.int32) for axis, own in indices.items()}
    for name, column in (added | dict(zip(PARTS, parts, strict=True))).items():
        cells = cells.append_column(name, pa.array(column))
    return cells


def stored_counts(cells: pa.Table, spec: Spec, periods: Periods | None) -> pa.Table:
    """As `split.stored_counts`."""
    lists = {"by_unit": pa.nulls(len(cells), pa.list_(pa.int64()))}
    if spec.unit is not None:
        lists["by_unit"] = as_lists(_columns(cells, UNIT_PARTS).T)
    if periods:
        lists["since"] = as_lists(_columns(cells, periods.columns).T)
    if spec.importance is not None:
        lists["importance"] = as_lists(_columns(cells, IMPORTANCE).T)
    return pa.table({name: cells[name] for name in COUNT_COLUMNS} | lists)


def marginals(cells: pa.Table, spec: Spec) -> pa.Table:
    """As `labels.marginals_of`."""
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
        "cells": np.bincount(places),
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


def _columns(cells: pa.Table, names: Iterable[str]) -> Integers:
    """Shape (names, cells)."""
    columns = [cells[name].to_numpy() for name in names]
    return np.array(columns) if columns else np.zeros((0, len(cells)), dtype=np.int64)

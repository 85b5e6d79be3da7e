"""The marginals of some whole groups: their labels, and what was counted in each bin of a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.distributed.arrow_arrays import Columns, by_group, dense_ranks
from lowrank_spark.fitting.context import FitContext, GroupCounts, GroupResult
from lowrank_spark.maths.arrays import Integers, totals
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.effective_events import EffectiveCounts, effective_counts
from lowrank_spark.maths.split import SplitCounts, dyadic_bins
from lowrank_spark.spec import Spec
from lowrank_spark.storage import format
from lowrank_spark.storage.counts_table import parts_of, periods_of, sums_of


@dataclass(frozen=True)
class AxisTotals:
    """One axis of one group, with an item for every index."""

    events: Integers
    bins: Integers
    grid: Axis | None


@dataclass(frozen=True)
class Marginals:
    axes: Mapping[int, Mapping[str, AxisTotals]]
    """For each group that has events, its axes by name."""
    labels: pa.Table
    """The rows of `marginals_of` for the label axes, by group, axis and index."""

    @classmethod
    def of(cls, sums: pa.Table, context: FitContext) -> "Marginals":
        """Build them from the result of `marginals_of`."""
        table = sums.sort_by([(name, "ascending") for name in ("group_id", "axis", "index")])
        context.check_on_grid(table["index"].to_numpy())
        spec = context.spec
        axes = {
            group: _both_axes(rows, context.grids.get(group, {}))
            for group, rows in by_group(table.drop_columns(spec.label_axes)).items()
        }
        is_label = pc.field("axis").isin(pa.array(spec.label_axes, pa.string()))
        kept = [name for name in table.column_names if name not in ("half", "least", "greatest")]
        return cls(axes, table.filter(is_label).select(kept))

    def groups_of(self, counts: pa.Table, context: FitContext) -> list[GroupCounts]:
        """The rows of the `counts` table as each group's arrays."""
        groups, spec, twins = [], context.spec, self._twins()
        for group, cells in by_group(counts.drop_columns("by_unit"), "x_index", "y_index").items():
            axes = self.axes[group]
            indices, bins = (cells["x_index"], cells["y_index"]), (axes["x"].bins, axes["y"].bins)
            by_unit, periods = spec.unit is not None, (periods_of(cells), context.weeks_back)
            split = SplitCounts(*indices, parts_of(cells), *bins, by_unit, *periods)
            grids = {name: axis.grid for name, axis in axes.items() if axis.grid}
            effective = EffectiveCounts(split)
            if spec.importance is not None:
                effective = effective_counts(
                    split, cells["importance"], spec.label_axes, spec.options
                )
            own_twins = twins.get(group, np.zeros(0, int))
            groups.append(GroupCounts(group, split, effective, grids, sums_of(cells), own_twins))
        return groups

    def _twins(self) -> dict[int, Integers]:
        """For each group of a joint: the index on y of each label of x, or -1."""
        if "y" not in self.labels.column_names:
            return {}
        x, y = (self.labels.filter(pc.field("axis") == axis) for axis in "xy")
        distinct = y["y"].unique()
        keys = [
            rows["group_id"].to_numpy().astype(np.int64) << 32 | same_labels(rows[axis], distinct)
            for axis, rows in (("x", x), ("y", y))
        ]
        order = np.argsort(keys[1])
        found = order.take(np.searchsorted(keys[1], keys[0], sorter=order), mode="clip")
        indices = np.where(
            (keys[1][found] == keys[0]) & (keys[0] >= 0), y["index"].to_numpy()[found], -1
        )
        groups, starts = np.unique(x["group_id"].to_numpy(), return_index=True)
        return dict(zip(groups.tolist(), np.split(indices, starts[1:]), strict=True))

    def table(self, results: Sequence[GroupResult]) -> pa.Table:
        """The `marginals` table, with what the fits say about each label."""
        pieces = [
            interval_rows(group, name, axis, axis.grid)
            for group, axes in self.axes.items()
            for name, axis in axes.items()
            if axis.grid
        ]
        if len(self.labels):
            labels, added = self.labels, pa.concat_tables(result.labels for result in results)
            added = added.combine_chunks()
            for name in added.column_names:
                labels = labels.append_column(name, added[name])
            pieces.insert(0, labels)
        return pa.concat_tables(pieces, promote_options="permissive")


def same_labels(labels: pa.ChunkedArray, others: pa.Array | pa.ChunkedArray) -> Integers:
    """The position of each label among the `others`, or -1. Null is no label's twin."""
    is_whole = pa.types.is_integer(labels.type) and pa.types.is_integer(others.type)
    if labels.type != others.type and not is_whole:
        return np.full(len(labels), -1)
    positions = pc.index_in(labels, value_set=others, skip_nulls=True)
    return np.asarray(positions.fill_null(-1).to_numpy(), dtype=np.int64)


def _both_axes(rows: Columns, grids: Mapping[str, Axis]) -> dict[str, AxisTotals]:
    occupied = {
        axis: {name: values[rows["axis"] == axis] for name, values in rows.items()} for axis in "xy"
    }
    longer = max(grids[a].size if a in grids else len(occupied[a]["index"]) for a in "xy")
    return {
        axis: on_grid(columns, grids[axis], longer)
        if axis in grids
        else AxisTotals(columns["events"], columns["bin"], None)
        for axis, columns in occupied.items()
    }


def on_grid(occupied: Columns, grid: Axis, longer_side: int) -> AxisTotals:
    """Fill in the empty intervals. They were not counted, but they need a dyadic bin too."""
    events, half = np.zeros((2, grid.size), dtype=np.int64)
    events[occupied["index"]], half[occupied["index"]] = occupied["events"], occupied["half"]
    seen = grid.seen(occupied["index"], occupied["least"], occupied["greatest"])
    return AxisTotals(events, dyadic_bins(half, longer_side), seen)


def interval_rows(group: int, name: str, axis: AxisTotals, grid: Axis) -> pa.Table:
    return format.arrow(
        "marginals",
        group_id=group,
        axis=name,
        index=np.arange(grid.size),
        events=axis.events,
        bin=axis.bins,
        low=grid.edges[:-1],
        high=grid.edges[1:],
        least=grid.least,
        greatest=grid.greatest,
    )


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
    positions = dense_ranks(cells, ["group_id", f"{axis}_index"])
    size = int(positions.max()) + 1
    example = np.empty(size, dtype=np.int64)
    example[positions] = np.arange(len(cells))
    columns = {
        "group_id": cells["group_id"].take(example),
        "axis": pa.repeat(axis, size),
        "index": cells[f"{axis}_index"].take(example),
        "events": totals(positions, cells["events"].to_numpy(), size),
        "half": totals(positions, cells["first"].to_numpy(), size),
    }
    if has_labels:
        return pa.table(columns | {axis: cells[axis].take(example)})
    for end, keep in (("least", np.fmin), ("greatest", np.fmax)):
        columns[end] = np.full(size, np.nan)
        if (name := f"{axis}_value_{end}") in cells.column_names:
            keep.at(columns[end], positions, cells[name].to_numpy())
    return pa.table(columns)


def _bins(marginal: pa.Table, longer_sides: Integers) -> Integers:
    groups, starts = np.unique(marginal["group_id"].to_numpy(), return_index=True)
    halves = zip(np.split(marginal["half"].to_numpy(), starts[1:]), groups, strict=True)
    bins = [dyadic_bins(half, int(longer_sides[group])) for half, group in halves]
    return np.concatenate(bins).astype(np.int32)

"""A group that is too large for one process.

It stays partitioned, and the driver learns from some rows.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.sorted_ranges import SortedRanges
from lowrank_spark.fitting.context import FitContext
from lowrank_spark.fitting.partitioned.row_partitions import (
    GroupLayout,
    PartitionedCounts,
    RowPartition,
    Sums,
    columns_of,
    cut_into_partitions,
)
from lowrank_spark.maths import held_out
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.effective_events import looks_counted
from lowrank_spark.maths.forecast.history import column_counts
from lowrank_spark.maths.row_selection import SIZES, RowSelector, size_classes
from lowrank_spark.maths.split import FIRST, SplitCounts
from lowrank_spark.spec import other_axis
from lowrank_spark.storage import format

log = logging.getLogger("lowrank_spark")

# Cells plus rows, which take about a minute to fit; more would only cost time.
_MOST_DRIVER_COST = 2_500_000
_TESTED_PARTITIONS = 8  # they hold about a million test events, which is ample for a mean loss


@dataclass(frozen=True)
class LargeGroup:
    group: int
    partitions: PartitionedCounts
    columns: pa.Table
    """The short axis, as `columns_of` gives it."""
    column_counts: Floats
    """For a forecast, the events of shape (periods, columns)."""
    costs: Floats
    """The cells and rows of each of the `size_classes`."""

    @classmethod
    def of(cls, ranges: SortedRanges, group: int, context: FitContext) -> "LargeGroup":
        spec, long, (height, cells) = context.spec, ranges.long, ranges.size
        log.info("Cutting %s cells into row partitions on the executors", f"{cells:,}")
        columns = columns_of(ranges.margin, short := other_axis(long), spec)
        context.check_on_grid(columns["index"].to_numpy())
        width = context.grids[group][short].size if short in spec.grid_axes else len(columns)
        frame, count = cut_into_partitions(ranges, columns, spec, context.periods)

        unbinned = GroupLayout(
            long, height, np.zeros(width, dtype=np.int64), spec.unit is not None, context.weeks_back
        )
        periods = len(context.periods.starts) + 1 if context.periods else 0
        shapes = (width, 1), (width, periods), (SIZES, 1)
        halves, by_period, costs = PartitionedCounts(frame, count, unbinned).add_up(
            _column_and_row_totals, shapes
        )
        layout = replace(unbinned, column_halves=halves.ravel().astype(np.int64))
        return cls(
            group, PartitionedCounts(frame, count, layout), columns, by_period.T, costs.ravel()
        )

    @property
    def events(self) -> int:
        return int(self.columns["events"].to_numpy().sum())

    def selected(
        self, context: FitContext, heavy: float
    ) -> tuple[SplitCounts, SplitCounts, Integers]:
        """The rows that the driver learns from, the systematic sample among them, and its
        positions.

        The share `heavy` of the budget goes to the heaviest rows, and the rest to the sample.
        """
        budget, layout = min(context.spec.driver_cells, _MOST_DRIVER_COST), self.partitions.layout
        selector = RowSelector.of(self.costs, layout.height, heavy * budget, (1 - heavy) * budget)
        picked = pa.concat_tables(
            self.partitions.collect(partial(_selected_rows, layout.long, selector))
        )
        selected = layout.partition(picked)
        sample = layout.partition(picked.filter(picked["is_sampled"]))
        log.info("Learning from %s rows on the driver", f"{len(selected.rows):,}")
        if context.spec.weight is not None and not looks_counted(sample.split):
            context.warn_of_weights()
        return selected.split, sample.split, np.searchsorted(selected.rows, sample.rows)

    def test(
        self, error: Callable[[SplitCounts], held_out.HeldOut | None]
    ) -> held_out.HeldOut | None:
        partitions = self.partitions.at_most(_TESTED_PARTITIONS)
        errors = partitions.collect(
            lambda partition: (int(partition.rows[0]), error(partition.split))
        )
        return held_out.pooled([loss for _, loss in sorted(errors, key=lambda pair: pair[0])])


def row_labels(partition: RowPartition, long: str) -> pa.ChunkedArray:
    return partition.counts[long].take(np.flatnonzero(np.diff(partition.split.rows, prepend=-1)))


def row_marginals(partition: RowPartition, group: int, long: str, **added: Any) -> pa.Table:
    """The partition's rows of `marginals`, with the columns that its fit has `added`."""
    counted = {
        "index": partition.rows,
        "events": partition.split.row_events,
        "bin": partition.split.row_bins,
    }
    rows = format.arrow("marginals", group_id=group, axis=long, **counted, **added)
    return rows.append_column(long, row_labels(partition, long))


def _column_and_row_totals(partition: RowPartition) -> Sums:
    split = partition.split
    halves = np.bincount(split.columns, split.parts[FIRST], split.shape[1])
    costs = np.bincount(size_classes(split.row_events), np.bincount(split.rows) + 1, SIZES)
    return [
        totals.astype(float) for totals in (halves[:, None], column_counts(split).T, costs[:, None])
    ]


def _selected_rows(long: str, selector: RowSelector, partition: RowPartition) -> pa.Table:
    heavy, sampled = selector.pick(int(partition.rows[0]), partition.split.row_events)
    counts = partition.counts.drop_columns(long)
    counts = counts.append_column("is_sampled", pa.array(sampled[partition.split.rows]))
    return counts.filter((heavy | sampled)[partition.split.rows])

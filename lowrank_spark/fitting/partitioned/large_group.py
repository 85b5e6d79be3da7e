"""A group that outgrows one process: it stays in bands, and the driver learns from a few rows."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.sorted_ranges import Ranges
from lowrank_spark.fitting.context import Job
from lowrank_spark.fitting.partitioned.cutting import columns_of, cut_into_bands
from lowrank_spark.fitting.partitioned.row_partitions import Band, Bands, Layout, Sums
from lowrank_spark.maths import held_out
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.forecast.history import column_counts
from lowrank_spark.maths.importance import looks_counted
from lowrank_spark.maths.row_selection import SIZES, Picker, size_classes
from lowrank_spark.maths.split import FIRST, SplitCounts
from lowrank_spark.spec import other_axis
from lowrank_spark.storage import format

log = logging.getLogger("lowrank_spark")

_MOST_CORE = 2_500_000  # cells and rows; more would only cost time
_TESTED_BANDS = 8


@dataclass(frozen=True)
class LargeGroup:
    group: int
    bands: Bands
    columns: pa.Table
    """As `columns_of` gives them."""
    column_counts: Floats
    """Of a forecast: shape (periods, columns)."""
    costs: Floats
    """The cells and rows of each of the `size_classes`."""

    @classmethod
    def of(cls, ranges: Ranges, group: int, job: Job) -> "LargeGroup":
        spec, long, (height, cells) = job.spec, ranges.long, ranges.size
        log.info("Cutting %s cells into bands on the executors", f"{cells:,}")
        columns = columns_of(ranges.margin, short := other_axis(long), spec)
        job.check_on_grid(columns["index"].to_numpy())
        width = job.grids[group][short].size if short in spec.grid_axes else len(columns)
        frame, count = cut_into_bands(ranges, columns, spec, job.periods)

        unbinned = Layout(long, height, np.zeros(width, dtype=np.int64), spec.unit is not None)
        periods = len(job.periods.starts) + 1 if job.periods else 0
        shapes = (width, 1), (width, periods), (SIZES, 1)
        halves, by_period, costs = Bands(frame, count, unbinned).add_up(_survey, shapes)
        layout = replace(unbinned, column_halves=halves.ravel().astype(np.int64))
        return cls(group, Bands(frame, count, layout), columns, by_period.T, costs.ravel())

    @property
    def events(self) -> int:
        return int(self.columns["events"].to_numpy().sum())

    def core(self, job: Job, heavy: float) -> tuple[SplitCounts, SplitCounts, Integers]:
        """The rows for the driver, the sample among them, and its places there.

        The share `heavy` of the budget goes to the heaviest rows, and the rest to the sample.
        """
        budget, layout = min(job.spec.driver_cells, _MOST_CORE), self.bands.layout
        picker = Picker.of(self.costs, layout.height, heavy * budget, (1 - heavy) * budget)
        picked = pa.concat_tables(self.bands.collect(partial(_picked, layout.long, picker)))
        core, sample = layout.band(picked), layout.band(picked.filter(picked["is_sampled"]))
        log.info("Learning from %s rows on the driver", f"{len(core.rows):,}")
        if job.spec.weight is not None and not looks_counted(sample.split):
            job.warn_of_weights()
        return core.split, sample.split, np.searchsorted(core.rows, sample.rows)

    def test(
        self, error: Callable[[SplitCounts], held_out.HeldOut | None]
    ) -> held_out.HeldOut | None:
        bands = self.bands.at_most(_TESTED_BANDS)
        errors = bands.collect(lambda band: (int(band.rows[0]), error(band.split)))
        return held_out.pooled([own for _, own in sorted(errors, key=lambda pair: pair[0])])


def row_labels(band: Band, long: str) -> pa.ChunkedArray:
    return band.counts[long].take(np.flatnonzero(np.diff(band.split.rows, prepend=-1)))


def row_marginals(band: Band, group: int, long: str, **added: Any) -> pa.Table:
    """The partition's rows of `marginals`, with the columns that its fit has `added`."""
    counted = {"index": band.rows, "events": band.split.row_events, "bin": band.split.row_bins}
    rows = format.arrow("marginals", group_id=group, axis=long, **counted, **added)
    return rows.append_column(long, row_labels(band, long))


def _survey(band: Band) -> Sums:
    split = band.split
    halves = np.bincount(split.columns, split.parts[FIRST], split.shape[1])
    costs = np.bincount(size_classes(split.row_events), np.bincount(split.rows) + 1, SIZES)
    return [own.astype(float) for own in (halves[:, None], column_counts(split).T, costs[:, None])]


def _picked(long: str, picker: Picker, band: Band) -> pa.Table:
    heavy, sampled = picker.pick(int(band.rows[0]), band.split.row_events)
    counts = band.counts.drop_columns(long)
    counts = counts.append_column("is_sampled", pa.array(sampled[band.split.rows]))
    return counts.filter((heavy | sampled)[band.split.rows])

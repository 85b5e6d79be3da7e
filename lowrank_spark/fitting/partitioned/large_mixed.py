"""A mixed estimate in bands: what labels share is learnt from a sample of them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.distributed.arrow_arrays import as_arrays
from lowrank_spark.distributed.tables import Spread
from lowrank_spark.distributed.tasks import Named
from lowrank_spark.fitting.context import Job
from lowrank_spark.fitting.kind import Tables, describe
from lowrank_spark.fitting.marginals import interval_rows, on_grid
from lowrank_spark.fitting.mixed_kind import cells_of_a_label, list_labels, with_grid
from lowrank_spark.fitting.partitioned.large_group import LargeGroup, row_labels, row_marginals
from lowrank_spark.fitting.partitioned.row_partitions import Band, added_up, as_terms
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.forecast.backtest import Tested
from lowrank_spark.maths.forecast.mixed_forecast import Forecast
from lowrank_spark.maths.held_out import HeldOut
from lowrank_spark.maths.mixed.auto_mixed import Recipe
from lowrank_spark.maths.mixed.interval_merging import list_cells
from lowrank_spark.maths.mixed.intervals import Intervals, intervals
from lowrank_spark.maths.mixed.mixed_methods import MixedFit, by_recipe, learn_recipe, moved, tested
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import EVERYTHING, TRAINING, SplitCounts

log = logging.getLogger("lowrank_spark")

_STEPS_IN_AN_OCTAVE, _OCTAVES = 32, 1100  # of the density, on each side of 1: all that a double has
_STEPS = 2 * _OCTAVES * _STEPS_IN_AN_OCTAVE

_FitBand = Callable[[SplitCounts], MixedFit]
_Learnt = tuple[_FitBand, Tested]


def fit(large: LargeGroup, job: Job) -> Tables:
    options, layout, columns = job.spec.options, large.bands.layout, as_arrays(large.columns)
    columns["half"] = layout.column_halves[columns["index"]]
    laid_out = job.grids[large.group]["y"]
    marginal = on_grid(columns, laid_out, max(layout.shape))
    grid = laid_out.seen(columns["index"], columns["least"], columns["greatest"])
    job.check_fine_enough({"y": grid}, marginal.events)
    axis = intervals(grid, marginal.events, options.y_bounds)

    sample = moved(large.core(job, heavy=0)[1], axis)
    forecast = _forecast(large, sample, axis, options) if job.periods else None
    fit_band, held_out = forecast or _ordinary(large, sample, axis, options)

    log.info("Listing the estimate on the executors")
    labels = job.labels["x"].sum() if job.spec.group_by else layout.height  # exact, either way
    parcels = large.bands.make(_Lister(fit_band, large.group, axis, cells_of_a_label(labels)))
    masses, cells = added_up(parcels.table("sums"), [(_STEPS, 1), (1, 1)])
    row = describe(
        large.group, large.events, (layout.height, axis.size), fit_band(sample), held_out
    )
    of_grid = interval_rows(large.group, "y", marginal, grid)
    return {
        "mixed": parcels.table("mixed").then(partial(_with_tails, np.cumsum(masses).clip(max=1))),
        "percentiles": parcels.table("percentiles"),
        "groups": job.groups_table([with_grid(row, int(cells.item()), grid, axis)]),
        "counts": parcels.table("counts"),
        "marginals": Spread.joined(parcels.table("marginals"), of_grid),
    }


def _ordinary(large: LargeGroup, sample: SplitCounts, axis: Intervals, options: Options) -> _Learnt:
    held_out = None
    if sample.matrix(*TRAINING).nnz:
        trained = learn_recipe(sample, TRAINING, axis, options.seed)
        held_out = large.test(partial(_error, trained, axis, large.events))
    recipe = learn_recipe(sample, EVERYTHING, axis, options.seed)
    return partial(_by_recipe, recipe, large.events), held_out


def _by_recipe(recipe: Recipe, events: int, split: SplitCounts) -> MixedFit:
    return replace(by_recipe(recipe, split, EVERYTHING), shares=split.row_events / events)


def _error(recipe: Recipe, axis: Intervals, events: int, split: SplitCounts) -> HeldOut | None:
    if (split := moved(split, axis)).matrix(*TRAINING).nnz == 0:
        return None
    held_out = tested(by_recipe(recipe, split, TRAINING), split, axis)
    return held_out and held_out.of_a_band(split.events / events)


def _forecast(
    large: LargeGroup, sample: SplitCounts, axis: Intervals, options: Options
) -> _Learnt | None:
    by_period = [np.bincount(axis.of_cell, own, axis.size) for own in large.column_counts]
    forecast = Forecast.of(sample, np.array(by_period, dtype=float), axis, options)
    return (forecast.band, forecast.lesson) if forecast else None


@dataclass(frozen=True)
class _Lister:
    """Makes a band's tables. Until all bands are ranked, `tail_probability` holds the density."""

    fit_band: _FitBand
    group: int
    axis: Intervals
    cells: int

    def __call__(self, band: Band) -> Named:
        fit = self.fit_band(split := moved(band.split, self.axis))
        cells = list(list_cells(fit, split, self.axis, self.cells))
        listed, edges = list_labels(self.group, cells, fit.shares, lambda density, _: density)
        for name, table in listed.items():
            rows = table["x_index"].to_numpy()
            table = _with_column(table, "x_index", band.rows[rows])
            yield name, table.append_column("x", row_labels(band, "x").take(rows))
        added = dict(zip(edges.column_names, edges.columns, strict=True))
        yield "marginals", row_marginals(band, self.group, "x", **added)
        yield "counts", band.counts.drop_columns("x")
        table = listed["mixed"]
        masses = np.bincount(_steps(table), table["probability"].to_numpy(), _STEPS)
        yield "sums", as_terms([masses[:, None], np.array([[len(table)]])])


def _steps(cells: pa.Table) -> Integers:
    octaves = np.log2(np.maximum(cells["tail_probability"].to_numpy(), 5e-324))
    return np.asarray(((octaves + _OCTAVES) * _STEPS_IN_AN_OCTAVE).astype(int))


def _with_tails(tails: Floats, cells: pa.Table) -> pa.Table:
    return _with_column(cells, "tail_probability", tails[_steps(cells)])


def _with_column(table: pa.Table, name: str, values: Floats | Integers) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, pa.array(values))

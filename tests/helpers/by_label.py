"""A mixed estimate from arrays: what Spark's two scans do, done in NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lowrank_spark.fitting.mixed_kind import list_labels, with_balanced_means
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.held_out import HeldOut
from lowrank_spark.maths.joint.listing import tail_probabilities
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.mixed.interval_merging import CELLS, list_cells
from lowrank_spark.maths.mixed.intervals import counting_grid
from lowrank_spark.maths.mixed.means import CellSums, means_of, within_share
from lowrank_spark.maths.mixed.mixed_methods import fit_and_test, on_intervals
from lowrank_spark.maths.split import EVERYTHING, split_counts


@dataclass
class ByLabel:
    cells: pd.DataFrame
    """`x`, `start` and `stop` of the values that a cell answers for, and `low` and `high`."""
    percentiles: pd.DataFrame
    rank: int | None
    held_out: HeldOut | None

    def of(self, label):
        return self.cells[self.cells.x == label]

    def quantile(self, label, levels):
        cells = self.of(label).query("p > 0")
        steps = np.repeat(np.append(0, np.cumsum(cells.p)), 2)[1:-1] / cells.p.sum()
        return np.interp(levels, steps, cells[["low", "high"]].to_numpy().ravel())

    def mean(self, label):
        return self.percentiles["mean"][label]

    def at(self, labels, values, column):
        """A column of the cell that holds each value; 0 off the grid."""
        found = np.zeros(len(values))
        for label, cells in self.cells[self.cells.x.isin(labels)].groupby("x"):
            own = labels == label
            place = locate(np.append(cells.start, cells.stop.iloc[-1]), values[own])
            found[own] = np.where(place >= 0, cells[column].to_numpy()[place], 0)
        return found


def counted(labels, values, options):
    """The split counts on the estimate's intervals, and those. Labels are 0, 1, 2 and so on."""
    values = np.asarray(values, dtype=float)
    grid = counting_grid(Sketch.of(values), options.y_bounds)
    cells = locate(grid.edges, values)
    shape = np.max(labels) + 1, grid.size
    counts = sp.csr_array((np.ones(len(values), dtype=int), (labels, cells)), shape=shape)
    return on_intervals(
        split_counts(counts, options.seed), grid.seen(cells, values, values), options
    )


def by_label(labels, values, **options):
    options = Options(**options)
    split, axis = counted(labels, values, options)
    fit, held_out = fit_and_test(split, axis, options)
    is_smoothed = options.method != "histogram"
    chunks = list(list_cells(fit, split, axis, CELLS if is_smoothed else None))
    by_cell = pd.Series(values := np.asarray(values, float)).groupby(
        [np.asarray(labels), locate(axis.edges, values)]
    )
    sums = CellSums(by_cell.size().to_numpy(float), by_cell.sum().to_numpy())
    means = means_of(chunks, split, sums, is_smoothed * within_share(split.matrix(*EVERYTHING)))
    listed, _ = list_labels(0, chunks, fit.shares, means, tail_probabilities)
    percentiles = with_balanced_means(means.moved, listed["percentiles"]).to_pandas()
    bands = [
        pd.DataFrame(
            {
                "x": band.labels,
                "start": axis.edges[band.starts],
                "stop": axis.edges[band.stops],
                "low": band.ends[0],
                "high": band.ends[1],
                "p": band.given_label,
                "probability": band.given_label * fit.shares[band.labels],
                "density": band.density,
                "tail": band.tails,
                "observed": band.observed,
            }
        )
        for band in chunks
    ]
    return ByLabel(pd.concat(bands, ignore_index=True), percentiles, fit.rank, held_out)

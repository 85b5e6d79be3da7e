"""Simulate the distance that sampling alone gives, by refitting random splits of the events."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Integers, chunks, row_indices, run_here
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.density_methods import GridCounts, fit_grid
from lowrank_spark.maths.density.piecewise import on_all_edges
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.joint_methods import fit_split
from lowrank_spark.maths.joint.listing import wide_cells
from lowrank_spark.maths.mixed.auto_mixed import row_chunks
from lowrank_spark.maths.mixed.mixed_methods import fit_conditionals, on_axis, on_intervals
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import EVERYTHING, split_counts
from lowrank_spark.maths.two_sample.alignment import AlignedCounts

_Tables = tuple[sp.csr_array, sp.csr_array]


@dataclass(frozen=True)
class Refit:
    """How the two estimates were fitted, and how their distance was measured."""

    options: Options
    exact: bool
    """Whether the distance is over every cell of a joint, and not only the listed ones."""
    repeats: int


def sampling_distance(
    samples: AlignedCounts, dispersion: float, nested: bool, refit: Refit, rng: np.random.Generator
) -> float:
    """If `nested`, the later estimate rests on the events of both samples."""
    pooled = samples.counts.sum((0, 1))
    share = samples.counts[0].sum() / pooled.sum()
    distances = []
    for _ in range(refit.repeats):
        events = np.floor(pooled / dispersion + rng.random(len(pooled))).astype(np.int64)
        first = rng.binomial(events, share)
        tables = _table(samples, first), _table(samples, events if nested else events - first)
        distances.append(_distance(tables, samples.grids, refit))
    return float(np.mean(distances))


def _table(samples: AlignedCounts, counts: Integers) -> sp.csr_array:
    height, width = (
        samples.grids[axis].size if axis in samples.grids else positions.max() + 1
        for axis, positions in (("x", samples.rows), ("y", samples.columns))
    )
    table = sp.csr_array((counts, (samples.rows, samples.columns)), shape=(height, width))
    table.eliminate_zeros()
    return table


def _distance(tables: _Tables, grids: Mapping[str, Axis], refit: Refit) -> float:
    if not all(table.nnz for table in tables):
        return 1.0
    if "x" in grids:
        return _of_densities(tables, (grids["x"], grids["y"]), refit.options)
    if "y" in grids:
        return _of_labels(tables, grids["y"], refit.options)
    return _of_pairs(tables, refit)


def _of_densities(tables: _Tables, axes: tuple[Axis, Axis], options: Options) -> float:
    counted = (GridCounts.of(split_counts(table, options.seed), axes, options) for table in tables)
    first, second = on_all_edges(*(fit_grid(counts, options).grid for counts in counted))
    return float(np.abs(first.mass - second.mass).sum() / 2)


def _of_labels(tables: _Tables, grid: Axis, options: Options) -> float:
    """One minus the mass that the two have in common. Only labels of both samples can hold any."""
    _, axis = on_intervals(split_counts(tables[0] + tables[1], options.seed), grid, options)
    fits = []
    for table in tables:
        split = on_axis(split_counts(table, options.seed), axis)
        fits.append(fit_conditionals(split, EVERYTHING, axis, options, run_here))
    in_both = np.flatnonzero((tables[0].sum(1) > 0) & (tables[1].sum(1) > 0))
    common = sum(
        np.minimum(*(fit.shares[rows, None] * fit.distributions(rows) for fit in fits)).sum()
        for rows in row_chunks(in_both, axis.size)
    )
    return float(max(1 - common, 0))


def _of_pairs(tables: _Tables, refit: Refit) -> float:
    first, second = matrices = [_joint(table, refit.options) for table in tables]
    height, width = first.shape
    if refit.exact:
        gaps = (np.abs(first.dense(rows) - second.dense(rows)) for rows in chunks(height, width))
        return float(sum(gap.sum() for gap in gaps) / 2)
    pairs = (wide_cells(*side, height) for side in zip(matrices, tables, strict=True))
    listed = np.union1d(*(rows.astype(np.int64) * width + columns for rows, columns in pairs))
    changes = second.at(*np.divmod(listed, width)) - first.at(*np.divmod(listed, width))
    return float((np.abs(changes).sum() + abs(changes.sum())) / 2)


def _joint(table: sp.csr_array, options: Options) -> Factored:
    """The estimate for the labels that have events, with zeros for the rest."""
    rows, columns = (np.flatnonzero(table.sum(axis)) for axis in (1, 0))
    split = split_counts(table[rows][:, columns], options.seed)
    fitted = fit_split(split, options).matrix
    left, right = (np.zeros((size, fitted.left.shape[1])) for size in table.shape)
    left[rows], right[columns] = fitted.left, fitted.right
    positions = rows[row_indices(fitted.cells)], columns[fitted.cells.indices]
    return Factored(left, right, sp.csr_array((fitted.cells.data, positions), shape=table.shape))

"""Simulate the distance that sampling alone gives, by refitting random splits of the events."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Flags, Integers, Runner, chunks, row_indices, run_here
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.density_methods import GridCounts, fit_and_test
from lowrank_spark.maths.density.merged_grid import merged
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.joint_methods import fit_split
from lowrank_spark.maths.joint.listing import wide_cells
from lowrank_spark.maths.method_options import Bounds, Options
from lowrank_spark.maths.mixed.auto_mixed import row_chunks
from lowrank_spark.maths.mixed.mixed_methods import fit_conditionals, on_axis, on_intervals
from lowrank_spark.maths.split import EVERYTHING, split_counts
from lowrank_spark.maths.two_sample.alignment import AlignedCounts
from lowrank_spark.maths.two_sample.density_changes import StoredDensity, overlaid

_Tables = tuple[sp.csr_array, sp.csr_array]


@dataclass(frozen=True)
class Refit:
    """How the two estimates were fitted, and how their distance was measured."""

    options: Options
    exact: bool
    """Whether the distance is over every cell of a joint, and not only the listed ones."""
    repeats: int
    run: Runner = run_here
    """For the two fits of a repeat."""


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
        return _of_densities(tables, (grids["x"], grids["y"]), refit)
    if "y" in grids:
        return _distance_of_mixed(tables, grids["y"], refit.options)
    return _distance_of_joints(tables, refit)


def _of_densities(tables: _Tables, axes: tuple[Axis, Axis], refit: Refit) -> float:
    first, second = refit.run(partial(_density, axes=axes, options=refit.options), tables)
    return overlaid(first, second)[0]


def _density(table: sp.csr_array, axes: tuple[Axis, Axis], options: Options) -> StoredDensity:
    """As a run stores it. Its cells follow its own events, which is a part of the noise."""
    (x, rows), (y, columns) = (
        _own_range(axes[side], table.sum(1 - side) > 0, options.bounds(name))
        for side, name in enumerate("xy")
    )
    split = split_counts(table[rows, columns], options.seed)
    fit, _ = fit_and_test(GridCounts.of(split, (x, y), options), options)
    cells = merged(fit.grid, split.events, fit.noise)
    counted = (split.rows, split.columns), split.parts.sum(0).astype(float)
    return StoredDensity(cells, cells.gathered(fit.grid), (x, y), *counted)


def _own_range(axis: Axis, is_occupied: Flags, bounds: Bounds | None) -> tuple[Axis, slice]:
    """The axis as if it had been laid out for these of its cells, and which cells that keeps."""
    first, last = (0, axis.size - 1) if bounds else np.flatnonzero(is_occupied)[[0, -1]]
    kept = slice(first, last + 1)
    least, greatest = (np.where(is_occupied, e, np.nan)[kept] for e in (axis.least, axis.greatest))
    return replace(axis, edges=axis.edges[first : last + 2], least=least, greatest=greatest), kept


def _distance_of_mixed(tables: _Tables, grid: Axis, options: Options) -> float:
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


def _distance_of_joints(tables: _Tables, refit: Refit) -> float:
    first, second = matrices = refit.run(partial(_joint, options=refit.options), tables)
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

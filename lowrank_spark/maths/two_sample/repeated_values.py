"""Find the repeated values that two samples share, although each has a grid of its own.

A density spreads a repeated value over one narrow cell, whose width is an accident of the sample.
To cut both densities at all their edges would count that accident as a change.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.bin_lookup import locate
from lowrank_spark.maths.density.piecewise import Grid

_SPIKE = 4  # times the density of both neighbours; a smooth density has no such cell


def with_values_of(axis: Axis, other: Axis) -> Axis:
    """Where a cell's extreme is a value of `other` but for rounding to 32 bits, it becomes that."""
    values = np.sort(other.least[other.least == other.greatest])
    if not len(values):
        return axis

    def matched(ends: Floats) -> Floats:
        position = np.searchsorted(_single(values), _single(ends)).clip(max=len(values) - 1)
        near = values[position]
        return np.where((_single(near) == ends) | (_single(ends) == near), near, ends)

    return replace(axis, least=matched(axis.least), greatest=matched(axis.greatest))


def shared_edges(grids: Sequence[Grid], counted: Sequence[Axis], axis: int) -> Floats:
    """The edges of two densities along one axis, less those that would part a repeated value.

    `counted` are that axis of their counting grids.
    """
    edges = np.union1d(*(grid.edges[axis] for grid in grids))
    first = _point_masses(grids[0], counted[0], axis)
    second = _point_masses(grids[1], with_values_of(counted[1], counted[0]), axis)
    is_kept = np.ones(len(edges), dtype=bool)
    for least, greatest, start, stop in first:
        for other in second[(second[:, 0] <= greatest) & (least <= second[:, 1])]:
            is_kept &= (edges <= min(start, other[2])) | (edges >= max(stop, other[3]))
    return np.asarray(edges[is_kept])


def _point_masses(grid: Grid, counted: Axis, axis: int) -> Floats:
    """For each interval that mostly holds one value: its least and greatest value, and its ends."""
    edges, is_filled = grid.edges[axis], ~np.isnan(counted.least)
    least, greatest = counted.least[is_filled], counted.greatest[is_filled]
    inner = counted.edges[:-1][is_filled], np.nextafter(counted.edges[1:][is_filled], -np.inf)
    intervals = locate(edges, least.clip(*inner).clip(edges[0], edges[-1]))
    density = np.pad(grid.mass.sum(1 - axis) / np.diff(edges), 1)
    is_spike = density[1:-1] > _SPIKE * np.maximum(density[:-2], density[2:])
    is_alone = np.bincount(intervals)[intervals] == 1
    chosen = is_alone & ((least == greatest) | is_spike[intervals])
    return np.asarray(np.array([least, greatest, edges[intervals], edges[intervals + 1]]).T[chosen])


def _single(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(np.float64)

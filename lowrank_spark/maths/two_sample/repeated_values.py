"""Find the repeated values that two samples share, although each has a grid of its own.

A density spreads a repeated value over one narrow cell, whose width is an accident of the sample.
To cut both densities at all their edges would count that accident as a change.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.bin_lookup import locate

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


def shared_edges(
    edges: Sequence[Floats], masses: Sequence[Floats], counted: Sequence[Axis]
) -> list[Floats]:
    """The edges of two densities along one axis, with the same cell for each repeated value.

    `masses` lie between those edges, and `counted` are that axis of their counting grids.
    """
    axes = counted[0], with_values_of(counted[1], counted[0])
    first, second = (_point_masses(*side) for side in zip(edges, masses, axes, strict=True))
    moved = [side.copy() for side in edges]
    for interval, least, greatest in zip(*first, strict=True):
        for other in second[0][(second[1] <= greatest) & (least <= second[2])]:
            low = max(moved[0][interval], moved[1][other])
            high = min(moved[0][interval + 1], moved[1][other + 1])
            if low < high:
                moved[0][interval : interval + 2] = moved[1][other : other + 2] = low, high
    return moved


def _point_masses(edges: Floats, mass: Floats, counted: Axis) -> tuple[Integers, Floats, Floats]:
    """The intervals that mostly hold one value, with their least and their greatest value."""
    is_filled = ~np.isnan(counted.least)
    least, greatest = counted.least[is_filled], counted.greatest[is_filled]
    inner = counted.edges[:-1][is_filled], np.nextafter(counted.edges[1:][is_filled], -np.inf)
    intervals = locate(edges, least.clip(*inner).clip(edges[0], edges[-1]))
    density = np.pad(mass / np.diff(edges), 1)
    is_spike = density[1:-1] > _SPIKE * np.maximum(density[:-2], density[2:])
    is_alone = np.bincount(intervals)[intervals] == 1
    chosen = is_alone & ((least == greatest) | is_spike[intervals])
    return intervals[chosen], least[chosen], greatest[chosen]


def _single(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(np.float64)

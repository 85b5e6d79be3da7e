"""A piecewise-constant density, and the ways to move mass between grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.joint.blocks import BlockRecord, PaperConstants, Spectrum

Edges = tuple[Floats, Floats]


@dataclass(frozen=True)
class Grid:
    """The mass (or the count) of each cell, spread evenly within it."""

    edges: Edges
    mass: Floats

    @property
    def area(self) -> Floats:
        return np.outer(np.diff(self.edges[0]), np.diff(self.edges[1]))

    def on(self, edges: Edges) -> "Grid":
        """The same distribution on other edges: on each axis, a subset or a superset of its own."""
        mass = self.mass
        for old, new in zip(self.edges, edges, strict=True):
            common = np.union1d(old, new)
            source, target = (locate(e, common[:-1]) for e in (old, new))
            share = np.where(
                (source >= 0) & (common[:-1] < old[-1]), np.diff(common) / np.diff(old)[source], 0
            )
            starts = np.flatnonzero(np.diff(target, prepend=-1))
            mass = np.add.reduceat(mass[source] * share[:, None], starts).T
        return Grid(edges, mass)

    def coarsened(self, stride: int) -> "Grid":
        """With every so many cells of each axis joined into one."""
        mass = self.mass
        for _ in "xy":
            mass = np.add.reduceat(mass.T, np.arange(0, mass.shape[1], stride))
        return Grid(coarser_edges(self.edges, stride), mass)


def coarser_edges(edges: Edges, stride: int) -> Edges:
    """The edges that are left when every so many cells of each axis are joined into one."""
    x, y = (np.append(fine[:-1:stride], fine[-1]) for fine in edges)
    return x, y


def on_all_edges(*grids: Grid) -> list[Grid]:
    """Each grid, cut at the edges of all."""
    x, y = (np.unique(np.concatenate([grid.edges[axis] for grid in grids])) for axis in (0, 1))
    return [grid.on((x, y)) for grid in grids]


@dataclass(frozen=True)
class GridFit:
    """An estimate of a density, with the diagnostics of its low-rank part."""

    grid: Grid
    rank: int | None = None
    blocks: Sequence[BlockRecord] = ()
    pooled: Spectrum | None = None
    noise: float = 0.0
    """The `sampling_loss`, where it was measured."""
    constants: PaperConstants | None = None
    limited: ClassVar[bool] = False
    counts: sp.coo_array | None = None
    """For a forecast: the events in the narrowest cells, each weighted by its age."""

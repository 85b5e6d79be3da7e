"""Compare two densities on different cells: their distance, and where they differ."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import rel_entr

from lowrank_spark.maths.arrays import Floats, Integers, weighted_totals
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.merged_grid import MergedGrid, coarsened
from lowrank_spark.maths.two_sample.alignment import shared_edges, with_values_of

_TINY = 1e-300


@dataclass(frozen=True)
class StoredDensity:
    """A density on its merged cells, with the counts that it was fitted to."""

    cells: MergedGrid
    mass: Floats
    axes: tuple[Axis, Axis]
    """Those of its counting grid."""
    counted_cells: tuple[Integers, Integers]
    events: Floats

    def reaching(self, other: "StoredDensity") -> "StoredDensity":
        """With empty cells where the other goes further."""
        cells = self.cells.reaching(other.cells.edges)
        mass = cells.overlaps(self.cells.ends).mass_in_cells(self.mass, cells.size)
        return replace(self, cells=cells, mass=mass)


@dataclass(frozen=True)
class DensityChanges:
    distance: float
    """The total variation distance."""
    cells: MergedGrid
    before: Floats
    after: Floats
    residual: Floats
    """The deviance residual of the change in each cell's count.

    It is in units of the standard error of a share of 1, so that the caller can allow for bursts
    and for shared events.
    """


def density_changes(before: StoredDensity, after: StoredDensity) -> DensityChanges:
    """The changes on the later cells, merged: one by one, most have too few events to show any."""
    after = after.reaching(before)
    distance, earlier = overlaid(before, after)
    masses = np.array([earlier, after.mass])
    cells = coarsened(after.cells, masses * [[before.events.sum()], [after.events.sum()]])
    pieces = cells.overlaps(after.cells.ends)
    counts = [_counts_in_cells(side, after) for side in (before, after)]
    old, new, *counts = (pieces.mass_in_cells(each, cells.size) for each in (*masses, *counts))
    return DensityChanges(distance, cells, old, new, _count_residuals(np.array(counts)))


def overlaid(before: StoredDensity, after: StoredDensity) -> tuple[float, Floats]:
    """The total variation distance, and the earlier density's mass in each later cell."""
    sides = before, after
    x, y = (
        shared_edges(
            [side.cells.edges[n] for side in sides],
            [side.cells.marginal(side.mass, n) for side in sides],
            [side.axes[n] for side in sides],
        )
        for n in (0, 1)
    )
    earlier, later = (MergedGrid((x[n], y[n]), sides[n].cells.begins) for n in (0, 1))
    pieces = later.overlaps(earlier.ends)
    old = before.mass[pieces.rectangles] * pieces.of_rectangle
    common = np.minimum(old, after.mass[pieces.cells] * pieces.of_cell).sum()
    return max(1 - float(common), 0.0), pieces.mass_in_cells(before.mass, later.size)


def _count_residuals(counts: Floats) -> Floats:
    """The estimates will not do here: each spreads a hot spot evenly over cells of its own."""
    sizes = counts.sum(1, keepdims=True)
    deviance = 2 * rel_entr(counts, counts.sum(0) * sizes / sizes.sum()).sum(0)
    signs = np.sign(np.diff(counts / sizes, axis=0)[0])
    return np.asarray(signs * np.sqrt(deviance.clip(0) * np.sum(1 / sizes)))


def _counts_in_cells(counted: StoredDensity, target: StoredDensity) -> Floats:
    """A count that straddles some cells is divided as their density is, as if nothing changed."""
    ends, cells = dict[str, Floats](), target.cells
    for side, name in enumerate("xy"):
        axis, edges = with_values_of(counted.axes[side], target.axes[side]), cells.edges[side]
        low, high = (e[counted.counted_cells[side]] for e in (axis.least, axis.greatest))
        low = low.clip(edges[0], np.nextafter(edges[-1], -np.inf))
        ends |= {f"{name}_low": low, f"{name}_high": np.maximum(high, np.nextafter(low, np.inf))}
    pieces, own = cells.overlaps(ends), cells.ends
    density = target.mass / (own["x_high"] - own["x_low"]) / (own["y_high"] - own["y_low"])
    weights = (density / density.max())[pieces.cells] * pieces.of_rectangle + _TINY
    shares = weights / weighted_totals(pieces.rectangles, weights)[pieces.rectangles]
    return weighted_totals(pieces.cells, counted.events[pieces.rectangles] * shares, cells.size)

"""Merge a density's cells wherever its events cannot tell them apart.

Neighbouring bins of x are merged first. Each merged x-bin then merges its own bins of y. So cells
stay small along a ridge or a coast, which they could not if all x-bins had the same edges in y.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import rel_entr

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.density.piecewise import Edges, Grid

FEWEST_CELLS = 10_000
"""A grid of up to so many cells stays as it is, however few its events."""

# Of the sampling loss that merging may add; the L1 error rises by half as much.
_SHARE_OF_NOISE = 0.03
_LEAST_LIMIT = 1e-16  # nats an event for one cell; a smaller loss is a rounding error
# Steps of the search for the limit: by extrapolation, and then by bisection.
_GUESSES, _HALVINGS = 5, 10
_NEAR_ENOUGH = 0.94  # the share of the allowed cells or loss at which that search stops
_TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class MergedGrid:
    edges: Edges
    """The edges of the merged x-bins, and the edges of y at which a cell may begin."""
    begins: Flags
    """Whether a cell begins at each bin, of shape (merged x-bins, bins of y)."""

    @classmethod
    def of_cells(cls, edges: Edges, rows: Integers, starts: Integers) -> "MergedGrid":
        begins = np.zeros((len(edges[0]) - 1, len(edges[1]) - 1), dtype=bool)
        begins[rows, starts] = True
        return cls(edges, begins)

    @cached_property
    def _firsts(self) -> Integers:
        return np.flatnonzero(self.begins)

    @property
    def size(self) -> int:
        return len(self._firsts)

    @cached_property
    def cells(self) -> tuple[Integers, Integers, Integers]:
        """Each cell's x-bin, its first bin of y, and the bin after its last."""
        rows, starts = np.divmod(self._firsts, self.begins.shape[1])
        return rows, starts, starts + np.diff(self._firsts, append=self.begins.size)

    @property
    def ends(self) -> dict[str, Floats]:
        (x, y), (rows, starts, stops) = self.edges, self.cells
        return {"x_low": x[rows], "x_high": x[rows + 1], "y_low": y[starts], "y_high": y[stops]}

    def reaching(self, outer: Edges) -> "MergedGrid":
        """Add one bin on each side on which the `outer` edges go further."""
        pairs = list(zip(self.edges, outer, strict=True))
        x, y = (np.union1d(inner, other[[0, -1]]) for inner, other in pairs)
        of_x, of_y = (
            (int(other[0] < inner[0]), int(other[-1] > inner[-1])) for inner, other in pairs
        )
        begins = np.pad(self.begins, (of_x, (0, 0)), mode="edge")
        return MergedGrid((x, y), np.pad(begins, ((0, 0), of_y), constant_values=True))

    def holding(self, rows: Integers, columns: Integers) -> Integers:
        """The cell that holds each of these pairs of an x-bin and a bin of y."""
        positions = rows * self.begins.shape[1] + columns
        return np.asarray(np.searchsorted(self._firsts, positions, "right") - 1)

    def gathered(self, grid: Grid) -> Floats:
        """Each cell's mass, from a grid that has all these edges."""
        return np.asarray(np.add.reduceat(grid.on(self.edges).mass.ravel(), self._firsts))

    def spread(self, mass: Floats) -> Grid:
        """The inverse of `gathered`: spread each cell's mass evenly over its bins."""
        (_, starts, stops), y = self.cells, self.edges[1]
        owners = self.holding(*np.indices(self.begins.shape))
        return Grid(self.edges, mass[owners] * (np.diff(y) / (y[stops] - y[starts])[owners]))


def sampling_loss(mass: Floats, of_three_quarters: Floats) -> float:
    """The nats an event that an estimate loses to noise, given the same estimate from 3/4 of the
    events.

    The two differ by a third of that variance, and each lies half as far from their mean.
    """
    return float(12 * rel_entr(mass, (mass + of_three_quarters) / 2).sum())


def merged(grid: Grid, events: int, noise: float) -> MergedGrid:
    """Merge cells until a small share of the `sampling_loss` is lost, and until they are no more
    than the events.
    """
    best, most = (
        MergedGrid(grid.edges, np.ones(grid.mass.shape, dtype=bool)),
        max(events, FEWEST_CELLS),
    )
    if best.size <= FEWEST_CELLS or (best.size <= most and noise == 0):
        return best
    allowed, cells_per_x_bin = _SHARE_OF_NOISE * noise, math.sqrt(min(best.size, most))
    low, limit, high = _LEAST_LIMIT, max(2 * allowed, 1e-4) / most, 1.0
    for step in range(_GUESSES + _HALVINGS):
        merged_grid, loss = _within(grid, limit * cells_per_x_bin, limit)
        cells_per_x_bin = merged_grid.size / len(merged_grid.begins)
        unused = allowed / max(loss, _LEAST_LIMIT)
        excess = max(merged_grid.size / most, min(merged_grid.size / FEWEST_CELLS, unused))
        if excess > 1:
            low = limit
        else:
            best, high = merged_grid, limit
        if _NEAR_ENOUGH < excess <= 1:
            break
        # On a smooth density, the excess falls a little more slowly than the limit rises.
        limit *= (2 * excess / (1 + _NEAR_ENOUGH)) ** 1.3
        if step >= _GUESSES or not low < limit < high:
            limit = math.sqrt(low * high)
    return best


def _within(grid: Grid, of_an_x_bin: float, of_a_cell: float) -> tuple[MergedGrid, float]:
    """The cells under these limits on the Kullback-Leibler loss, and their loss together."""
    x, y = grid.edges
    begins, x_loss = _sweep(grid.mass, np.diff(x), of_an_x_bin, as_one=True)
    firsts = np.flatnonzero(begins[:, 0])
    begins, y_loss = _sweep(np.add.reduceat(grid.mass, firsts).T, np.diff(y), of_a_cell)
    return MergedGrid((x[[*firsts, -1]], y), begins.T.copy()), x_loss + y_loss


def log_density_term(mass: Floats, width: Floats | float) -> Floats:
    """A cell's term of the expected log density. SciPy's `xlogy` takes twice as long."""
    return np.asarray(mass * np.log(mass / width + _TINY))


def _sweep(mass: Floats, widths: Floats, limit: float, as_one: bool = False) -> tuple[Flags, float]:
    """Go down the rows, and extend each column's last cell until it would lose more than `limit`.

    With `as_one`, the columns' losses add up, and their cells all end together.
    """
    begins, closed = np.zeros(mass.shape, dtype=bool), 0.0
    held, width, term, loss = np.zeros((4, mass.shape[1]))
    begins[0] = True
    for added, step, new in zip(mass, widths, begins, strict=True):
        added_term = log_density_term(added, step)
        held, width, term = held + added, width + step, term + added_term
        grown = term - log_density_term(held, width)
        new |= (grown.sum() if as_one else grown) > limit
        closed += loss[new].sum()
        held[new], width[new], term[new], grown[new] = added[new], step, added_term[new], 0
        loss = grown
    return begins, float(closed + loss.sum())

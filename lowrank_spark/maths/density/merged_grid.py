"""Merge a density's cells wherever its events cannot tell them apart.

Neighbouring bins of x are merged first. Each merged x-bin then merges its own bins of y. So cells
stay small along a ridge or a coast, which they could not if all x-bins had the same edges in y.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import rel_entr

from lowrank_spark.maths.arrays import Flags, Floats, Integers, weighted_totals
from lowrank_spark.maths.density.piecewise import Edges, Grid

FEWEST_CELLS = 10_000
"""A grid of up to so many cells stays as it is, however few its events."""

# Of the sampling loss that merging may add; the L1 error rises by half as much.
_SHARE_OF_NOISE = 0.03
_LEAST_LIMIT = 1e-16  # nats an event for one cell; a smaller loss is a rounding error
# Steps of the search for the limit: by extrapolation, and then by bisection.
_GUESSES, _HALVINGS = 5, 10
_NEAR_ENOUGH = 0.94  # the share of the allowed cells or loss at which that search stops
_USUAL_SLOPE = 0.75  # on a smooth density, the excess falls as this power of the limit
_TELLING = 1.0  # nats of likelihood, which is what Akaike's criterion asks of one more cell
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
        x, y = (
            np.union1d(inner, [min(inner[0], other[0]), max(inner[-1], other[-1])])
            for inner, other in pairs
        )
        of_x, of_y = (
            (int(other[0] < inner[0]), int(other[-1] > inner[-1])) for inner, other in pairs
        )
        begins = np.pad(self.begins, (of_x, (0, 0)), mode="edge")
        return MergedGrid((x, y), np.pad(begins, ((0, 0), of_y), constant_values=True))

    def holding(self, rows: Integers, columns: Integers) -> Integers:
        """The cell that holds each of these pairs of an x-bin and a bin of y."""
        positions = rows * self.begins.shape[1] + columns
        return np.asarray(np.searchsorted(self._firsts, positions, "right") - 1)

    def overlaps(self, ends: Mapping[str, Floats]) -> "Overlaps":
        """Cut some rectangles, which are given as `ends` gives the cells, at the cells' edges."""
        spans = [
            (
                np.searchsorted(edges[1:], ends[f"{axis}_low"], "right"),
                np.searchsorted(edges[:-1], ends[f"{axis}_high"]),
            )
            for axis, edges in zip("xy", self.edges, strict=True)
        ]
        (x_starts, x_stops), (y_starts, y_stops) = spans
        owners, rows = _ranges(x_starts, np.where(y_starts < y_stops, x_stops, x_starts))
        last = self.holding(rows, y_stops[owners] - 1)
        pieces, cells = _ranges(self.holding(rows, y_starts[owners]), last + 1)
        rectangles, own, shares = owners[pieces], self.ends, np.ones((2, len(cells)))
        for low, high in (("x_low", "x_high"), ("y_low", "y_high")):
            lows, highs = (
                np.array([ends[end][rectangles], own[end][cells]]) for end in (low, high)
            )
            shares *= (highs.min(0) - lows.max(0)) / (highs - lows)
        return Overlaps(rectangles, cells, shares[0], shares[1])

    def neighbours(self) -> tuple[Integers, Integers]:
        """Each pair of cells that share a side or a corner, once."""
        (rows, starts, stops), (height, width) = self.cells, self.begins.shape
        above, left = np.flatnonzero(starts > 0), np.flatnonzero(rows < height - 1)
        first = self.holding(rows[left] + 1, np.maximum(starts[left] - 1, 0))
        last = self.holding(rows[left] + 1, np.minimum(stops[left], width - 1))
        owners, right = _ranges(first, last + 1)
        return np.append(above, left[owners]), np.append(above - 1, right)

    def gathered(self, grid: Grid) -> Floats:
        """Each cell's mass, from a grid that has all these edges."""
        return np.asarray(np.add.reduceat(grid.on(self.edges).mass.ravel(), self._firsts))

    def marginal(self, mass: Floats, side: int) -> Floats:
        """From the `mass` of each cell, that between each two edges of an axis."""
        (rows, starts, stops), y = self.cells, self.edges[1]
        if side == 0:
            return weighted_totals(rows, mass, len(self.begins))
        density = mass / (y[stops] - y[starts])
        steps = weighted_totals(starts, density, len(y)) - weighted_totals(stops, density, len(y))
        return np.asarray(np.cumsum(steps[:-1]).clip(0) * np.diff(y))


@dataclass(frozen=True)
class Overlaps:
    """The pieces that some rectangles and some cells have in common."""

    rectangles: Integers
    cells: Integers
    of_rectangle: Floats
    of_cell: Floats
    """Like `of_rectangle`, each piece's share of that area."""

    def mass_in_cells(self, mass: Floats, cells: int) -> Floats:
        """What so many cells get of the rectangles' `mass`, if that is spread evenly."""
        return weighted_totals(self.cells, mass[self.rectangles] * self.of_rectangle, cells)


def _ranges(starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
    """All the numbers of some ranges, each after the position of its range."""
    lengths = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(lengths) + lengths)[owners]


def sampling_loss(mass: Floats, of_three_quarters: Floats) -> float:
    """The nats an event that an estimate loses to noise, given the same estimate from 3/4 of the
    events.

    The two differ by a third of that variance, and each lies half as far from their mean.
    """
    return float(12 * rel_entr(mass, (mass + of_three_quarters) / 2).sum())


def merged(grid: Grid, events: int, noise: float, fewest: int = FEWEST_CELLS) -> MergedGrid:
    """Merge cells until a small share of the `sampling_loss` is lost, and until they are no more
    than the events. They are not merged into under `fewest`.
    """
    best = MergedGrid(grid.edges, np.ones(grid.mass.shape, dtype=bool))
    most = max(events, fewest)
    if best.size <= fewest or (best.size <= most and noise == 0):
        return best
    allowed, cells_per_x_bin = _SHARE_OF_NOISE * noise, math.sqrt(min(best.size, most))
    low, limit, high = _LEAST_LIMIT, max(2 * allowed, 1e-4) / most, 1.0
    terms = log_density_term(grid.mass, np.diff(grid.edges[0])[:, None]).sum(1)
    slope, tried = _USUAL_SLOPE, None
    for step in range(_GUESSES + _HALVINGS):
        merged_grid, loss = _within(grid, terms, limit * cells_per_x_bin, limit)
        if step < 2:  # after that, the limit alone must decide the result
            cells_per_x_bin = merged_grid.size / len(merged_grid.begins)
        unused = allowed / max(loss, _LEAST_LIMIT)
        excess = max(merged_grid.size / most, min(merged_grid.size / fewest, unused))
        if excess > 1:
            low = limit
        else:
            best, high = merged_grid, limit
        if _NEAR_ENOUGH < excess <= 1:
            break
        if tried:
            slope = float(np.clip(math.log(tried[1] / excess) / math.log(limit / tried[0]), 0.1, 1))
        tried, limit = (limit, excess), limit * (2 * excess / (1 + _NEAR_ENOUGH)) ** (1 / slope)
        if step >= _GUESSES or not low < limit < high:
            limit = math.sqrt(low * high)
    return best


def coarsened(cells: MergedGrid, counts: Floats) -> MergedGrid:
    """Merge cells further, until some sample can tell each from its neighbour.

    `counts` has each sample's expected events in each cell.
    """
    (x, y), (_, starts, stops) = cells.edges, cells.cells
    owners = np.cumsum(cells.begins).reshape(cells.begins.shape) - 1
    grids = np.moveaxis((counts / (y[stops] - y[starts]))[:, owners] * np.diff(y), 0, 1)
    rows = grids.reshape(len(grids), -1)
    terms = log_density_term(rows, np.diff(x)[:, None]).sum(1)
    of_an_x_bin = _TELLING * counts.sum() ** 0.25  # a good histogram has about so many bins of y
    firsts, masses, _ = _merged_rows(rows, terms, np.diff(x), of_an_x_bin)
    columns = np.reshape(masses, (len(firsts), *grids.shape[1:])).T.copy()
    begins, _ = _merged_in_columns(columns, np.diff(y), _TELLING)
    return MergedGrid((x[[*firsts, -1]], y), begins.T.copy())


def _within(
    grid: Grid, terms: Floats, of_an_x_bin: float, of_a_cell: float
) -> tuple[MergedGrid, float]:
    """The cells under these limits on the Kullback-Leibler loss, and their loss together.

    `terms` has the sum of the `log_density_term` of each x-bin.
    """
    x, y = grid.edges
    firsts, masses, x_loss = _merged_rows(grid.mass, terms, np.diff(x), of_an_x_bin)
    begins, y_loss = _merged_in_columns(
        np.array([masses]).transpose(2, 0, 1).copy(), np.diff(y), of_a_cell
    )
    return MergedGrid((x[[*firsts, -1]], y), begins.T.copy()), x_loss + y_loss


def log_density_term(mass: Floats, width: Floats | float) -> Floats:
    """A cell's term of the expected log density. SciPy's `xlogy` takes twice as long."""
    return np.asarray(mass * np.log(mass / width + _TINY))


def _merged_rows(
    mass: Floats, terms: Floats, widths: Floats, limit: float
) -> tuple[list[int], list[Floats], float]:
    """Go down the rows, and extend the last merged one until it would lose more than `limit`.

    The result has each merged row's first row and its mass, and their loss together.
    """
    firsts, masses, losses = [0], [mass[0]], [0.0]
    width, term = widths[0], terms[0]
    for row in range(1, len(mass)):
        held, width, term = masses[-1] + mass[row], width + widths[row], term + terms[row]
        if (loss := term - held @ np.log(held / width + _TINY)) <= limit:
            masses[-1], losses[-1] = held, loss
        else:
            firsts.append(row)
            masses.append(mass[row])
            losses.append(0.0)
            width, term = widths[row], terms[row]
    return firsts, masses, sum(losses)


def _merged_in_columns(mass: Floats, widths: Floats, limit: float) -> tuple[Flags, float]:
    """The same for each column by itself. The result says where a cell begins.

    `mass` has the shape (rows, samples, columns), and the samples' losses add up.
    """
    begins, closed = np.zeros(mass[:, 0].shape, dtype=bool), 0.0
    held, (width, term, loss) = np.zeros(mass.shape[1:]), np.zeros((3, mass.shape[2]))
    begins[0] = True
    for added, step, new in zip(mass, widths, begins, strict=True):
        added_term = log_density_term(added, step).sum(0)
        held, width, term = held + added, width + step, term + added_term
        grown = term - log_density_term(held, width).sum(0)
        new |= grown > limit
        ended = np.flatnonzero(new)
        closed += loss[ended].sum()
        held[:, ended], width[ended], term[ended] = added[:, ended], step, added_term[ended]
        grown[ended], loss = 0, grown
    return begins, float(closed + loss.sum())

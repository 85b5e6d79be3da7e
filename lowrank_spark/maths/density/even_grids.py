"""The methods on even grids: `histogram`, `paper` (Algorithms 2 and 3) and `localized`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Runner, run_here
from lowrank_spark.maths.density.axis import Axis, even_edges, nearest_edges
from lowrank_spark.maths.density.piecewise import Edges, Grid, GridFit, on_all_edges
from lowrank_spark.maths.joint.blocks import PaperConstants
from lowrank_spark.maths.joint.localized import localized
from lowrank_spark.maths.joint.paper import algorithm_1
from lowrank_spark.maths.method_options import DEFAULT_ALPHA, Options
from lowrank_spark.maths.split import dyadic_bins

FINEST = 720
"""Most cells on an axis. Its divisors are the sizes among which K and beta are chosen."""

_SIZES = [size for size in range(1, FINEST + 1) if FINEST % size == 0]


@dataclass(frozen=True, order=True)
class Resolution:
    """The number of cells on each axis (the paper's l_1 and l_2), and whether to denoise them."""

    cells: tuple[int, int]
    low_rank: bool = False
    K: int | None = field(default=None, compare=False)
    beta: float | None = field(default=None, compare=False)


@dataclass(frozen=True)
class EvenGrids:
    """Fits coarser even grids to counts on the fine `edges`."""

    axes: Sequence[Axis]
    edges: Edges
    options: Options
    run: Runner = run_here

    def fit(self, resolution: Resolution, first: Floats, second: Floats) -> GridFit:
        """The estimate from two halves of the counts (the paper's G and G')."""
        edges = self._snapped(resolution, 0), self._snapped(resolution, 1)
        first, second = (Grid(self.edges, half).on(edges).mass for half in (first, second))
        counts = first + second
        constants = self._constants(resolution, counts.sum())
        if not resolution.low_rank:
            return GridFit(Grid(edges, counts / counts.sum()), constants=constants)
        # The paper's d counts the empty cells between the support and the domain's ends too.
        d = max(
            math.ceil(size / (a.extent or 1))
            for size, a in zip(counts.shape, self.axes, strict=True)
        )
        bins = [dyadic_bins(first.sum(axis).astype(np.int64), d) for axis in (1, 0)]
        if self.options.method == "localized":
            fit = localized(sp.csr_array(counts), bins[0], bins[1], self.options.seed, self.run)
        else:
            halves = sp.csr_array(first), sp.csr_array(second)
            fit = algorithm_1(
                *halves, *bins, alpha=self.options.alpha, N=counts.sum(), d=d, run=self.run
            )
            constants = constants and replace(constants, fell_back=fit.rank is None)
        return GridFit(Grid(edges, fit.matrix.dense()), fit.rank, fit.blocks, constants=constants)

    def choose(
        self, resolutions: Sequence[Resolution], first: Floats, second: Floats, held_out: Floats
    ) -> Resolution:
        """The resolution whose estimate from the halves is at minimum distance from `held_out`."""
        if len(resolutions) == 1 or not held_out.any() or not (first + second).any():
            return resolutions[0]
        grids = [self.fit(resolution, first, second).grid for resolution in resolutions]
        grids = on_all_edges(*grids)
        masses = np.array([grid.mass.ravel() for grid in grids])
        empirical = Grid(self.edges, held_out / held_out.sum()).on(grids[0].edges).mass.ravel()
        return resolutions[minimum_distance(masses, empirical)]

    def _constants(self, resolution: Resolution, events: float) -> PaperConstants | None:
        K, beta = resolution.K, resolution.beta
        if self.options.method == "paper":
            alpha = float(self.options.alpha or DEFAULT_ALPHA)
            return PaperConstants(alpha, float(events), K, beta, fell_back=True)
        return PaperConstants(K=K, beta=beta) if self.options.method == "localized" else None

    def _snapped(self, resolution: Resolution, axis: int) -> Floats:
        """The fine edges nearest to the resolution's own.

        They are the same, unless values are rounded.
        """
        fine, counted = self.edges[axis], self.axes[axis].edges
        wanted = even_edges(*self.axes[axis].core, resolution.cells[axis])
        inner = wanted[(wanted > counted[0]) & (wanted < counted[-1])]
        return fine[nearest_edges(fine, inner)]


def algorithm_2(n: float, K: float, beta: float, extents: Sequence[float]) -> Resolution:
    """The branch and grid of Algorithm 2, for a support with these shares of the unit square."""
    low_rank = (K / n) ** (beta / (2 * beta + 1)) * math.log(n) ** 1.5 <= n ** (
        -beta / (2 * beta + 2)
    )
    K = K if low_rank else n ** (1 / (2 * beta + 2))
    width = _width(n, K, beta)
    if extents[0] < width:
        return Resolution((1, _algorithm_3(n / 2, K, beta, extents[1])))
    if extents[1] < width:
        return Resolution((_algorithm_3(n / 2, K, beta, extents[0]), 1))
    return Resolution((_cells(extents[0], width), _cells(extents[1], width)), low_rank)


def _algorithm_3(n: float, K: float, beta: float, extent: float) -> int:
    """The number of cells of Algorithm 3. One cell is its uniform answer to a narrow support."""
    return _cells(extent, _width(n, K, beta))


def candidate_resolutions(
    options: Options, n: int, extents: Sequence[float], *, one_column: bool = False
) -> list[Resolution]:
    """The one grid that the options fix, or the distinct grids of every K and beta left open."""
    if options.method == "histogram":
        return [_histogram(n, extents)]

    def plan(K: int, beta: float) -> Resolution:
        cells = _algorithm_3(n, K, beta, extents[0]), _algorithm_3(n, K, beta, extents[1])
        if options.method == "localized":
            return Resolution(cells, True, K, beta)
        found = Resolution((cells[0], 1)) if one_column else algorithm_2(n, K, beta, extents)
        return replace(found, K=K, beta=beta)

    if options.K and options.beta:
        return [plan(options.K, options.beta)]
    log_n = math.log(max(n, 3))
    betas = [(1 + 1 / log_n) ** -j for j in range(math.ceil(log_n * math.log(log_n)))]
    # Ranks closer than this give the same rounded grid.
    ranks = np.unique(np.geomspace(1, math.ceil(math.sqrt(n)), math.ceil(4 * log_n)).round())
    plans = [
        plan(int(K), beta)
        for K in ([options.K] if options.K else ranks)
        for beta in ([options.beta] if options.beta else betas)
    ]
    # Of equal grids a set keeps the first, so each gets the K and beta that need least rounding.
    plans.sort(key=lambda p: sum(abs(cells - _round(cells)) for cells in p.cells))
    return sorted({replace(p, cells=(_round(p.cells[0]), _round(p.cells[1]))) for p in plans})


def _histogram(n: int, extents: Sequence[float]) -> Resolution:
    """The usual histogram, of cell width n^(-1/4)."""
    return Resolution((_cells(extents[0], n**-0.25), _cells(extents[1], n**-0.25)))


def minimum_distance(masses: Floats, empirical: Floats) -> int:
    """The candidate whose worst error over the Scheffé sets is least (the paper's section 7).

    `masses` has a row for each candidate and a column for each cell of a common grid.
    """
    errors, worst = (masses - empirical).T, np.zeros(len(masses))
    for candidate in masses:
        # Equal densities that were spread over cells by different routes differ by rounding.
        scheffe_sets = masses > candidate * (1 + 1e-9)
        worst = np.maximum(worst, np.abs(scheffe_sets @ errors).max(0))
    return int(worst.argmin())


def _width(n: float, K: float, beta: float) -> float:
    return float((K / n) ** (1 / (2 * beta + 1)))


def _cells(extent: float, width: float) -> int:
    # The tolerance keeps 1 / 1e6 ** (-1/3) at 100.
    return max(1, min(FINEST, math.floor(extent / width + 1e-9)))


def _round(cells: int) -> int:
    return min(_SIZES, key=lambda size: abs(math.log(size / cells)))

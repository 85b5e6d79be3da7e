"""The paper's even grids: the resolution for a rank K and a smoothness beta, and its choice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.method_options import Options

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


def algorithm_2(n: float, K: float, beta: float, extents: Sequence[float]) -> Resolution:
    """The branch and grid of Algorithm 2, for a support with these shares of the unit square."""
    low_rank = (K / n) ** (beta / (2 * beta + 1)) * math.log(n) ** 1.5 <= n ** (
        -beta / (2 * beta + 2)
    )
    K = K if low_rank else n ** (1 / (2 * beta + 2))
    width = _width(n, K, beta)
    if extents[0] < width:
        return Resolution((1, algorithm_3(n / 2, K, beta, extents[1])))
    if extents[1] < width:
        return Resolution((algorithm_3(n / 2, K, beta, extents[0]), 1))
    return Resolution((_cells(extents[0], width), _cells(extents[1], width)), low_rank)


def algorithm_3(n: float, K: float, beta: float, extent: float) -> int:
    """The number of cells of Algorithm 3. One cell is its uniform answer to a narrow support."""
    return _cells(extent, _width(n, K, beta))


def candidate_resolutions(
    options: Options, n: int, extents: Sequence[float], *, one_column: bool = False
) -> list[Resolution]:
    """The one grid that the options fix, or the distinct grids of every K and beta left open."""
    if options.method == "histogram":
        return [histogram(n, extents)]

    def plan(K: int, beta: float) -> Resolution:
        cells = algorithm_3(n, K, beta, extents[0]), algorithm_3(n, K, beta, extents[1])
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


def histogram(n: int, extents: Sequence[float]) -> Resolution:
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

"""Densities from arrays: what Spark's two scans do, done in NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats, broadcast
from lowrank_spark.maths.density.bin_lookup import locate
from lowrank_spark.maths.density.density_methods import Counted, fit_grid
from lowrank_spark.maths.density.layout import lay_out
from lowrank_spark.maths.density.piecewise import GridFit
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.density.units import as_bounds, check_size, numbers
from lowrank_spark.maths.options import Options, whole
from lowrank_spark.maths.split import split_counts


@dataclass(frozen=True, eq=False)
class DensityEstimate:
    """A density that is constant on each cell of a grid, from `estimate_density`."""

    x_edges: Floats = field(repr=False)
    y_edges: Floats = field(repr=False)
    mass: Floats = field(repr=False)
    """Each cell's probability, of shape (len(x_edges) - 1, len(y_edges) - 1)."""
    rank: int | None
    dropped: int
    """Pairs left out: missing, infinite or outside the bounds."""

    def pdf(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """The density at each point (x, y): 0 off the grid, NaN where a value is missing."""
        x, y = broadcast(numbers("x", x), numbers("y", y))
        rows, columns = locate(self.x_edges, x), locate(self.y_edges, y)
        area = np.diff(self.x_edges)[rows] * np.diff(self.y_edges)[columns]
        density = np.where((rows >= 0) & (columns >= 0), self.mass[rows, columns] / area, 0)
        return np.where(np.isnan(x) | np.isnan(y), np.nan, density)

    def sample(self, size: int, *, seed: int = 0) -> tuple[Floats, Floats]:
        """The x and y of `size` synthetic events."""
        rng = np.random.default_rng(whole("seed", seed))
        cells = rng.choice(self.mass.size, whole("size", size), p=self.mass.ravel())
        rows, columns = np.divmod(cells, self.mass.shape[1])
        return (
            rng.uniform(self.x_edges[rows], self.x_edges[rows + 1]),
            rng.uniform(self.y_edges[columns], self.y_edges[columns + 1]),
        )


@dataclass(frozen=True, eq=False)
class DensityEstimate1D:
    """A density that is constant between neighbouring `edges`, from `estimate_density_1d`."""

    edges: Floats = field(repr=False)
    mass: Floats = field(repr=False)
    dropped: int

    def pdf(self, x: ArrayLike) -> Floats:
        """The density at each value: 0 off the grid, NaN where it is missing."""
        plane = DensityEstimate(self.edges, np.array([0.0, 1.0]), self.mass[:, None], None, 0)
        return plane.pdf(x, 0)


def estimate_density(
    x: ArrayLike,
    y: ArrayLike,
    *,
    method: str = "auto",
    seed: int = 0,
    x_bounds: Sequence[Any] | None = None,
    y_bounds: Sequence[Any] | None = None,
    K: int | None = None,
    beta: float | None = None,
    alpha: float | None = None,
) -> DensityEstimate:
    """Estimate the density of paired values on a grid of at most about 720 x 720 cells.

    No JVM starts. Past one sort of each array, the cost does not grow with the events.

    Args:
        x, y: 1-D arrays of equal length. Dates count in days and times in seconds since 1970.
        method: "auto", "localized", "paper" or "histogram".
        seed: fixes the sample split.
        x_bounds, y_bounds: the support (low, high), where it is known.
        K, beta: the rank and smoothness for "paper" and "localized"; chosen if not given.
        alpha: the constant of the paper's Algorithm 1, for "paper".

    >>> x, y = np.random.default_rng(0).random((2, 1000))
    >>> round(float(estimate_density(x, y).pdf(0.5, 0.5)))
    1
    """
    options = Options(
        method=method,
        seed=seed,
        alpha=alpha,
        K=K,
        beta=beta,
        x_bounds=as_bounds("x_bounds", x_bounds),
        y_bounds=as_bounds("y_bounds", y_bounds),
    )
    fit, dropped = _estimate(numbers("x", x), numbers("y", y), options)
    return DensityEstimate(*fit.grid.edges, fit.grid.mass, fit.rank, dropped)


def estimate_density_1d(
    x: ArrayLike,
    *,
    seed: int = 0,
    bounds: Sequence[Any] | None = None,
    K: int | None = None,
    beta: float | None = None,
) -> DensityEstimate1D:
    """Estimate the density of one column by the paper's Algorithm 3.

    The arguments are those of `estimate_density`.

    >>> estimate_density_1d(np.arange(1000.0), K=1, beta=1).mass.shape
    (10,)
    """
    options = Options(
        method="paper", seed=seed, K=K, beta=beta, x_bounds=as_bounds("bounds", bounds)
    )
    values = numbers("x", x)
    fit, dropped = _estimate(values, np.zeros_like(values), options, one_column=True)
    return DensityEstimate1D(fit.grid.edges[0], fit.grid.mass[:, 0], dropped)


def _estimate(
    x: Floats, y: Floats, options: Options, *, one_column: bool = False
) -> tuple[GridFit, int]:
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(
            f"x and y must be 1-D and equally long, not of shapes {x.shape}, {y.shape}"
        )
    usable = np.isfinite(x) & np.isfinite(y)
    for values, bounds in ((x, options.x_bounds), (y, options.y_bounds)):
        if bounds:
            usable &= (values >= bounds[0]) & (values <= bounds[1])
    if not usable.any():
        raise InputError(
            f"no usable pairs among {len(x)}: all are missing, infinite or out of bounds"
        )
    x, y = x[usable], y[usable]
    check_size("x", x.min(), x.max())
    check_size("y", y.min(), y.max())

    x_axis, y_axis = lay_out([Sketch.of(x), Sketch.of(y)], options, one_column=one_column)
    rows, columns = locate(x_axis.edges, x), locate(y_axis.edges, y)
    shape = x_axis.size, y_axis.size
    counts = np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1]).reshape(shape)
    split = split_counts(sp.csr_array(counts), options.seed)
    axes = x_axis.seen(rows, x, x), y_axis.seen(columns, y, y)
    fit, _ = fit_grid(Counted.of(split, axes, options), options, one_column=one_column)
    return fit, len(usable) - len(x)

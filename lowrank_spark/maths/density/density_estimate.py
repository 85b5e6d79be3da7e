"""The array interface for densities. It does in NumPy what Spark's two scans do."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats, Integers, broadcast
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.density.axis_cells import AxisCells
from lowrank_spark.maths.density.density_methods import GridCounts, fit_grid
from lowrank_spark.maths.density.layout import lay_out
from lowrank_spark.maths.density.rounding import rounded
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.density.units import (
    DatedBounds,
    as_bounds,
    check_size,
    numbers,
    seconds_in_unit_of,
)
from lowrank_spark.maths.method_options import Bounds, Options
from lowrank_spark.maths.split import split_counts
from lowrank_spark.option import whole


@dataclass(frozen=True, eq=False)
class _AxisValues:
    """What an estimate knows of a column's values, besides the edges of its cells."""

    seconds: int = 0
    """In one unit of an axis of dates or times; otherwise 0."""
    cells: AxisCells | None = None

    def drawn(self, edges: Floats, cells: Integers, rng: np.random.Generator) -> Floats:
        """A possible value in each of some cells."""
        values = rng.uniform(edges[cells], edges[cells + 1])
        if self.cells is None:
            return values
        ties = self.cells.ties_of(edges[:-1], edges[1:])[cells]
        return np.where(np.isnan(ties), rounded(values, self.cells.rounding), ties)


@dataclass(frozen=True, eq=False)
class DensityEstimate:
    """A density that is constant on each cell of a grid, as `estimate_density` returns it.

    Attributes:
        x_edges: the edges of the cells along x.
        y_edges: the edges of the cells along y.
        mass: each cell's probability, of shape (len(x_edges) - 1, len(y_edges) - 1).
        rank: the rank of the low-rank part, if there is one.
        dropped: the pairs that were left out as missing, infinite or outside the bounds.

    >>> estimate_density([1, 2, np.nan], [1, 2, 3]).dropped
    1
    """

    x_edges: Floats = field(repr=False)
    y_edges: Floats = field(repr=False)
    mass: Floats = field(repr=False)
    rank: int | None
    dropped: int
    _x: _AxisValues = field(default=_AxisValues(), repr=False)
    _y: _AxisValues = field(default=_AxisValues(), repr=False)

    def pdf(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Give the density at some points.

        Args:
            x: a number, date or time, or an array of them.
            y: the same, in a shape that broadcasts with `x`.

        Returns:
            The density at each point: 0 off the grid, and NaN where a value is missing.

        Raises:
            InputError: if the values are not numbers, or their shapes do not match.

        >>> x, y = np.random.default_rng(0).random((2, 1000))
        >>> estimate_density(x, y).pdf([0.5, 9], 0.5).round().tolist()
        [1.0, 0.0]
        """
        x, y = broadcast(numbers("x", x, self._x.seconds), numbers("y", y, self._y.seconds))
        rows, columns = locate(self.x_edges, x), locate(self.y_edges, y)
        area = np.diff(self.x_edges)[rows] * np.diff(self.y_edges)[columns]
        density = np.where((rows >= 0) & (columns >= 0), self.mass[rows, columns] / area, 0)
        return np.where(np.isnan(x) | np.isnan(y), np.nan, density)

    def sample(self, size: int, *, seed: int = 0) -> tuple[Floats, Floats]:
        """Draw synthetic events. They keep the data's rounding step and its common values.

        Args:
            size: the number of events.
            seed: the same seed gives the same events.

        Returns:
            Their x and their y.

        Raises:
            InputError: if `size` or `seed` is not a whole number from 0 up.

        >>> x, y = estimate_density([1, 2, 3], [4, 6, 5]).sample(10)
        >>> len(x)
        10
        """
        rng = np.random.default_rng(whole("seed", seed))
        cells = rng.choice(self.mass.size, whole("size", size), p=self.mass.ravel())
        rows, columns = np.divmod(cells, self.mass.shape[1])
        return self._x.drawn(self.x_edges, rows, rng), self._y.drawn(self.y_edges, columns, rng)


@dataclass(frozen=True, eq=False)
class DensityEstimate1D:
    """A density that is constant between edges, as `estimate_density_1d` returns it.

    Attributes:
        edges: the edges of the bins.
        mass: each bin's probability.
        dropped: the values that were left out as missing, infinite or outside the bounds.

    >>> estimate_density_1d([1, 2, np.inf]).dropped
    1
    """

    edges: Floats = field(repr=False)
    mass: Floats = field(repr=False)
    dropped: int
    _x: _AxisValues = field(default=_AxisValues(), repr=False)

    def pdf(self, x: ArrayLike) -> Floats:
        """Give the density at some values.

        Args:
            x: a number, date or time, or an array of them.

        Returns:
            The density at each value: 0 off the grid, and NaN where it is missing.

        Raises:
            InputError: if the values are not numbers.

        >>> estimate_density_1d(np.linspace(0, 2, 1000)).pdf([1, 9]).round(1).tolist()
        [0.5, 0.0]
        """
        edges = self.edges, np.array([0.0, 1.0])
        return DensityEstimate(*edges, self.mass[:, None], None, 0, self._x).pdf(x, 0)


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
    """Estimate the density of paired values on a grid, whose cells follow the events.

    No JVM starts. Past one sort of each array, the cost does not grow with the events.

    Args:
        x: a 1-D array. Dates count in days, and times and durations in seconds.
        y: another of the same length.
        method: "auto", "localized", "paper" or "histogram".
        seed: fixes the sample split.
        x_bounds: the least and greatest possible x, with None for an open side. Values outside are
            dropped and counted.
        y_bounds: the same for y.
        K: for "paper" and "localized", the rank; chosen from the data by default.
        beta: for "paper" and "localized", the smoothness, up to 1; chosen by default.
        alpha: for "paper", the constant alpha of its thresholds; 1.6 by default.

    Returns:
        The estimate, with its grid and a `pdf`.

    Raises:
        InputError: if no value is usable, the values are not numbers, or an option is wrong.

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
        x_bounds=_bounds("x_bounds", x_bounds, x),
        y_bounds=_bounds("y_bounds", y_bounds, y),
    )
    return _estimate(x, y, options)


def estimate_density_1d(
    x: ArrayLike,
    *,
    seed: int = 0,
    bounds: Sequence[Any] | None = None,
    K: int | None = None,
    beta: float | None = None,
) -> DensityEstimate1D:
    """Estimate the density of one column, as a histogram of the paper's Algorithm 3.

    Args:
        x: a 1-D array. Dates count in days, and times and durations in seconds.
        seed: fixes the sample split.
        bounds: the least and greatest possible value, with None for an open side. Values outside
            are dropped and counted.
        K: the rank that the bin width is chosen for; chosen from the data by default.
        beta: the smoothness, up to 1; chosen from the data by default.

    Returns:
        The estimate, with its bins and a `pdf`.

    Raises:
        InputError: if no value is usable, the values are not numbers, or an option is wrong.

    >>> estimate_density_1d(np.arange(1000.0), K=1, beta=1).mass.shape
    (10,)
    """
    options = Options(
        method="paper", seed=seed, K=K, beta=beta, x_bounds=_bounds("bounds", bounds, x)
    )
    plane = _estimate(x, np.zeros(np.shape(x)), options, one_column=True)
    return DensityEstimate1D(plane.x_edges, plane.mass[:, 0], plane.dropped, plane._x)


def _bounds(name: str, bounds: Sequence[Any] | None, values: ArrayLike) -> Bounds | None:
    checked = as_bounds(name, bounds)
    return (
        checked.in_units(seconds_in_unit_of(values))
        if isinstance(checked, DatedBounds)
        else checked
    )


def _estimate(
    x: ArrayLike, y: ArrayLike, options: Options, *, one_column: bool = False
) -> DensityEstimate:
    x_seconds, y_seconds = seconds_in_unit_of(x), seconds_in_unit_of(y)
    x, y = numbers("x", x), numbers("y", y)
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

    counted = count_on_grid(x, y, options, one_column=one_column)
    fit, dropped = fit_grid(counted, options, one_column=one_column), len(usable) - len(x)
    axes = _AxisValues(x_seconds, counted.axes[0]), _AxisValues(y_seconds, counted.axes[1])
    return DensityEstimate(*fit.grid.edges, fit.grid.mass, fit.rank, dropped, *axes)


def count_on_grid(
    x: Floats, y: Floats, options: Options, *, one_column: bool = False
) -> GridCounts:
    """Lay out a grid for these usable values, and count them on it."""
    x_axis, y_axis = lay_out([Sketch.of(x), Sketch.of(y)], options, one_column=one_column)
    rows, columns = locate(x_axis.edges, x), locate(y_axis.edges, y)
    cells, counts = np.unique(rows * y_axis.size + columns, return_counts=True)
    table = sp.csr_array((counts, np.divmod(cells, y_axis.size)), shape=(x_axis.size, y_axis.size))
    axes = x_axis.seen(rows, x, x), y_axis.seen(columns, y, y)
    return GridCounts.of(split_counts(table, options.seed), axes, options)

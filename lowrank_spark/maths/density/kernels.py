"""Gaussian smoothing of a grid whose cells differ in width."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers

_REACH = 6.0  # standard deviations, beyond which a Gaussian's weight is negligible
_NODE_STEP = 0.7  # bandwidths; the sum over the nodes then ripples by under 1e-4
_BALANCING_STEPS = 15  # of Sinkhorn's iteration, which converges quickly on so smooth a kernel
_DENSE = 0.25  # from this share of non-zero weights, BLAS beats a sparse product
_SMALL = 50_000  # entries; up to here BLAS is done before SciPy has set up a sparse matrix

_Matrix: TypeAlias = Floats | sp.csr_array


@dataclass(frozen=True)
class AxisFilter:
    """Smooths along one axis by the matrix `spread @ gather`, whose columns sum to 1.

    A Gaussian is a narrower one applied twice. Between the two, a value at every node is enough,
    and a wide filter has far fewer nodes than the axis has cells.
    """

    spread: _Matrix | None
    """None if the filter is so narrow that `gather` is all of it."""
    gather: _Matrix
    self_weight: Floats
    """The share of an event that stays in its cell."""

    @classmethod
    def gaussian(cls, lengths: Floats, widths: Floats) -> "AxisFilter":
        """A Gaussian filter over cells of these `lengths`, which are measured in bandwidths.

        Sinkhorn balancing makes it preserve both the total mass and a flat density, at the ends and
        where the cells' `widths` change.
        """
        (weights, nodes), base = _to_nodes(lengths), widths / widths.max()
        half = _matrix(weights, nodes)
        back = half.T
        balance = 1 / np.sqrt(half @ (back @ base))
        for _ in range(_BALANCING_STEPS):
            balance = np.sqrt(balance / (half @ (back @ (base * balance))))
        totals = half @ (back @ (base * balance))
        outward, inward = weights * (base * balance)[:, None], weights / totals[:, None]
        spread, gather = _matrix(outward, nodes), _matrix(inward, nodes).T
        self_weight = np.einsum("ij,ij->i", outward, inward)
        if half.shape[1] > len(widths):
            return cls(None, _quickest(spread @ gather), self_weight)
        return cls(_quickest(spread), _quickest(gather), self_weight)

    def __call__(self, columns: Floats) -> Floats:
        return _times(self.spread, self.gather @ columns)

    def transposed(self, columns: Floats) -> Floats:
        spread, gather = self._transposed
        return np.asarray(gather @ _times(spread, columns))

    @cached_property
    def _transposed(self) -> tuple[_Matrix | None, _Matrix]:
        return None if self.spread is None else self.spread.T, self.gather.T


@dataclass(frozen=True)
class GaussianKernel:
    x: AxisFilter
    y: AxisFilter

    def __call__(self, counts: Floats) -> Floats:
        at_nodes = self.y.gather @ (self.x.gather @ counts).T
        return _times(self.x.spread, _times(self.y.spread, at_nodes).T)


def _times(matrix: _Matrix | None, columns: Floats) -> Floats:
    return np.asarray(columns if matrix is None else matrix @ columns)


def _to_nodes(lengths: Floats) -> tuple[Floats, Integers]:
    """For each cell, the narrower Gaussian's weights at the nodes that it reaches, and those nodes.

    Only nodes that some cell reaches are numbered.
    """
    # Capping the lengths changes no weight, and keeps the gap before an outlier from swamping the
    # sums.
    lengths = np.minimum(lengths, 4 * _REACH)
    centres = (np.cumsum(lengths) - lengths / 2) / _NODE_STEP
    reach = round(_REACH / np.sqrt(2) / _NODE_STEP)
    nearest, offsets = np.rint(centres), np.arange(-reach, reach + 1)
    weights = np.exp(-((_NODE_STEP * (nearest[:, None] + offsets - centres[:, None])) ** 2))
    steps = np.minimum(np.diff(nearest, prepend=nearest[0]), len(offsets)).astype(np.int32)
    return weights, np.cumsum(steps)[:, None] + np.arange(len(offsets))


def _matrix(weights: Floats, nodes: Integers) -> _Matrix:
    """Shape (cells, nodes)."""
    shape = len(nodes), int(nodes[-1, -1]) + 1
    if shape[0] * shape[1] > _SMALL:
        firsts = np.arange(0, nodes.size + 1, nodes.shape[1])
        return sp.csr_array((weights.ravel(), nodes.ravel(), firsts), shape=shape)
    matrix = np.zeros(shape)
    matrix[np.arange(len(nodes))[:, None], nodes] = weights
    return matrix


def _quickest(matrix: _Matrix) -> _Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix
    size = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if size <= _SMALL or matrix.nnz >= _DENSE * size else matrix.tocsr()

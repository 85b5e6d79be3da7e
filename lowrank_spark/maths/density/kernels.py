"""Gaussian smoothing of a grid whose cells differ in width."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, with_values

_REACH = 6.0  # standard deviations, beyond which a Gaussian's weight is negligible
_NODE_STEP = 0.7  # bandwidths; the sum over the nodes then ripples by under 1e-4
_BALANCING_STEPS = 15  # of Sinkhorn's iteration, which converges quickly on so smooth a kernel
_DENSE = 0.25  # from this share of non-zero weights, BLAS beats a sparse product

_Matrix: TypeAlias = Floats | sp.csr_array


@dataclass(frozen=True)
class AxisFilter:
    """Smooths along one axis by the matrix `spread @ gather`, whose columns sum to 1.

    A Gaussian is a narrower one applied twice. Between the two, a value at every node is enough,
    and a wide filter has far fewer nodes than the axis has cells.
    """

    spread: _Matrix
    gather: _Matrix
    self_weight: Floats
    """The share of an event that stays in its cell."""

    @classmethod
    def gaussian(cls, lengths: Floats, widths: Floats) -> "AxisFilter":
        """A Gaussian filter over cells of these `lengths`, which are measured in bandwidths.

        Sinkhorn balancing makes it preserve both the total mass and a flat density, at the ends and
        where the cells' `widths` change.
        """
        half, base = _to_nodes(lengths), widths / widths.max()
        back = half.T
        balance = 1 / np.sqrt(half @ (back @ base))
        for _ in range(_BALANCING_STEPS):
            balance = np.sqrt(balance / (half @ (back @ (base * balance))))
        totals = half @ (back @ (base * balance))
        weights = half.data.reshape(len(widths), -1)
        outward, inward = weights * (base * balance)[:, None], weights / totals[:, None]
        spread, gather = with_values(half, outward.ravel()), with_values(half, inward.ravel()).T
        self_weight = np.einsum("ij,ij->i", outward, inward)
        if half.shape[1] > len(widths):
            spread, gather = sp.eye_array(len(widths), format="csr"), spread @ gather
        return cls(_quickest(spread), _quickest(gather), self_weight)

    def __call__(self, columns: Floats) -> Floats:
        return np.asarray(self.spread @ (self.gather @ columns))

    def transposed(self, columns: Floats) -> Floats:
        spread, gather = self._transposed
        return np.asarray(gather @ (spread @ columns))

    @cached_property
    def _transposed(self) -> tuple[_Matrix, _Matrix]:
        return self.spread.T, self.gather.T


@dataclass(frozen=True)
class GaussianKernel:
    x: AxisFilter
    y: AxisFilter

    def __call__(self, counts: Floats) -> Floats:
        at_nodes = self.y.gather @ (self.x.gather @ counts).T
        return np.asarray(self.x.spread @ (self.y.spread @ at_nodes).T)


def _to_nodes(lengths: Floats) -> sp.csr_array:
    """Shape (cells, nodes): the narrower Gaussian, from each cell to the nodes that it reaches."""
    # Capping the lengths changes no weight, and keeps the gap before an outlier from swamping the
    # sums.
    lengths = np.minimum(lengths, 4 * _REACH)
    centres = (np.cumsum(lengths) - lengths / 2) / _NODE_STEP
    reach = round(_REACH / np.sqrt(2) / _NODE_STEP)
    nodes = np.rint(centres)[:, None] + np.arange(-reach, reach + 1)
    weights = np.exp(-((_NODE_STEP * (nodes - centres[:, None])) ** 2))
    _, columns = np.unique(nodes, return_inverse=True)
    firsts = np.arange(0, nodes.size + 1, nodes.shape[1])
    return sp.csr_array((weights.ravel(), columns.ravel(), firsts))


def _quickest(matrix: sp.csr_array) -> _Matrix:
    is_dense = matrix.nnz >= _DENSE * matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if is_dense else matrix.tocsr()

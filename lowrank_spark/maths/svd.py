"""The leading singular triplets of a sparse matrix minus a low-rank term."""

import inspect
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from lowrank_spark.maths.arrays import Floats, row_indices, with_values
from lowrank_spark.maths.split import halve, spark_hash

ROUGH = 1e-3
"""A solver tolerance far below the statistical error."""

_SMALL_SIDE = 256  # up to here LAPACK on the Gram matrix is quicker than Lanczos steps
_DENSE_PRODUCT, _DENSE_GRAM = 1 / 3, 1 / 8  # shares of stored cells from which BLAS is quicker
# The number of triplets that Lanczos is first asked for; it triples until that is enough.
_FIRST_RANK = 4
_POWER_STEPS = 60  # of the fallback where ARPACK does not converge, which is rare
# Before SciPy 1.17, ARPACK draws its restarts from a generator of its own, with a fixed seed.
_TAKES_GENERATOR = "rng" in inspect.signature(eigsh).parameters


@dataclass(frozen=True)
class Residual:
    """The matrix `cells - left @ right.T`."""

    cells: sp.csr_array
    left: Floats
    right: Floats

    @classmethod
    def plain(cls, cells: sp.csr_array) -> "Residual":
        return cls(cells, np.zeros((cells.shape[0], 0)), np.zeros((cells.shape[1], 0)))

    @cached_property
    def transposed(self) -> "Residual":
        return Residual(self.cells.T, self.right, self.left)

    def scaled(self, row_scale: Floats, column_scale: Floats) -> "Residual":
        scale = row_scale[row_indices(self.cells)] * column_scale[self.cells.indices]
        cells = with_values(self.cells, self.cells.data * scale)
        return Residual(cells, self.left * row_scale[:, None], self.right * column_scale[:, None])

    @property
    def _filled(self) -> float:
        return float(self.cells.nnz / (self.cells.shape[0] * self.cells.shape[1]))

    @cached_property
    def _dense(self) -> Floats:
        return np.asarray(self.cells.toarray() - self.left @ self.right.T)

    def times(self, vectors: Floats) -> Floats:
        if self._filled >= _DENSE_PRODUCT:
            return self._dense @ vectors
        return np.asarray(self.cells @ vectors - self.left @ (self.right.T @ vectors))

    def gram_times(self, vectors: Floats) -> Floats:
        """`gram() @ vectors`, without the Gram matrix."""
        if self._filled >= _DENSE_PRODUCT:
            return self._dense.T @ self.times(vectors)
        return self.transposed.times(self.times(vectors))

    def gram(self) -> Floats:
        """The dense product of the transpose and the matrix."""
        if self._filled >= _DENSE_GRAM:
            return self._dense.T @ self._dense
        cross = (self.cells.T @ self.left) @ self.right.T
        centre = self.right @ (self.left.T @ self.left) @ self.right.T
        return np.asarray((self.cells.T @ self.cells).toarray() - cross - cross.T + centre)


@dataclass(frozen=True)
class Triplets:
    """Singular values in falling order, with their vectors as the columns of `left` and `right`."""

    left: Floats
    values: Floats
    right: Floats


def leading_triplets(
    matrix: Residual, above: float, *, most: int | None = None, tolerance: float = 0.0
) -> Triplets:
    """All triplets whose value exceeds `above`, or the first `most` of them, and a few after.

    Signs and starting vectors are fixed, so equal input gives equal output. `tolerance` is the
    relative accuracy asked of an iterative solver; 0 means machine precision.
    """
    rows, side = matrix.cells.shape
    if rows < side:
        flipped = leading_triplets(matrix.transposed, above, most=most, tolerance=tolerance)
        return Triplets(flipped.right, flipped.values, flipped.left)
    most = min(side, most or side)
    rank = min(most, _FIRST_RANK)
    while True:
        direct = side <= max(_SMALL_SIDE, 8 * rank)
        squares, right = _eigenpairs(matrix.gram()) if direct else _lanczos(matrix, rank, tolerance)
        values = np.sqrt(np.maximum(squares, 0))
        if direct or rank == most or values[-1] <= above:
            break
        rank = min(most, 3 * rank)
    kept = min(most, len(values), np.count_nonzero(values > above) + _FIRST_RANK)
    values, right = values[:kept], right[:, :kept]
    right = right * np.sign(right[np.abs(right).argmax(0), np.arange(kept)])
    return Triplets(matrix.times(right) / np.where(values > 0, values, np.inf), values, right)


def _eigenpairs(gram: Floats) -> tuple[Floats, Floats]:
    try:
        squares, vectors = scipy.linalg.eigh(gram, driver="evd")
    except np.linalg.LinAlgError:
        squares, vectors = scipy.linalg.eigh(gram, driver="ev")  # QR steps: slower and surer
    return squares[::-1], vectors[:, ::-1]


def _lanczos(matrix: Residual, rank: int, tolerance: float) -> tuple[Floats, Floats]:
    side = matrix.cells.shape[1]
    gram = LinearOperator((side, side), matrix.gram_times, dtype=float)
    rng = np.random.default_rng(0)
    try:
        start, restarts = rng.normal(size=side), {"rng": rng} if _TAKES_GENERATOR else {}
        squares, vectors = eigsh(gram, rank, v0=start, tol=tolerance, maxiter=300, **restarts)
    except ArpackError:
        # Subspace iteration always ends. It is inexact only among values that nearly tie.
        basis = rng.normal(size=(side, min(side, 2 * rank + 8)))
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(matrix.gram_times(basis))[0]
        image = matrix.times(basis)
        squares, rotation = _eigenpairs(image.T @ image)
        return squares[:rank], basis @ rotation[:, :rank]
    order = np.argsort(-squares)
    return squares[order], vectors[:, order]


def noise_level(counts: sp.csr_array, row_scale: Floats, column_scale: Floats, seed: int) -> float:
    """The largest singular value of the sampling noise in scaled counts, as measured.

    The difference of two random halves has no signal, and the variance and sparsity of the noise.
    Formulas for Gaussian noise fall far short of it where most cells are empty.
    """
    half = halve(counts.data.astype(np.int64), spark_hash(seed, np.arange(counts.nnz)))
    noise = Residual.plain(with_values(counts, 2 * half - counts.data))
    top = leading_triplets(noise.scaled(row_scale, column_scale), np.inf, most=1, tolerance=ROUGH)
    return float(top.values[0])


def noise_edge(shape: tuple[int, int]) -> float:
    """The largest singular value to expect of a matrix of independent noise with unit variance."""
    return float(np.sqrt(shape[0]) + np.sqrt(shape[1]))


def shrink(values: Floats, shape: tuple[int, int], threshold: float) -> Floats:
    """Gavish and Donoho's shrinkage for squared error, given that noise ends at `threshold`."""
    inner_edge = threshold * abs(np.sqrt(shape[0]) - np.sqrt(shape[1])) / noise_edge(shape)
    values = np.maximum(values, threshold)
    return np.asarray(np.sqrt((values**2 - threshold**2) * (values**2 - inner_edge**2)) / values)

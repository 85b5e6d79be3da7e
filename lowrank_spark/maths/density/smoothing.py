"""The candidates of the default density: counts smoothed at many bandwidths, in three ways."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, ratio, row_indices, with_values
from lowrank_spark.maths.density.axis import bulk_width, resolution
from lowrank_spark.maths.joint.blocks import Spectrum

_BANDWIDTHS = 2.0 ** -np.arange(2, 10)
"""The kernels' bandwidths, as shares of the width of the bulk of the data."""

PLAIN_COUNTS = 0
"""The position of the unsmoothed counts among the candidates."""

_NEIGHBOURS = (2, 24)  # of the adaptive kernels: one follows sharp clusters, and one smooth tails
_MOST_RANK = 24  # a smoothed grid seldom has more singular values above the noise
# Added to each bandwidth's worth of a marginal, so that outliers are not taken for signal.
_TAIL_EVENTS = 10

_Product = Callable[[Floats], Floats]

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


class Smoothed:
    """The estimates that one kernel gives. Plain smoothing flattens peaks; both undo that."""

    def __init__(
        self, counts: Floats, noise: sp.csr_array, kernel: Callable[[], GaussianKernel]
    ) -> None:
        self._counts, self._noise, self._kernel = counts, noise, kernel

    @cached_property
    def kernel(self) -> GaussianKernel:
        return self._kernel()

    @cached_property
    def once(self) -> Floats:
        return self.kernel(self._counts)

    @cached_property
    def twice(self) -> Floats:
        return self.kernel(self.once)

    def sharpened(self) -> Floats:
        """A multiplicative bias correction by a second smoothing, which keeps the estimate
        positive.
        """
        return self.once * ratio(self.once, self.twice)

    def low_rank(self) -> Floats:
        """An additive bias correction (twicing), truncated by SVD to the rank above the noise."""
        return self._truncated[0]

    @property
    def spectrum(self) -> Spectrum:
        return self._truncated[1]

    @cached_property
    def _truncated(self) -> tuple[Floats, Spectrum]:
        rows = np.sqrt(self.once.sum(1) + _TAIL_EVENTS * self.kernel.x.self_weight)[:, None]
        columns = np.sqrt(self.once.sum(0) + _TAIL_EVENTS * self.kernel.y.self_weight)[:, None]
        threshold, twiced = self._threshold(rows, columns), self.once - self.twice
        twiced += self.once
        left, values, right = _leading(twiced.dot, twiced.T.dot, rows, columns, _MOST_RANK)
        # The first component is the product of the marginals, and always stays.
        kept = np.append(1, _shrinkage(values[1:], threshold))
        rank = np.count_nonzero(kept)
        estimate = (left * rows * values * kept)[:, :rank] @ (right * columns)[:, :rank].T
        return np.maximum(estimate, 0, out=estimate), Spectrum(values[1:], threshold)

    def _threshold(self, rows: Floats, columns: Floats) -> float:
        """A little over the largest singular value of noise that is smoothed and scaled alike."""

        def times(a: AxisFilter, noise: sp.csr_array, b: AxisFilter, vectors: Floats) -> Floats:
            inner = b.transposed(vectors)
            return a(2 * (noise @ inner) - a(noise @ b.transposed(inner)))

        x, y = self.kernel.x, self.kernel.y
        sides = partial(times, x, self._noise, y), partial(times, y, self._noise.T, x)
        return 1.1 * float(_leading(*sides, rows, columns, 6)[1][0])


def smoothed_candidates(
    counts: Floats, widths: Sequence[Floats], rng: np.random.Generator
) -> Iterator[tuple[Callable[[], Floats], Smoothed | None]]:
    """Each candidate, to be called for its counts, with its source if it is of low rank.

    Smoothing is done in the data's units, and again in a scale that stretches dense ranges and
    sets point masses apart.
    """
    cells = sp.csr_array(counts)
    noise = with_values(cells, 2.0 * rng.binomial(cells.data.astype(np.int64), 0.5) - cells.data)
    shares = [
        (totals + 1 / len(totals)) / (totals.sum() + 1) for totals in (counts.sum(1), counts.sum(0))
    ]
    pairs = list(zip(shares, widths, strict=True))
    plain = [width / bulk_width(share, width) for share, width in pairs]
    stretched = [resolution(share, width) for share, width in pairs]
    yield (lambda: counts), None
    for lengths in (plain, stretched):
        by_bandwidth = [
            Smoothed(counts, noise, partial(_kernel, lengths, widths, h)) for h in _BANDWIDTHS
        ]
        for smoothed in by_bandwidth:
            yield smoothed.sharpened, None
            yield smoothed.low_rank, smoothed
        for neighbours in _NEIGHBOURS:
            yield partial(_adaptive, cells, by_bandwidth, neighbours), None


def _shrinkage(values: Floats, threshold: float) -> Floats:
    """From 0 at the threshold, quickly to 1. Smoothed noise has no formula like white noise's."""
    return 1 - ratio(np.minimum(values, threshold), values) ** 4


def _adaptive(cells: sp.csr_array, by_bandwidth: Sequence[Smoothed], neighbours: int) -> Floats:
    """Smooth each event at the least bandwidth that reaches this many other events."""
    rows, columns, step = row_indices(cells), cells.indices, np.zeros(cells.nnz, dtype=np.int8)
    for smoothed in by_bandwidth[1:]:
        self_weight = smoothed.kernel.x.self_weight[rows] * smoothed.kernel.y.self_weight[columns]
        step += smoothed.once[rows, columns] >= (neighbours + 1) * self_weight
    total = np.zeros(cells.shape)
    for level in np.unique(step):
        total += by_bandwidth[level].kernel(
            with_values(cells, cells.data * (step == level)).toarray()
        )
    return total


def _kernel(
    lengths: Sequence[Floats], widths: Sequence[Floats], bandwidth: float
) -> GaussianKernel:
    pairs = zip(lengths, widths, strict=True)
    return GaussianKernel(
        *(AxisFilter.gaussian(length / bandwidth, width) for length, width in pairs)
    )


def _leading(
    times: _Product, transposed: _Product, rows: Floats, columns: Floats, rank: int
) -> tuple[Floats, Floats, Floats]:
    """A randomised SVD of a matrix that is divided by the scales of its `rows` and `columns`.

    Smoothing makes the singular values fall fast, so two power steps are enough.
    """
    start = np.random.default_rng(0).normal(size=(len(columns), min(rank, len(columns))))
    basis = times(start / columns) / rows
    for _ in range(2):
        basis = np.linalg.qr(times(transposed(basis / rows) / columns**2) / rows)[0]
    right, values, rotation = np.linalg.svd(transposed(basis / rows) / columns, full_matrices=False)
    return basis @ rotation.T, values, right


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

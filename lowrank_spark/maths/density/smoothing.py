"""The candidates of the default density: counts smoothed at many bandwidths, in three ways."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, ratio, row_indices, with_values
from lowrank_spark.maths.density.edges import bulk_width, resolution
from lowrank_spark.maths.density.kernels import AxisFilter, GaussianKernel
from lowrank_spark.maths.joint.blocks import Spectrum

BANDWIDTHS = 2.0 ** -np.arange(2, 10)
"""The kernels' bandwidths, as shares of the width of the bulk of the data."""

PLAIN_COUNTS = 0
"""The position of the unsmoothed counts among the candidates."""

_NEIGHBOURS = (2, 24)  # of the adaptive kernels: one follows sharp clusters, and one smooth tails
_MOST_RANK = 24  # a smoothed grid seldom has more singular values above the noise
# Added to each bandwidth's worth of a marginal, so that outliers are not taken for signal.
_TAIL_EVENTS = 10

_Product = Callable[[Floats], Floats]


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
            Smoothed(counts, noise, partial(_kernel, lengths, widths, h)) for h in BANDWIDTHS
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

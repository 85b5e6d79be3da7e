"""The candidates of the default density: counts smoothed at many bandwidths, in three ways."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, ratio, row_indices, with_values
from lowrank_spark.maths.density.edges import bulk_width, resolution
from lowrank_spark.maths.density.kernels import Filter, Kernel
from lowrank_spark.maths.joint.blocks import Spectrum

BANDWIDTHS = 2.0 ** -np.arange(2, 10)
"""As shares of the width of the bulk of the data."""

PLAIN_COUNTS = 0
"""Their place among the `candidates`."""

_NEIGHBOURS = (2, 24)
_MOST_RANK = 24
_TAIL_EVENTS = 10  # added to each bandwidth's worth of a marginal, so that strays are no signal

_Product = Callable[[Floats], Floats]


class Smoothed:
    """The estimates that one kernel gives. Plain smoothing flattens peaks; both undo that."""

    def __init__(self, counts: Floats, noise: sp.csr_array, kernel: Callable[[], Kernel]) -> None:
        self._counts, self._noise, self._kernel = counts, noise, kernel

    @cached_property
    def kernel(self) -> Kernel:
        return self._kernel()

    @cached_property
    def once(self) -> Floats:
        return self.kernel(self._counts)

    @cached_property
    def twice(self) -> Floats:
        return self.kernel(self.once)

    def sharpened(self) -> Floats:
        """Multiplied by what a second smoothing loses, which keeps it positive."""
        return self.once * ratio(self.once, self.twice)

    def low_rank(self) -> Floats:
        """With what a second smoothing loses added back, and cut to the rank above the noise."""
        return self._truncated[0]

    @property
    def spectrum(self) -> Spectrum:
        return self._truncated[1]

    @cached_property
    def _truncated(self) -> tuple[Floats, Spectrum]:
        rows = np.sqrt(self.once.sum(1) + _TAIL_EVENTS * self.kernel.x.own)[:, None]
        columns = np.sqrt(self.once.sum(0) + _TAIL_EVENTS * self.kernel.y.own)[:, None]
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

        def times(a: Filter, noise: sp.csr_array, b: Filter, vectors: Floats) -> Floats:
            inner = b.transposed(vectors)
            return a(2 * (noise @ inner) - a(noise @ b.transposed(inner)))

        x, y = self.kernel.x, self.kernel.y
        sides = partial(times, x, self._noise, y), partial(times, y, self._noise.T, x)
        return 1.1 * float(_leading(*sides, rows, columns, 6)[1][0])


def candidates(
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
        ladder = [Smoothed(counts, noise, partial(_kernel, lengths, widths, h)) for h in BANDWIDTHS]
        for smoothed in ladder:
            yield smoothed.sharpened, None
            yield smoothed.low_rank, smoothed
        for neighbours in _NEIGHBOURS:
            yield partial(_adaptive, cells, ladder, neighbours), None


def _shrinkage(values: Floats, threshold: float) -> Floats:
    """From 0 at the threshold, quickly to 1. Smoothed noise has no formula like white noise's."""
    return 1 - ratio(np.minimum(values, threshold), values) ** 4


def _adaptive(cells: sp.csr_array, ladder: Sequence[Smoothed], neighbours: int) -> Floats:
    """Each event smoothed at the least bandwidth that reaches this many others."""
    rows, columns, rung = row_indices(cells), cells.indices, np.zeros(cells.nnz, dtype=np.int8)
    for smoothed in ladder[1:]:
        own = smoothed.kernel.x.own[rows] * smoothed.kernel.y.own[columns]
        rung += smoothed.once[rows, columns] >= (neighbours + 1) * own
    total = np.zeros(cells.shape)
    for level in np.unique(rung):
        total += ladder[level].kernel(with_values(cells, cells.data * (rung == level)).toarray())
    return total


def _kernel(lengths: Sequence[Floats], widths: Sequence[Floats], bandwidth: float) -> Kernel:
    pairs = zip(lengths, widths, strict=True)
    return Kernel(*(Filter.gaussian(length / bandwidth, width) for length, width in pairs))


def _leading(
    times: _Product, transposed: _Product, rows: Floats, columns: Floats, rank: int
) -> tuple[Floats, Floats, Floats]:
    """A randomised SVD of a matrix over the scales of its `rows` and `columns`.

    Smoothing makes the values fall fast, so two power steps are enough.
    """
    start = np.random.default_rng(0).normal(size=(len(columns), min(rank, len(columns))))
    basis = times(start / columns) / rows
    for _ in range(2):
        basis = np.linalg.qr(times(transposed(basis / rows) / columns**2) / rows)[0]
    right, values, rotation = np.linalg.svd(transposed(basis / rows) / columns, full_matrices=False)
    return basis @ rotation.T, values, right

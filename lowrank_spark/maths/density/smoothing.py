"""The candidates of the default density: counts smoothed at many bandwidths, in three ways."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lowrank_spark.maths.arrays import Floats, ratio
from lowrank_spark.maths.density.edges import bulk_width, resolution
from lowrank_spark.maths.joint.blocks import Spectrum

BANDWIDTHS = 2.0 ** -np.arange(2, 10)
"""As shares of the width of the bulk of the data."""

_NEIGHBOURS = (2, 24)
_MOST_RANK = 24
_BALANCING_STEPS = 15
_TAIL_EVENTS = 10  # added to each bandwidth's worth of a marginal, so that strays are no signal


@dataclass(frozen=True)
class Kernel:
    """Smooths a grid of counts with one matrix for each axis; their columns sum to 1."""

    x: Floats
    y: Floats

    def __call__(self, counts: Floats) -> Floats:
        return self.x @ counts @ self.y.T


class Smoothed:
    """The estimates that one kernel gives. Plain smoothing flattens peaks; both undo that."""

    def __init__(self, counts: Floats, noise: Floats, kernel: Callable[[], Kernel]) -> None:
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
        x, y = self.kernel.x, self.kernel.y
        rows = np.sqrt(self.once.sum(1) + _TAIL_EVENTS * np.diag(x))[:, None]
        columns = np.sqrt(self.once.sum(0) + _TAIL_EVENTS * np.diag(y))[:, None]

        def noise(vectors: Floats, a: Floats, middle: Floats, b: Floats) -> Floats:
            inner = b.T @ vectors
            return np.asarray(a @ (2 * middle @ inner - a @ (middle @ (b.T @ inner))))

        threshold = (
            1.1
            * _leading(
                lambda v: noise(v / columns, x, self._noise, y) / rows,
                lambda u: noise(u / rows, y, self._noise.T, x) / columns,
                len(y),
                6,
            )[1][0]
        )
        scaled = (2 * self.once - self.twice) / rows / columns.T
        left, values, right = _leading(scaled.dot, scaled.T.dot, len(y), _MOST_RANK)
        # The first component is the product of the marginals, and always stays.
        kept = np.append(1, _shrinkage(values[1:], threshold))
        estimate = np.maximum((left * rows * values * kept) @ (right * columns).T, 0)
        return estimate, Spectrum(values[1:], float(threshold))


def candidates(
    counts: Floats, widths: Sequence[Floats], rng: np.random.Generator
) -> Iterator[tuple[Callable[[], Floats], Smoothed | None]]:
    """Each candidate, to be called for its counts, with its source if it is of low rank.

    Smoothing is done in the data's units, and again in a scale that stretches dense ranges and
    sets point masses apart.
    """
    noise = 2.0 * rng.binomial(counts.astype(np.int64), 0.5) - counts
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
            yield partial(_adaptive, counts, ladder, neighbours), None


def _shrinkage(values: Floats, threshold: float) -> Floats:
    """From 0 at the threshold, quickly to 1. Smoothed noise has no formula like white noise's."""
    return 1 - ratio(np.minimum(values, threshold), values) ** 4


def _adaptive(counts: Floats, ladder: Sequence[Smoothed], neighbours: int) -> Floats:
    """Each event smoothed at the least bandwidth that reaches this many others."""
    rung = np.zeros(counts.shape, dtype=np.int8)
    for smoothed in ladder[1:]:
        own = np.outer(np.diag(smoothed.kernel.x), np.diag(smoothed.kernel.y))
        rung += smoothed.once >= (neighbours + 1) * own
    total = np.zeros(counts.shape)
    for level, smoothed in enumerate(ladder):
        part = counts * (rung == level)
        rows, columns = np.flatnonzero(part.any(1)), np.flatnonzero(part.any(0))
        kernel = Kernel(smoothed.kernel.x[:, rows], smoothed.kernel.y[:, columns])
        total += kernel(part[np.ix_(rows, columns)])
    return total


def _kernel(lengths: Sequence[Floats], widths: Sequence[Floats], bandwidth: float) -> Kernel:
    return Kernel(*(_gaussian(d / bandwidth, w) for d, w in zip(lengths, widths, strict=True)))


def _gaussian(lengths: Floats, widths: Floats) -> Floats:
    """A Gaussian filter over cells of these `lengths`, in bandwidths.

    Sinkhorn's balancing makes it keep both the total mass and a flat density, at the ends and where
    the cells' `widths` change.
    """
    # Capping the lengths changes no weight, and keeps an outlier's void from swamping the sums.
    lengths = np.minimum(lengths, 20)
    centres = np.cumsum(lengths) - lengths / 2
    distance = np.abs(centres[:, None] - centres)
    weights = np.exp(-0.5 * np.minimum(distance, 8) ** 2) * (distance < 8)
    base = widths / widths.max()
    balance = 1 / np.sqrt(weights @ base)
    for _ in range(_BALANCING_STEPS):
        balance = np.sqrt(balance / (weights @ (base * balance)))
    weights *= (base * balance)[:, None]
    return np.asarray(weights / weights.sum(0))


def _leading(
    times: Callable[[Floats], Floats], transposed: Callable[[Floats], Floats], width: int, rank: int
) -> tuple[Floats, Floats, Floats]:
    """A randomised SVD. Smoothing makes the values fall fast, so two power steps are enough."""
    basis = times(np.random.default_rng(0).normal(size=(width, min(rank, width))))
    for _ in range(2):
        basis = np.linalg.qr(times(transposed(basis)))[0]
    right, values, rotation = np.linalg.svd(transposed(basis), full_matrices=False)
    return basis @ rotation.T, values, right

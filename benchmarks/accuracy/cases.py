"""Tables and densities whose truth is known, or stands in a large held-out sample."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import xlogy

from lowrank_spark.cli.demo import flights

POINTS = (np.arange(400) + 0.5) / 400
_flights = cache(flights)


@dataclass(frozen=True)
class Table:
    counts: np.ndarray
    truth: np.ndarray
    rank: int

    def error(self, estimate):
        return np.abs(estimate - self.truth).sum()

    def loss(self, estimate):
        """Of y given x, in nats an event."""
        return -xlogy(self.truth, estimate / estimate.sum(1, keepdims=True)).sum()


def sampled(weights, rank, events, rng):
    truth = weights / weights.sum()
    return Table(rng.multinomial(events, truth.ravel()).reshape(truth.shape), truth, rank)


def topics(rng, side, rank, events, concentration=0.5, decay=0.0):
    """A mixture of `rank` products; with `decay`, the labels' shares fall as a power."""
    left, right = (
        rng.gamma(concentration, size=(2, side, rank)) / np.arange(1, side + 1)[:, None] ** decay
    )
    return sampled((left / left.sum(0)) @ (right / right.sum(0)).T, rank, events, rng)


def with_diagonal(rng):
    weights = topics(rng, 250, 4, 1).truth + 0.25 * np.eye(250) / 250
    return sampled(weights, 4, 500_000, rng)


def with_habits(rng):
    """Each row keeps to a few columns, which it picks by a taste that it shares with others."""
    tastes = topics(rng, 1500, 10, 1, concentration=0.1, decay=0.5).truth
    habits = rng.gamma(30 * tastes / tastes.sum(1, keepdims=True)) + 1e-12
    case = sampled(habits / habits.sum(1, keepdims=True), 10, 60_000, rng)
    seen = np.ix_(case.counts.any(1), case.counts.any(0))
    return Table(case.counts[seen], case.truth[seen] / case.truth[seen].sum(), case.rank)


def from_flights(rng, x, y):
    """A fifth of the flights, with the rest for the truth. NMF is given rank 20."""
    table = _flights()
    counts = pd.crosstab(table[x], table[y]).to_numpy()
    drawn = rng.binomial(counts, 0.2)
    seen = np.ix_(drawn.any(1), drawn.any(0))
    rest = (counts - drawn)[seen]
    return Table(drawn[seen], rest / rest.sum(), min(20, *rest.shape))


TABLES = {
    "rank 1, 800², 1e5 events": lambda rng: topics(rng, 800, 1, 10**5, concentration=3),
    "rank 6, 300², 3e5": lambda rng: topics(rng, 300, 6, 300_000),
    "Zipf, rank 8, 600², 1e6": lambda rng: topics(rng, 600, 8, 10**6, decay=1),
    "rank 80, 400², 3e7": lambda rng: topics(rng, 400, 80, 3 * 10**7),
    "rank 4 and a diagonal, 250², 5e5": with_diagonal,
    "rank 10 and habits, 1500², 6e4": with_habits,
    "no structure, 100², 2e5": lambda rng: sampled(
        rng.exponential(size=(100, 100)), 100, 200_000, rng
    ),
    "no structure, 5², 200": lambda rng: sampled(rng.exponential(size=(5, 5)), 5, 200, rng),
    "flights, plane × destination": lambda rng: from_flights(rng, "tailnum", "dest"),
    "flights, carrier × destination": lambda rng: from_flights(rng, "carrier", "dest"),
}


@dataclass(frozen=True)
class Points:
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    """The density at `POINTS` × `POINTS`."""

    def error(self, values):
        return np.abs(values - self.truth).mean()

    def error_of(self, estimate):
        return self.error(estimate.pdf(POINTS[:, None], POINTS))


def products(rng, events, *components):
    sizes = rng.multinomial(events, [1 / len(components)] * len(components))
    points = np.hstack(
        [[u.rvs(n, rng), v.rvs(n, rng)] for (u, v), n in zip(components, sizes, strict=True)]
    )
    truth = np.mean([np.outer(u.pdf(POINTS), v.pdf(POINTS)) for u, v in components], axis=0)
    return Points(*rng.permutation(points.T).T, truth)


def gaussians(rng, events, *components):
    parts = [
        stats.multivariate_normal(mean, np.array([[1, r], [r, 1]]) * sd**2)
        for mean, sd, r in components
    ]
    points = np.vstack([part.rvs(events // len(parts), rng) for part in parts])
    grid = np.dstack(np.meshgrid(POINTS, POINTS, indexing="ij"))
    return Points(*rng.permutation(points).T, np.mean([part.pdf(grid) for part in parts], axis=0))


def rank_one(rng, events):
    return products(rng, events, (stats.beta(2, 3), stats.beta(3, 2)))


DENSITIES = {
    "rank 1": rank_one,
    "rank 2 with steps": lambda rng, n: products(
        rng,
        n,
        (stats.uniform(0.1, 0.5), stats.beta(5, 2)),
        (stats.beta(6, 3), stats.uniform(0.15, 0.3)),
    ),
    "correlation 0.8": lambda rng, n: gaussians(rng, n, ((0.5, 0.5), 0.1, 0.8)),
    "peaks of three widths": lambda rng, n: gaussians(
        rng, n, ((0.5, 0.5), 0.1, 0), ((0.3, 0.7), 0.03, 0.5), ((0.7, 0.35), 0.01, -0.5)
    ),
}


def towns(rng, events):
    """Clusters of all sizes, as on a map."""
    places = np.random.default_rng(1)
    widths = np.geomspace(0.003, 0.04, 50)
    return gaussians(rng, events, *((places.uniform(0.15, 0.85, 2), sd, 0) for sd in widths))


def skewed(rng, events):
    shapes = (1.0, 0.03), (0.8, 0.05)
    return products(
        rng,
        events,
        *((stats.lognorm(s, scale=m), stats.lognorm(s, scale=m / 2 + 0.02)) for s, m in shapes),
    )

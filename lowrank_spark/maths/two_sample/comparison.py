"""Compare one group's counts in two runs: the distance that noise gives, and a p-value.

Three contingency tables are tested: by x, by y, and by cell. Each gets Pearson's test, which finds
many small changes. Independent events also get an exact test of each count, which finds one large
change. For events that come in bursts, the parts of the sample split serve as replicates instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.maths.two_sample.alignment import AlignedCounts, SplitSample, align
from lowrank_spark.maths.two_sample.noise import Refit, sampling_distance

# Over fewer cells, one simulated distance is itself noisy, so several are averaged.
_CELLS_TO_AVERAGE = 2000

_LEAST_EXPECTED = 5  # events of the smaller sample in a class, for Pearson's statistic to hold
_MOST_CLASSES = 1000  # of a table; with more, the test would lose power against broad changes
# Multiplies the exact tests' p-value, so that they add few false positives.
_SINGLE_COUNTS_HANDICAP = 20

# The parts hold 1/2, 1/4, 1/8 and 1/8 of the units. These contrasts between them are independent,
# have no signal, and vary as much as the sum of the parts does.
_SIGNS = np.array([[1, -1, -1, -1], [0, 1, -1, -1], [0, 0, 1, -1]])
_CONTRASTS = _SIGNS / np.sqrt([1, 1 / 2, 1 / 4])[:, None]


@dataclass(frozen=True)
class TwoSampleDesign:
    """How the two samples came about."""

    refit: Refit
    by_unit: bool
    continued: bool = False
    """Whether the later counts were brought up to date from the earlier ones."""
    folded: bool = False
    """Whether the last column stands for all the cells of the rows that were not sampled."""


@dataclass(frozen=True)
class Comparison:
    noise: float
    p_value: float | None
    dispersion: float
    """The overdispersion: how many events carry the information of one independent event."""
    variance: float | None
    """The variance of the change in a small share, divided by that share; None with one side only.
    """
    nested: bool


def compare(setting: TwoSampleDesign, sides: tuple[SplitSample, SplitSample]) -> Comparison:
    """Compare two samples.

    If the later one contains the earlier, only the added events are tested.
    """
    rng = np.random.default_rng(setting.refit.options.seed)
    samples = align(*sides, rng)
    before, after = samples.counts
    nested = setting.continued and bool(np.all(after.sum(0) >= before.sum(0)))
    if nested:
        samples = replace(samples, counts=np.array([before, after - before]))
    evidence = homogeneity_test(samples, setting.by_unit, rng)

    if setting.folded:
        samples = samples.only(np.flatnonzero(samples.columns < samples.columns.max()))
    repeats = min(setting.refit.repeats, -(-_CELLS_TO_AVERAGE // len(samples.rows)))
    refit = replace(setting.refit, repeats=repeats)
    noise = sampling_distance(samples, evidence.dispersion, nested, refit, rng)
    variance = 1 / sides[0].events + (-1 if nested else 1) / sides[1].events
    return Comparison(
        noise, evidence.p_value, evidence.dispersion, evidence.dispersion * variance, nested
    )


@dataclass(frozen=True)
class HomogeneityResult:
    p_value: float | None
    """None where the events are too few, or too alike, for any test."""
    dispersion: float = 1.0
    """The overdispersion: how many events carry the information of one independent event."""


def homogeneity_test(
    samples: AlignedCounts, by_unit: bool, rng: np.random.Generator
) -> HomogeneityResult:
    if not samples.counts.any((1, 2)).all():
        return HomogeneityResult(None)
    keys = _keys(samples, rng)
    if not (tables := _contingency_tables(samples.counts, keys, dispersion=1.0)):
        return HomogeneityResult(None)
    if by_unit:
        _, dispersion = _against_replicates(tables[-1])
        tables = _contingency_tables(samples.counts, keys, dispersion)
        p_values = [_against_replicates(table)[0] for table in tables]
        return HomogeneityResult(sidak(p_values) if tables else None, dispersion)
    single = sidak(np.concatenate([_of_each_count(table) for table in tables]))
    return HomogeneityResult(
        min(sidak(list(map(_pearson, tables))), single * _SINGLE_COUNTS_HANDICAP)
    )


def sidak(p_values: Sequence[float] | Floats) -> float:
    """The chance that the least of so many independent p-values is this small (Šidák)."""
    return float(scipy.stats.beta.cdf(np.min(p_values), 1, len(p_values)))


def _keys(samples: AlignedCounts, rng: np.random.Generator) -> list[Integers]:
    """Each cell's class by x, by y and by both. A marginal that equals the last is left out."""

    def shuffled(keys: Integers) -> Integers:
        return rng.permutation(keys.max() + 1)[keys]

    # Rare neighbouring keys are pooled, so labels are shuffled first. Their order would reveal
    # which sample they came from, and a move between two pairs of one label would cancel out.
    x, y = (
        samples.segments[axis][positions] if axis in samples.grids else shuffled(positions)
        for axis, positions in (("x", samples.rows), ("y", samples.columns))
    )
    cells: Integers = np.unique(x * (y.max() + 1) + y, return_inverse=True)[1]
    cells = cells if samples.grids else shuffled(cells)
    marginals = [keys for keys in (x, y) if len(np.unique(keys)) <= cells.max()]
    return [*marginals, cells]


def _contingency_tables(
    counts: Integers, keys: Sequence[Integers], dispersion: float
) -> list[Floats]:
    """Counts of shape (2, 4, classes), for each key that has more than one class."""
    least = max(_LEAST_EXPECTED * dispersion / counts.sum((1, 2)).min(), 1 / _MOST_CLASSES)
    tables = (_merged(counts, cell_keys, least) for cell_keys in keys)
    return [table for table in tables if table.shape[-1] > 1]


def _merged(counts: Integers, keys: Integers, least: float) -> Floats:
    """Sum the counts by key.

    Keys under the `least` share are pooled, without regard to their sample.
    """
    shares = np.bincount(keys, counts.sum((0, 1))) / counts.sum()
    rare = shares * (shares < least)
    joined = max(1, int(rare.sum() / least / 2))
    positions = np.floor(joined * ratio(np.cumsum(rare) - rare / 2, rare.sum())).clip(0, joined - 1)
    classes = np.where(shares < least, positions, joined + np.arange(len(shares)))
    classes = np.unique(classes[keys], return_inverse=True)[1]
    return np.array([[np.bincount(classes, part) for part in side] for side in counts])


def _pearson(table: Floats) -> float:
    return float(scipy.stats.chi2_contingency(table.sum(1), correction=False).pvalue)


def _of_each_count(table: Floats) -> Floats:
    before, after = table.sum(1)
    law = scipy.stats.binom(before + after, after.sum() / table.sum())
    return np.asarray(np.minimum(2 * np.minimum(law.cdf(after), law.sf(after - 1)), 1))


def _against_replicates(table: Floats) -> tuple[float, float]:
    """An F test of Pearson's statistic against that of the contrasts; and the overdispersion."""
    sizes, pooled = table.sum((1, 2)), table.sum((0, 1)) / table.sum()
    shares = table.sum(1) / sizes[:, None]
    residuals = (table - table.sum(2, keepdims=True) * shares[:, None]) / sizes[:, None, None]
    change = (shares[1] - shares[0]) / np.sqrt(pooled)
    replicates = _CONTRASTS @ (residuals[1] - residuals[0]) / np.sqrt(pooled)

    products, classes = replicates @ replicates.T, len(pooled) - 1
    noise = np.trace(products) / len(products)
    if noise < 1e-20:  # one part has every event, so nothing shows how units differ
        return 1.0, float(sizes.min())
    # A unit moves many classes together, which leaves fewer degrees of freedom (Satterthwaite).
    shared = np.mean(products[np.triu_indices(len(products), 1)] ** 2)
    freedom = np.clip(noise**2 / max(shared, 1e-300) - 1, 1, classes)
    p_value = scipy.stats.f.sf(change @ change / noise, freedom, len(products) * freedom)
    return float(p_value), float(max(noise / classes / np.sum(1 / sizes), 1))

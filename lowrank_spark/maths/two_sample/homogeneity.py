"""Test that two samples come from one distribution.

Three views are tested: x alone, y alone, and their cells. Each gets Pearson's statistic, which
finds many small changes. Independent events also get an exact test of each count, which finds one
large change. Events that come in bursts are instead held against the parts of their own split.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # its `stats` loads when first used, which spares every start a third of a second

from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.maths.two_sample.alignment import Samples

_LEAST_EXPECTED = 5  # events of the smaller sample in a class, for Pearson's statistic to hold
_MOST_CLASSES = 1000
_SINGLE_COUNTS_HANDICAP = 20  # so that those tests add next to nothing to the false alarms

# The parts hold 1/2, 1/4, 1/8 and 1/8 of the units. These contrasts between them are independent,
# have no signal, and vary as much as the sum of the parts does.
_SIGNS = np.array([[1, -1, -1, -1], [0, 1, -1, -1], [0, 0, 1, -1]])
_CONTRASTS = _SIGNS / np.sqrt([1, 1 / 2, 1 / 4])[:, None]


@dataclass(frozen=True)
class Evidence:
    p_value: float | None
    """None where the events are too few, or too alike, for any test."""
    burst: float = 1.0
    """How many events say as much as one independent event."""


def weigh_evidence(samples: Samples, by_unit: bool, rng: np.random.Generator) -> Evidence:
    if not samples.counts.any((1, 2)).all():
        return Evidence(None)
    keys = _keys(samples, rng)
    if not (views := _views(samples.counts, keys, burst=1.0)):
        return Evidence(None)
    if by_unit:
        _, burst = _against_replicates(views[-1])
        views = _views(samples.counts, keys, burst)
        p_values = [_against_replicates(view)[0] for view in views]
        return Evidence(least_of(p_values) if views else None, burst)
    single = least_of(np.concatenate([_of_each_count(view) for view in views]))
    return Evidence(min(least_of(list(map(_pearson, views))), single * _SINGLE_COUNTS_HANDICAP))


def least_of(p_values: Sequence[float] | Floats) -> float:
    """The chance that the least of so many independent p-values is this small (Šidák)."""
    return float(scipy.stats.beta.cdf(np.min(p_values), 1, len(p_values)))


def _keys(samples: Samples, rng: np.random.Generator) -> list[Integers]:
    """Each cell's key by x, by y and by both, without the views that repeat the last."""

    def shuffled(keys: Integers) -> Integers:
        return rng.permutation(keys.max() + 1)[keys]

    # Rare neighbours get merged. The order of labels would tell which sample they came from, and
    # among the pairs of one label, a move from one to the next would cancel out.
    x, y = (
        samples.stretches[axis][places] if axis in samples.grids else shuffled(places)
        for axis, places in (("x", samples.rows), ("y", samples.columns))
    )
    cells: Integers = np.unique(x * (y.max() + 1) + y, return_inverse=True)[1]
    cells = cells if samples.grids else shuffled(cells)
    marginals = [keys for keys in (x, y) if len(np.unique(keys)) <= cells.max()]
    return [*marginals, cells]


def _views(counts: Integers, keys: Sequence[Integers], burst: float) -> list[Floats]:
    """Counts of shape (2, 4, classes), for the keys that leave something to compare."""
    least = max(_LEAST_EXPECTED * burst / counts.sum((1, 2)).min(), 1 / _MOST_CLASSES)
    views = (_merged(counts, own, least) for own in keys)
    return [view for view in views if view.shape[-1] > 1]


def _merged(counts: Integers, keys: Integers, least: float) -> Floats:
    """The sum for each key. Those under the `least` share are joined, blind to their sample."""
    shares = np.bincount(keys, counts.sum((0, 1))) / counts.sum()
    rare = shares * (shares < least)
    joined = max(1, int(rare.sum() / least / 2))
    places = np.floor(joined * ratio(np.cumsum(rare) - rare / 2, rare.sum())).clip(0, joined - 1)
    classes = np.where(shares < least, places, joined + np.arange(len(shares)))
    classes = np.unique(classes[keys], return_inverse=True)[1]
    return np.array([[np.bincount(classes, part) for part in side] for side in counts])


def _pearson(view: Floats) -> float:
    return float(scipy.stats.chi2_contingency(view.sum(1), correction=False).pvalue)


def _of_each_count(view: Floats) -> Floats:
    before, after = view.sum(1)
    law = scipy.stats.binom(before + after, after.sum() / view.sum())
    return np.asarray(np.minimum(2 * np.minimum(law.cdf(after), law.sf(after - 1)), 1))


def _against_replicates(view: Floats) -> tuple[float, float]:
    """An F test of Pearson's statistic against that of each contrast; and the size of a burst."""
    sizes, pooled = view.sum((1, 2)), view.sum((0, 1)) / view.sum()
    shares = view.sum(1) / sizes[:, None]
    residuals = (view - view.sum(2, keepdims=True) * shares[:, None]) / sizes[:, None, None]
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

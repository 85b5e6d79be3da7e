"""Compare one group's counts in two runs: the distance that noise gives, and a p-value."""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.two_sample.alignment import SplitSample, align
from lowrank_spark.maths.two_sample.homogeneity import homogeneity_test
from lowrank_spark.maths.two_sample.noise import Refit, sampling_distance

# Over fewer cells, one simulated distance is itself noisy, so several are averaged.
_CELLS_TO_AVERAGE = 2000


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

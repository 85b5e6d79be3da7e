"""From the counts of one group on both sides to its noise and its p-value."""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.two_sample.alignment import Sample, align
from lowrank_spark.maths.two_sample.homogeneity import weigh_evidence
from lowrank_spark.maths.two_sample.noise import Refit, sampling_distance

_CELLS_TO_AVERAGE = 2000  # one distance over fewer cells is itself noisy, and is taken again


@dataclass(frozen=True)
class Setting:
    """What is known of the two runs."""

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
    burst: float
    variance: float | None
    """Of the change in a small share, for each unit of that share; None with one side only."""
    nested: bool


def compare(setting: Setting, sides: tuple[Sample, Sample]) -> Comparison:
    """Where the later sample holds the earlier one, the events that it added are tested."""
    rng = np.random.default_rng(setting.refit.options.seed)
    samples = align(*sides, rng)
    before, after = samples.counts
    nested = setting.continued and bool(np.all(after.sum(0) >= before.sum(0)))
    if nested:
        samples = replace(samples, counts=np.array([before, after - before]))
    evidence = weigh_evidence(samples, setting.by_unit, rng)

    if setting.folded:
        samples = samples.only(np.flatnonzero(samples.columns < samples.columns.max()))
    repeats = min(setting.refit.repeats, -(-_CELLS_TO_AVERAGE // len(samples.rows)))
    refit = replace(setting.refit, repeats=repeats)
    noise = sampling_distance(samples, evidence.burst, nested, refit, rng)
    variance = 1 / sides[0].events + (-1 if nested else 1) / sides[1].events
    return Comparison(noise, evidence.p_value, evidence.burst, evidence.burst * variance, nested)

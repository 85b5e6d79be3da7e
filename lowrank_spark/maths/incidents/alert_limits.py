"""Set a limit for each series' residual, from the largest residuals of the past days."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.incidents.cube import Cube
from lowrank_spark.maths.incidents.deviance import PRIOR_DAYS
from lowrank_spark.maths.incidents.expectations import (
    DailySeries,
    Expectations,
    learn_expectations,
)
from lowrank_spark.maths.incidents.families import Family

# A series whose forecast rests on fewer events is rare. Rare ones come in bursts, so they have a
# limit of their own, and do not raise that of the others.
_ESTABLISHED = 10
_TESTS = 3  # in a family: a rise of a rare series, and a rise or fall of an established one
_FITTED = 0.5, 0.85  # the quantiles that fix the Gumbel law; a few past incidents leave them alone


@dataclass(frozen=True, eq=False)
class LimitedFamily:
    family: Family
    expectations: Expectations
    limits: Floats
    """Shape (2, members): for a fall and for a rise, in standard deviations."""

    def severity(self, counts: Floats) -> Floats:
        """For the last day's counts of a cube, each member's residual over its limit, with sign."""
        counted, exposure = self.family.censored(counts[None])
        residuals = self.expectations.residuals(counted[0], exposure[0])
        return np.asarray(residuals / np.where(residuals < 0, *self.limits))


def with_limits(cube: Cube, family: Family, false_alert_rate: float) -> LimitedFamily:
    """`false_alert_rate` is the chance that any member passes its limit on an ordinary day."""
    series = DailySeries(cube.days, cube.is_accepted, *family.censored(cube.counts))
    expectations = learn_expectations(series)
    is_open = (series.exposure[:-1].sum(1) > 0)[-len(expectations.past_residuals) :]
    past = expectations.past_residuals[is_open]
    was_rare = expectations.past_evidence[is_open] < _ESTABLISHED
    is_rare = expectations.forecast.evidence < _ESTABLISHED

    def limits(residuals: Floats) -> Floats:
        rare, established = (
            _limit(
                residuals * (was_rare == kind), np.sum(is_rare == kind), false_alert_rate / _TESTS
            )
            for kind in (True, False)
        )
        # The limit is at least the series' second-largest past residual.
        own = np.sort(residuals, 0)[-2] if len(residuals) > 1 else 0
        return np.asarray(np.maximum(np.where(is_rare, rare, established), own))

    return LimitedFamily(family, expectations, np.array([limits(-past), limits(past)]))


def _limit(residuals: Floats, members: int, chance: float) -> float:
    """The level that a day's largest residual passes with this chance.

    That is the higher of two: Bonferroni's for Student's t, and that of a Gumbel law fitted to the
    past days' maxima, which allows for heavy tails.
    """
    bonferroni = -float(stdtrit(len(residuals) + PRIOR_DAYS, chance / max(members, 1)))
    if not len(residuals):
        return bonferroni
    middle, high = np.quantile(residuals.max(1, initial=0), _FITTED)
    at_middle, at_high = (-math.log(-math.log(p)) for p in _FITTED)
    at_limit = -math.log(-math.log1p(-chance))
    gumbel = middle + (high - middle) * (at_limit - at_middle) / (at_high - at_middle)
    return max(bonferroni, float(gumbel))

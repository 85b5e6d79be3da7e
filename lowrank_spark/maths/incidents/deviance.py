"""How far counts lie from their forecasts, if they are negative binomial around them."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import xlogy

from lowrank_spark.maths.arrays import Flags, Floats, Integers

OUTLIER = 3.0
"""Standard deviations, beyond which a count is winsorized before it is learnt from."""

_MOST_LOG_COUNT, _BISECTIONS = 44.0, 40  # past 2^62 events, and to 1e-10 of a count


def deviance_residuals(counts: Floats, expected: Floats, dispersion: Floats) -> Floats:
    """They are about standard normal if the variance is `expected + dispersion * expected**2`."""
    expected, size = np.maximum(expected, 1e-9), 1 / np.maximum(dispersion, 1e-12)
    deviance = xlogy(counts, counts / expected)
    deviance -= (counts + size) * np.log1p((counts - expected) / (expected + size))
    return np.asarray(np.sign(counts - expected) * np.sqrt(2 * np.maximum(deviance, 0)))


def binomial_deviance(counts: Floats, expected: Floats, trials: Floats) -> Floats:
    rest = np.maximum(trials - counts, 0)  # rounding may put a sum of weights past their total
    deviance = xlogy(counts, counts / np.maximum(expected, 1e-9))
    deviance += xlogy(rest, rest / np.maximum(trials - expected, 1e-9))
    return np.asarray(2 * deviance)


@dataclass(frozen=True)
class Forecast:
    """The distribution of one period's count, for each of some series."""

    expected: Floats
    whole: Floats
    """The events of which the count is a part. It is infinite for the total."""
    dispersion: Floats
    scale: Floats
    """A factor of the variance. It is under 1 for a steady total, and over 1 for bursts."""

    def __getitem__(self, series: Integers | Flags) -> "Forecast":
        return Forecast(*(getattr(self, each.name)[series] for each in fields(self)))

    @property
    def smaller(self) -> Floats:
        """Of a part and its rest, the smaller is modelled, since both have the same variance."""
        return np.maximum(np.minimum(self.expected, self.whole - self.expected), 1e-9)

    @property
    def deviation(self) -> Floats:
        """The standard deviation."""
        smaller = self.smaller
        return np.sqrt(self.scale * smaller * (1 + self.dispersion * smaller))

    def residuals(self, counts: Floats) -> Floats:
        is_rest = 2 * self.expected > self.whole
        modelled = np.maximum(np.where(is_rest, self.whole - counts, counts), 0)
        residuals = deviance_residuals(modelled, self.smaller, self.dispersion)
        return np.asarray(np.where(is_rest, -residuals, residuals) / np.sqrt(self.scale))

    def counts_at(self, residuals: Floats | float) -> Floats:
        """The inverse of `residuals`, by bisection, or the nearest count that is possible."""
        low = np.zeros(len(self.expected))
        high = np.minimum(np.log1p(self.whole), _MOST_LOG_COUNT)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_past = self.residuals(np.expm1(middle)) > residuals
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return np.asarray(np.expm1(low))

"""How far counts lie from their forecasts, if they are negative binomial around them."""

import numpy as np
from scipy.special import xlogy

from lowrank_spark.maths.arrays import Floats

OUTLIER = 3.0
"""Standard deviations, beyond which a day is winsorized before it is learnt from."""

_DISPERSIONS = np.append(0, np.geomspace(1e-4, 30, 26))  # tried; each is 1.6 times the last
_MOST_LOG_COUNT, _BISECTIONS = 44.0, 40  # past 2^62 events, and to 1e-10 of a count
PRIOR_DAYS = 8
"""The days' worth of weight that shrinks a series to the dispersion of the others."""


def residuals(counts: Floats, expected: Floats, dispersion: Floats) -> Floats:
    """Deviance residuals, which are about standard normal.

    The variance of a count is `expected + dispersion * expected**2`.
    """
    expected, size = np.maximum(expected, 1e-9), 1 / np.maximum(dispersion, 1e-9)
    deviance = xlogy(counts, counts / expected)
    deviance -= (counts + size) * np.log((counts + size) / (expected + size))
    return np.asarray(np.sign(counts - expected) * np.sqrt(2 * np.maximum(deviance, 0)))


def count_at(residual: float, expected: Floats, dispersion: Floats) -> Floats:
    """The inverse of `residuals`, by bisection. It is 0 where no count has so low a residual."""
    low, high = np.zeros(len(expected)), np.full(len(expected), _MOST_LOG_COUNT)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_past = residuals(np.expm1(middle), expected, dispersion) > residual
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return np.asarray(np.expm1(low))


def estimate_dispersion(counts: Floats, expected: Floats, uncertainty: Floats) -> Floats:
    """For each series, the least dispersion at which its capped Pearson residuals have variance 1.

    All have shape (days, series). `uncertainty` is the forecast's own share of the dispersion.
    """
    width, is_informative = counts.shape[1], (expected >= 1) & (uncertainty < 1)
    series = np.nonzero(is_informative)[1]
    counts, expected, uncertainty = (a[is_informative] for a in (counts, expected, uncertainty))
    squares, variance = (counts / expected - 1) ** 2, 1 / expected + uncertainty
    excess = np.array(
        [
            np.bincount(series, np.minimum(squares / (variance + tried), OUTLIER**2) - 1, width)
            for tried in _DISPERSIONS
        ]
    )
    pooled = excess.sum(1, keepdims=True) / max(len(series), 1)
    is_enough = excess + PRIOR_DAYS * pooled <= 0
    is_enough[-1] = True
    return np.asarray(_DISPERSIONS[is_enough.argmax(0)])

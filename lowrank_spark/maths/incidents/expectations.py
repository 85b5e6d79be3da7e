"""Forecast many daily series, each day from those before it, and learn how far they stray."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.deviance import OUTLIER, estimate_dispersion, residuals
from lowrank_spark.maths.incidents.seasons import (
    Days,
    calendar_peers,
    weekday_similarity,
    weekdays,
)
from lowrank_spark.maths.incidents.smoother import HALF_LIFE, Smoother

LEAST_DAYS = 14
"""The shortest history that sets limits: a week to forecast from, and one to see the errors."""

RECENT_DAYS = 28
"""The days that are shown beside a finding."""

_FIRST_DISPERSION = 0.05  # for the first pass; days then stray by about a quarter


@dataclass(frozen=True)
class RateForecast:
    """One day's forecast for each series. Any rate from `low` to `high` counts as expected."""

    rates: Floats
    low: Floats
    high: Floats
    evidence: Floats
    """The events that it rests on."""
    uncertainty: Floats
    """Its squared relative error."""

    def nearest(self, counts: Floats, exposure: Floats) -> Floats:
        """The expected count that is closest to each observed one."""
        return np.asarray(np.clip(counts, self.low * exposure, self.high * exposure))


@dataclass(frozen=True)
class Expectations:
    dispersion: Floats
    past_residuals: Floats
    """Shape (days, series), for the earlier days that had enough days before them."""
    past_evidence: Floats
    recent: Sequence[RateForecast]
    """For up to `RECENT_DAYS` days that end with the last, after those of the warm-up."""

    @property
    def forecast(self) -> RateForecast:
        """For the last day."""
        return self.recent[-1]

    def residuals(self, counts: Floats, exposure: Floats) -> Floats:
        dispersion = self.dispersion + self.forecast.uncertainty
        return residuals(counts, self.forecast.nearest(counts, exposure), dispersion)


@dataclass(frozen=True)
class DailySeries:
    """`counts` and `exposure` have shape (days, series). The last day is not learnt from."""

    days: Days
    is_accepted: Flags
    counts: Floats
    exposure: Floats


def learn_expectations(series: DailySeries) -> Expectations:
    """Forecast twice. The first pass gives the dispersion that tells outliers in the second."""
    counts, exposure = series.counts[:-1], series.exposure[:-1]
    similarity = weekday_similarity(series.days[:-1], counts, exposure)
    warm_up = 7 if len(counts) < 2 * LEAST_DAYS else 14
    dispersion = np.full(counts.shape[1], _FIRST_DISPERSION)
    nearest, evidence, uncertainty = np.empty((3, *series.counts.shape))
    past = slice(warm_up, -1)
    for _ in range(2):
        recent = deque[RateForecast](maxlen=min(RECENT_DAYS, len(series.days) - warm_up))
        for day, forecast in enumerate(_forecasts(series, similarity, dispersion)):
            recent.append(forecast)
            nearest[day] = forecast.nearest(series.counts[day], series.exposure[day])
            evidence[day], uncertainty[day] = forecast.evidence, forecast.uncertainty
        dispersion = estimate_dispersion(series.counts[past], nearest[past], uncertainty[past])
    errors = residuals(series.counts[past], nearest[past], dispersion + uncertainty[past])
    return Expectations(dispersion, errors, evidence[past], recent)


def _forecasts(
    series: DailySeries, similarity: Floats, dispersion: Floats
) -> Iterator[RateForecast]:
    smoother, days = Smoother(similarity, dispersion), series.days
    expected, sides = np.zeros_like(series.counts), np.zeros(series.counts.shape, dtype=np.int8)
    for day, weekday in enumerate(weekdays(days)):
        rates, uncertainty = smoother.rates(weekday), smoother.uncertainty(weekday)
        # Smoothed rates lag by this many days, so that is how long their trend took to build up.
        skipped = int((days[day] - days[max(day - 1, 0)]).astype(int)) - 1
        growth = smoother.trend ** (max(skipped, 0) * math.log(2) / HALF_LIFE)
        plausible = [rates, rates * growth, smoother.former_rates(weekday)]
        for peers in calendar_peers(days, day):
            plausible += _as_on_peers(series, peers, rates, expected, sides)
        low, high = np.min(plausible, 0), np.max(plausible, 0)
        yield RateForecast(rates, low, high, smoother.evidence(weekday), uncertainty)

        counts, exposure = series.counts[day], series.exposure[day]
        expected[day] = rates * exposure
        off = residuals(counts, expected[day], dispersion + uncertainty)
        sides[day] = np.sign(off) * (abs(off) > OUTLIER)
        smoother.learn(weekday, counts, exposure, bool(series.is_accepted[day]))


def _as_on_peers(
    series: DailySeries, peers: Integers, rates: Floats, expected: Floats, sides: Integers
) -> list[Floats]:
    """Where a series was an outlier on all these days, on one side, the rates that would repeat it.

    The excess may have been a factor or a sum, so there are two.
    """
    is_repeated = abs(sides[peers].sum(0)) == len(peers)
    if not is_repeated.any():
        return []
    counts, usual, exposure = (a[peers].sum(0) for a in (series.counts, expected, series.exposure))
    factor = counts / np.maximum(usual, 1)
    excess = np.maximum(counts - usual, 0) / np.maximum(exposure, 1)
    scaled = np.where(is_repeated, rates * factor, rates)
    return [scaled, rates + is_repeated * excess]

"""Judge each period's counts by the periods before it. This is a pure function of the counts.

The model is this. Each series' count is negative binomial. Its mean is its exposure times its
`Baseline` rate, unless one of its `departures` from that has been seen to recur. A series is
flagged if its deviance residual passes one of the `alert_limits`, and the change is large enough to
act on. What is flagged is never learnt, by the baseline or by the limits.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.alert_limits import FALL, LEAST_RESIDUAL, RARE, RISE, AlertLimits
from lowrank_spark.maths.incidents.departures import Departures, Lesson, RunForecasts
from lowrank_spark.maths.incidents.deviance import OUTLIER, Forecast
from lowrank_spark.maths.incidents.seasons import Calendar
from lowrank_spark.maths.incidents.series import Series
from lowrank_spark.maths.incidents.usual_rates import Baseline, Outlook
from lowrank_spark.maths.incidents.verdict import ComparedCounts, Flagged, Verdict, least_change
from lowrank_spark.maths.incidents.warm_up import screened

LEAST_DAYS = 14
"""The shortest history that sets limits. Each weekday then has another to be compared with."""

_RECENT_DAYS, _RECENT_HOURS = 28, 72  # that are shown beside a finding
_ESTABLISHED = 10  # events. A rarer series comes in bursts, so such have limits of their own.
_UNREST = 4.0  # by which limits rise, for each unit that a family's residuals spread beyond 1
_CALM_SERIES = 20  # the weight of a spread of 1 in that
_BUSY = 100  # events, among which chance cannot turn half of a column null
_GAP = 0.2  # of the expected events; a time of day with more has no gap
_STAYS_OPEN = 0.75  # of its limit, for a series that was flagged in the period before


@dataclass(frozen=True)
class Treatment:
    """What may be learnt from each period."""

    is_left_out: Flags
    is_accepted: Flags
    patience: Floats
    """The days for which a change must last to become normal without being accepted."""


def first_judged(calendar: Calendar, treatment: Treatment) -> int:
    """The first period with `LEAST_DAYS` days to learn from before it; or the number of periods."""
    learnt = np.cumsum(~treatment.is_left_out)
    enough = LEAST_DAYS * calendar.periods_in_a_day - calendar.is_hourly  # the clocks may skip one
    return min(int(np.searchsorted(learnt, enough)) + 1, len(learnt))


def judge(
    series: Series, calendar: Calendar, treatment: Treatment, false_alert_rate: float
) -> Iterator[Verdict]:
    """A verdict for each period from `first_judged` on.

    `false_alert_rate` is the chance that an ordinary day has any flagged series.
    """
    first = first_judged(calendar, treatment)
    if first == len(calendar.starts):
        return
    detector = _Detector(series, calendar, treatment, false_alert_rate)
    detector.warm_up(np.flatnonzero(~treatment.is_left_out[:first]))
    recent = deque[ComparedCounts](maxlen=_RECENT_HOURS if calendar.is_hourly else _RECENT_DAYS)
    for period in range(first, len(calendar.starts)):
        comparison, flags = detector.step(period)
        recent.append(comparison)
        yield Verdict.of(period, flags, recent, series.is_marginal)


class _Detector:
    def __init__(
        self, series: Series, calendar: Calendar, treatment: Treatment, false_alert_rate: float
    ) -> None:
        self._series, self._calendar, self._treatment = series, calendar, treatment
        self._baseline, self._departures = Baseline(calendar, series), Departures(calendar)
        self._limits = AlertLimits(
            series.families.max() + 1, false_alert_rate, calendar.periods_in_a_day
        )
        self._flagged: dict[int, Integers] = {}
        self._has_had_events = np.zeros(len(series), dtype=bool)

    def warm_up(self, periods: Integers) -> None:
        """Learn the first periods but for their outliers, and forecast each from the others."""
        baseline = self._baseline
        counts, exposures = np.array([*map(self._series.in_period, periods)]).transpose(1, 0, 2)
        is_outlier = screened(counts, exposures, self._calendar, periods)
        is_learnt = (exposures > 0) & ~is_outlier
        rows = [*zip(periods.tolist(), counts, exposures, is_learnt, strict=True)]
        for period, counted, exposure, learnt in rows:
            baseline.add(period, counted * learnt, exposure * learnt)

        def outlook(period: int, counted: Floats, exposure: Floats, learnt: Flags) -> Outlook:
            return baseline.outlook(period, exposure, np.array([counted, exposure]) * learnt)

        for learn in (baseline.compare_seasons, baseline.measure_spread):
            for row in rows:
                learn(outlook(*row), row[1], row[3])
            baseline.pool()
        for row, outliers in zip(rows, is_outlier, strict=True):
            self._begin(row[0])
            self._judge_and_follow(row[0], row[1], outlook(*row), outliers)

    def step(self, period: int) -> tuple[ComparedCounts, Flagged]:
        if self._begin(period):
            self._baseline.pool()
            self._limits.refit()
        counts, exposure = self._series.in_period(period)
        outlook = self._baseline.outlook(period, exposure)
        comparison, flags, is_learnt = self._judge_and_follow(period, counts, outlook)
        if not self._treatment.is_left_out[period]:
            self._baseline.learn(period, outlook, counts, is_learnt)
            for restart in self._departures.restarts(period):
                self._restart(restart.series, restart.cycle, restart.first, period)
        return comparison, flags

    def _begin(self, period: int) -> bool:
        """Whether the period begins a day, or is the first with limits."""
        days = self._calendar.days
        if is_new_day := period == 0 or days[period] != days[period - 1]:
            self._limits.end_day()
        return bool(is_new_day or np.isinf(self._limits.limits[0]))

    def _judge_and_follow(
        self, period: int, counts: Floats, outlook: Outlook, outliers: Flags | None = None
    ) -> tuple[ComparedCounts, Flagged, Flags]:
        """Also gives the series that the baseline may learn. The warm-up knows its `outliers`."""
        outlook = _for_length(outlook, counts, float(self._calendar.lengths[period]))
        readings = self._departures.readings(period, outlook, counts)
        usual = _large_residuals(outlook.forecast, counts, readings.series)
        forecast, residuals = _closest(outlook.forecast, usual, readings)
        falls = 4 * self._series.families + RARE * (outlook.evidence < _ESTABLISHED)
        is_rest = 2 * forecast.expected > forecast.whole  # then its rise is the fall of its rest
        classes = falls + (np.array([[FALL], [RISE]]) ^ is_rest)
        unrest = self._unrest(forecast, residuals)
        limits = self._bounded_for_nulls(self._limits.limits[classes] + unrest, forecast)
        comparison = ComparedCounts(counts, forecast, limits, self._series.fewest_events)
        large = np.flatnonzero(abs(residuals) > LEAST_RESIDUAL)
        flags = self._flags(period, comparison, residuals, large, outliers)
        if self._treatment.is_left_out[period]:
            return comparison, flags, np.zeros(len(counts), dtype=bool)

        is_flagged, is_tested = np.zeros(len(counts), dtype=bool), outlook.exposure > 0
        is_flagged[flags.series], self._flagged[period] = True, flags.series
        own, is_past = classes[(residuals[large] > 0).astype(int), large], is_flagged[large]
        self._limits.record(
            own[~is_past], (abs(residuals) - unrest)[large[~is_past]], falls[is_tested]
        )
        if outliers is None:
            self._limits.leave_out(own[is_past])
        is_accepted = bool(self._treatment.is_accepted[period])
        lesson = Lesson(
            period=period,
            counts=counts,
            outlook=outlook,
            residuals=usual,
            limits=np.minimum(comparison.limits.min(0), 2 * OUTLIER),
            is_flagged=is_flagged,
            is_accepted=is_accepted,
            patience=float(self._treatment.patience[period]),
        )
        in_run = self._departures.update(readings, lesson, self._is_dead(counts, outlook.exposure))
        is_learnt = is_tested & ~is_flagged & ~in_run
        self._has_had_events |= (counts > 0) & (is_learnt | in_run & ~is_flagged)
        return comparison, flags, is_learnt

    def _unrest(self, forecast: Forecast, residuals: Floats) -> Floats:
        """By how much each limit rises in a period in which a whole family strays, as in a storm.

        No one series then stands out. This is bounded, so a grave fault cannot hide itself.
        """
        families, is_known = self._series.families, forecast.smaller >= OUTLIER
        squares = np.bincount(families, is_known * np.minimum(residuals**2, OUTLIER**2))
        spreads = np.sqrt(
            (squares + _CALM_SERIES) / (np.bincount(families, is_known) + _CALM_SERIES)
        )
        spreads[0] = 1
        return np.asarray(_UNREST * np.maximum(spreads - 1, 0)[families])

    def _bounded_for_nulls(self, limits: Floats, forecast: Forecast) -> Floats:
        """However a column's nulls have strayed, it is a fault if half of the events join them."""
        series, halfway = self._series, forecast.expected + forecast.whole / 2
        is_bounded = series.is_marginal & series.is_null & np.isfinite(limits[RISE])
        is_bounded &= (forecast.whole >= _BUSY) & (halfway < forecast.whole)
        bounds = np.maximum(forecast[is_bounded].residuals(halfway[is_bounded]), LEAST_RESIDUAL)
        limits[RISE, is_bounded] = np.minimum(limits[RISE, is_bounded], bounds)
        return limits

    def _flags(
        self,
        period: int,
        comparison: ComparedCounts,
        residuals: Floats,
        large: Integers,
        outliers: Flags | None,
    ) -> Flagged:
        """Of the series with `large` residuals, those past their limits that matter."""
        own, series = comparison[large], self._series
        change = own.counts - own.forecast.expected
        is_worth = abs(change) >= least_change(own.forecast, series.fewest_events)
        # Fewer nulls or rare labels are no fault. What has come in their place may be.
        is_worth &= ~((series.is_other | series.is_null)[large] & (change < 0))
        is_worth &= ~series.shows_gaps_only[large] | (own.counts <= _GAP * own.forecast.expected)
        sides, firsts = self._departures.open_since(len(series))
        is_open = sides[large] * change > 0
        limits = np.where(change > 0, own.limits[RISE], own.limits[FALL]) * np.where(
            is_open, _STAYS_OPEN, 1
        )
        severities, since = residuals[large] / limits, np.where(is_open, firsts[large], period)
        is_past = is_worth & (abs(severities) > 1 if outliers is None else outliers[large])
        return Flagged(
            large[is_past],
            severities[is_past],
            since[is_past],
            ~self._has_had_events[large[is_past]],
        )

    def _is_dead(self, counts: Floats, exposure: Floats) -> Flags:
        """The total if there are no events, and a column's nulls if it has nothing else."""
        is_dead = self._series.is_marginal & self._series.is_null & (counts == exposure)
        is_dead[0] = counts[0] == 0
        return np.asarray(is_dead)

    def _restart(self, series: Integers, cycle: int, first: int, last: int) -> None:
        level, seasons = self._calendar.level_of(cycle), self._calendar.seasons
        periods = []
        for period in range(first, last + 1):
            if period in self._flagged and seasons[period, level] == seasons[last, level]:
                is_ordinary = ~np.isin(series, self._flagged[period])
                counts, exposure = (each[series] for each in self._series.in_period(period))
                periods.append((period, counts * is_ordinary, exposure * is_ordinary))
        self._baseline.restart(series, level, periods)


def _for_length(outlook: Outlook, counts: Floats, length: float) -> Outlook:
    """When the clocks change, a stream's total follows the hours, and a daily load's does not."""
    if length == 1:
        return outlook
    expected = outlook.forecast.expected.copy()
    expected[0] = np.clip(counts[0], *sorted([expected[0], expected[0] * length]))
    return replace(outlook, forecast=replace(outlook.forecast, expected=expected))


def _large_residuals(forecast: Forecast, counts: Floats, needed: Integers) -> Floats:
    """The residuals of the `needed` series, and of any that may be large. The others are 0."""
    is_computed = abs(counts - forecast.expected) > forecast.deviation * 0.8
    is_computed[needed] = True
    residuals = np.zeros(len(counts))
    residuals[is_computed] = forecast[is_computed].residuals(counts[is_computed])
    return residuals


def _closest(usual: Forecast, residuals: Floats, readings: RunForecasts) -> tuple[Forecast, Floats]:
    """For each series, the forecast that is closest to its count among those that may hold."""
    allowed = np.flatnonzero(readings.is_allowed)
    allowed = allowed[np.argsort(abs(readings.residuals[allowed]), kind="stable")]
    series, first = np.unique(readings.series[allowed], return_index=True)
    best = allowed[first]
    is_better = abs(readings.residuals[best]) < abs(residuals[series])
    is_better |= np.isin(series, readings.series[readings.is_required])
    series, best = series[is_better], best[is_better]
    expected = usual.expected.copy()
    dispersion = usual.dispersion.copy()
    residuals = residuals.copy()
    expected[series] = readings.forecast.expected[best]
    dispersion[series] = readings.forecast.dispersion[best]
    residuals[series] = readings.residuals[best]
    return replace(usual, expected=expected, dispersion=dispersion), residuals

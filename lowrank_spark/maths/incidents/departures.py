"""Follow each departure from the baseline, to see whether it recurs.

An outlier may be a fault or a holiday. It may also begin a change that lasts, or that holds for one
hour of the day or one weekday, or be a fortnightly or monthly peak. So it opens a run in each
`Cycle`, at its place there. The next periods at that place support the run or refute it.

A run that has recurred often enough, or that a person has accepted, is *allowed*: its forecast is
then as ordinary as the baseline's. If it keeps recurring, it is *required*, and takes the
baseline's place. A run of up to a week finally becomes the baseline.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.deviance import OUTLIER, Forecast
from lowrank_spark.maths.incidents.seasons import Calendar, Cycle
from lowrank_spark.maths.incidents.usual_rates import Outlook

_RUN = np.dtype(
    [
        *((name, np.int64) for name in ("series", "cycle", "place", "side", "first", "last")),
        *((name, float) for name in ("counts", "expected", "exposure", "periods")),
        ("recurrences", float),  # in days for a cycle of up to a day, and otherwise in cycles
        ("allowed_from", float),  # the recurrences at which it was allowed, or infinity
        ("credit", float),  # a cumulative sum of log-likelihood ratios against the baseline
        ("is_accepted", bool),
        ("patience", float),  # that of its first period
    ]
)

# By cycle: the recurrences from which a run is allowed (a period's `patience` may ask for more),
# and those after that from which it is required and becomes the baseline.
_ALLOWED = np.array([3, 3, 3, 2, 2, 2, 2, 2])
_REQUIRED = np.array([7, 7, 2, 1, 1, 1, 1, 1])
_RESTARTS = np.array([7, 7, 2, *[math.inf] * 5])
_REQUIRED_IF_ACCEPTED = np.array([3, 3, 2, 2, 2, 2, 2, 2])
_PEAK_DISPERSION = np.array([0, 0, 0, *[0.1**2] * 5])  # two or three peaks cannot show their spread

_MOVED = 2.0  # standard deviations, beyond which a series is taken to be part of what was accepted
_MOST_CREDIT = 6.0  # so that one period that clearly is as before refutes a run
_FLAT_EVENTS = 3  # a change follows the old seasons only as far as those had events
_LASTING = 3  # days; a fault that has lasted longer shows nothing about the calendar


@dataclass(frozen=True)
class RunForecasts:
    """The runs at one period's places, each with its own forecast for that period."""

    runs: Integers
    series: Integers
    forecast: Forecast
    residuals: Floats
    is_allowed: Flags
    is_required: Flags


@dataclass(frozen=True)
class Lesson:
    """What is known of a period once it has been judged."""

    period: int
    counts: Floats
    outlook: Outlook
    residuals: Floats
    """Against the baseline."""
    limits: Floats
    is_flagged: Flags
    is_accepted: bool
    patience: float
    """The days for which a change must last to be allowed. If infinite, only a person allows it."""


@dataclass(frozen=True)
class Restart:
    series: Integers
    cycle: int
    first: int
    """The period from which these series have been at their new rate."""


class Departures:
    def __init__(self, calendar: Calendar) -> None:
        self._calendar, self._runs = calendar, np.zeros(0, _RUN)

    def open_since(self, size: int) -> tuple[Integers, Integers]:
        """For each series, the side and first period of a change that lasts and is not allowed."""
        runs = self._runs[(self._runs["cycle"] == Cycle.ALWAYS) & ~self._is_allowed(self._runs)]
        sides, firsts = np.zeros(size, dtype=np.int8), np.full(size, -1)
        sides[runs["series"]], firsts[runs["series"]] = runs["side"], runs["first"]
        return sides, firsts

    def readings(self, period: int, outlook: Outlook, counts: Floats) -> RunForecasts:
        places, every = self._calendar.places[period], self._runs
        is_here = places[every["cycle"]] == every["place"]
        positions = np.flatnonzero(is_here & (outlook.exposure[every["series"]] > 0))
        runs = every[positions]
        series = runs["series"]
        forecast = _forecast(runs, outlook, counts[series])
        is_required = self._is_required(runs) & ~self._has_rival(runs, every[~is_here])
        residuals = forecast.residuals(counts[series])
        return RunForecasts(
            positions, series, forecast, residuals, self._is_allowed(runs), is_required
        )

    def update(self, readings: RunForecasts, lesson: Lesson, is_vital: Flags) -> Flags:
        """Gives the series that are in a run, and so must not be learnt by the baseline.

        Where a series `is_vital`, its departure is a dead feed, which no patience allows.
        """
        runs, series = self._runs[readings.runs], readings.series
        is_daily = runs["cycle"] <= Cycle.DAY
        is_off = runs["side"] * lesson.residuals[series] > (
            _MOVED if lesson.is_accepted else OUTLIER
        )
        is_like = abs(readings.residuals) <= lesson.limits[series]
        is_open = is_daily & ~readings.is_allowed & (not lesson.is_accepted)
        # A fault that only a person may allow teaches nothing, but it does go on.
        is_heard = ~lesson.is_flagged[series] | lesson.is_accepted | (lesson.patience < math.inf)
        is_supported = is_off & ((is_like & is_heard) | is_open)
        self._support(runs, is_supported, lesson)
        may_pass = is_supported & ~is_vital[series] & (lesson.patience < math.inf)
        enough = np.where(is_daily, runs["patience"], _ALLOWED[runs["cycle"]])
        is_due = may_pass & ~readings.is_allowed & (runs["recurrences"] >= enough)
        is_due |= is_supported & lesson.is_accepted
        runs["allowed_from"][is_due] = runs["recurrences"][is_due]
        runs["is_accepted"] |= is_supported & lesson.is_accepted

        ratios = (lesson.residuals[series] ** 2 - readings.residuals**2) / 2
        ratios += np.log(
            lesson.outlook.forecast[series].deviation / readings.forecast.deviation
        ).clip(-1, 0)
        is_telling = is_heard & ~is_supported & ~is_off
        runs["credit"] = np.minimum(runs["credit"] + is_telling * ratios, _MOST_CREDIT)
        is_refuted = runs["credit"] < 0
        # One miss is not enough to forget a run that was required.
        is_spared = is_refuted & self._is_required(runs)
        runs["allowed_from"][is_spared] = runs["recurrences"][is_spared]
        runs["credit"][is_spared] = 0
        self._runs[readings.runs] = runs

        is_dropped = self._is_rival_of(runs[is_supported], lesson.period)
        is_dropped[readings.runs[is_refuted & ~is_spared]] = True
        self._runs = self._runs[~is_dropped]
        self._open(lesson, readings, is_supported)
        in_run = np.zeros(len(lesson.counts), dtype=bool)
        in_run[series[is_supported]] = True
        return in_run

    def restarts(self, period: int) -> list[Restart]:
        """Take out the runs that are to become the baseline, and all that they outdate."""
        runs, found = self._runs, []
        is_due = runs["recurrences"] - runs["allowed_from"] >= _RESTARTS[runs["cycle"]]
        due = runs[is_due & (runs["last"] == period)]
        due = due[np.argsort(due["cycle"], kind="stable")]
        due = due[np.unique(due["series"], return_index=True)[1]]
        for cycle, first in np.unique(due[["cycle", "first"]]).tolist():
            series = due["series"][(due["cycle"] == cycle) & (due["first"] == first)]
            is_outdated = (cycle == Cycle.ALWAYS) | (runs["last"] == period)
            runs = runs[
                ~(np.isin(runs["series"], series) & (is_outdated | (runs["first"] == first)))
            ]
            found.append(Restart(series, cycle, first))
        self._runs = runs
        return found

    def _support(self, runs: np.ndarray, is_supported: Flags, lesson: Lesson) -> None:
        series, days = runs["series"], self._calendar.days
        elapsed = np.minimum(days[lesson.period] - days[runs["last"]], _LASTING)
        runs["recurrences"] += is_supported * np.where(runs["cycle"] <= Cycle.DAY, elapsed, 1)
        runs["counts"] += is_supported * lesson.counts[series]
        runs["expected"] += is_supported * lesson.outlook.forecast.expected[series]
        runs["exposure"] += is_supported * lesson.outlook.exposure[series]
        runs["periods"] += is_supported
        runs["last"][is_supported], runs["credit"][is_supported] = lesson.period, _MOST_CREDIT

    def _open(self, lesson: Lesson, readings: RunForecasts, is_supported: Flags) -> None:
        """Begin runs for the period's outliers, in each cycle in which they continue none."""
        period, calendar = lesson.period, self._calendar
        is_outlier = lesson.is_flagged & (abs(lesson.residuals) > OUTLIER)
        if lesson.is_accepted:
            is_outlier = abs(lesson.residuals) > _MOVED
            is_outlier[0] = abs(lesson.residuals[0]) > _MOVED / 2  # any slice takes the total along
        is_lasting = (self._runs["cycle"] == Cycle.ALWAYS) & (self._runs["recurrences"] > _LASTING)
        lasting = self._runs["series"][is_lasting & (self._runs["last"] == period)]
        outliers, cycles = np.flatnonzero(is_outlier), np.flatnonzero(calendar.places[period] >= 0)
        if lesson.patience == math.inf and not lesson.is_accepted:
            cycles = cycles[:1]

        new = np.zeros(len(outliers) * len(cycles), _RUN)
        new["series"] = np.repeat(outliers, len(cycles))
        new["cycle"] = np.tile(cycles, len(outliers))
        series, cycle = new["series"], new["cycle"]
        new["place"] = calendar.places[period, cycle]
        new["side"] = np.sign(lesson.residuals[series])
        new["counts"], new["exposure"] = lesson.counts[series], lesson.outlook.exposure[series]
        new["expected"] = lesson.outlook.forecast.expected[series]
        new["first"] = new["last"] = period
        new["periods"] = new["recurrences"] = 1
        new["credit"], new["patience"] = _MOST_CREDIT, lesson.patience
        # One peak may be a rhythm if it is accepted or ends a month. One dip is a holiday.
        is_peak = (new["side"] > 0) | (lesson.residuals[0] > OUTLIER)
        is_likely = lesson.is_accepted | calendar.is_turn_of_month[period, cycle]
        is_allowed = np.where(cycle <= Cycle.WEEK, lesson.is_accepted, is_peak & is_likely)
        new["allowed_from"] = np.where(is_allowed, 1, math.inf)
        new["is_accepted"] = is_allowed  # so that it takes as long to be required

        # An allowed run stays through a fault. Any other gives way to the new one at its place.
        old = self._runs
        is_here = calendar.places[period, old["cycle"]] == old["place"]
        stays = (old["last"] == period) | (self._is_allowed(old) & (not lesson.is_accepted))
        new = new[~np.isin(_keys(new), _keys(old[is_here & stays]))]
        runs = np.concatenate([old[~(is_here & np.isin(_keys(old), _keys(new)))], new])
        is_echo = np.isin(runs["series"], lasting) & (runs["cycle"] != Cycle.ALWAYS)
        self._runs = runs[~(is_echo & (runs["last"] == period) & ~runs["is_accepted"])]

    def _has_rival(self, runs: np.ndarray, elsewhere: np.ndarray) -> Flags:
        """Whether a monthly peak may as well be due on another day, by another way to count."""
        rivals = elsewhere[self._is_required(elsewhere) & (elsewhere["cycle"] > Cycle.FORTNIGHT)]
        return (runs["cycle"] > Cycle.FORTNIGHT) & np.isin(_last_keys(runs), _last_keys(rivals))

    def _is_rival_of(self, supported: np.ndarray, period: int) -> Flags:
        """The monthly runs that began with one that has now recurred without them."""
        runs, winners = self._runs, supported[supported["cycle"] > Cycle.FORTNIGHT]
        is_passed_over = (runs["cycle"] > Cycle.FORTNIGHT) & (runs["last"] != period)
        is_rival = np.isin(_last_keys(runs, "first"), _last_keys(winners, "first"))
        return np.asarray(is_passed_over & is_rival)

    @staticmethod
    def _is_allowed(runs: np.ndarray) -> Flags:
        return np.asarray(runs["allowed_from"] < math.inf)

    @staticmethod
    def _is_required(runs: np.ndarray) -> Flags:
        cycle = runs["cycle"]
        needed = np.where(runs["is_accepted"], _REQUIRED_IF_ACCEPTED[cycle], _REQUIRED[cycle])
        return np.asarray(runs["recurrences"] - runs["allowed_from"] >= needed)


def _forecast(runs: np.ndarray, outlook: Outlook, counts: Floats) -> Forecast:
    """A departure may be a factor or a sum, so anything between the two is expected."""
    series = runs["series"]
    usual, exposure = outlook.forecast[series], outlook.exposure[series]
    share = exposure / runs["exposure"]
    observed = runs["counts"] + 0.5

    def by_factor(now: Floats, seen: Floats, then: Floats) -> Floats:
        return np.asarray((now + _FLAT_EVENTS * share) * (seen + 0.5) / (then + _FLAT_EVENTS))

    part = usual.expected, runs["counts"], runs["expected"]
    wholes = exposure, runs["exposure"], runs["exposure"]
    scaled, of_rest = by_factor(*part), by_factor(*np.maximum(np.subtract(wholes, part), 0))
    # Of a share, the odds are scaled, so that it stays under 1.
    scaled = np.where(series == 0, scaled, exposure * scaled / (scaled + of_rest))
    shifted = usual.expected + (observed - runs["expected"]) * share
    shifted = np.where((shifted > 0) & (shifted < usual.whole), shifted, scaled)
    expected = np.clip(counts, np.minimum(scaled, shifted), np.maximum(scaled, shifted))
    expected = np.minimum(expected, usual.whole - np.minimum(share, exposure) / 2)

    rest = np.where(series == 0, np.inf, runs["exposure"] - runs["counts"] + 0.5)
    dispersion = (
        outlook.spread[series] * (1 + 1 / runs["periods"]) + _PEAK_DISPERSION[runs["cycle"]]
    )
    # A series that had hardly any events says nothing of how it strays with many.
    is_new = runs["expected"] < runs["periods"]
    dispersion = np.where(is_new, 0.2**2, dispersion) + 1 / np.minimum(observed, rest)
    return replace(usual, expected=expected, dispersion=dispersion)


def _keys(runs: np.ndarray) -> Integers:
    return np.asarray(runs["series"] * len(Cycle) + runs["cycle"])


def _last_keys(runs: np.ndarray, period: str = "last") -> Integers:
    return np.asarray(runs["series"] << 24 | runs[period])

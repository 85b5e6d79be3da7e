"""Find the outliers in a history's first two weeks, which have no earlier periods to judge them."""

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio
from lowrank_spark.maths.incidents.seasons import Calendar
from lowrank_spark.maths.incidents.series import FEWEST_EVENTS

_LIMIT = 6.0  # robust standard deviations
_MEDIAN_DIFFERENCE = 0.954  # of two standard normal values
_POISSON = 0.5  # the standard deviation of the square root of a count
_HABIT = 3  # days on which outliers begin, from which they are the way of a label
_RECENT = 3  # days that count twice, so that after a change of level the older one is the outlier


def screened(counts: Floats, exposures: Floats, calendar: Calendar, periods: Integers) -> Flags:
    """Both arrays have the shape (periods, series).

    An outlier is far from the same weekday of the other week, and from the median of all days.
    Counts are compared by their square roots, at the same hour of the day.
    """
    is_outlier = np.zeros(counts.shape, dtype=bool)
    for hour in np.unique(calendar.hours[periods]):
        rows = np.flatnonzero(calendar.hours[periods] == hour)
        is_outlier[rows] = _outliers(
            counts[rows], exposures[rows], calendar.weekdays[periods[rows]]
        )
    begins = is_outlier & ~np.vstack([np.zeros_like(is_outlier[:1]), is_outlier[:-1]])
    new_days = np.flatnonzero(np.diff(calendar.days[periods], prepend=-1))
    is_habit = np.logical_or.reduceat(begins, new_days, 0).sum(0) >= _HABIT
    is_habit[0] = False
    return np.asarray(is_outlier & ~is_habit)


def _outliers(counts: Floats, exposures: Floats, weekdays: Integers) -> Flags:
    rates = np.where(exposures > 0, ratio(counts, exposures), np.nan)
    usual = _medians(np.vstack([rates, rates[-_RECENT:]]))
    rates, days = np.where(np.isnan(rates), usual, rates), np.arange(len(rates))
    is_twin = (weekdays[:, None] == weekdays) & (days[:, None] != days)
    twins = np.where(is_twin.any(1)[:, None], rates[is_twin.argmax(1)], usual)

    def distances(others: Floats) -> Floats:
        return np.asarray(np.sqrt(counts) - np.sqrt(others * exposures))

    is_busy = (exposures > 0) & (counts > 0)
    spreads = (
        _medians(np.where(is_busy & (others > 0), abs(distances(others)), np.nan))
        for others in (twins, np.roll(rates, 1, 0))
    )
    nearest = np.clip(rates, np.minimum(twins, usual), np.maximum(twins, usual))
    least = np.where(nearest * exposures < 100, _POISSON, _POISSON / 3)
    is_measured = is_busy.sum(0) > len(days) / 2
    spread = np.maximum(is_measured * np.minimum(*spreads) / _MEDIAN_DIFFERENCE, least)
    is_large = abs(counts - nearest * exposures) >= FEWEST_EVENTS
    return np.asarray(is_large & (abs(distances(nearest)) > _LIMIT * spread))


def _medians(values: Floats) -> Floats:
    """Of each column, without its NaNs. The median of no values is 0."""
    known = np.sum(~np.isnan(values), 0, keepdims=True)
    return np.asarray(np.nan_to_num(np.take_along_axis(np.sort(values, 0), known // 2, 0)[0]))

"""The periods that are compared, and which of them share a place in the day, week or month."""

import datetime
import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Flags, Floats, Integers

Hours = NDArray[np.datetime64]

_TURN_OF_MONTH = 3  # days on either side
_SATURDAY = 5
_MOMENT = datetime.timedelta(seconds=1)


class Cycle(IntEnum):
    """A way in which something may recur. A month can be counted in four ways."""

    ALWAYS = 0
    DAY = 1
    WEEK = 2
    FORTNIGHT = 3
    DAY_OF_MONTH = 4
    DAYS_TO_MONTH_END = 5
    WORKING_DAY_OF_MONTH = 6
    WORKING_DAYS_TO_MONTH_END = 7


@dataclass(frozen=True)
class Calendar:
    starts: Hours
    """By the wall clock, in order. There may be gaps."""
    lengths: Floats
    """As multiples of the usual length. They are 1 unless the clocks change."""
    is_hourly: bool

    @classmethod
    def in_zone(cls, starts: Hours, zone: str, is_hourly: bool) -> "Calendar":
        """The hour that the clocks skip has the length 0, and the one that they repeat has 2."""
        rules, step = zone_named(zone), np.timedelta64(1 if is_hourly else 24, "h")
        first, last = starts.astype("datetime64[h]"), starts.astype("datetime64[h]") + step
        last = np.minimum(last, np.datetime64("9999-12-31T23"))
        offsets = [
            # Of a wall-clock time that is skipped or repeated, fold 1 has the later offset.
            rules.utcoffset(start) - rules.utcoffset((stop - _MOMENT).replace(fold=1))  # type: ignore[operator]
            for start, stop in zip(first.tolist(), last.tolist(), strict=True)
        ]
        return cls(first, 1 + np.array(offsets, dtype="timedelta64[m]") / step, is_hourly)

    @property
    def periods_in_a_day(self) -> int:
        return 24 if self.is_hourly else 1

    @cached_property
    def days(self) -> Integers:
        """Since 1970."""
        return self.starts.astype("datetime64[D]").astype(np.int64)

    @cached_property
    def times(self) -> Floats:
        """The starts, in days since 1970."""
        return self.starts.astype("datetime64[h]").astype(np.int64) / 24

    @cached_property
    def hours(self) -> Integers:
        return self.starts.astype("datetime64[h]").astype(np.int64) % 24

    @cached_property
    def weekdays(self) -> Integers:
        """Monday is 0."""
        return (self.days + 3) % 7

    @cached_property
    def seasons(self) -> Integers:
        """Shape (periods, levels): ever smaller sets of like periods, numbered across the levels.

        They are all periods; the same hour, if periods are hours; the same on working days or at
        the weekend; and the same on one weekday.
        """
        hours, size = self.hours, self.periods_in_a_day
        levels = [(0 * hours, 1), (hours, size)][: 1 + self.is_hourly]
        levels += [((self.weekdays >= _SATURDAY) * size + hours, 2 * size)]
        levels += [(self.weekdays * size + hours, 7 * size)]
        offsets = np.cumsum([0, *(count for _, count in levels[:-1])])
        return np.asarray(np.array([season for season, _ in levels]).T + offsets)

    @cached_property
    def spacings(self) -> Floats:
        """As `seasons`: the mean number of days from one period of that season to the next."""
        by_kind = np.where(self.weekdays >= _SATURDAY, 7 / 2, 7 / 5)
        levels = [1 / self.periods_in_a_day, 1][: 1 + self.is_hourly]
        return np.column_stack(np.broadcast_arrays(*levels, by_kind, 7.0))

    def level_of(self, cycle: int) -> int:
        """The level of `seasons` that a cycle of up to a week corresponds to."""
        return int(self.seasons.shape[1]) - 1 if cycle == Cycle.WEEK else cycle

    @cached_property
    def places(self) -> Integers:
        """Shape (periods, cycles): a number for each period's place in each cycle, or -1."""
        days = self.starts.astype("datetime64[D]")
        first, stop = (
            (days.astype("datetime64[M]") + step).astype("datetime64[D]") for step in (0, 1)
        )
        is_working = self.weekdays < _SATURDAY
        in_days = np.column_stack(
            [
                0 * self.days,
                0 * self.days if self.is_hourly else 0 * self.days - 1,
                self.weekdays,
                self.days % 14,
                (days - first).astype(int),
                (stop - 1 - days).astype(int),
                np.where(is_working, np.busday_count(first, days), -1),
                np.where(is_working, np.busday_count(days + 1, stop), -1),
            ]
        )
        places = np.where(in_days < 0, -1, 24 * in_days + self.hours[:, None])
        places[:, Cycle.ALWAYS] = 0
        return places

    @cached_property
    def is_turn_of_month(self) -> Flags:
        """As `places`: whether that place is among the first or the last days of a month."""
        is_monthly = np.arange(len(Cycle)) >= Cycle.DAY_OF_MONTH
        return np.asarray(is_monthly & (self.places >= 0) & (self.places < 24 * _TURN_OF_MONTH))


def first_busy(events: Mapping[datetime.date, int]) -> datetime.date | None:
    """The day on which a history begins. A few stray events before it do not count."""
    usual = np.median([count for count in events.values() if count] or [1])
    return min((day for day, count in events.items() if count > usual / 20), default=None)


def zone_named(name: str) -> datetime.tzinfo:
    """Spark also takes a fixed offset, such as +08:00 or GMT-3."""
    if match := re.fullmatch(r"(?:UTC|GMT|UT)?([+-])(\d\d?):?(\d\d)?|Z", name):
        offset = datetime.timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        return datetime.timezone(-offset if match[1] == "-" else offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        raise InputError(
            f"the time zone {name!r} is unknown; set spark.sql.session.timeZone to a region, such "
            "as America/Chicago"
        ) from None

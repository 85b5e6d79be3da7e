"""Cut a history into some twenty periods: short ones at its end, and ever longer ones before.

Lengths are measured in events, so hours are cut like years, and a stray date costs nothing. The
cuts lie at round binary numbers. As events are added, old periods therefore merge but do not split,
and an incremental run can carry their counts over.

To follow a weekly rhythm, each day of the last weeks is a period too. The like days are those that
lie whole weeks before the days that are forecast.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from lowrank_spark.maths.arrays import Floats

FINEST = 1 / 64
"""The largest share of the events in one of the newest periods, if their times differ enough."""

HELD_OUT = 0.025
"""The least share of the events that each fold of an ordinary backtest holds out."""

_NEWEST = 0.07  # the share of the events that is cut that finely
_FEW, _FEW_AFTER_NOW = 0.03, 0.25  # the largest shares of the events that are doubted
_THIN = 0.1

_WEEKS = 4  # three to backtest on, and one before them; each of their days costs a sum in the count

_LEAST_WEEKS = 3  # for two backtests that each have a like day before them
_LONGEST_UNASKED = 3  # days; over a longer horizon most of the rhythm averages out


def period_starts(times: Floats, events: Floats) -> list[float]:
    """When each period but the first begins, given the events at some distinct, sorted times."""
    so_far = np.append(0, np.cumsum(events)) / events.sum()

    def starts(first: int, stop: int) -> list[float]:
        share, newer = so_far[stop] - so_far[first], 1 - so_far[stop]
        if stop - first == 1 or share <= max(FINEST, newer - _NEWEST):
            return []
        cut = _roundest(float(times[first]), float(times[stop - 1]))
        middle = int(np.searchsorted(times, cut))
        return [*starts(first, middle), cut, *starts(middle, stop)]

    return starts(0, len(times))


def times_before_future(times: Floats, events: Floats, now: float) -> int:
    """How many of some sorted times come before those of a few events with wrong clocks.

    Those lie after `now`; or they trail the others thinly, for over half as long as those lasted.
    A stream that really resumes after a pause is followed again once it has more than a few.
    """
    past = int(np.searchsorted(times, now, "right"))
    if events[past:].sum() > _FEW_AFTER_NOW * events.sum():
        past = len(times)  # the whole table has another clock, as a plan or a simulation does
    times, so_far = times[:past], np.cumsum(events[:past]) / events[:past].sum()
    early, late = times[np.searchsorted(so_far, [0.1, 0.9])]
    if early == late:
        return past
    # After the end, events come at under `_THIN` times the usual pace.
    lead = so_far - _THIN * 0.8 * (times - early) / (late - early)
    end = int(np.argmax(np.where(times >= late, lead, -np.inf)))
    is_trailed = so_far[end] >= 1 - _FEW and times[-1] - times[end] > (late - early) / 2
    return end + 1 if is_trailed else past


def _roundest(low: float, high: float) -> float:
    """The number above `low`, and up to `high`, that is a multiple of the highest power of 2."""
    step = 2.0 ** math.frexp(max(abs(low), abs(high)))[1]
    while high // step * step <= low:
        step /= 2
    return high // step * step


def horizon_of(times: Floats, events: Floats, day: float, asked: int | None) -> int | None:
    """The days that a weekly forecast would be for, or None if there is to be none.

    Unless it is `asked` for, that is the time that a backtest holds out. `day` is a day's length.
    """
    newer = np.cumsum(events[::-1])[::-1] / events.sum()
    if times[-1] - times[0] < (7 * _LEAST_WEEKS) * day:
        return None
    if asked is not None:
        return asked if asked < 7 else None
    # The pace is that of the newer half, which a stray old date does not change.
    days = round(2 * HELD_OUT * (times[-1] - times[newer >= 0.5][-1]) / day)
    return max(days, 1) if days <= _LONGEST_UNASKED else None


def next_day(newest: float, day: float, left_out: Collection[int]) -> float:
    """When the forecast begins: after the newest date, or at the midnight nearest to a time.

    Days that are `left_out` have passed already. They are numbered from 1970.
    """
    number = int(newest) + 1 if day == 1 else round(newest / day)
    while number in left_out:
        number += 1
    return number * day


def day_starts(oldest: float, newest: float, first_day: float, day: float) -> list[float]:
    starts = first_day - day * np.arange(7 * _WEEKS, -1, -1)
    return [float(start) for start in starts if oldest < start <= newest]


def weeks_back(starts: Sequence[float], first_day: float, day: float, horizon: int) -> list[int]:
    """For each period, by how many weeks it precedes a day that is forecast; 0 unless it is a like
    day. The first period has no start, and is none.
    """
    weeks, weekdays = np.divmod(np.floor((np.array(starts) - first_day) / day).astype(int), 7)
    is_like = (weekdays < horizon) & (weeks >= -_WEEKS) & (weeks < 0)
    return [0, *np.where(is_like, -weeks, 0).tolist()]

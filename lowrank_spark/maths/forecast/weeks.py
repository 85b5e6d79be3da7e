"""Make each day of the last weeks a period, so that a forecast can follow a weekly rhythm.

The like days are those that lie whole weeks before the days that are forecast.
"""

from collections.abc import Collection, Sequence

import numpy as np

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.forecast.periods import HELD_OUT

WEEKS = 4  # three to backtest on, and one before them; each of their days costs a sum in the count

_LEAST_WEEKS = 3  # for two backtests that each have a like day before them
_LONGEST_UNASKED = 3  # days; over a longer horizon most of the rhythm averages out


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
    starts = first_day - day * np.arange(7 * WEEKS, -1, -1)
    return [float(start) for start in starts if oldest < start <= newest]


def weeks_back(starts: Sequence[float], first_day: float, day: float, horizon: int) -> list[int]:
    """For each period, by how many weeks it precedes a day that is forecast; 0 unless it is a like
    day. The first period has no start, and is none.
    """
    weeks, weekdays = np.divmod(np.floor((np.array(starts) - first_day) / day).astype(int), 7)
    is_like = (weekdays < horizon) & (weeks >= -WEEKS) & (weeks < 0)
    return [0, *np.where(is_like, -weeks, 0).tolist()]

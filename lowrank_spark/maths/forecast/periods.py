"""Cut a history into some twenty periods: short ones at its end, and ever longer ones before.

Lengths are measured in events, so hours are cut like years, and a stray date costs nothing. The
cuts lie at round binary numbers. As events are added, old periods therefore merge but do not split,
and an incremental run can carry their counts over.
"""

import math

import numpy as np

from lowrank_spark.maths.arrays import Floats

FINEST = 1 / 64
"""The largest share of the events in one of the newest periods, if their times differ enough."""

HELD_OUT = 0.025
"""The least share of the events that each fold of an ordinary backtest holds out."""

_NEWEST = 0.07  # the share of the events that is cut that finely
_FEW, _FEW_AFTER_NOW = 0.03, 0.25  # the largest shares of the events that are doubted
_THIN = 0.1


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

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

_NEWEST = 0.07  # the share of the events that is cut that finely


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


def _roundest(low: float, high: float) -> float:
    """The number above `low`, and up to `high`, that is a multiple of the highest power of 2."""
    step = 2.0 ** math.frexp(max(abs(low), abs(high)))[1]
    while high // step * step <= low:
        step /= 2
    return high // step * step

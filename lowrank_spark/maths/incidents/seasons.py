"""Which past days resemble a given one, by their weekday and their place in the month."""

import numpy as np
from numpy.typing import NDArray

from lowrank_spark.maths.arrays import Floats, Integers, ratio

Days = NDArray[np.datetime64]

_SHARPNESS = 6  # a weekday whose days lie 12% further off than one's own gets half the weight
_SAMPLING = 0.25  # the variance of the square root of a Poisson count
_TURN_OF_MONTH = 3  # days on either side
_MOST_COMPARED = 500  # of the largest series; more would only cost time


def weekday_similarity(days: Days, counts: Floats, exposure: Floats) -> Floats:
    """Shape (7, 7): the weight that one weekday's days get in the forecast for another.

    It falls as nearby days of the two lie further apart than those of one weekday do. So working
    days are pooled, and closed or quiet days are kept apart, wherever in the week they fall.
    """
    largest = np.argsort(-counts.sum(0), kind="stable")[:_MOST_COMPARED]
    counts, exposure = counts[:, largest], exposure[:, largest]
    roots, weekday = np.sqrt(ratio(counts, exposure)), weekdays(days)
    distances: list[list[list[float]]] = [[[] for _ in range(7)] for _ in range(7)]
    for later in range(len(days)):
        for earlier in np.flatnonzero(np.isin((days[later] - days).astype(int), range(4, 11))):
            both = exposure[later], exposure[earlier]
            precision = ratio(both[0] * both[1], both[0] + both[1])
            if not precision.any():  # a closed day is like no other
                continue
            distance = float(precision @ (roots[later] - roots[earlier]) ** 2)
            distances[weekday[later]][weekday[earlier]].append(distance)
            distances[weekday[earlier]][weekday[later]].append(distance)
    typical = np.array([[np.median(pairs or [np.inf]) for pairs in row] for row in distances])
    typical += _SAMPLING
    within = np.where(np.isinf(np.diag(typical)), _SAMPLING, np.diag(typical))
    similarity = np.minimum(np.minimum.outer(within, within) / typical, 1) ** _SHARPNESS
    return np.asarray(np.maximum(similarity, np.eye(7) + 1e-9))


def weekdays(days: Days) -> NDArray[np.int64]:
    """Monday is 0."""
    return (days.astype(np.int64) + 3) % 7


def calendar_peers(days: Days, position: int) -> list[Integers]:
    """Sets of earlier days, as positions, that share a place in the calendar with one day.

    The places are the weekday, and the distance from the month's start or end, in days and in
    working days. A set has the last two such days. One is enough only at the turn of a month,
    where a rhythm is likely.
    """
    days = days[: position + 1]
    month = days.astype("datetime64[M]")
    start, stop = month.astype("datetime64[D]"), (month + 1).astype("datetime64[D]")
    in_month = [(days - start).astype(int), (stop - 1 - days).astype(int)]
    if np.is_busday(days[-1]):
        working = np.busday_count(start, days), np.busday_count(days + 1, stop)
        in_month += [np.where(np.is_busday(days), place, -1) for place in working]

    def last_two(place: Integers) -> Integers:
        return np.flatnonzero(place[:-1] == place[-1])[-2:]

    needed = [(weekdays(days), 2), *((p, 1 if p[-1] < _TURN_OF_MONTH else 2) for p in in_month)]
    return [peers for place, least in needed if len(peers := last_two(place)) >= least]

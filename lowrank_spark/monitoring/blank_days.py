"""Find a day without events, or without a usable x or y. This check needs no threshold."""

import datetime
from collections.abc import Mapping, Sequence

import pyarrow.compute as pc

from lowrank_spark.counting.daily_scan import AXIS_BITS
from lowrank_spark.maths.incidents.anomalies import Anomaly
from lowrank_spark.monitoring.daily_history import DailyCounts
from lowrank_spark.monitoring.judging import LabelledAnomaly

_SATURDAY = 5


def blank_day(
    counts: DailyCounts, day: datetime.date, ordinary: Sequence[datetime.date]
) -> list[LabelledAnomaly]:
    """The anomaly, if the day is blank and the `ordinary` days before it give no excuse."""
    events = counts.events
    if not events[day]:
        if _is_excused(day, {other: not events[other] for other in ordinary}):
            return []
        usual = sum(events[other] for other in ordinary) / sum(events[o] > 0 for o in ordinary)
        return [LabelledAnomaly(Anomaly((), -1, observed=0, expected=usual, exposure=1), {}, [])]

    for axis in "xy":
        is_null = (pc.field("level") == AXIS_BITS[axis]) & pc.field(axis).is_null()
        nulls = {row["day"]: row["events"] for row in counts.rows.filter(is_null).to_pylist()}
        shares = {other: nulls.get(other, 0) / events[other] for other in ordinary if events[other]}
        if nulls.get(day) == events[day] and not _is_excused(
            day, {d: s == 1 for d, s in shares.items()}
        ):
            usual = events[day] * sum(shares.values()) / len(shares)
            anomaly = Anomaly((), 1, observed=events[day], expected=usual, exposure=events[day])
            return [LabelledAnomaly(anomaly, {axis: None}, [])]
    return []


def _is_excused(day: datetime.date, was_blank: Mapping[datetime.date, bool]) -> bool:
    """Whether its weekday is closed, or may be; or blank days come now and then on open ones."""
    by_weekday: dict[int, list[bool]] = {}
    for other, is_blank in was_blank.items():
        by_weekday.setdefault(other.weekday(), []).append(is_blank)
    closed = {weekday for weekday, blanks in by_weekday.items() if 2 * sum(blanks) >= len(blanks)}
    closed |= {_SATURDAY, _SATURDAY + 1} - by_weekday.keys()
    on_open_days = [blank for other, blank in was_blank.items() if other.weekday() not in closed]
    return not on_open_days or day.weekday() in closed or sum(on_open_days) > 1

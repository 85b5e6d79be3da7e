"""Find a day without events, or without a usable x or y, while there are no limits as yet."""

import datetime
from collections.abc import Mapping, Sequence

import pyarrow.compute as pc

from lowrank_spark.maths.incidents.series import FEWEST_EVENTS
from lowrank_spark.monitoring.daily_history import AXIS_BITS, DailyCounts
from lowrank_spark.monitoring.judging import LabelledCause

_SATURDAY = 5


def blank_day(
    counts: DailyCounts, day: datetime.date, ordinary: Sequence[datetime.date]
) -> list[LabelledCause]:
    """The cause, if the day is blank and the `ordinary` days before it give no excuse."""
    events = counts.events
    if not events[day]:
        if _is_excused(day, {other: not events[other] for other in ordinary}):
            return []
        usual = sum(events[other] for other in ordinary) / sum(events[o] > 0 for o in ordinary)
        return (
            [LabelledCause({}, 0, usual, exposure=1, severity=1)] if usual >= FEWEST_EVENTS else []
        )

    for axis in "xy" if events[day] >= FEWEST_EVENTS else ():
        is_null = (pc.field("level") == AXIS_BITS[axis]) & pc.field(axis).is_null()
        nulls = {row["day"]: row["events"] for row in counts.rows.filter(is_null).to_pylist()}
        shares = {other: nulls.get(other, 0) / events[other] for other in ordinary if events[other]}
        was_blank = {other: share == 1 for other, share in shares.items()}
        if nulls.get(day) == events[day] and not _is_excused(day, was_blank):
            usual = events[day] * sum(shares.values()) / len(shares)
            return [LabelledCause({axis: None}, events[day], usual, events[day], severity=1)]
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

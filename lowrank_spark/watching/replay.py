"""Choose the days that are judged together, and take the detector through them."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Flags
from lowrank_spark.maths.incidents.detector import Treatment, judge
from lowrank_spark.maths.incidents.seasons import Calendar, first_busy
from lowrank_spark.maths.incidents.series import Series
from lowrank_spark.maths.incidents.verdict import Verdict

Day = datetime.date

HISTORY_DAYS = {"day": 182, "hour": 98}
"""Those that are judged together, and that a first run replays."""

PATIENCE = 7
"""The days after which a change in the replayed history has become normal."""

_LONGEST_PAUSE = 35  # days without events that a monthly load may leave
_BEFORE_A_FAULT = 42  # days that stay in the history for as long as a fault is open


def days_worth_checking(events: Mapping[Day, int], last: Day) -> list[Day]:
    """From the first events on. Of a long stop, that is its beginning, and the `last` week."""
    busy = sorted(day for day, count in events.items() if count and day <= last)
    ends = (min(last.toordinal(), day.toordinal() + _LONGEST_PAUSE) for day in busy)
    numbers = {
        n for day, end in zip(busy, ends, strict=True) for n in range(day.toordinal(), end + 1)
    }
    numbers |= {
        *range(
            max(last.toordinal() - 6, min(numbers, default=last.toordinal() + 1)),
            last.toordinal() + 1,
        )
    }
    return [*map(Day.fromordinal, sorted(numbers))]


def history_days(
    days: Sequence[Day], events: Mapping[Day, int], period: str, open_since: Day | None
) -> list[Day]:
    """The last of these days; and those before an open fault, or it would be learnt."""
    recent = days[-HISTORY_DAYS[period] :]
    pinned = [
        day for day in days if open_since and -_BEFORE_A_FAULT <= (day - open_since).days <= 1
    ]
    chosen = sorted({*pinned, *recent})
    first = first_busy({day: events.get(day, 0) for day in chosen})
    return [day for day in chosen if first and day >= first]


@dataclass(frozen=True)
class Replay:
    verdicts: Mapping[int, Verdict]
    """By period. The first two weeks have none."""
    lasted: Collection[int]
    """The periods with which a change began that became normal."""
    is_settled: Flags
    """Whether a period lies within a day of such a beginning, and so is taken as accepted."""
    is_ordinary: Flags


def replay(
    series: Series,
    calendar: Calendar,
    treatment: Treatment,
    rate: float,
    lasted: Collection[int],
    is_open: Flags,
) -> Replay:
    """Nobody could accept a change in the history, so one that has `lasted` is accepted for them.

    More are sought among the periods that are `is_open` to that. Then all are judged again.
    """

    def settled(lasted: Collection[int]) -> Flags:
        elapsed = calendar.times[:, None] - calendar.times[[*lasted]]
        return np.asarray(
            ((elapsed >= 0) & (elapsed < 0.999)).any(1) & np.isfinite(treatment.patience)
        )

    def judged(lasted: Collection[int]) -> dict[int, Verdict]:
        accepting = replace(treatment, is_accepted=treatment.is_accepted | settled(lasted))
        return {verdict.period: verdict for verdict in judge(series, calendar, accepting, rate)}

    verdicts = judged(lasted)
    if more := _lasting_changes(
        [v for v in verdicts.values() if is_open[v.period]], series, calendar
    ):
        verdicts = judged(lasted := {*lasted, *more})
    is_ordinary = ~treatment.is_left_out
    is_ordinary[[period for period, verdict in verdicts.items() if verdict.is_alert]] = False
    return Replay(
        verdicts, lasted, settled(lasted), is_ordinary | treatment.is_accepted | settled(lasted)
    )


def _lasting_changes(verdicts: Sequence[Verdict], series: Series, calendar: Calendar) -> set[int]:
    """The first periods of those that were flagged for a week. A table that stops is none."""
    days: dict[tuple[int, int], set[int]] = {}
    for verdict in (each for each in verdicts if series.totals[each.period]):
        flagged = verdict.flagged
        for run in zip(
            flagged.series[verdict.suspects].tolist(),
            flagged.since[verdict.suspects].tolist(),
            strict=True,
        ):
            days.setdefault(run, set()).add(int(calendar.days[verdict.period]))
    return {
        since
        for (_, since), own in days.items()
        if max(own) - calendar.days[since] >= PATIENCE - 1
        and 2 * len(own) > PATIENCE
        and series.totals[since]
    }

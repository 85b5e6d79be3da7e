"""The findings and the calendar that the pages of a monitored model and of a watch both show."""

import calendar
import datetime
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lowrank_spark.printable import short_label

STATES = {
    "ordinary": "no incident",
    "incident": "incident",
    "held": "incident, left out of the model",
    "limit": "past a limit of your own",
    "excluded": "excluded",
    "accepted": "accepted as normal",
    "unchecked": "too little history to judge",
}
"""What a period can have been, by its class in the page's style sheet."""

MOST_FINDINGS = 20
"""Of one period."""

_MESSAGE_LETTERS = 600
_FINDINGS_BYTES = 3_000_000  # for those of earlier periods


@dataclass(frozen=True)
class ShownPeriod:
    day: datetime.date
    name: str
    state: str
    """A key of `STATES`."""
    findings: Sequence[Mapping[str, Any]] = ()
    """The first ones, as `shown_finding` gives them."""
    count: int = 0
    """Of all its findings."""
    accept: str | None = None
    """The command, if it is an incident."""

    def as_json(self) -> dict[str, Any]:
        named = {"name": self.name, "verdict": STATES[self.state], "accept": self.accept}
        return named | {"findings": self.findings, "more": self.count - len(self.findings)}


@dataclass(frozen=True)
class CalendarDay:
    day: datetime.date
    state: str | None
    """The gravest of its periods' states. None if it has no period."""
    can_be_opened: bool


@dataclass(frozen=True)
class IncidentCalendar:
    months: Sequence[Sequence[CalendarDay]]
    details: Mapping[str, Sequence[Mapping[str, Any]]]
    """For each day that can be opened, its periods with findings."""

    @classmethod
    def of(cls, periods: Sequence[ShownPeriod]) -> "IncidentCalendar":
        """Whole months, from that of the first period to that of the last."""
        gravity = ["unchecked", "ordinary", "excluded", "accepted", "limit", "incident", "held"]
        states = {
            each.day: each.state for each in sorted(periods, key=lambda p: gravity.index(p.state))
        }
        details, size = defaultdict[str, list[Mapping[str, Any]]](list), 0
        for period in reversed([each for each in periods if each.count]):
            size += len(str(period.findings))  # the oldest give up their findings first
            shown = period.as_json() | (
                {"findings": [], "more": period.count} if size > _FINDINGS_BYTES else {}
            )
            details[str(period.day)].insert(0, shown)
        months = []
        for first in sorted({day.replace(day=1) for day in states}):
            days = (
                first.replace(day=n + 1)
                for n in range(calendar.monthrange(first.year, first.month)[1])
            )
            months.append([CalendarDay(day, states.get(day), str(day) in details) for day in days])
        return cls(months, details)

    @property
    def legend(self) -> dict[str, str]:
        present = {day.state for month in self.months for day in month}
        return {state: words for state, words in STATES.items() if state in present}


def shown_finding(
    row: Mapping[str, Any], recent: Mapping[str, Mapping[str, Any]], states: Mapping[str, str]
) -> dict[str, Any]:
    """`recent` has the events and their range, and `states` the state, by a period's name."""
    chart = None
    if recent:
        what = "events in the tail that moved" if row["quantile"] else "events"
        figures = {
            name: [
                None if (value := each.get(name)) is None else round(value, 1)
                for each in recent.values()
            ]
            for name in ("events", "expected", "low", "high")
        }
        marks = [states.get(name, "ordinary") for name in recent]
        chart = {"type": "finding", "unit": what, "days": [*recent], "states": marks, **figures}
    return {
        "message": short_label(row["message"], _MESSAGE_LETTERS),
        "query": row["query"],
        "chart": chart,
    }

"""The page's answers to whether anything is wrong and what changed, from the monitor's tables."""

import datetime
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lowrank_spark.lake.table import Table
from lowrank_spark.maths.incidents.detector import LEAST_DAYS
from lowrank_spark.printable import short_label
from lowrank_spark.storage.dated_tables import (
    ACCEPTED,
    EXCLUDED,
    HELD,
    DatedTable,
    Decisions,
    MonitoringRow,
    read_days,
)
from lowrank_spark.templating import TextTable

_WEEKS = 53  # of the calendar and the charts
_MOST_FINDINGS, _MOST_EARLIER = 20, 30
_MESSAGE_LETTERS = 600

STATES = {
    "ordinary": "no incident",
    "incident": "incident",
    "held": "incident, held out of the model",
    "limit": "past a limit of your own",
    "excluded": "excluded from the model",
    "accepted": "accepted as normal",
    "unchecked": "too little history to judge",
}
"""What a night can have been, by its class in the page's style sheet."""


@dataclass(frozen=True)
class CalendarDay:
    day: datetime.date
    state: str | None
    """A key of `STATES`; None if the day was neither monitored nor decided on."""
    first_finding: str = ""


@dataclass(frozen=True)
class ShownFinding:
    message: str
    chart: Mapping[str, Any] | None


@dataclass(frozen=True)
class MonitoredNights:
    last: MonitoringRow
    state: str
    """Of the last night."""
    findings: Sequence[ShownFinding]
    more_findings: int
    months: Sequence[Sequence[CalendarDay]]
    charts: Sequence[Mapping[str, Any]]
    earlier_findings: TextTable

    @classmethod
    def of(cls, output: Table) -> "MonitoredNights | None":
        """None if no day has been monitored."""
        if not (days := read_days(output)):
            return None
        last, decisions = days[-1], Decisions.of(output).standing
        days = [row for row in days if (last.day - row.day).days < 7 * _WEEKS]
        stored = DatedTable(output, "findings").read([row.day for row in days])
        findings = defaultdict(list)
        for finding in stored.sort_by([("day", "descending"), ("rank", "ascending")]).to_pylist():
            findings[finding["day"]].append(finding)

        states = {day: word for day, word in decisions.items() if word in (EXCLUDED, ACCEPTED)}
        states |= {row.day: _state(row, decisions.get(row.day)) for row in days}
        earlier = [(str(day), _message(f)) for day, some in findings.items() for f in some]
        tonight = findings.get(last.day, [])
        return cls(
            last,
            states[last.day],
            [ShownFinding(_message(f), _recent_chart(f)) for f in tonight[:_MOST_FINDINGS]],
            max(len(tonight) - _MOST_FINDINGS, 0),
            _months(days[0].day, last.day, states, findings),
            _daily_charts(days),
            TextTable(
                "Earlier findings",
                "",
                ("day", "finding"),
                earlier[len(tonight) :][:_MOST_EARLIER],
                text_columns=(0, 1),
            ),
        )

    @property
    def states_shown(self) -> dict[str, str]:
        present = {day.state for month in self.months for day in month}
        return {state: words for state, words in STATES.items() if state in present}


def _state(row: MonitoringRow, decision: str | None) -> str:
    if decision in (HELD, EXCLUDED, ACCEPTED):
        return str(decision)
    if row.incident or row.past_limits:
        return "incident" if row.incident else "limit"
    return "ordinary" if (row.history_days or 0) >= LEAST_DAYS else "unchecked"


def _message(finding: Mapping[str, Any]) -> str:
    return short_label(finding["message"], _MESSAGE_LETTERS)


def _months(
    first: datetime.date,
    last: datetime.date,
    states: Mapping[datetime.date, str],
    findings: Mapping[datetime.date, Sequence[Mapping[str, Any]]],
) -> list[list[CalendarDay]]:
    """Whole months, from that of the `first` day to that of the `last`."""
    months, day = defaultdict(list), first.replace(day=1)
    while day.replace(day=1) <= last and day < datetime.date.max:
        message = _message(findings[day][0]) if findings.get(day) else ""
        months[day.year, day.month].append(CalendarDay(day, states.get(day), message))
        day += datetime.timedelta(days=1)
    return list(months.values())


def _recent_chart(finding: Mapping[str, Any]) -> dict[str, Any] | None:
    if not (days := finding["recent_days"]):
        return None
    quantile = finding["quantile"]
    what = f"events beyond the usual p{100 * quantile:.0f}" if quantile else "events of this kind"
    columns = {name: [round(day[name], 1) for day in days] for name in ("events", "low", "high")}
    return {"type": "finding", "unit": what, "days": [str(day["day"]) for day in days], **columns}


def _daily_charts(days: Sequence[MonitoringRow]) -> list[dict[str, Any]]:
    """A figure that fewer than two nights have makes no chart."""

    def chart(title: str, scale: float, **lines: str) -> dict[str, Any] | None:
        rows = [row for row in days if _is_number(getattr(row, next(iter(lines))))]
        values = {
            name: [v * scale if _is_number(v := getattr(row, column)) else None for row in rows]
            for column, name in lines.items()
        }
        drawn = [[name, line] for name, line in values.items() if any(v is not None for v in line)]
        dates = [str(row.day) for row in rows]
        return {"type": "days", "title": title, "days": dates, "lines": drawn} if rows[1:] else None

    charts = (
        chart("Events a day", 1, events="events"),
        chart(
            "Odd events (% of the day)",
            100,
            alarm_rate="odd events",
            alarm_level="usual",
            max_alarm_rate="your limit",
        ),
        chart(
            "Distance from the model (0 to 1)",
            1,
            total_variation="distance",
            noise="by chance alone",
        ),
    )
    return [*filter(None, charts)]


def _is_number(value: float | None) -> bool:
    return value is not None and not math.isnan(value)

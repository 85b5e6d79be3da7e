"""The page's answers to whether anything is wrong and what changed, from the monitor's tables."""

import datetime
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from lowrank_spark.lake.table import Table
from lowrank_spark.maths.incidents.detector import LEAST_DAYS
from lowrank_spark.printable import decision_command
from lowrank_spark.report.incident_calendar import (
    MOST_FINDINGS,
    IncidentCalendar,
    ShownPeriod,
    shown_finding,
)
from lowrank_spark.storage.dated_tables import (
    ACCEPTED,
    EXCLUDED,
    HELD,
    DatedTable,
    Decisions,
    MonitoringRow,
    read_days,
)
from lowrank_spark.templating import TextTable, json_size

_WEEKS = 53  # of the calendar and the charts
_MOST_EARLIER = 30


@dataclass(frozen=True)
class MonitoredNights:
    last: MonitoringRow
    tonight: ShownPeriod
    calendar: IncidentCalendar
    charts: Sequence[Mapping[str, Any]]
    earlier_findings: TextTable

    @classmethod
    def of(cls, output: Table) -> "MonitoredNights | None":
        """None if no day has been monitored."""
        if not (days := read_days(output)):
            return None
        last, decisions = days[-1], Decisions.of(output).standing
        days = [row for row in days if (last.day - row.day).days < 7 * _WEEKS]
        states = {str(day): word for day, word in decisions.items() if word in (EXCLUDED, ACCEPTED)}
        states |= {str(row.day): _state(row, decisions.get(row.day)) for row in days}
        findings = defaultdict(list)
        for row in (
            DatedTable(output, "findings")
            .read([row.day for row in days])
            .sort_by("rank")
            .to_pylist()
        ):
            findings[str(row["day"])].append(shown_finding(row, _recent(row), states))

        def shown(name: str) -> ShownPeriod:
            own, is_open = findings[name], states[name] in ("incident", "held")
            accept = decision_command("accept", output.place, name) if is_open else None
            return ShownPeriod(
                datetime.date.fromisoformat(name),
                name,
                states[name],
                own[:MOST_FINDINGS],
                len(own),
                accept,
            )

        periods = [
            shown(name) for name in sorted(states) if str(days[0].day) <= name <= str(last.day)
        ]
        earlier = [(p.name, f["message"]) for p in periods[-2::-1] for f in findings[p.name]]
        note = f"The newest {_MOST_EARLIER} of {len(earlier):,}. The calendar opens the others."
        table = TextTable(
            "Earlier findings",
            note * (len(earlier) > _MOST_EARLIER),
            ("day", "finding"),
            earlier[:_MOST_EARLIER],
            (0, 1),
        )
        return cls(last, periods[-1], IncidentCalendar.of(periods), _daily_charts(days), table)

    @property
    def size(self) -> int:
        """About the bytes that it takes in a page."""
        return json_size(self.calendar.details)


def _recent(finding: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """An earlier release did not store what was expected."""
    days = zip_longest(finding["recent_days"] or (), finding["recent_expected"] or ())
    return {str(each["day"]): each | {"expected": expected} for each, expected in days}


def _state(row: MonitoringRow, decision: str | None) -> str:
    if decision in (HELD, EXCLUDED, ACCEPTED):
        return str(decision)
    if row.incident or row.past_limits:
        return "incident" if row.incident else "limit"
    return "ordinary" if (row.history_days or 0) >= LEAST_DAYS else "unchecked"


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

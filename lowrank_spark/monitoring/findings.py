"""A finding, and an output's `findings` table."""

import datetime
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

from lowrank_spark.lake.table import Table
from lowrank_spark.maths.incidents.verdict import CountInRange
from lowrank_spark.printable import as_text
from lowrank_spark.storage.dated_tables import DatedTable


@dataclass(frozen=True, kw_only=True)
class Finding:
    """`format.COLUMNS` says what each field means. Labels have the types of their columns here."""

    kind: str
    group: Mapping[str, object] | None = None
    x: object = None
    y: object = None
    observed: float
    expected: float
    quantile: float | None = None
    severity: float
    since: datetime.date | None = None
    message: str
    query: str | None = None
    recent_days: Mapping[datetime.date, CountInRange] = field(default_factory=dict)

    @property
    def is_incident(self) -> bool:
        return self.severity >= 1

    def as_mapping(self, day: datetime.date) -> dict[str, Any]:
        """As `monitor_day` gives it. The recent days are for the report, and would swamp a log."""
        return {"day": day} | {
            name: value for name, value in vars(self).items() if name != "recent_days"
        }


FindingsByDay = Mapping[datetime.date, Sequence[Finding]]


def with_beginnings(
    findings: FindingsByDay, events: Mapping[datetime.date, int], output: Table
) -> dict[datetime.date, list[Finding]]:
    """Sort each day's findings, and give each its `since`: that of the same one on the day before.

    A fault may not show on a much quieter day, so such days do not interrupt it. `events` are
    those of each monitored day.
    """

    def days_before(day: datetime.date) -> list[datetime.date]:
        earlier = sorted((other for other in events if other < day), reverse=True)
        quiet = takewhile(lambda other: 2 * events[other] < events[day], earlier)
        return earlier[: len([*quiet]) + 1]

    needed = {other for day in findings if findings[day] for other in days_before(day)}
    needed -= findings.keys()
    rows = DatedTable(output, "findings").read(needed).to_pylist() if needed else []
    dated: dict[datetime.date, list[Finding]] = {day: [] for day in sorted(findings)}
    for day, own in dated.items():
        days = days_before(day)
        for finding in sorted(findings[day], key=lambda finding: -finding.severity):
            subject = subject_of(_as_row(finding))
            same = (row for row in rows if row["day"] in days and subject_of(row) == subject)
            since = min((row["since"] for row in same), default=day)
            ending = f"; it began on {since}." if since < day else "."
            own.append(
                replace(finding, since=since, message=finding.message.removesuffix(".") + ending)
            )
        rows += [{"day": day, **_as_row(finding)} for finding in own]
    return dated


def write_findings(output: Table, findings: FindingsByDay) -> None:
    """Replace these days' rows."""
    rows = [
        {"day": day, "rank": rank, **_as_row(finding)}
        for day, own in findings.items()
        for rank, finding in enumerate(own, 1)
    ]
    DatedTable(output, "findings").replace(findings, rows)


def _as_row(finding: Finding) -> dict[str, Any]:
    labels = {"x": finding.x, "y": finding.y}
    texts = {axis: None if label is None else as_text(label) for axis, label in labels.items()}
    group = finding.group and json.dumps(finding.group, ensure_ascii=False, default=as_text)
    recent_days = [{"day": day, **vars(each)} for day, each in finding.recent_days.items()]
    expected = [each.expected for each in finding.recent_days.values()]
    return (
        vars(finding)
        | texts
        | {"group": group, "recent_days": recent_days, "recent_expected": expected}
    )


def subject_of(row: Mapping[str, Any]) -> tuple[object, ...]:
    """What a finding is about. One label's fault may show in another way from night to night."""
    if row["x"] is not None:
        return row["group"], row["x"]
    return row["group"], None, row["y"] if row["y"] is not None else row["kind"]

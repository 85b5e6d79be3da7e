"""A finding, and an output's `findings` table."""

import datetime
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lowrank_spark.lake.table import Table
from lowrank_spark.maths.incidents.anomalies import DayInRange
from lowrank_spark.printable import as_text
from lowrank_spark.storage.dated_tables import DatedTable, MonitoringRow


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
    recent_days: Sequence[DayInRange] = ()

    @property
    def is_incident(self) -> bool:
        return self.severity >= 1

    def as_mapping(self) -> dict[str, Any]:
        """As `monitor_day` gives it. The recent days are for the report, and would swamp a log."""
        return {name: value for name, value in vars(self).items() if name != "recent_days"}


def with_beginnings(
    findings: Sequence[Finding], today: MonitoringRow, days: Sequence[MonitoringRow], output: Table
) -> list[Finding]:
    """Give each finding its `since`: that of the same one on the day before, or else today.

    A fault may not show on a much quieter day, so such days do not interrupt it.
    """
    earlier = []
    for row in reversed([row for row in days if row.day < today.day]):
        earlier.append(row.day)
        if 2 * row.events >= today.events:
            break
    rows = DatedTable(output, "findings").read(earlier).to_pylist() if findings and earlier else []

    def dated(finding: Finding) -> Finding:
        subject = _subject(_as_row(finding))
        since = min((row["since"] for row in rows if _subject(row) == subject), default=today.day)
        ending = f"; it began on {since}." if since < today.day else "."
        return replace(finding, since=since, message=finding.message.removesuffix(".") + ending)

    return [*map(dated, findings)]


def write_findings(output: Table, day: datetime.date, findings: Sequence[Finding]) -> None:
    """Replace the day's rows."""
    rows = [{"day": day, "rank": rank, **_as_row(f)} for rank, f in enumerate(findings, 1)]
    DatedTable(output, "findings").replace([day], rows)


def _as_row(finding: Finding) -> dict[str, Any]:
    labels = {"x": finding.x, "y": finding.y}
    texts = {axis: None if label is None else as_text(label) for axis, label in labels.items()}
    group = finding.group and json.dumps(finding.group, ensure_ascii=False, default=as_text)
    recent_days = [vars(day) for day in finding.recent_days]
    return vars(finding) | texts | {"group": group, "recent_days": recent_days}


def _subject(row: Mapping[str, Any]) -> tuple[object, ...]:
    """What a finding is about. One label's fault may show in another way from night to night."""
    if row["x"] is not None:
        return row["group"], row["x"]
    return row["group"], None, row["y"] if row["y"] is not None else row["kind"]

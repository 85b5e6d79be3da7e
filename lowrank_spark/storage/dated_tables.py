"""The tables of an output that the monitor or a watch keeps by day."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from lowrank_spark.errors import InputError
from lowrank_spark.lake.dated_rows import Dates, replace_days, rows_of_days
from lowrank_spark.lake.snapshot import Snapshot
from lowrank_spark.lake.table import Table
from lowrank_spark.storage import format

NAMES = "monitoring", "findings", "decisions", "daily_counts", "last_check", "notifications"

# The columns that an earlier format lacks.
_LATER_COLUMNS = {
    "monitoring": {
        "incident",
        "history_days",
        "day_column",
        "max_alarm_rate",
        "max_drift",
        "skipped",
    },
    "findings": {"recent_days", "query", "recent_expected"},
    "decisions": {"hour"},
}

HELD, RELEASED = "held", "released"
"""By the monitor: an incident under `hold`, and a held day that a rerun found to be ordinary."""
ACCEPTED, EXCLUDED = "accepted", "excluded"
"""By a person."""


@dataclass(frozen=True)
class DatedTable:
    output: Table
    name: str
    """A key of `format.COLUMNS`."""

    @property
    def table(self) -> Table:
        return self.output.child(self.name.removeprefix("watch_"))

    def exists(self) -> bool:
        return self._exists(Snapshot.of(self.table))

    def check(self) -> None:
        """Refuse a place that holds something else."""
        table = self.table
        if not self._exists(Snapshot.of(table)) and table.is_taken() and not self._is_debris():
            raise InputError(f"{table.place} holds something else; choose another output")

    def read(self, days: Dates | None = None) -> pa.Table:
        """The rows of these days, or all. There are none if the table is missing."""
        snapshot, empty = Snapshot.of(self.table), format.records(self.name, [])
        return rows_of_days(snapshot, empty.schema, days) if self._exists(snapshot) else empty

    def replace(self, days: Dates, rows: pa.Table | Sequence[dict[str, Any]]) -> None:
        """Put `rows` in place of those of `days`."""
        rows = rows if isinstance(rows, pa.Table) else format.records(self.name, rows)
        table, mark = self.table, f"lowrank_spark {self.name}"
        replace_days(table, format.conform(self.name, rows), days, mark)

    def _exists(self, snapshot: Snapshot) -> bool:
        """One that lacks a column is refused. Taking it for empty would release every hold."""
        if snapshot.version is None:
            return False
        needed = format.COLUMNS[self.name].keys() - _LATER_COLUMNS.get(self.name, set())
        if not (missing := sorted(needed - {*snapshot.schema.names})):
            return True
        if 2 * len(missing) >= len(needed):
            return False
        raise InputError(
            f"{snapshot.table.place} lacks its column {missing[0]!r}; put that back, or RESTORE "
            "the table to an earlier version"
        )

    def _is_debris(self) -> bool:
        """Whether it holds only the files of a first write that was killed before its commit."""
        table = self.table
        if not isinstance(table.place, str) or table.version() is not None:
            return False
        names = (file.rpartition("/")[2] for file in table.files())
        return all(name.startswith(f"lowrank_spark-{self.name}.") for name in names)


@dataclass(frozen=True)
class Decisions:
    """The days that are left out of the fits, or declared normal. Rows are only ever added. A
    person's last decision on a day stands, whatever the monitor decides before or after it.
    """

    output: Table
    standing: dict[datetime.date, str]
    day_column: str | None
    """That of the newest decision which leaves a day out."""
    last_sequence: int
    by_hour: dict[tuple[datetime.date, int], str]
    """Those on single hours, which only a watch has."""

    @classmethod
    def of(cls, output: Table) -> "Decisions":
        order = [("sequence", "ascending"), ("time", "ascending")]
        rows = DatedTable(output, "decisions").read().sort_by(order).to_pylist()
        persons_last = sorted(rows, key=lambda row: row["decision"] in (ACCEPTED, EXCLUDED))
        return cls(
            output,
            {row["day"]: row["decision"] for row in persons_last if row["hour"] is None},
            next(
                (r["day_column"] for r in reversed(rows) if r["decision"] in (HELD, EXCLUDED)), None
            ),
            rows[-1]["sequence"] if rows else 0,
            {(row["day"], row["hour"]): row["decision"] for row in rows if row["hour"] is not None},
        )

    @property
    def left_out(self) -> list[datetime.date]:
        """The days that stay out of fits and limits, in order."""
        return sorted(day for day, word in self.standing.items() if word in (HELD, EXCLUDED))

    def on_period(self, start: datetime.datetime) -> str | None:
        """A watch has its decisions either by the hour or by the day."""
        return self.by_hour.get((start.date(), start.hour)) or self.standing.get(start.date())

    def add(self, decision: str, days: Iterable[datetime.date], day_column: str | None) -> None:
        """A `datetime` among the days stands for its hour."""
        shared = {
            "sequence": self.last_sequence + 1,
            "time": datetime.datetime.now(datetime.UTC),
            "decision": decision,
            "day_column": day_column,
        }
        rows = [
            shared
            | (
                {"day": day.date(), "hour": day.hour}
                if isinstance(day, datetime.datetime)
                else {"day": day}
            )
            for day in days
        ]
        DatedTable(self.output, "decisions").replace((), rows)


@dataclass(frozen=True, kw_only=True)
class MonitoringRow:
    """A row of the table. `format.COLUMNS` says what each field means."""

    day: datetime.date
    events: int
    run_id: str | None = None
    in_sample: bool | None = None
    unscored: int | None = None
    unknown: int | None = None
    alarm_level: float
    alarms: int | None = None
    alarm_rate: float | None = None
    total_variation: float | None = None
    noise: float | None = None
    p_value: float | None = None
    incident: bool | None = None
    history_days: int | None = None
    day_column: str | None = None
    max_alarm_rate: float | None = None
    max_drift: float | None = None
    skipped: bool | None = None

    @property
    def past_limits(self) -> list[str]:
        """A sentence for each of the user's own limits that the day is past.

        A figure that cannot be measured is past its limit, unless there is no model as yet.
        """
        distance, noise = self.total_variation, self.noise
        drift = None if distance is None or noise is None else distance - noise
        figures = (
            ("the alarm rate", self.alarm_rate, "max_alarm_rate", self.max_alarm_rate),
            ("the drift", drift, "max_drift", self.max_drift),
        )
        sentences = []
        for what, value, key, limit in figures:
            if limit is None or (self.run_id is None and self.events):
                continue
            if value is None:
                cause = "no usable events" if self.events else "no events"
                sentences.append(f"{self.day} has {cause}, which is past {key} ({limit:g})")
            elif value > limit:
                sentences.append(f"{what} of {self.day} is {value:.3g}, above {key} ({limit:g})")
        return sentences


def read_days(output: Table) -> list[MonitoringRow]:
    """Oldest first."""
    rows = DatedTable(output, "monitoring").read().sort_by("day")
    return [MonitoringRow(**row) for row in rows.to_pylist()]


def write_days(output: Table, rows: Sequence[MonitoringRow]) -> None:
    """Add these days' rows, or replace them, in one commit."""
    DatedTable(output, "monitoring").replace([row.day for row in rows], [*map(vars, rows)])

"""The tables of a watch's output.

Delta has no commit across tables. So a run writes its counts first, then its findings, then its
periods, and last the state. A period counts as checked only once `periods` has a row with the
digest of its counts, and the next run makes up for whatever a killed one has left undone.
"""

import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.lake.snapshot import Snapshot, committing
from lowrank_spark.lake.table import Catalog, Place, Table, require_delta
from lowrank_spark.storage import format
from lowrank_spark.storage.dated_tables import DatedTable

LASTED = "lasted"
"""In place of a decision: a change began here that lasted a week of the replayed history."""

_OTHERS = "layouts", "period_counts", "periods", "watch_findings", "decisions", "pairs", "columns"


@dataclass(frozen=True, kw_only=True)
class WatchState:
    """The row of the table `watch`. `format.COLUMNS` says what each field means."""

    day: datetime.date
    time: datetime.datetime
    format_version: int = format.FORMAT_VERSION
    period: str
    source: str | None
    source_id: str | None
    source_version: int | None
    input_flags: Sequence[str]
    time_column: str
    time_zone: str
    basis: str
    false_alert_rate: float
    layout: str
    laid_out_on: datetime.date
    events_without_time: int


@dataclass(frozen=True, kw_only=True)
class PeriodRow:
    """A row of the table `periods`."""

    period: datetime.datetime
    day: datetime.date
    hour: int
    events: int
    incident: bool
    expected: float | None
    low: float | None
    high: float | None
    findings: int
    decision: str | None
    alerted: bool
    replayed: bool
    digest: str

    @property
    def start(self) -> datetime.datetime:
        """On the wall clock."""
        return start_of(self.day, self.hour)


def start_of(day: datetime.date, hour: int) -> datetime.datetime:
    return datetime.datetime.combine(day, datetime.time(hour))


@dataclass(frozen=True)
class WatchOutput:
    root: Table

    @classmethod
    def at(cls, spark: SparkSession, place: Place) -> "WatchOutput":
        require_delta(spark)
        return cls(Table.at(spark, place))

    def table(self, name: str) -> DatedTable:
        return DatedTable(self.root, name)

    @property
    def is_claimed(self) -> bool:
        return self.table("watch").exists()

    def check(self) -> None:
        """Refuse a place that holds anything but a watch."""
        if self.is_claimed:
            return
        self.table("watch").check()
        if isinstance(self.root.place, Catalog):
            tables = [self.root.child("runs"), *(self.table(name).table for name in _OTHERS)]
            is_taken = any(table.is_taken() for table in tables)
        else:
            others = {*self.root.files()} - {*self.table("watch").table.files()}
            is_taken = bool(others) or self.root.version() is not None
        if is_taken and not self.is_claimed:  # another run may have claimed it meanwhile
            raise InputError(
                f"{self.root.place} holds something else; choose a new or empty output"
            )

    def claim(self) -> None:
        """Create `watch`. That marks the place as ours, should the run be killed."""
        if self.is_claimed:
            return
        self.root.create_schema()
        empty = format.conform("watch", format.records("watch", []))
        committing(
            Snapshot.of(self.table("watch").table),
            lambda last: last.create(empty, "lowrank_spark watch"),
        )

    def state(self) -> WatchState | None:
        """None until a run has finished."""
        rows = self.table("watch").read().sort_by("time").to_pylist()
        if rows and rows[-1]["format_version"] > format.FORMAT_VERSION:
            raise InputError(
                f"{self.root.place} is in format {rows[-1]['format_version']}, and this release "
                f"reads up to {format.FORMAT_VERSION}; upgrade lowrank-spark"
            )
        return WatchState(**rows[-1]) if rows else None

    def periods(self) -> dict[datetime.datetime, PeriodRow]:
        """By their starts, in order."""
        rows = self.table("periods").read().sort_by([("day", "ascending"), ("hour", "ascending")])
        return {row.start: row for row in (PeriodRow(**each) for each in rows.to_pylist())}

    def findings(self, days: Collection[datetime.date] | None = None) -> list[dict[str, Any]]:
        order = [(name, "ascending") for name in ("day", "hour", "rank")]
        return list(self.table("watch_findings").read(days).sort_by(order).to_pylist())

    def layouts(self) -> dict[str, str]:
        rows = self.table("layouts").read().to_pydict()
        return dict(zip(rows["layout"], rows["definition"], strict=True))

    def read_whole(self, name: str) -> list[dict[str, Any]]:
        snapshot, empty = Snapshot.of(self.root.child(name)), format.records(name, [])
        return list(
            (empty if snapshot.version is None else snapshot.rows(empty.schema)).to_pylist()
        )

    def overwrite(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        table: pa.Table = format.conform(name, format.records(name, rows))
        first = Snapshot.of(self.root.child(name))
        committing(first, lambda last: last.overwrite(table, f"lowrank_spark {name}"))

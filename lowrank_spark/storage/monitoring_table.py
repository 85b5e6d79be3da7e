"""An output's `monitoring` table: how each day looked to the model that came before it."""

import datetime
from dataclasses import dataclass

from lowrank_spark.lake.table import Table
from lowrank_spark.storage.dated_tables import DatedTable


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


def read_days(output: Table) -> list[MonitoringRow]:
    """Oldest first."""
    rows = DatedTable(output, "monitoring").read().sort_by("day")
    return [MonitoringRow(**row) for row in rows.to_pylist()]


def write_day(output: Table, row: MonitoringRow) -> None:
    """Add the day's row, or replace it."""
    DatedTable(output, "monitoring").replace([row.day], [vars(row)])

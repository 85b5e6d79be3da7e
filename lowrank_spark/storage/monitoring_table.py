"""An output's `monitoring` table: how each day looked to the model that came before it."""

import datetime
from dataclasses import dataclass

from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.errors import InputError
from lowrank_spark.lake.sql_text import is_day
from lowrank_spark.lake.table import Table
from lowrank_spark.storage import format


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


def read_days(output: Table) -> list[MonitoringRow]:
    """Oldest first."""
    table = output.child("monitoring")
    if not _is_ours(table):
        return []
    rows = table.read().select(*format.COLUMNS["monitoring"]).toArrow().sort_by("day")
    return [MonitoringRow(**row) for row in rows.to_pylist()]


def check_monitoring(output: Table) -> None:
    table = output.child("monitoring")
    if table.is_taken() and not _is_ours(table):
        raise InputError(f"{table.place} holds something else; choose another output")


def write_day(output: Table, day: MonitoringRow) -> None:
    """Add the day's row, or replace it."""
    row = format.conform("monitoring", format.records("monitoring", [vars(day)]))
    output.child("monitoring").replace_where(to_frame(output.spark, row), is_day("day", day.day))


def _is_ours(table: Table) -> bool:
    return table.version() is not None and {*format.COLUMNS["monitoring"]} <= {
        *table.read().columns
    }

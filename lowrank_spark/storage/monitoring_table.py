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
    max_alarm_rate: float | None = None
    max_drift: float | None = None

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


def write_day(output: Table, row: MonitoringRow) -> None:
    """Add the day's row, or replace it."""
    DatedTable(output, "monitoring").replace([row.day], [vars(row)])

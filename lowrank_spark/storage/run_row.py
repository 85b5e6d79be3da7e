"""A row of the `runs` table. `format.COLUMNS` says what each field means."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import pyarrow as pa

from lowrank_spark.storage import format

MARK = "lowrank_spark run "


@dataclass(frozen=True, kw_only=True)
class Run:
    run_id: str
    sequence: int | None = None
    """None unless the run was read from an output."""
    time: datetime.datetime
    kind: str
    method: str
    groups: int
    events: int
    dropped: int
    rows: int
    columns: int
    rank: int | None
    complete: bool
    listed_cells: int
    listed_mass: float
    held_out_events: int
    held_out_error: float | None
    histogram_error: float | None
    rank_limited: bool | None = None
    smoothed_error: float | None = None
    decayed_error: float | None = None
    forecast_groups: int | None = None
    period_starts: list[float] | None = None
    newest_time: float | None = None
    future_events: int | None = None
    future_start: float | None = None
    weekly_groups: int | None = None
    horizon_days: int | None = None
    alpha: float | None = None
    N: float | None = None
    K: int | None = None
    beta: float | None = None
    fallback_groups: int | None = None
    stray_place: Mapping[str, Any] | None = None
    ridge_groups: int | None = None
    source: str | None
    source_version: int | None
    source_id: str | None = None
    rows_read: int
    counted_by: str | None = None
    incremental: bool = False
    recount_reason: str | None = None
    options: str
    input_types: list[str]
    padded_inputs: list[bool] | None = None
    group_columns: list[str]
    time_zone: str | None
    filter_settings: str | None = None
    keep_runs: int | None = None
    format_version: int

    @property
    def mark(self) -> str:
        """The `userMetadata` of its commits."""
        return MARK + self.run_id

    @property
    def keeps_values(self) -> bool:
        """Whether its tables have the rounding of its numbers, and a density's ties and means."""
        return self.format_version >= 4

    def is_padded(self, position: int) -> bool:
        """Whether the column at this position of `input_types` was a CHAR(n)."""
        return bool(self.padded_inputs and self.padded_inputs[position])

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        """What an earlier format lacks is None."""
        return cls(**{field.name: row[field.name] for field in fields(cls) if field.name in row})


def runs_table(runs: Sequence[Run]) -> pa.Table:
    return format.conform("runs", format.records("runs", [vars(run) for run in runs]))

"""A row of the `runs` table. `format.COLUMNS` says what each field means."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import pyarrow as pa

from lowrank_spark.errors import InputError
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


def is_runs_table(columns: Sequence[str]) -> bool:
    """Whether a table called `runs` is ours, and not another program's."""
    return {"run_id", "sequence", "format_version"} <= {*columns}


def runs_of(rows: pa.Table, output: object) -> list[Run]:
    """The rows of an output's `runs` table, oldest first."""
    records = rows.sort_by("sequence").to_pylist()
    newest = max((record["format_version"] for record in records), default=0)
    if newest > format.FORMAT_VERSION:
        raise InputError(
            f"{output} is in format {newest}, but this release reads up to "
            f"format {format.FORMAT_VERSION}; upgrade lowrank-spark"
        )
    return [Run.from_row(record) for record in records]


def find_run(runs: Sequence[Run], run_id: str | None, output: object) -> Run:
    """The current run, the "previous" one, or the one with this id."""
    if not runs:
        raise InputError(f"{output} holds no finished estimate")
    if run_id == "previous":
        if len(runs) < 2:
            raise InputError(f"{output} has had one run only")
        return runs[-2]
    for run in reversed(runs):
        if run_id in (None, run.run_id):
            return run
    raise InputError(f"{output} has no run {run_id!r}; its runs table lists them")


def lost_run(run: Run, output: object, tables: Sequence[str]) -> InputError:
    return InputError(
        f"run {run.run_id} of {output} is not among the kept runs (see keep_runs), and "
        f"is no longer in the tables {', '.join(tables)} or in their history"
    )

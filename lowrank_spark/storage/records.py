"""A row of `runs` and one of `groups` as typed values. `format.COLUMNS` says what they mean."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import pyarrow as pa

from lowrank_spark.maths.density.diagnostics import StrayPlace
from lowrank_spark.maths.density.rounding import Rounding
from lowrank_spark.maths.joint.blocks import PaperConstants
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


@dataclass(frozen=True, kw_only=True)
class BlockRow:
    row_bin: int
    column_bin: int
    rank: int
    rows: int
    columns: int
    events: int
    singular_values: list[float]
    threshold: float


@dataclass(frozen=True, kw_only=True)
class BacktestRow:
    """What a forecast learnt from its held-out periods; see `maths.forecast.calibration`."""

    decayed_error: float | None
    new_x: float
    new_y: float
    sizes: list[float]
    ranks: list[list[float]]


_STRUCTS: dict[str, type] = {
    "forecast_trials": BacktestRow,
    "x_rounding": Rounding,
    "y_rounding": Rounding,
    "stray_place": StrayPlace,
    "paper_constants": PaperConstants,
}


@dataclass(frozen=True, kw_only=True)
class GroupRow:
    """The row of `groups` for a group that has an estimate."""

    group_id: int
    events: int
    rows: int
    columns: int
    rank: int | None
    complete: bool
    listed_cells: int
    listed_mass: float
    held_out_events: int
    held_out_error: float | None
    histogram_error: float | None
    singular_values: list[float] | None
    threshold: float | None
    blocks: list[BlockRow]
    rank_limited: bool | None = None
    smoothed_error: float | None = None
    x_edges: list[float] | None = None
    y_edges: list[float] | None = None
    x_core: list[float] | None = None
    y_core: list[float] | None = None
    tail_curve: list[float] | None = None
    forecast_trials: BacktestRow | None = None
    design_effect: float | None = None
    weekly_rhythm: bool | None = None
    x_rounding: Rounding | None = None
    y_rounding: Rounding | None = None
    mean_edges: list[float] | None = None
    y_means: list[float] | None = None
    stray_place: StrayPlace | None = None
    hidden_ridge: bool | None = None
    paper_constants: PaperConstants | None = None
    peak_merges: list[dict[str, float]] | None = None
    new_label_quantiles: list[float] | None = None

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        values = {field.name: row[field.name] for field in fields(cls) if field.name in row}
        values["blocks"] = [BlockRow(**block) for block in row["blocks"]]
        structs = {name: kind(**row[name]) for name, kind in _STRUCTS.items() if row.get(name)}
        return cls(**(values | structs))

    def as_row(self) -> dict[str, Any]:
        structs = {name: vars(value) for name in _STRUCTS if (value := getattr(self, name))}
        return vars(self) | structs | {"blocks": list(map(vars, self.blocks))}

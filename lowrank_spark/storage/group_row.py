"""A row of the `groups` table as typed values. `format.COLUMNS` says what they mean."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from lowrank_spark.maths.density.diagnostics import StrayPlace
from lowrank_spark.maths.density.rounding import Rounding
from lowrank_spark.maths.joint.blocks import PaperConstants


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

    @classmethod
    def from_row(cls, row: Mapping[str, Any]) -> Self:
        values = {field.name: row[field.name] for field in fields(cls) if field.name in row}
        values["blocks"] = [BlockRow(**block) for block in row["blocks"]]
        structs = {name: kind(**row[name]) for name, kind in _STRUCTS.items() if row.get(name)}
        return cls(**(values | structs))

    def as_row(self) -> dict[str, Any]:
        structs = {name: vars(value) for name in _STRUCTS if (value := getattr(self, name))}
        return vars(self) | structs | {"blocks": list(map(vars, self.blocks))}

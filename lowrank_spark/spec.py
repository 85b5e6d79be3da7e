"""What a run is asked to estimate: everything that its result depends on, besides the data."""

import datetime
import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from lowrank_spark.errors import InputError
from lowrank_spark.maths.density.units import as_bounds
from lowrank_spark.maths.options import Options, whole

GRID_AXES = {"joint": "", "density": "xy", "mixed": "y"}
"""For each kind of estimate, the axes that hold numbers. The others hold labels."""

DRIVER_CELLS = 10_000_000  # at about 400 bytes a cell, a fit then takes 4 GB
MANY_GROUPS = 16  # from here the executors are quicker, although Python must start there
PLACES = ("auto", "driver", "executors")
_BOUNDS = "x_bounds", "y_bounds"
_DATED = {"date": datetime.date, "datetime": datetime.datetime}  # types that JSON lacks


@dataclass(frozen=True)
class Window:
    """The `days` calendar days of a column that end with the day `as_of`, in ISO form."""

    column: str
    days: int
    as_of: str

    @property
    def stop(self) -> datetime.date:
        return datetime.date.fromisoformat(self.as_of) + datetime.timedelta(days=1)

    @property
    def start(self) -> datetime.date:
        return self.stop - datetime.timedelta(days=min(self.days, self.stop.toordinal() - 1))


@dataclass(frozen=True)
class DaySet:
    """Some calendar days of a column, in ISO form and in order."""

    column: str
    days: tuple[str, ...]

    @property
    def windows(self) -> list[Window]:
        """One for each run of consecutive days."""
        windows: list[Window] = []
        for day in self.days:
            is_next = bool(windows) and windows[-1].stop.isoformat() == day
            windows.append(Window(self.column, windows.pop().days + 1 if is_next else 1, day))
        return windows


@dataclass(frozen=True, kw_only=True)
class Spec:
    kind: str
    """A key of `GRID_AXES`."""
    x: str
    y: str
    weight: str | None = None
    importance: str | None = None
    unit: str | None = None
    group_by: tuple[str, ...] = ()
    where: str | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """Values for the `:name` markers in `where` and `derive`."""
    derive: Mapping[str, str] = field(default_factory=dict)
    """The SQL of each derived column. One may use those before it."""
    date_formats: Mapping[str, str] = field(default_factory=dict)
    """The pattern of each column of text or whole numbers that is read as dates."""
    window: Window | None = None
    left_out: DaySet | None = None
    """The days that the output's decisions keep out of its fits."""
    forecast: str | None = None
    """The time column, if the estimate is to be of the next events."""
    horizon_days: int | None = None
    """The days that a forecast is for, if that was asked."""
    keep_nulls: bool = False
    options: Options = field(default_factory=Options)
    denoise_on: str = "auto"
    driver_cells: int = DRIVER_CELLS

    def __post_init__(self) -> None:
        if self.denoise_on not in PLACES:
            raise InputError(
                f"denoise_on must be one of {', '.join(PLACES)}, not {self.denoise_on!r}"
            )
        whole("driver_cells", self.driver_cells, least=100)
        if self.forecast is not None and self.options.method != "auto":
            raise InputError(f"a forecast needs method auto, not {self.options.method}")
        if not isinstance(self.where, str | None):
            raise InputError(f"where must be SQL text, not {self.where!r}")
        for name in self.columns:
            if not isinstance(name, str):
                raise InputError(f"a column must be given by its name, not as {name!r}")

    @property
    def label_axes(self) -> list[str]:
        return [axis for axis in "xy" if axis not in GRID_AXES[self.kind]]

    @property
    def grid_axes(self) -> list[str]:
        return list(GRID_AXES[self.kind])

    def column(self, axis: str) -> str:
        """The source's column for axis "x" or "y"."""
        return self.x if axis == "x" else self.y

    @property
    def time_column(self) -> str | None:
        return self.window.column if self.window else self.forecast

    @property
    def columns(self) -> list[str]:
        """The names of all the input's columns that the run is told to use."""
        day_column = self.left_out.column if self.left_out else None
        optional = self.weight, self.importance, self.unit, self.time_column, day_column
        return [self.x, self.y, *self.group_by, *(name for name in optional if name is not None)]

    @property
    def expressions(self) -> list[str]:
        """All the user's SQL."""
        return [*self.derive.values(), *filter(None, [self.where])]

    @property
    def format_version(self) -> int:
        """The oldest format whose release could apply these options, and read their estimate."""
        if self.grid_axes:
            return 4
        return 3 if self.derive or self.date_formats or self.left_out or self.horizon_days else 2

    @property
    def group_keys(self) -> list[str]:
        """The internal names of the group columns, from the input to the stored tables."""
        return [f"_group_{position}" for position in range(len(self.group_by))]

    @property
    def driver_labels(self) -> int:
        """The most labels of one axis that a single process fits.

        A label of a joint takes the memory of about 10 cells for its factors, and one of a mixed
        estimate that of about 200 for its intervals.
        """
        return self.driver_cells // (200 if self.grid_axes else 10)

    def is_for_driver(self, cells: int, groups: int, labels: int) -> bool:
        """Whether counts of this size may be collected. `labels` are those of the longer axis."""
        most_groups = {"auto": MANY_GROUPS - 1, "executors": 1}.get(self.denoise_on, groups)
        return cells <= self.driver_cells and labels <= self.driver_labels and groups <= most_groups

    def to_json(self) -> str:
        values = asdict(self)
        for name in _BOUNDS:  # JSON has no infinity
            bounds = values["options"][name]
            values["options"][name] = bounds and [e if math.isfinite(e) else None for e in bounds]
        if self.format_version == 2:
            del values["derive"], values["date_formats"], values["left_out"], values["horizon_days"]
        dated = {
            n: type(v).__name__ for n, v in self.parameters.items() if type(v).__name__ in _DATED
        }
        values |= {"parameter_types": dated} if dated else {}
        return json.dumps(values, ensure_ascii=False, default=_plain)

    @classmethod
    def from_json(cls, text: str) -> "Spec":
        values = json.loads(text)
        bounds = {name: as_bounds(name, values["options"][name]) for name in _BOUNDS}
        values["options"] = Options(**(values["options"] | bounds))
        values["group_by"] = tuple(values["group_by"])
        values["window"] = values["window"] and Window(**values["window"])
        if left_out := values.get("left_out"):
            values["left_out"] = DaySet(left_out["column"], tuple(left_out["days"]))
        for name, kind in values.pop("parameter_types", {}).items():
            values["parameters"][name] = _DATED[kind].fromisoformat(values["parameters"][name])
        return cls(**values)


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else str(value)


def other_axis(axis: str) -> str:
    return "y" if axis == "x" else "x"


def why_windows_overlap(before: Spec, after: Spec) -> str | None:
    """A sentence if two runs' windows share some days but not all. No test is valid then."""
    old, new = before.window, after.window
    if not (old and new) or old == new or old.stop <= new.start or new.stop <= old.start:
        return None
    return (
        f"the windows from {old.start} to {old.as_of} and from {new.start} to {new.as_of} share "
        "events, so their difference cannot be tested; compare two runs whose windows lie apart "
        "with --before and --after, or let [estimate.monitor] test each new day"
    )

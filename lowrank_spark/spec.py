"""What a run is asked to estimate: everything that its result depends on, besides the data."""

import datetime
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lowrank_spark.errors import InputError
from lowrank_spark.kinds import KINDS
from lowrank_spark.limits import Limits
from lowrank_spark.maths.density.units import as_bounds
from lowrank_spark.maths.method_options import Options
from lowrank_spark.option import check_options, declared, must_be, one_of, option, whole_from

DRIVER_CELLS = 10_000_000  # at about 400 bytes a cell, a fit then takes 4 GB
MANY_GROUPS = 16  # from here the executors are quicker, although Python must start there
_BOUNDS = "x_bounds", "y_bounds"
_DATED = {"date": datetime.date, "datetime": datetime.datetime}  # types that JSON lacks

# The order of a stored run's `options`. A key of a later option follows these.
_STORED_ORDER = """
    kind x y weight importance unit group_by where parameters derive date_formats window left_out
    forecast horizon_days keep_nulls options denoise_on driver_cells
"""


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

    @classmethod
    def of(cls, column: str, days: Iterable[datetime.date]) -> "DaySet":
        return cls(column, tuple(day.isoformat() for day in sorted(days)))

    @property
    def windows(self) -> list[Window]:
        """One for each run of consecutive days."""
        windows: list[Window] = []
        for day in self.days:
            is_next = bool(windows) and windows[-1].stop.isoformat() == day
            windows.append(Window(self.column, windows.pop().days + 1 if is_next else 1, day))
        return windows


def column_names(name: str, value: str | Iterable[str] | None) -> tuple[str, ...]:
    if not isinstance(value, Iterable | None):
        raise InputError(f"{name} must be a column's name or a list of them, not {value!r}")
    return (value,) if isinstance(value, str) else tuple(value or ())


def _derived_columns(name: str, value: Mapping[str, str] | None) -> dict[str, str]:
    value = {} if value is None else value
    texts = [*value, *value.values()] if isinstance(value, Mapping) else [None]
    if not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(
            f'{name} must map names to SQL text, as in {{"hour": "hour(ts)"}}, not {value!r}'
        )
    if len({column.strip().casefold() for column in value}) < len(value):
        raise InputError(f"{name} has two names that differ only in case: {', '.join(value)}")
    return dict(value)


@dataclass(frozen=True, kw_only=True)
class Spec:
    kind: str
    """A key of `KINDS`."""
    x: str
    y: str
    weight: str | None = option(
        None, str, "COL", "a column of whole counts, for rows that each stand for several events"
    )
    importance: str | None = option(
        None,
        str,
        "COL",
        "a column of survey weights or amounts, from 0 up. The estimate is of their shares, and "
        "each row is still one event. Rows without any are dropped and counted",
    )
    unit: str | None = option(
        None,
        str,
        "COL",
        "the user or session column, if events come in bursts. Each unit stays in one part of the "
        "sample split, so that held-out events are independent of the rest",
    )
    group_by: tuple[str, ...] = option(
        (),
        list,
        "COL",
        "one or more columns; each group of their values gets its own estimate",
        check=column_names,
    )
    where: str | None = option(
        None,
        str,
        "SQL",
        "a SQL filter on the input's rows",
        check=must_be("SQL text", lambda value: isinstance(value, str)),
    )
    derive: Mapping[str, str] = option(
        {},
        dict,
        "NAME=SQL",
        "more columns, each a name with a SQL expression such as hour(ts). Any other option may "
        "name them. They are kept with the model, so scoring takes the raw table",
        check=_derived_columns,
        since_format=3,
    )
    parameters: Mapping[str, Any] = option(
        {}, None, "", "values for the :name markers in where and derive"
    )
    keep_nulls: bool = option(
        False,
        bool,
        "",
        "treat null as a label, rather than dropping and counting such events",
        kinds=("joint", "mixed"),
    )
    horizon_days: int | None = option(
        None,
        int,
        "N",
        "how many days after the newest event a forecast is for. Under 7, it follows any weekly "
        "rhythm; give 1 if it is made every night. The default is about a fortieth of the history",
        check=whole_from(1),
        since_format=3,
    )
    denoise_on: str = option(
        "auto",
        str,
        "PLACE",
        "driver or executors, to overrule the default choice by size",
        check=one_of("auto", "driver", "executors"),
    )
    driver_cells: int = option(
        DRIVER_CELLS,
        int,
        "N",
        "the most non-zero cells that one process fits, at about 400 bytes each; ten million by "
        "default. A larger group is fitted in row partitions on the executors",
        check=whole_from(100),
        kinds=("joint", "mixed"),
    )
    options: Options = field(default_factory=Options)
    forecast: str | None = None
    """The time column, if the estimate is to be of the next events."""
    window: Window | None = None
    date_formats: Mapping[str, str] = field(default_factory=dict)
    """The pattern of each column of text or whole numbers that is read as dates."""
    left_out: DaySet | None = None
    """The days that the output's decisions keep out of its fits."""

    def __post_init__(self) -> None:
        check_options(self)
        if self.forecast is not None and self.options.method != "auto":
            raise InputError(f"a forecast needs method auto, not {self.options.method}")
        for name in self.columns:
            if not isinstance(name, str):
                raise InputError(f"a column must be given by its name, not as {name!r}")

    @property
    def limits(self) -> Limits:
        return self.options.limits

    @property
    def label_axes(self) -> list[str]:
        return [axis for axis in "xy" if axis not in KINDS[self.kind].grid_axes]

    @property
    def grid_axes(self) -> list[str]:
        return list(KINDS[self.kind].grid_axes)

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
        needed = [
            each.since_format
            for owner in (self, self.options)
            for each in declared(owner)
            if getattr(owner, each.name)
        ]
        return max(4 if self.grid_axes else 3 if self.date_formats or self.left_out else 2, *needed)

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
        """The `options` of a stored run. Its keys are part of the stored format."""
        version, window, days = self.format_version, self.window, self.left_out
        options = _option_values(self.options, version)
        for name in _BOUNDS:  # JSON has no infinity
            options[name] = options[name] and [
                e if math.isfinite(e) else None for e in options[name]
            ]
        stored = _option_values(self, version) | {
            "kind": self.kind,
            "x": self.x,
            "y": self.y,
            "window": window
            and {"column": window.column, "days": window.days, "as_of": window.as_of},
            "forecast": self.forecast,
            "options": options,
        }
        if version >= 3:
            stored["date_formats"] = self.date_formats
            stored["left_out"] = days and {"column": days.column, "days": days.days}
        types = {name: type(value).__name__ for name, value in self.parameters.items()}
        if dated := {name: each for name, each in types.items() if each in _DATED}:
            stored["parameter_types"] = dated
        in_order = {key: stored[key] for key in _STORED_ORDER.split() if key in stored} | stored
        return json.dumps(in_order, ensure_ascii=False, default=_plain)

    @classmethod
    def from_json(cls, text: str) -> "Spec":
        """What an earlier format lacks takes its default."""
        stored = json.loads(text)
        window, days, options = stored["window"], stored.get("left_out"), stored["options"]
        for name, each in stored.get("parameter_types", {}).items():
            stored["parameters"][name] = _DATED[each].fromisoformat(stored["parameters"][name])
        return cls(
            kind=stored["kind"],
            x=stored["x"],
            y=stored["y"],
            window=window and Window(window["column"], window["days"], window["as_of"]),
            forecast=stored.get("forecast"),
            options=Options(**options | {name: as_bounds(name, options[name]) for name in _BOUNDS}),
            date_formats=stored.get("date_formats", {}),
            left_out=days and DaySet(days["column"], tuple(days["days"])),
            **{each.name: stored[each.name] for each in declared(cls) if each.name in stored},
        )


def _option_values(owner: Spec | Options, version: int) -> dict[str, Any]:
    """Those that a stored format has, by their public names."""
    known = (each for each in declared(owner) if each.since_format <= version)
    return {each.name: getattr(owner, each.name) for each in known}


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

"""Check the keywords of a fit without Spark, alike for Python, flags and job files."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypedDict

from lowrank_spark.errors import InputError, nearest
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.lake.sql_text import bindable, markers
from lowrank_spark.lake.table import Place
from lowrank_spark.maths.density.units import DatedBounds, as_bounds
from lowrank_spark.maths.options import Options, whole
from lowrank_spark.spec import GRID_AXES, Spec, Window

ALARM_LEVEL = 0.01  # the default: about one ordinary event in a hundred raises an alarm
FALSE_ALERT_RATE = 0.01  # the default: three or four ordinary nights a year may be incidents
ON_INCIDENT = "report", "alert", "hold"

_MOST_DAYS = 1000  # in one decision; more is taken for a mistyped year

_ONLY_FOR = {
    "keep_nulls": ("joint", "mixed"),
    "N": ("joint", "mixed"),
    "max_rank": ("joint",),
    "driver_cells": ("joint", "mixed"),
    "x_bounds": ("density",),
    "y_bounds": ("density", "mixed"),
    "K": ("density",),
    "beta": ("density",),
}


class FileKeywords(TypedDict, total=False):
    format: str | None
    encoding: str | None
    delimiter: str | None
    quote: str | None
    header: str | Sequence[str] | None
    decimal: str | None
    date_format: str | None


class RunKeywords(FileKeywords, total=False):
    """The keywords about input and output that every kind of fit takes."""

    output: Place | None
    incremental: bool
    keep_runs: int | None
    derive: Mapping[str, str] | None
    parameters: Mapping[str, object] | None
    time_column: str | None
    forecast: bool
    horizon_days: int | None
    window_days: int | None
    as_of: datetime.date | str | None


_OF_SPEC = {"weight", "importance", "unit", "keep_nulls", "denoise_on", "driver_cells"}
_OF_SCORE = "given", "columns", "prefix", "output", "day"
_KEYWORDS = sorted(
    {
        *_OF_SPEC,
        *RunKeywords.__annotations__,
        *(f.name for f in fields(Options)),
        "group_by",
        "where",
    }
)


@dataclass(frozen=True)
class Request:
    spec: Spec
    files: FileOptions
    output: Place | None
    incremental: bool
    keep_runs: int | None
    dated_bounds: Mapping[str, DatedBounds]
    """By axis. The `spec` has them in their own units, until the input has told the axis's."""


@dataclass(frozen=True)
class DayRequest:
    """What `monitor_day` is asked for."""

    day: datetime.date
    column: str
    scores: Place | None
    alarm_level: float
    on_incident: str
    false_alert_rate: float
    explain: bool
    max_alarm_rate: float | None
    max_drift: float | None

    @property
    def window(self) -> Window:
        return Window(self.column, 1, self.day.isoformat())


def make_day_request(
    spec: Spec,
    day: datetime.date | str,
    day_column: str | None = None,
    scores: Place | None = None,
    alarm_level: float = ALARM_LEVEL,
    on_incident: str = "report",
    false_alert_rate: float = FALSE_ALERT_RATE,
    explain: bool = False,
    max_alarm_rate: float | None = None,
    max_drift: float | None = None,
) -> DayRequest:
    if (column := day_column or spec.time_column) is None:
        raise InputError("give day_column, the date or time that tells which events are the day's")
    for name, chance in (("alarm_level", alarm_level), ("false_alert_rate", false_alert_rate)):
        if not (isinstance(chance, Real) and 0 < chance < 1):
            raise InputError(f"{name} must be between 0 and 1, not {chance!r}")
    for name, limit in (("max_alarm_rate", max_alarm_rate), ("max_drift", max_drift)):
        if limit is not None and not (isinstance(limit, Real) and 0 <= limit <= 1):
            raise InputError(f"{name} must be from 0 to 1, not {limit!r}")
    if on_incident not in ON_INCIDENT:
        raise InputError(
            f"on_incident must be one of {', '.join(ON_INCIDENT)}, not {on_incident!r}"
        )
    if explain and scores is None:
        raise InputError("explain adds columns to the day's scores; give scores too")
    return DayRequest(
        as_date("day", day),
        column,
        scores,
        float(alarm_level),
        on_incident,
        float(false_alert_rate),
        bool(explain),
        max_alarm_rate,
        max_drift,
    )


def day_range(day: datetime.date | str, through: datetime.date | str | None) -> list[datetime.date]:
    first = as_date("day", day)
    last = first if through is None else as_date("through", through)
    if not 0 <= (last - first).days < _MOST_DAYS:
        raise InputError(f"through must be within {_MOST_DAYS:,} days from {first} on, not {last}")
    return [first + datetime.timedelta(days=step) for step in range((last - first).days + 1)]


def applies(keyword: str, kind: str) -> bool:
    return kind in _ONLY_FOR.get(keyword, GRID_AXES)


def make_request(
    kind: str,
    x: str,
    y: str,
    *,
    group_by: str | Iterable[str] | None = (),
    where: str | None = None,
    derive: Mapping[str, str] | None = None,
    parameters: Mapping[str, object] | None = None,
    time_column: str | None = None,
    forecast: bool = False,
    horizon_days: int | None = None,
    window_days: int | None = None,
    as_of: datetime.date | str | None = None,
    output: Place | None = None,
    incremental: bool = False,
    keep_runs: int | None = None,
    **others: Any,
) -> Request:
    """Check a fit's keywords. `others` are the fields of `Options`, `FileOptions` and `Spec`."""
    if not isinstance(kind, str) or kind not in GRID_AXES:
        raise InputError(f"kind must be one of {', '.join(GRID_AXES)}, not {kind!r}")
    for keyword in others:
        if not applies(keyword, kind):
            raise InputError(f"{keyword} does not apply to a {kind} estimate")
    if incremental and output is None:
        raise InputError("an incremental run needs the output that it is to bring up to date")
    if keep_runs is not None and output is None:
        raise InputError("keep_runs needs the output whose runs are to be kept")
    keep_runs = None if keep_runs is None else whole("keep_runs", keep_runs, 2)

    if not isinstance(forecast, bool):
        raise InputError(f"forecast must be True or False, not {forecast!r}")
    if forecast and time_column is None:
        raise InputError("a forecast needs time_column, the date or time of each event")
    if horizon_days is not None and not forecast:
        raise InputError("horizon_days says which days a forecast is for; ask for a forecast too")
    windowed = window_days is not None or as_of is not None or not forecast

    files, options = _taken(others, FileOptions), _taken(others, Options)
    bounds = {
        axis: as_bounds(f"{axis}_bounds", options.pop(f"{axis}_bounds", None)) for axis in "xy"
    }
    dated = {axis: ends for axis, ends in bounds.items() if isinstance(ends, DatedBounds)}
    bounds |= {axis: ends.in_units(0) for axis, ends in dated.items()}
    options |= {f"{axis}_bounds": ends for axis, ends in bounds.items()}
    for name in others.keys() - _OF_SPEC:
        raise _unknown(name, (known for known in _KEYWORDS if applies(known, kind)), "a fit")
    derived = _derived({} if derive is None else derive)
    if not isinstance(group_by, Iterable | None):
        raise InputError(f"group_by must be a column's name or a list of them, not {group_by!r}")
    spec = Spec(
        kind=kind,
        x=x,
        y=y,
        group_by=(group_by,) if isinstance(group_by, str) else tuple(group_by or ()),
        where=where,
        derive=derived,
        parameters=_used(parameters or {}, [*derived.values(), where]),
        window=_window(time_column, window_days, as_of) if windowed else None,
        forecast=time_column if forecast else None,
        horizon_days=None if horizon_days is None else whole("horizon_days", horizon_days, 1),
        options=Options(**options),
        **others,
    )
    return Request(spec, FileOptions(**files), output, incremental, keep_runs, dated)


def file_options(keywords: FileKeywords) -> FileOptions:
    for name in keywords.keys() - FileKeywords.__annotations__.keys():
        raise _unknown(name, (*FileKeywords.__annotations__, *_OF_SCORE), "score")
    return FileOptions(**keywords)


def _unknown(name: str, known: Iterable[str], owner: str) -> InputError:
    close = nearest(name, known)
    return InputError(
        f"{owner} has no option {name!r}" + f"; did you mean {close!r}?" * bool(close)
    )


def _derived(derive: Mapping[str, str]) -> dict[str, str]:
    texts = [*derive, *derive.values()] if isinstance(derive, Mapping) else [None]
    if not all(isinstance(text, str) and text.strip() for text in texts):
        raise InputError(
            f'derive must map names to SQL text, as in {{"hour": "hour(ts)"}}, not {derive!r}'
        )
    if len({name.strip().casefold() for name in derive}) < len(derive):
        raise InputError(f"derive has two names that differ only in case: {', '.join(derive)}")
    return dict(derive)


def _taken(keywords: dict[str, Any], owner: type) -> dict[str, Any]:
    """Remove and return the keywords that are fields of a dataclass."""
    return {f.name: keywords.pop(f.name) for f in fields(owner) if f.name in keywords}


def _used(parameters: Mapping[str, object], texts: Iterable[object]) -> dict[str, object]:
    """The parameters that the SQL uses.

    Otherwise each new run date would look like a change of options.
    """
    names = [name for sql in texts if isinstance(sql, str) for name in markers(sql)]
    return {name: bindable(name, parameters[name]) for name in names if name in parameters}


def _window(
    column: str | None, days: int | None, as_of: datetime.date | str | None
) -> Window | None:
    if column is None and days is None and as_of is None:
        return None
    if column is None or days is None:
        hint = "; time_column alone serves forecast" if column and as_of is None else ""
        raise InputError(f"a window needs both window_days and time_column{hint}")
    day = datetime.datetime.now(datetime.UTC).date() if as_of is None else as_date("as_of", as_of)
    return Window(column, whole("window_days", days, 1), day.isoformat())


def as_date(name: str, value: datetime.date | str) -> datetime.date:
    try:
        return datetime.datetime.fromisoformat(str(value)).date()
    except ValueError:
        raise InputError(f"{name} must be a date such as 2026-01-31, not {str(value)!r}") from None

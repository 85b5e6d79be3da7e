"""Check the keywords of a fit without Spark, alike for Python, flags and job files."""

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from lowrank_spark.errors import InputError, nearest
from lowrank_spark.inputs.file_options import FileKeywords, FileOptions
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.sql_text import bindable, markers
from lowrank_spark.lake.table import Place
from lowrank_spark.maths.density.units import DatedBounds, as_bounds
from lowrank_spark.maths.method_options import Options
from lowrank_spark.option import (
    OptionSpec,
    check_options,
    declared,
    must_be,
    number_in,
    one_of,
    option,
    whole_from,
)
from lowrank_spark.spec import Spec, Window, column_names

ALARM_LEVEL = 0.01  # the default: about one ordinary event in a hundred raises an alarm
FALSE_ALERT_RATE = 0.01  # the default: three or four ordinary nights a year may be incidents

_MOST_DAYS = 1000  # in one decision; more is taken for a mistyped year
_OF_SCORE = "given", "columns", "prefix", "output", "day"
_SHARE = number_in("from 0 to 1", lambda value: 0 <= value <= 1)


def as_date(name: str, value: datetime.date | str) -> datetime.date:
    try:
        return datetime.datetime.fromisoformat(str(value)).date()
    except ValueError:
        raise InputError(f"{name} must be a date such as 2026-01-31, not {str(value)!r}") from None


def _chance(name: str, value: object) -> float:
    return float(number_in("between 0 and 1", lambda chance: 0 < chance < 1)(name, value))


def _urls(name: str, value: object) -> tuple[str, ...]:
    """The message does not show the value, since a URL may hold a secret."""
    urls = value.split() if isinstance(value, str) else value or ()
    if not (
        isinstance(urls, list | tuple) and all(isinstance(u, str) and "://" in u for u in urls)
    ):
        raise InputError(f"{name} must be one or more URLs, such as slack://... or https://...")
    return tuple(urls)


def _notify_option() -> Any:
    text = "where to send a message when an incident begins and when it ends, as a URL of Apprise"
    return option((), list, "URL", text, check=_urls)


@dataclass(frozen=True, kw_only=True)
class TimeOptions:
    """They become the `forecast` and the `window` of a `Spec`."""

    time_column: str | None = option(
        None, str, "COL", "the column with each event's date or time, for a forecast or a window"
    )
    forecast: bool = option(
        False,
        bool,
        "",
        "estimate the next events, and learn from the newest ones how fast the others age. Too "
        "short a history gives the ordinary estimate",
        check=must_be("True or False", lambda value: isinstance(value, bool)),
    )
    window_days: int | None = option(
        None,
        int,
        "N",
        "use only the events of so many calendar days, by the time column",
        check=whole_from(1),
    )
    as_of: datetime.date | None = option(
        None,
        datetime.date,
        "DATE",
        "the last day of the window; by default today in UTC",
        check=as_date,
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.forecast and self.time_column is None:
            raise InputError("a forecast needs time_column, the date or time of each event")

    def window(self) -> Window | None:
        column, days, as_of = self.time_column, self.window_days, self.as_of
        if days is None and as_of is None and (self.forecast or column is None):
            return None
        if column is None or days is None:
            hint = "; time_column alone serves forecast" if column and as_of is None else ""
            raise InputError(f"a window needs both window_days and time_column{hint}")
        return Window(
            column, days, (as_of or datetime.datetime.now(datetime.UTC).date()).isoformat()
        )


@dataclass(frozen=True, kw_only=True)
class Request:
    spec: Spec
    files: FileOptions
    dated_bounds: Mapping[str, DatedBounds]
    """By axis. The `spec` has them in their own units, until the input has told the axis's."""
    output: Place | None = option(
        None, None, "", "a path or Catalog schema for the tables. It is checked before the scan"
    )
    incremental: bool = option(
        False,
        bool,
        "",
        "count only what changed in a Delta input since the run that the output holds. If nothing "
        "has changed, that run stays current",
    )
    keep_runs: int | None = option(
        None,
        int,
        "N",
        "how many of the last runs stay loadable: at least 2, and 10 until it is set",
        check=whole_from(2),
    )

    def __post_init__(self) -> None:
        if self.incremental and self.output is None:
            raise InputError("an incremental run needs the output that it is to bring up to date")
        if self.keep_runs is not None and self.output is None:
            raise InputError("keep_runs needs the output whose runs are to be kept")
        check_options(self)


@dataclass(frozen=True, kw_only=True)
class DayRequest:
    """What `monitor_day` is asked for. A job file has these keys in `[estimate.monitor]`."""

    day: datetime.date = option(
        None, datetime.date, "", "the date to check. Its events are those that pass `where`"
    )
    day_column: str = option(
        None, str, "", "each event's date or time, if that is not `time_column`"
    )
    scores: Place | None = option(
        None,
        str,
        "",
        "a Delta table for the day's rows with their scores given x. Only that day's earlier rows "
        "are replaced",
    )
    explain: bool = option(
        False,
        bool,
        "",
        "add to `scores` the events of each row's x and of its pair, and what was expected",
    )
    alarm_level: float = option(
        ALARM_LEVEL, float, "", "a tail probability under it counts as an alarm", check=_chance
    )
    on_incident: str = option(
        "report",
        str,
        "",
        'with "hold", the day of an incident stays out of later limits, and of fits to this '
        'output. "report" and "alert" differ only in a job file\'s exit status',
        check=one_of("report", "alert", "hold"),
    )
    false_alert_rate: float = option(
        FALSE_ALERT_RATE,
        float,
        "",
        "how often an ordinary day may be taken for an incident",
        check=_chance,
    )
    max_alarm_rate: float | None = option(
        None,
        float,
        "",
        "a limit of your own for the share of events that raise an alarm",
        check=_SHARE,
    )
    max_drift: float | None = option(
        None,
        float,
        "",
        "a limit of your own for the total variation beyond its noise",
        check=_SHARE,
    )
    notify: tuple[str, ...] = _notify_option()

    def __post_init__(self) -> None:
        check_options(self)
        if self.explain and self.scores is None:
            raise InputError("explain adds columns to the day's scores; give scores too")

    @property
    def window(self) -> Window:
        return Window(self.day_column, 1, self.day.isoformat())


def as_time(name: str, value: datetime.date | str) -> datetime.date:
    """A `datetime` if a time of day is given, and otherwise a date."""
    day = as_date(name, value)
    is_day = not isinstance(value, datetime.datetime) and len(str(value)) <= len("2026-01-31")
    return day if is_day else datetime.datetime.fromisoformat(str(value))


@dataclass(frozen=True, kw_only=True)
class WatchRequest:
    """What `watch` is asked for. A job file has these keys in `[[watch]]`."""

    spec: Spec
    """It says how the rows are read. Both its axes are the time column."""
    files: FileOptions
    output: Place
    period: str = option(
        "day",
        str,
        "day|hour",
        "the length of the periods that are checked",
        check=one_of("day", "hour"),
    )
    through: datetime.date | None = option(
        None,
        datetime.date,
        "DATE",
        "the last day or hour to check; by default the last one that has ended",
        check=as_time,
    )
    wait_hours: float = option(
        0.0,
        float,
        "HOURS",
        "how long after its end a period is left to fill, before it is checked",
        check=number_in("a number of hours from 0 to 10,000", lambda hours: 0 <= hours <= 10_000),
    )
    columns: tuple[str, ...] = option(
        (), list, "COL", "the columns to watch, if not all", check=column_names
    )
    ignore: tuple[str, ...] = option((), list, "COL", "columns to leave out", check=column_names)
    false_alert_rate: float = option(
        FALSE_ALERT_RATE,
        float,
        "RATE",
        "how often an ordinary day may have an incident, under either period; 0.01 by default",
        check=_chance,
    )
    notify: tuple[str, ...] = _notify_option()

    def __post_init__(self) -> None:
        check_options(self)

    @property
    def time_column(self) -> str:
        return self.spec.x

    @property
    def is_hourly(self) -> bool:
        return self.period == "hour"


_OF_ROWS = "where", "derive", "parameters", "weight", "unit"
_UNIT_HELP = "the user or session column, if events come in bursts. Whole units are then held out"
_DERIVE_HELP = "more columns to watch, each a name with a SQL expression such as hour(ts)"
WATCH_OPTIONS = [
    *declared(WatchRequest),
    *(
        replace(each, help={"unit": _UNIT_HELP, "derive": _DERIVE_HELP}.get(each.name, each.help))
        for each in declared(Spec)
        if each.name in _OF_ROWS
    ),
    *declared(FileOptions),
]
_OWNERS = Spec, TimeOptions, Request, Options, FileOptions
FIT_OPTIONS = declared(*_OWNERS)


def fit_options(kind: str) -> list[OptionSpec]:
    return [each for each in FIT_OPTIONS if each.applies_to(kind)]


def make_request(kind: str, x: str, y: str, **keywords: Any) -> Request:
    """Check a fit's keywords, and hand each to the dataclass that declares it."""
    one_of(*KINDS)("kind", kind)
    known = [each.name for each in fit_options(kind)]
    for name in (name for name in keywords if name not in known):
        if any(each.name == name for each in FIT_OPTIONS):
            raise InputError(f"{name} does not apply to a {kind} estimate")
        raise _unknown(name, known, "a fit")
    of_spec, of_time, of_request, of_method, of_files = (
        {each.name: keywords[each.name] for each in declared(owner) if each.name in keywords}
        for owner in _OWNERS
    )
    dated = {}
    for axis in "xy":
        name = f"{axis}_bounds"
        of_method[name] = ends = as_bounds(name, of_method.get(name))
        if isinstance(ends, DatedBounds):
            dated[axis], of_method[name] = ends, ends.in_units(0)
    time = TimeOptions(**of_time)
    forecast = time.time_column if time.forecast else None
    if of_spec.get("horizon_days") is not None and not forecast:
        raise InputError("horizon_days says which days a forecast is for; ask for a forecast too")
    spec = Spec(
        kind=kind,
        x=x,
        y=y,
        options=Options(**of_method),
        forecast=forecast,
        window=time.window(),
        **of_spec,
    )
    spec = replace(spec, parameters=_used_parameters(spec))
    return Request(spec=spec, files=FileOptions(**of_files), dated_bounds=dated, **of_request)


def make_day_request(
    spec: Spec, day: datetime.date | str, day_column: str | None = None, **keywords: Any
) -> DayRequest:
    if (column := day_column or spec.time_column) is None:
        raise InputError("give day_column, the date or time that tells which events are the day's")
    return DayRequest(day=as_date("day", day), day_column=column, **keywords)


def make_watch_request(time_column: str, output: Place, **keywords: Any) -> WatchRequest:
    known = [each.name for each in WATCH_OPTIONS]
    for name in keywords.keys() - known:
        raise _unknown(name, known, "watch")
    own, of_files = (
        {each.name: keywords.pop(each.name) for each in declared(owner) if each.name in keywords}
        for owner in (WatchRequest, FileOptions)
    )
    spec = Spec(kind="joint", x=time_column, y=time_column, **keywords)
    spec = replace(spec, parameters=_used_parameters(spec))
    return WatchRequest(spec=spec, files=FileOptions(**of_files), output=output, **own)


def day_range(day: datetime.date | str, through: datetime.date | str | None) -> list[datetime.date]:
    first = as_date("day", day)
    last = first if through is None else as_date("through", through)
    if not 0 <= (last - first).days < _MOST_DAYS:
        raise InputError(f"through must be within {_MOST_DAYS:,} days from {first} on, not {last}")
    return [first + datetime.timedelta(days=step) for step in range((last - first).days + 1)]


def file_options(keywords: FileKeywords) -> FileOptions:
    known = [each.name for each in declared(FileOptions)]
    for name in keywords.keys() - known:
        raise _unknown(name, (*known, *_OF_SCORE), "score")
    return FileOptions(**keywords)


def _unknown(name: str, known: Iterable[str], owner: str) -> InputError:
    close = nearest(name, known)
    return InputError(
        f"{owner} has no option {name!r}" + f"; did you mean {close!r}?" * bool(close)
    )


def _used_parameters(spec: Spec) -> dict[str, object]:
    """Those that the SQL uses. Otherwise each new run date would look like a change of options."""
    names = [name for sql in spec.expressions for name in markers(sql)]
    given = spec.parameters or {}
    return {name: bindable(name, given[name]) for name in names if name in given}

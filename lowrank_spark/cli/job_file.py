"""Read and check a job file, and bind the scheduler's parameters."""

import codecs
import datetime
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lowrank_spark.cli.estimate_job import OPTIONS, EstimateJob, make_job, unknown
from lowrank_spark.cli.nightly import MONITOR_OPTIONS, MonitorSection, make_monitor
from lowrank_spark.cli.watch_job import OPTIONS_OF_A_WATCH, WatchJob, make_watch
from lowrank_spark.errors import InputError
from lowrank_spark.lake.sql_text import markers
from lowrank_spark.option import OptionSpec

_TEMPLATED = {
    "input",
    "input_table",
    "output",
    "output_schema",
    "as_of",
    "day",
    "through",
    "scores",
    "scores_table",
}
_NEEDS_A_JOB = "it needs at least one [[estimate]] or [[watch]] table"
_FIELD = re.compile(r"\{(\w+)\}")


@dataclass(frozen=True)
class JobFile:
    jobs: dict[str, EstimateJob]
    monitors: dict[str, MonitorSection]
    """The `[estimate.monitor]` table of each estimate that has one."""
    watches: dict[str, WatchJob]
    master: str | None
    settings: dict[str, str]

    @property
    def places(self) -> list[object]:
        """All inputs and outputs."""
        jobs: list[EstimateJob | WatchJob] = [*self.jobs.values(), *self.watches.values()]
        places: list[object] = [monitor.wanted.scores for monitor in self.monitors.values()]
        return [*places, *(place for job in jobs for place in (job.input, job.output))]


def read_job_file(path: Path, given: Mapping[str, str], notify: Sequence[str] = ()) -> JobFile:
    """Read a job file. Every estimate and watch in it is checked before any runs.

    `notify` takes the place of that key in each monitor and watch.
    """
    document = _parse(path)
    try:
        _only(document, "key", ("parameters", "spark", "estimate", "watch"))
        spark = _table(document, "spark")
        _only(spark, "key in [spark]", ("master", "conf"))
        estimates, watches = _tables(document, "estimate"), _tables(document, "watch")
        if not (estimates or watches):
            raise InputError(_NEEDS_A_JOB)
        for table in (*watches, *(_table(each, "monitor") for each in estimates)) if notify else ():
            table["notify"] = list(notify)
        parameters = _parameters(_table(document, "parameters"), given, [*estimates, *watches])
        jobs, monitors = _jobs(estimates, parameters)
        master, settings = spark.get("master"), _flat(_table(spark, "conf"))
        return JobFile(
            jobs, monitors, _watches(watches, parameters, jobs), master and str(master), settings
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(re.sub(r"\r\n?", "\n", data.decode("utf-16" if wide else "utf-8-sig")))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8 ({error}); save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _parameters(
    defaults: Mapping[str, Any], given: Mapping[str, str], estimates: list[dict[str, Any]]
) -> dict[str, Any]:
    """The parameters' values.

    One that is given takes the type of its default, or else is a string.
    """
    texts = [sql for e in estimates for sql in (e.get("where", ""), *_table(e, "derive").values())]
    used = {name for sql in texts for name in markers(str(sql))}
    used |= {
        name
        for table in (*estimates, *(_table(e, "monitor") for e in estimates))
        for key in _TEMPLATED
        for name in _FIELD.findall(str(table.get(key, "")))
    }
    _only(given, "parameter", sorted(used | defaults.keys()))
    readers: dict[type, Any] = {
        str: str,
        int: int,
        float: float,
        bool: {"true": True, "false": False}.__getitem__,
        datetime.date: datetime.date.fromisoformat,
        datetime.datetime: datetime.datetime.fromisoformat,
    }
    for name, value in defaults.items():
        if type(value) not in readers:
            raise InputError(f"parameter {name} must be a string, number, boolean, date or time")
    parameters = dict(defaults)
    for name, text in given.items():
        kind = type(defaults.get(name, ""))
        try:
            parameters[name] = readers[kind](text)
        except (ValueError, KeyError):
            raise InputError(
                f"parameter {name} must be a {kind.__name__} like {defaults[name]}, not {text!r}"
            ) from None
    return parameters


def _jobs(
    estimates: Sequence[Mapping[str, Any]], parameters: Mapping[str, Any]
) -> tuple[dict[str, EstimateJob], dict[str, MonitorSection]]:
    jobs, monitors, written = dict[str, EstimateJob](), dict[str, MonitorSection](), set[str]()
    for number, estimate in enumerate(estimates, 1):
        name = str(estimate.get("name", f"estimate {number}"))
        try:
            given = _options(estimate, OPTIONS, parameters, "name", "kind", "monitor")
            job = make_job(estimate.get("kind", ""), given, parameters)
            if "monitor" in estimate:
                given = _options(_table(estimate, "monitor"), MONITOR_OPTIONS, parameters)
                monitors[name] = make_monitor(job, given)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        scores = monitors[name].wanted.scores if name in monitors else None
        places = [str(place).rstrip("/") for place in (job.output, scores) if place]
        if name in jobs or len({*written, *places}) < len(written) + len(places):
            raise InputError(f"{name} has the name or the output of an earlier estimate or monitor")
        jobs[name] = job
        written.update(places)
    return jobs, monitors


def _watches(
    tables: Sequence[Mapping[str, Any]],
    parameters: Mapping[str, Any],
    jobs: Mapping[str, EstimateJob],
) -> dict[str, WatchJob]:
    watches, written = dict[str, WatchJob](), {str(job.output).rstrip("/") for job in jobs.values()}
    for number, table in enumerate(tables, 1):
        name = str(table.get("name", f"watch {number}"))
        try:
            job = make_watch(_options(table, OPTIONS_OF_A_WATCH, parameters, "name"), parameters)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if name in {*jobs, *watches} or (output := str(job.output).rstrip("/")) in written:
            raise InputError(
                f"{name} has the name or the output of an estimate or an earlier watch"
            )
        watches[name] = job
        written.add(output)
    return watches


def _options(
    table: Mapping[str, Any],
    options: Sequence[OptionSpec],
    parameters: Mapping[str, Any],
    *others: str,
) -> dict[str, Any]:
    """Check and convert a table's values for these options. The keys `others` are allowed too."""
    _only(table, "key", (*others, *(option.name for option in options)))
    given = {o.name: _check_type(o, table[o.name]) for o in options if o.name in table}
    for key in given.keys() & _TEMPLATED:
        given[key] = _fill_in_parameters(key, str(given[key]), parameters)
    return given


def _check_type(option: OptionSpec, value: Any) -> Any:
    if option.type is list and isinstance(value, str):
        return [value]
    accepted: dict[type | None, tuple[type, ...]] = {
        float: (int, float),
        tuple: (list,),
        datetime.date: (str, datetime.date, datetime.datetime),
    }
    if type(value) not in accepted.get(option.type, (option.type,)):
        names: dict[type | None, str] = {
            str: "a string",
            int: "a whole number",
            float: "a number",
            bool: "true or false",
        }
        names |= {dict: "a table"}
        wanted = names.get(option.type, "a date" if option.type is datetime.date else "a list")
        shown = f", not {value!r}" * (option.name != "notify")  # which holds secrets
        raise InputError(f"{option.name} must be {wanted}{shown}")
    return value


def _fill_in_parameters(key: str, text: str, parameters: Mapping[str, Any]) -> str:
    def fill(match: re.Match[str]) -> str:
        if match[1] not in parameters:
            raise InputError(f"{key} needs the parameter {match[1]}; give --param {match[1]}=VALUE")
        value = str(parameters[match[1]])
        allowed = r"\w+" if key.endswith(("_table", "_schema")) else r"(?!\.+$)[^/\\*?\[\]{}]+"
        if not re.fullmatch(allowed, value):
            raise InputError(
                f"parameter {match[1]} is {value!r}, which would reach beyond its place in {key}"
            )
        return value

    return _FIELD.sub(fill, text)


def _table(parent: Mapping[str, Any], key: str) -> dict[str, Any]:
    value = parent.get(key, {})
    if not isinstance(value, dict):
        raise InputError(f"{key} must be a table, not {value!r}")
    return value


def _tables(parent: Mapping[str, Any], key: str) -> list[dict[str, Any]]:
    tables = parent.get(key, [])
    tables = [tables] if isinstance(tables, dict) else tables
    if not (isinstance(tables, list) and all(isinstance(each, dict) for each in tables)):
        raise InputError(_NEEDS_A_JOB)
    return tables


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Spark settings, whether or not their dotted keys were quoted."""
    settings: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            settings |= _flat(value, f"{prefix}{key}.")
        else:
            settings[prefix + key] = str(value).lower() if isinstance(value, bool) else str(value)
    return settings


def _only(table: Mapping[str, Any], what: str, known: tuple[str, ...] | list[str]) -> None:
    for name in table:
        if name not in known:
            raise unknown(what, name, known)

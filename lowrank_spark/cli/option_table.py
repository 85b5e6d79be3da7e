"""The options of an estimate, declared once for flags and for job files."""

import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from lowrank_spark import Catalog, InputError
from lowrank_spark.errors import nearest
from lowrank_spark.option_help import AXIS_HELP, OPTION_HELP
from lowrank_spark.request import FileKeywords, file_options, make_request
from lowrank_spark.spec import Spec


@dataclass(frozen=True)
class CliOption:
    """`--some-name` as a flag, `some_name` in a job file.

    A `list` repeats, a `tuple` is a pair, and a `dict` repeats as NAME=VALUE.
    """

    name: str
    type: type
    value: str
    help: str


def _shared(name: str, type: type, value: str = "") -> CliOption:
    """An option that Python has under the same name."""
    return CliOption(name, type, value, OPTION_HELP[name])


INPUT_OPTIONS = (
    CliOption("input", str, "PATH", "a Delta table, or a file, folder or glob of events"),
    CliOption("input_table", str, "NAME", "a catalog table, in place of --input"),
    _shared("format", str, "FORMAT"),
    _shared("encoding", str, "NAME"),
    _shared("delimiter", str, "CHAR"),
    _shared("quote", str, "CHAR"),
    _shared("header", list, "NAMES"),
    _shared("decimal", str, "CHAR"),
    _shared("date_format", str, "PATTERN"),
)
_OTHER_OPTIONS = (
    CliOption("output", str, "PATH", "a folder for the model's Delta tables"),
    CliOption("output_schema", str, "NAME", "a catalog schema, in place of --output"),
    _shared("weight", str, "COL"),
    _shared("importance", str, "COL"),
    _shared("group_by", list, "COL"),
    _shared("unit", str, "COL"),
    _shared("derive", dict, "NAME=SQL"),
    _shared("where", str, "SQL"),
    _shared("keep_nulls", bool),
    _shared("x_bounds", tuple, "X"),
    _shared("y_bounds", tuple, "Y"),
    _shared("incremental", bool),
    _shared("keep_runs", int, "N"),
    _shared("forecast", bool),
    _shared("horizon_days", int, "N"),
    _shared("window_days", int, "N"),
    _shared("time_column", str, "COL"),
    _shared("as_of", datetime.date, "DATE"),
    _shared("method", str, "METHOD"),
    _shared("seed", int, "N"),
    _shared("alpha", float, "A"),
    _shared("N", float, "N"),
    _shared("K", int, "K"),
    _shared("beta", float, "B"),
    _shared("max_rank", int, "N"),
    _shared("denoise_on", str, "PLACE"),
    _shared("driver_cells", int, "N"),
)


def options_of(kind: str) -> list[CliOption]:
    """All options of an estimate, with x and y described for this kind."""
    axes = zip("xy", AXIS_HELP[kind], strict=True)
    return [
        *(CliOption(axis, str, "COL", text) for axis, text in axes),
        *INPUT_OPTIONS,
        *_OTHER_OPTIONS,
    ]


OPTIONS = options_of("joint")
_BOUNDS = {"x_bounds", "y_bounds"}


@dataclass(frozen=True)
class EstimateJob:
    """One estimate to make."""

    kind: str
    input: str | Catalog
    output: str | Catalog
    arguments: Mapping[str, Any]
    """The other arguments of the function that fits this kind."""
    spec: Spec
    """The same arguments as a `Spec`. Making it has checked them, without Spark."""


def make_job(
    kind: str, given: Mapping[str, Any], parameters: Mapping[str, Any] = {}
) -> EstimateJob:
    """Check the options in `given`, which has no entry for those left out."""
    for name in ("x", "y"):
        if name not in given:
            raise InputError(f"give the column {name}")
    source, output = place(given, "input", "input_table"), place(given, "output", "output_schema")
    names = {option.name for option in OPTIONS} - {"input", "input_table", "output_schema"}
    arguments = {name: given[name] for name in names & given.keys()}
    arguments |= {name: _bounds(name, given[name]) for name in _BOUNDS & given.keys()}
    arguments |= {"output": output, "parameters": parameters, **file_keywords(given)}
    return EstimateJob(kind, source, output, arguments, make_request(kind, **arguments).spec)


def place(given: Mapping[str, Any], path: str, name: str) -> str | Catalog:
    """Read the path or the catalog name, of which exactly one must be given."""
    if (path in given) == (name in given):
        raise InputError(
            f"give one of {path} (a path) and {name.replace('_', '-')} (a catalog name)"
        )
    return str(given[path]) if path in given else Catalog(given[name])


def is_url(path: str) -> bool:
    """A Windows drive letter is not taken for a scheme."""
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", path))


def on_this_machine(what: str, path: str) -> Path:
    if path.startswith("file:/"):
        return Path("/", path.removeprefix("file:").lstrip("/"))
    if is_url(path):
        raise InputError(f"{what} must be on this machine, but {path} is a URL")
    return Path(path)


def file_keywords(given: Mapping[str, Any]) -> FileKeywords:
    """The options for reading files, checked."""
    keywords = cast(FileKeywords, {n: given[n] for n in FileKeywords.__annotations__ if n in given})
    if keywords.get("delimiter") in ("\\t", "tab"):
        keywords["delimiter"] = "\t"
    if (header := keywords.get("header")) and len(header) == 1:
        keywords["header"] = header[0]
    file_options(keywords)
    return keywords


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    known = list(known)
    close = nearest(name.replace("-", "_"), known)
    hint = f"did you mean {close!r}?" if close else f"known are: {', '.join(known) or 'none'}"
    return InputError(f"unknown {what} {name!r}; {hint}")


def _bounds(name: str, values: Iterable[Any]) -> list[Any]:
    def read(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value.strip().lower() == "none":
            return None
        for parse in (float, datetime.date.fromisoformat, datetime.datetime.fromisoformat):
            try:
                return parse(value)
            except ValueError:
                continue
        raise InputError(f"{name} must be numbers, dates, times or none, not {value!r}")

    return [read(value) for value in values]

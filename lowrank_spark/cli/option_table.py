"""The options of an estimate, declared once for flags and for job files."""

import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from lowrank_spark import Catalog, InputError
from lowrank_spark.errors import nearest
from lowrank_spark.request import (
    FORMATS,
    METHODS,
    PLACES,
    FileKeywords,
    Spec,
    file_options,
    make_request,
)


@dataclass(frozen=True)
class Option:
    """`--some-name` as a flag, `some_name` in a job file.

    A `list` repeats, a `tuple` is a pair, and a `dict` repeats as NAME=VALUE.
    """

    name: str
    type: type
    value: str
    help: str


INPUT_OPTIONS = (
    Option("input", str, "PATH", "a Delta table, or a file, folder or glob of events"),
    Option("input_table", str, "NAME", "a catalog table, in place of --input"),
    Option("format", str, "F", f"{', '.join(FORMATS)}; detected if not given"),
    Option("encoding", str, "E", "of text files, such as cp1250"),
    Option("delimiter", str, "C", "of CSV files, if not a comma, semicolon, tab or bar"),
    Option("quote", str, "C", "of CSV files: \" or ', or none if quotes are plain text"),
    Option("header", list, "NAMES", "the columns of CSV files without a header, between commas"),
    Option("decimal", str, "C", "the decimal mark in text files: . or ,"),
    Option(
        "date_format",
        str,
        "PATTERN",
        "of dates held as text or digits, such as d/M/yyyy or %%d/%%m/%%Y",
    ),
)
OPTIONS = (
    Option("x", str, "COL", "the first column"),
    Option("y", str, "COL", "the second column"),
    *INPUT_OPTIONS,
    Option("output", str, "PATH", "a folder for the Delta tables"),
    Option("output_schema", str, "NAME", "a catalog schema, in place of --output"),
    Option("weight", str, "COL", "a column of event counts"),
    Option("importance", str, "COL", "a column of survey weights or amounts"),
    Option("group_by", list, "COL", "one estimate for each group; may be repeated"),
    Option("unit", str, "COL", "the user or session, if events come in bursts"),
    Option("derive", dict, "NAME=SQL", "a column to add, such as hour=hour(ts); may be repeated"),
    Option("where", str, "SQL", "a filter"),
    Option("keep_nulls", bool, "", "treat null as a label"),
    Option("x_bounds", tuple, "X", "the support of x, low and high"),
    Option("y_bounds", tuple, "Y", "the support of y, low and high"),
    Option("incremental", bool, "", "count only what changed in a Delta input since the last run"),
    Option("keep_runs", int, "N", "how many of the last runs stay loadable; 10 until it is set"),
    Option("forecast", bool, "", "estimate the next events, by --time-column"),
    Option("window_days", int, "N", "use the last N days of --time-column"),
    Option("time_column", str, "COL", "the date or timestamp for --forecast or --window-days"),
    Option("as_of", datetime.date, "DATE", "the window's last day; today in UTC if not given"),
    Option("method", str, "M", f"{', '.join(METHODS)}; the default is auto"),
    Option("seed", int, "N", "fixes the sample split; the default is 0"),
    Option("alpha", float, "A", "the paper's alpha, for method paper"),
    Option("N", float, "N", "the paper's N, for method paper"),
    Option("K", int, "K", "the rank, for methods paper and localized"),
    Option("beta", float, "B", "the smoothness, for methods paper and localized"),
    Option("max_rank", int, "N", "the highest rank to try; by default what a budget allows"),
    Option("denoise_on", str, "PLACE", f"{', '.join(PLACES)}; the default is auto, by size"),
    Option("driver_cells", int, "N", "the most non-zero cells that one process fits"),
)
_BOUNDS = {"x_bounds", "y_bounds"}


@dataclass(frozen=True)
class Job:
    """One estimate to make."""

    kind: str
    input: str | Catalog
    output: str | Catalog
    arguments: Mapping[str, Any]
    """The other arguments of the function that fits this kind."""
    spec: Spec
    """What they amount to. Making it has checked them, without Spark."""


def make_job(kind: str, given: Mapping[str, Any], parameters: Mapping[str, Any] = {}) -> Job:
    """Check the options in `given`, which has no entry for those left out."""
    for name in ("x", "y"):
        if name not in given:
            raise InputError(f"give the column {name}")
    source, output = place(given, "input", "input_table"), place(given, "output", "output_schema")
    names = {option.name for option in OPTIONS} - {"input", "input_table", "output_schema"}
    arguments = {name: given[name] for name in names & given.keys()}
    arguments |= {name: _bounds(name, given[name]) for name in _BOUNDS & given.keys()}
    arguments |= {"output": output, "parameters": parameters, **file_keywords(given)}
    return Job(kind, source, output, arguments, make_request(kind, **arguments).spec)


def place(given: Mapping[str, Any], path: str, name: str) -> str | Catalog:
    """The one that was given of a path and a catalog name."""
    if (path in given) == (name in given):
        raise InputError(
            f"give one of {path} (a path) and {name.replace('_', '-')} (a catalog name)"
        )
    return str(given[path]) if path in given else Catalog(given[name])


def is_url(path: str) -> bool:
    """A drive letter is no scheme."""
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
        for parse in (float, datetime.date.fromisoformat, datetime.datetime.fromisoformat):
            try:
                return parse(value)
            except ValueError:
                continue
        raise InputError(f"{name} must be numbers, dates or times, not {value!r}")

    return [read(value) for value in values]

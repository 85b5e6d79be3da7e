"""The options of an estimate, declared once for flags and for job files."""

import datetime
import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from lowrank_spark.errors import InputError
from lowrank_spark.maths.density.units import as_bounds
from lowrank_spark.maths.options import METHODS, Bounds, Options, whole
from lowrank_spark.stages.spec import PLACES, Spec, Window
from lowrank_spark.storage.sniff import FORMATS, FileOptions
from lowrank_spark.storage.table import Catalog

KINDS = ("joint", "density")


@dataclass(frozen=True)
class Option:
    """`--some-name` as a flag, `some_name` in a job file. A `list` repeats, a `tuple` is a pair."""

    name: str
    type: type
    value: str
    help: str
    kinds: tuple[str, ...] = KINDS


INPUT_OPTIONS = (
    Option("input", str, "PATH", "a Delta table, or a file, folder or glob of events"),
    Option("input_table", str, "NAME", "a catalog table, in place of --input"),
    Option("format", str, "F", f"{', '.join(FORMATS)}; detected if not given"),
    Option("encoding", str, "E", "of text files, such as cp1250"),
    Option("delimiter", str, "C", "of CSV files, if not a comma, semicolon, tab or bar"),
    Option("decimal", str, "C", "the decimal mark in text files: . or ,"),
    Option("date_format", str, "PATTERN", "of dates in text files, such as d/M/yyyy"),
)
OPTIONS = (
    Option("x", str, "COL", "the first column"),
    Option("y", str, "COL", "the second column"),
    *INPUT_OPTIONS,
    Option("output", str, "PATH", "a folder for the Delta tables"),
    Option("output_schema", str, "NAME", "a catalog schema, in place of --output"),
    Option("weight", str, "COL", "a column of event counts"),
    Option("group_by", list, "COL", "one estimate for each group; may be repeated"),
    Option("unit", str, "COL", "the user or session, if events come in bursts"),
    Option("where", str, "SQL", "a filter"),
    Option("keep_nulls", bool, "", "treat null as a label", ("joint",)),
    Option("x_bounds", tuple, "X", "the support of x, low and high", ("density",)),
    Option("y_bounds", tuple, "Y", "the support of y, low and high", ("density",)),
    Option("incremental", bool, "", "count only what changed in a Delta input since the last run"),
    Option("window_days", int, "N", "use the last N days of --time-column"),
    Option("time_column", str, "COL", "the date or timestamp for --window-days"),
    Option("as_of", datetime.date, "DATE", "the window's last day; today in UTC if not given"),
    Option("method", str, "M", f"{', '.join(METHODS)}; the default is auto"),
    Option("seed", int, "N", "fixes the sample split; the default is 0"),
    Option("alpha", float, "A", "the paper's alpha, for method paper"),
    Option("N", float, "N", "the paper's N, for method paper", ("joint",)),
    Option("K", int, "K", "the rank, for methods paper and localized", ("density",)),
    Option("beta", float, "B", "the smoothness, for methods paper and localized", ("density",)),
    Option("denoise_on", str, "PLACE", f"{', '.join(PLACES)}; the default is auto, by size"),
    Option("driver_cells", int, "N", "the most non-zero cells that the driver holds", ("joint",)),
)


@dataclass(frozen=True)
class Job:
    """One estimate to make."""

    input: str | Catalog
    files: FileOptions
    output: str | Catalog
    spec: Spec
    incremental: bool


def make_job(kind: str, given: Mapping[str, Any], parameters: Mapping[str, Any] = {}) -> Job:
    """Check the options in `given`, which has no entry for those left out."""

    def some(*names: str) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    for name in ("x", "y"):
        if name not in given:
            raise InputError(f"give the column {name}")
    bounds = {name: _bounds(name, value) for name, value in some("x_bounds", "y_bounds").items()}
    spec = Spec(
        kind=kind,
        group_by=tuple(given.get("group_by", ())),
        parameters=parameters,
        window=_window(given),
        options=Options(**some("method", "seed", "alpha", "N", "K", "beta"), **bounds),  # type: ignore[arg-type]
        **some("x", "y", "weight", "unit", "where", "keep_nulls", "denoise_on", "driver_cells"),
    )
    source, output = place(given, "input", "input_table"), place(given, "output", "output_schema")
    return Job(source, file_options(given), output, spec, given.get("incremental", False))


def place(given: Mapping[str, Any], path: str, name: str) -> str | Catalog:
    """The one that was given of a path and a catalog name."""
    if (path in given) == (name in given):
        raise InputError(
            f"give one of {path} (a path) and {name.replace('_', '-')} (a catalog name)"
        )
    return str(given[path]) if path in given else Catalog(given[name])


def file_options(given: Mapping[str, Any]) -> FileOptions:
    values = {field.name: given[field.name] for field in fields(FileOptions) if field.name in given}
    if values.get("delimiter") in ("\\t", "tab"):
        values["delimiter"] = "\t"
    return FileOptions(**values)


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    known = list(known)
    close = difflib.get_close_matches(name.replace("-", "_"), known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"known are: {', '.join(known) or 'none'}"
    return InputError(f"unknown {what} {name!r}; {hint}")


def _window(given: Mapping[str, Any]) -> Window | None:
    if not given.keys() & {"window_days", "time_column", "as_of"}:
        return None
    if not given.keys() >= {"window_days", "time_column"}:
        raise InputError("a window needs both window-days and time-column")
    as_of = str(given.get("as_of", datetime.datetime.now(datetime.UTC).date()))
    try:
        day = datetime.datetime.fromisoformat(as_of).date()
    except ValueError:
        raise InputError(f"as-of must be a date such as 2026-01-31, not {as_of!r}") from None
    return Window(
        given["time_column"], whole("window-days", given["window_days"], 1), day.isoformat()
    )


def _bounds(name: str, values: Iterable[Any]) -> Bounds | None:
    def read(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        for parse in (float, datetime.date.fromisoformat, datetime.datetime.fromisoformat):
            try:
                return parse(value)
            except ValueError:
                continue
        raise InputError(f"{name} must be numbers, dates or times, not {value!r}")

    return as_bounds(name, [read(value) for value in values])

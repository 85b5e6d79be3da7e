"""Turn flags, or the keys of a job file, into the checked arguments of one estimate."""

import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from lowrank_spark import Catalog, InputError
from lowrank_spark.errors import nearest
from lowrank_spark.inputs.file_options import FileKeywords, FileOptions
from lowrank_spark.kinds import KINDS
from lowrank_spark.option import OptionSpec, declared
from lowrank_spark.request import FIT_OPTIONS, Request, file_options, make_request

# Python takes a path or a `Catalog` in one argument, where text needs two.
INPUT_OPTIONS = (
    OptionSpec("input", str, "PATH", "a Delta table, or a file, folder or glob of events"),
    OptionSpec("input_table", str, "NAME", "a catalog table, in place of --input"),
)
_OUTPUT_OPTIONS = (
    OptionSpec("output", str, "PATH", "a folder for the model's Delta tables"),
    OptionSpec("output_schema", str, "NAME", "a catalog schema, in place of --output"),
)
FILE_OPTIONS = declared(FileOptions)
_SHARED = [each for each in FIT_OPTIONS if each.type]


def options_of(kind: str) -> list[OptionSpec]:
    """The options of any estimate, with x and y described for this kind."""
    x, y = KINDS[kind].axis_help
    axes = OptionSpec("x", str, "COL", x), OptionSpec("y", str, "COL", y)
    return [*axes, *INPUT_OPTIONS, *_OUTPUT_OPTIONS, *_SHARED]


OPTIONS = options_of("joint")
_BOUNDS = {each.name for each in _SHARED if each.type is tuple}


@dataclass(frozen=True)
class EstimateJob:
    """One estimate to make."""

    kind: str
    input: str | Catalog
    output: str | Catalog
    arguments: Mapping[str, Any]
    """The other arguments of the function that fits this kind."""
    request: Request
    """The same, checked without Spark."""


def make_job(
    kind: str, given: Mapping[str, Any], parameters: Mapping[str, Any] = {}
) -> EstimateJob:
    """Check the options in `given`, which has no entry for those left out."""
    for name in ("x", "y"):
        if name not in given:
            raise InputError(f"give the column {name}")
    source, output = place(given, "input", "input_table"), place(given, "output", "output_schema")
    names = {"x", "y", *(each.name for each in _SHARED)}
    arguments = {name: given[name] for name in names & given.keys()}
    arguments |= {name: _bounds(name, given[name]) for name in _BOUNDS & given.keys()}
    arguments |= {"output": output, "parameters": parameters, **file_keywords(given)}
    return EstimateJob(kind, source, output, arguments, make_request(kind, **arguments))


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
    keywords = cast(FileKeywords, {o.name: given[o.name] for o in FILE_OPTIONS if o.name in given})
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

"""What each option means, said once for `help()` and for `--help`."""

import inspect
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from lowrank_spark.request import FileKeywords, applies

_Function = TypeVar("_Function", bound=Callable[..., Any])

_LABEL, _NUMBER = "the column of labels", "the column of numbers, dates, timestamps or durations"
_BOUNDS = (
    "the least and greatest possible {}, or None for an open side; values outside are dropped and "
    "counted"
)

AXIS_HELP = {
    "joint": (
        f"{_LABEL} that y is predicted from, such as user",
        f"{_LABEL} to predict, such as item",
    ),
    "density": (f"{_NUMBER} on the horizontal axis", f"{_NUMBER} on the vertical axis"),
    "mixed": (f"{_LABEL}, each of which gets its own distribution", f"{_NUMBER} to estimate"),
}

OPTION_HELP = {
    "weight": "a column of whole counts, for rows that each stand for several events",
    "importance": (
        "a column of survey weights or amounts, from 0 up. The estimate is of their shares, and "
        "each row is still one event. Rows without any are dropped and counted"
    ),
    "group_by": "one or more columns; each group of their values gets its own estimate",
    "unit": (
        "the user or session column, if events come in bursts. Each unit stays in one part of the "
        "sample split, so that held-out events are independent of the rest"
    ),
    "where": "a SQL filter on the input's rows",
    "derive": (
        "more columns, each a name with a SQL expression such as hour(ts). Any other option may "
        "name them. They are kept with the model, so scoring takes the raw table"
    ),
    "parameters": "values for the :name markers in where and derive",
    "keep_nulls": "treat null as a label, rather than dropping and counting such events",
    "x_bounds": _BOUNDS.format("x"),
    "y_bounds": _BOUNDS.format("y"),
    "time_column": "the column with each event's date or time, for a forecast or a window",
    "forecast": (
        "estimate the next events, and learn from the newest ones how fast the others age. Too "
        "short a history gives the ordinary estimate"
    ),
    "horizon_days": (
        "how many days after the newest event a forecast is for. Under 7, it follows any weekly "
        "rhythm; give 1 if it is made every night. The default is about a fortieth of the history"
    ),
    "window_days": "use only the events of so many calendar days, by the time column",
    "as_of": "the last day of the window; by default today in UTC",
    "output": "a path or Catalog schema for the tables. It is checked before the scan",
    "incremental": (
        "count only what changed in a Delta input since the run that the output holds. If nothing "
        "has changed, that run stays current"
    ),
    "keep_runs": "how many of the last runs stay loadable: at least 2, and 10 until it is set",
    "method": "auto (the default), localized, paper or histogram",
    "seed": "fixes the sample split; the default is 0",
    "alpha": "for method paper, the constant alpha of its thresholds: above 1, and 1.6 by default",
    "N": "for method paper, the constant N of its thresholds; by default the events or labels",
    "K": "for methods paper and localized, the density's rank; chosen from the data by default",
    "beta": "for methods paper and localized, the smoothness, up to 1; chosen by default",
    "max_rank": "the highest rank to try, in place of what a budget of time and memory allows",
    "denoise_on": "driver or executors, to overrule the default choice by size",
    "driver_cells": (
        "the most non-zero cells that one process fits, at about 400 bytes each; ten million by "
        "default. A larger group is fitted in row partitions on the executors"
    ),
    "format": "of files: delta, parquet, orc, csv, tsv or json; detected by default",
    "encoding": "of text files, such as cp1250; detected by default",
    "delimiter": "of CSV files, if it is not a comma, semicolon, tab or bar",
    "quote": "of CSV files: a double or single quote, or none if quotes are plain text",
    "header": "the column names of CSV files that have no header, between commas",
    "decimal": "the decimal mark in text files, a point or a comma; detected by default",
    "date_format": "the pattern of dates held as text or digits, such as d/M/yyyy or %d/%m/%Y",
}

_EVENTS = (
    "the events: a Spark, pandas, Polars or Arrow table, a path to a Delta table or to files, or "
    "a `Catalog` table. Any but a Spark table needs an active session"
)


def documented(kind: str | None = None) -> Callable[[_Function], _Function]:
    """Fill in `{events}`, `{options}` and `{file_options}` in a public function's docstring.

    The options are those of one `kind` of fit, or else those of every kind.
    """
    names = [name for name in OPTION_HELP if kind is None or applies(name, kind)]
    x, y = AXIS_HELP[kind] if kind else ("the column for the first axis", "that for the second")
    sections = {
        "{events}": _entries([("df", _EVENTS), ("x", x), ("y", y)]),
        "{options}": _entries((name, OPTION_HELP[name]) for name in names),
        "{file_options}": _entries((n, OPTION_HELP[n]) for n in FileKeywords.__annotations__),
    }

    def fill_in(function: _Function) -> _Function:
        text = inspect.cleandoc(function.__doc__ or "")
        for marker, entries in sections.items():
            text = text.replace(f"    {marker}", entries)
        function.__doc__ = text
        return function

    return fill_in


def _entries(meanings: Iterable[tuple[str, str]]) -> str:
    wrapper = textwrap.TextWrapper(88, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return "\n".join(wrapper.fill(f"{name}: {text}.") for name, text in meanings)

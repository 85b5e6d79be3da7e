"""Numbers and dates that a file holds as text.

Text columns stay text, so that labels stay as typed. A reader notes in each column's metadata how
its values would be read as numbers or dates, and the note is used only where a number is needed.
"""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError

NOTE = "lowrank_text"

_MISSING = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n")
_SPACES = " \t\r\u00a0\u202f"
_GROUPS = {".": ", '’\u00a0\u202f", ",": ". '’\u00a0\u202f"}
_ISO_DATE = r"\d{4}-\d\d?-\d\d?"
_DAYS = {
    "d.M.yyyy": "%d.%m.%Y",
    "d/M/yyyy": "%d/%m/%Y",
    "M/d/yyyy": "%m/%d/%Y",
    "yyyy/M/d": "%Y/%m/%d",
}


def _number_pattern(decimal: str) -> str:
    """One pattern for both Python and Java."""
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{_GROUPS[decimal]}][0-9]{{3}})+)"
    return rf"^[+-]?({whole}(\{decimal}[0-9]*)?|\{decimal}[0-9]+)([eE][+-]?[0-9]+)?$"


def notes(
    samples: Mapping[str, Sequence[str]],
    delimiter: str,
    decimal: str | None,
    date_format: str | None,
) -> dict[str, dict[str, Any]]:
    """For each column, what its sample values say about reading it."""
    values = {
        name: [text for text in (v.strip(_SPACES) for v in column) if text.lower() not in _MISSING]
        for name, column in samples.items()
    }
    marks = {name: _decimal_marks(column) for name, column in values.items()}
    in_file = set().union(*marks.values())
    noted = {}
    for name, column in values.items():
        evidence = marks[name] or in_file
        if len(evidence) == 1:
            mark = min(evidence)
        elif evidence or delimiter == ";" or any("," in value for value in column):
            # No mark means either, for as long as each value can be read in one way only.
            mark = "." if delimiter == "," and not evidence else ""
        else:
            mark = "."
        noted[name] = {"decimal": decimal or mark} | _date_note(column, date_format)
    return noted


def parse(name: str, column: Column, note: Mapping[str, Any]) -> tuple[Column, T.DataType]:
    """The values of a text column. One that is neither readable nor missing stops the job."""
    text = F.translate(F.btrim(column, F.lit(_SPACES)), "\u2212", "-")
    kind: T.DataType = T.DoubleType()
    if "dates" in note:
        if len(note["dates"]) > 1:
            raise InputError(
                f"column {name!r} has dates like {note['example']!r}, which may have the day or "
                f"the month first; give --date-format {' or '.join(note['dates'])}"
            )
        kind = T.TimestampType() if note["times"] else T.DateType()
        stamp = F.try_to_timestamp(text, *map(F.lit, note["dates"]))
        value, advice = stamp.cast(kind), "a date; give --date-format"
    else:
        dot, comma = (_number(text, mark) for mark in ".,")
        either = F.when(dot.isNull() | comma.isNull() | (dot == comma), F.coalesce(dot, comma))
        value = {".": dot, ",": comma, "": either}[note["decimal"]]
        value = F.coalesce(value, F.when(text.rlike("(?i)^[+-]?inf(inity)?$"), float("inf")))
        advice = "clearly a number; give --decimal"
    complaint = F.concat(
        F.lit(f"column {name!r} holds '"),
        column,
        F.lit(f"', which is not {advice}, or filter it out"),
    )
    readable = column.isNull() | F.lower(text).isin(*_MISSING)
    return F.coalesce(value, F.when(~readable, F.raise_error(complaint)).cast(kind)), kind


def _number(text: Column, decimal: str) -> Column:
    bare = F.translate(text, decimal + _GROUPS[decimal], ".")
    return F.when(text.rlike(_number_pattern(decimal)), bare.try_cast("double"))


def _decimal_marks(values: Sequence[str]) -> set[str]:
    """The marks for which some value can be read in no other way."""
    fits = ([mark for mark in ".," if re.match(_number_pattern(mark), value)] for value in values)
    return {marks[0] for marks in fits if len(marks) == 1}


def _date_note(values: Sequence[str], date_format: str | None) -> dict[str, Any]:
    if 2 * sum(any(re.match(_number_pattern(m), v) for m in ".,") for v in values) >= len(values):
        return {}
    times = any(":" in value for value in values)
    note = {"times": times, "example": values[0]}
    if date_format:
        return note | {"dates": [date_format]}
    if re.match(_ISO_DATE, values[0]):
        return note | {"dates": []}
    patterns = [pattern for pattern, form in _DAYS.items() if all(_is_day(v, form) for v in values)]
    return note | {"dates": [p + "[ H:mm[:ss]]" * times for p in patterns]} if patterns else {}


def _is_day(value: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(value.split()[0], form)
    except ValueError:
        return False
    return True

"""Dates and times that a file holds as text."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark.sql import Column
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError

_ISO = r"^\d{4}-\d\d?-\d\d?"
_DAYS = (
    *(form.replace("/", mark) for mark in "/-" for form in ("%d/%m/%Y", "%m/%d/%Y")),
    *("%d.%m.%Y", "%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d-%b-%Y", "%d/%b/%Y", "%b %d %Y"),
    *("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%d %b %y"),
)
_CLOCKS = ("[ H:mm[:ss[.SSSSSSSSS]][ ][XXX][XX]]", " h:mm[:ss[.SSSSSSSSS]][ ]a")
_CLOCK = r" \d\d?:\d\d.*$"
_WEEKDAY = r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_TIDYING = {
    _WEEKDAY: "",
    r"(?i)(?<=jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?": "",
    r"(?i)(?<=\d)(?:st|nd|rd|th)\b": "",
    r"[,\s\u00a0\u202f]+": " ",
}
_LETTERS = {"Y": "yyyy", "y": "yy", "b": "MMM", "B": "MMMM", "p": "a", "f": "SSSSSS", "j": "D"}
_LETTERS |= {"z": "[XXX][XX]", "Z": "z", "%": "'%'"}
_ONE_OR_TWO = {"m": "M", "d": "d", "e": "d", "H": "H", "I": "h", "M": "m", "S": "s"}
_DIGITS_ONLY = {
    "yyyy": "%Y",
    "yy": "%y",
    "MM": "%m",
    "dd": "%d",
    "HH": "%H",
    "mm": "%M",
    "ss": "%S",
}


@dataclass(frozen=True)
class DateFormat:
    """How a column's text reads as dates. ISO form is always read."""

    days: Sequence[str]
    """The patterns that fit the sample, in Spark's letters.

    More than one means that it is ambiguous.
    """
    times: bool
    example: str
    given: bool = False
    """Whether the one pattern is the user's, and so covers the time of day too."""

    @classmethod
    def of_format(cls, date_format: str, example: str = "") -> "DateFormat":
        pattern = spark_pattern(date_format)
        return cls([pattern], bool(re.search("[Hh]", pattern)), example, given=True)

    def read(self, name: str, text: Column) -> Column:
        """Parse the text as timestamps, with null for what does not fit."""
        if len(self.days) > 1:
            raise InputError(
                f"column {name!r} has dates like {self.example!r}, which may have the day or the "
                f"month first; give --date-format {' or '.join(self.days)}"
            )
        iso = F.when(text.rlike(_ISO), text.try_cast("timestamp_ltz"))
        tidy, day = text, self.days[0] if self.days else "yyyy-M-d"
        for pattern, replacement in _TIDYING.items():
            tidy = F.regexp_replace(tidy, pattern, replacement)
        forms = [(tidy, day + clock) for clock in _CLOCKS]
        if self.given:
            if re.fullmatch("[yMdHms]+", day):  # stored as a number, it has lost a leading zero
                text = F.when(
                    F.length(text) == len(day) - 1, F.lpad(text, len(day), "0")
                ).otherwise(text)
            has_clock = re.search("[HhKk]", re.sub("'[^']*'", "", day))
            forms = [(F.regexp_replace(text, _WEEKDAY, ""), day), *([] if has_clock else forms)]
        stamp = F.coalesce(*(F.try_to_timestamp(value, F.lit(form)) for value, form in forms))
        stamp = stamp.cast("timestamp_ltz")  # a session may prefer the other kind
        if "yy" in day and "yyyy" not in day:  # as POSIX has it; to Spark, 99 is 2099
            stamp = F.when(F.year(stamp) < 2069, stamp).otherwise(
                stamp - F.expr("INTERVAL 100 YEARS")
            )
        return F.coalesce(stamp, iso) if self.days else F.coalesce(iso, stamp)


def packed_day(value: Column) -> Column:
    """The date that a number or text such as 20240301 stands for; null for any other value."""
    digits = F.regexp_extract(value.cast("string"), r"^\s*(\d{8})(\.0*)?\s*$", 1)
    iso = F.regexp_replace(digits, r"(\d{4})(\d\d)(\d\d)", "$1-$2-$3")
    return iso.try_cast("date")


def find_dates(values: Sequence[str], date_format: str | None, numeric: bool) -> DateFormat | None:
    """The date format of some sample values, if they are dates.

    `numeric` says whether they read as numbers.
    """
    times, example = any(":" in value for value in values), values[0] if values else ""
    if date_format:
        given = DateFormat.of_format(date_format, example)
        if _fits_digits(values, given.days[0]) if numeric else _mostly(values, r".*\d.*\d"):
            return replace(given, times=times or given.times)
    if numeric:
        return None
    if _mostly(values, _ISO):
        return DateFormat([], times, example)
    days = {_day(value) for value in values}
    fitting = {form: sum(_fits(day, form) for day in days) for form in _DAYS}
    most = max(fitting.values())
    forms = [spark_pattern(form) for form, fits in fitting.items() if fits == most]
    return DateFormat(forms, times, example) if 2 * most > len(days) else None


def spark_pattern(date_format: str) -> str:
    """Translate a pattern of `strftime` to Spark's letters.

    One in Spark's letters stays as it is.
    """
    if "%" not in date_format:
        return re.sub(r"^E+\.?,? +", "", date_format)  # Spark parses no weekdays
    form = re.sub(r"^%[aA]\.?,? +", "", date_format.replace("%-", "%"))
    form = form.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S").replace("%D", "%m/%d/%y")
    # Fields without separators need fixed widths.
    packed = re.search(r"%[YymdHIMS]%[YymdHIMS]", form)

    def translated(match: re.Match[str]) -> str:
        if match[1] is None:
            return "'" + match[0].replace("'", "''") + "'"
        if match[1] in _ONE_OR_TWO:
            return _ONE_OR_TWO[match[1]] * (2 if packed else 1)
        if match[1] not in _LETTERS:
            raise InputError(f"date_format has {match[0]}, which is not supported there")
        return _LETTERS[match[1]]

    return re.sub(r"%(.?)|[A-Za-z'\[\]{}#]+", translated, form)


def _day(value: str) -> str:
    for pattern, replacement in _TIDYING.items():
        value = re.sub(pattern, replacement, value)
    return re.sub(_CLOCK, "", value)


def _mostly(values: Sequence[str], pattern: str) -> bool:
    return 2 * sum(bool(re.match(pattern, value)) for value in values) > len(values)


def _fits_digits(values: Sequence[str], pattern: str) -> bool:
    """Whether most of these numbers are dates without separators, as 20240131 is."""
    form = re.sub("|".join(_DIGITS_ONLY), lambda match: _DIGITS_ONLY[match[0]], pattern)
    padded = [v.zfill(len(pattern)) if len(v) == len(pattern) - 1 else v for v in values]
    return 2 * sum(len(v) == len(pattern) and _fits(v, form) for v in padded) > len(values)


def _fits(value: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(value, form)
    except (ValueError, re.error):
        return False
    return True

"""Parse numbers and dates that a file holds as text.

Text columns stay text, so that labels stay as typed. A reader records in each column's metadata how
its values would be parsed, and that format is used only where a number or a date is needed.
"""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.columns.text_dates import DateFormat, find_dates
from lowrank_spark.inputs.file_options import FileOptions
from lowrank_spark.inputs.plain_arrow import MISSING
from lowrank_spark.lake.sql_text import quoted

FORMAT_KEY = "lowrank_text"
NESTED_FORMATS_KEY = "lowrank_nested_text"
"""The metadata key for the formats of nested fields, by their normalized paths."""

_SPACES = " \t\r\u00a0\u202f"
_GROUPS = {".": ", '’\u00a0\u202f", ",": ". '’\u00a0\u202f"}
_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₽₩₺₪]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr|zł"
_NEGATIVE = r"^\((.*)\)$|^(.*\d)-$"  # as accountants write it
_DURATION = r"^(-?\d+) days?(?: \+?(\d\d):(\d\d):(\d\d(?:\.\d+)?))?$"  # as pandas writes it
_CODE = r"0\d+$|\d{16,}$"  # as numbers, these would lose digits


@dataclass(frozen=True)
class TextFormat:
    decimal: str
    """The decimal mark; empty for either, as long as each value can be read in one way only."""
    currency: str
    """The currency sign in the sample, if any. Another sign in the same column is refused."""
    dates: DateFormat | None
    is_quantity: bool
    """Whether a filter should take the column for numbers or dates."""

    def text(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_text(cls, text: str) -> "TextFormat":
        values = json.loads(text)
        return cls(**values | {"dates": values["dates"] and DateFormat(**values["dates"])})

    @classmethod
    def of_dates(cls, date_format: str) -> "TextFormat":
        return cls(".", "", DateFormat.of_format(date_format), is_quantity=True)

    @property
    def type(self) -> T.DataType:
        if self.dates is None:
            return T.DoubleType()
        return T.TimestampType() if self.dates.times else T.DateType()

    @property
    def with_times(self) -> "TextFormat":
        return replace(self, dates=self.dates and replace(self.dates, times=True))

    def read(self, name: str, column: Column) -> Column:
        """The values of a text column; null for what is unreadable. Durations are in seconds."""
        text = _trimmed(column)
        if self.dates:
            stamp = self.dates.read(name, text)
            return (
                stamp if self.dates.times else F.when(stamp == F.to_date(stamp), F.to_date(stamp))
            )
        dot, comma = (self._number(text, mark) for mark in ".,")
        either = F.when(dot.isNull() | comma.isNull() | (dot == comma), F.coalesce(dot, comma))
        infinite = F.when(text.rlike("(?i)^[+-]?inf(inity)?$"), text.try_cast("double"))
        number = {".": dot, ",": comma, "": either}[self.decimal]
        return F.coalesce(number, infinite, _seconds(text))

    def parse(self, name: str, column: Column) -> Column:
        """As `read`, but a value that is neither readable nor missing stops the job."""
        text = _trimmed(column)
        if self.dates:
            fault = F.lit("not a date like the others; give --date-format, or filter it out")
        else:
            in_some_way = F.coalesce(*(self._number(text, mark) for mark in ".,")).isNotNull()
            fault = (
                F.when(in_some_way, "not clearly a number; give --decimal")
                .when(text.rlike(_CURRENCY), "not a number in the currency of the others")
                .when(text.rlike(r"\d[-/.: ]\w+[-/.:, ]+\d"), "no known date; give --date-format")
                .otherwise("not a number; filter it out with --where")
            )
        complaint = F.concat(
            F.lit(f"column {name!r} holds '"), column.cast("string"), F.lit("', which is "), fault
        )
        is_missing = column.isNull() | F.lower(text).isin(*MISSING)
        stop = F.when(~is_missing, F.raise_error(complaint)).cast(self.type)
        return F.coalesce(self.read(name, column), stop)

    def _number(self, text: Column, decimal: str) -> Column:
        def value(bare: Column) -> Column:
            digits = F.translate(bare, decimal + _GROUPS[decimal], ".")
            return F.when(bare.rlike(_number_pattern(decimal)), digits.try_cast("double"))

        bare = F.regexp_replace(text, _symbols_pattern(self.currency), "")
        adorned = value(F.regexp_replace(bare, _NEGATIVE, "-$1$2"))
        return F.coalesce(value(text), adorned / F.when(text.contains("%"), 100).otherwise(1))


PLAIN_NUMBERS = TextFormat(decimal=".", currency="", dates=None, is_quantity=True)


def text_format_of(column: T.StructField, path: Sequence[str] = ()) -> TextFormat | None:
    """The text format of a column, or of the field that these names lead to within it."""
    nested = json.loads(column.metadata.get(NESTED_FORMATS_KEY, "{}"))
    text = nested.get(".".join(map(normalized, path))) if path else column.metadata.get(FORMAT_KEY)
    return TextFormat.from_text(text) if isinstance(text, str) else None


def with_text_formats(frame: DataFrame, by_path: Mapping[str, TextFormat]) -> DataFrame:
    """Record text formats in the columns' metadata. A path has normalized names between dots."""

    def annotated(field: T.StructField) -> Column:
        name, metadata = normalized(field.name), dict(field.metadata)
        if name in by_path:
            metadata[FORMAT_KEY] = by_path[name].text()
        nested = json.loads(metadata.get(NESTED_FORMATS_KEY, "{}")) | {
            path.removeprefix(f"{name}."): text_format.text()
            for path, text_format in by_path.items()
            if path.startswith(f"{name}.")
        }
        metadata |= {NESTED_FORMATS_KEY: json.dumps(nested)} if nested else {}
        column = F.col(quoted(field.name))
        return column if metadata == field.metadata else column.alias(field.name, metadata=metadata)

    return frame.select([*map(annotated, frame.schema)]) if by_path else frame


def infer_formats(
    samples: Mapping[str, Sequence[str]], delimiter: str, options: FileOptions
) -> dict[str, TextFormat]:
    """Infer each column's text format from its sample values."""
    values = {
        name: [text for text in (v.strip(_SPACES) for v in column) if text.lower() not in MISSING]
        for name, column in samples.items()
    }
    currencies = {name: _currency(column) for name, column in values.items()}
    fits = {name: [_marks(v, currencies[name]) for v in column] for name, column in values.items()}
    marks = {
        name: {possible[0] for possible in fits[name] if len(possible) == 1} for name in values
    }
    annotated = {}
    for name, column in values.items():
        evidence = marks[name] or set[str]().union(*marks.values())
        if len(evidence) == 1:
            mark = min(evidence)
        elif evidence or delimiter == ";" or any("," in value for value in column):
            mark = "." if delimiter == "," and not evidence else ""
        else:
            mark = "."
        durations = sum(bool(re.match(_DURATION, value)) for value in column)
        numeric = 2 * (sum(map(bool, fits[name])) + durations) >= len(column)
        dates = find_dates(column, options.date_format, numeric)
        is_quantity = bool(dates) or (numeric and not any(re.match(_CODE, v) for v in column))
        annotated[name] = TextFormat(options.decimal or mark, currencies[name], dates, is_quantity)
    return annotated


def _trimmed(column: Column) -> Column:
    return F.translate(F.btrim(column.cast("string"), F.lit(_SPACES)), "\u2212", "-")


def _seconds(text: Column) -> Column:
    def part(group: int) -> Column:
        digits = F.regexp_extract(text, _DURATION, group)
        return F.coalesce(digits.try_cast("decimal(21, 9)"), F.lit(0))

    seconds = 86400 * part(1) + 3600 * part(2) + 60 * part(3) + part(4)
    return F.when(text.rlike(_DURATION), seconds.cast("double"))


def _number_pattern(decimal: str) -> str:
    """One pattern for both Python and Java."""
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{_GROUPS[decimal]}][0-9]{{3}})+)"
    return rf"^[+-]?({whole}(\{decimal}[0-9]*)?|\{decimal}[0-9]+)([eE][+-]?[0-9]+)?$"


def _symbols_pattern(currency: str) -> str:
    signs = "|".join(filter(None, [r"%(?=\)?$)", currency.replace("$", r"\$")]))
    return f"[{_SPACES}]*(?:{signs})[{_SPACES}]*"


def _currency(values: Sequence[str]) -> str:
    signs = Counter(sign for value in values for sign in re.findall(_CURRENCY, value))
    return max(signs, key=signs.__getitem__, default="")


def _marks(value: str, currency: str) -> list[str]:
    """The decimal marks with which a value is a number."""
    bare = re.sub(_symbols_pattern(currency), "", value.replace("\u2212", "-"))
    return [m for m in ".," if re.match(_number_pattern(m), re.sub(_NEGATIVE, r"-\1\2", bare))]

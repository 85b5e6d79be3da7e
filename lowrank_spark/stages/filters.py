"""Apply a user's filter. On text files, numbers and dates compare as such, and labels as typed."""

import re
from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.lake.faults import blaming
from lowrank_spark.lake.sql_text import bind, tokens
from lowrank_spark.sources.pieces import plain
from lowrank_spark.sources.text_values import NOTE, Note
from lowrank_spark.stages.columns import find

_EQUALITY = {"=", "==", "!=", "<>", "<=>", "in"}
_ORDER = {"<", "<=", ">", ">=", "between"}
_ON_TEXT = {"like", "ilike", "rlike", "regexp", "||", "collate"}
_TAKES_TEXT = re.compile(
    r"regexp\w*|substr\w*|split\w*|concat\w*|\w*trim|\w*length|len|[lr]pad|left|right|lower|upper"
    r"|[lu]case|replace|translate|contains|startswith|endswith|instr|locate|string|\w*to_number"
    r"|try_cast|i?like|rlike"
)
_TAKES_TEXT_AND_FORMAT = re.compile(r"\w*to_(date|timestamp)\w*|\w*unix_timestamp")


def filtered(frame: DataFrame, where: str | None, parameters: Mapping[str, object]) -> DataFrame:
    if where is None:
        return frame
    with blaming(f"the filter {where!r} is wrong"):
        sql, values = _typed(frame, tokens(where), parameters)
        frame = frame.withColumns(values) if values else frame
        frame = frame.where(bind(sql, parameters))
        frame = frame.drop(*values) if values else frame
        _ = frame.schema  # Connect analyses on demand
    return frame


def _typed(
    frame: DataFrame, words: Sequence[str], parameters: Mapping[str, object]
) -> tuple[str, dict[str, Column]]:
    """The filter with other names where text stands for a value, and the columns of those names."""
    texts = {plain(field.name): field.name for field in frame.schema if NOTE in field.metadata}
    notes = {key: find(frame, name).note for key, name in texts.items()}
    places = [place for place, word in enumerate(words) if word.strip() and word[:2] != "--"]
    filter = _Filter([words[place] for place in places], notes, parameters)
    result, values = list(words), {}

    def put(index: int, value: Column) -> None:
        result[places[index]] = name = f"_lowrank_value_{index}"
        values[name] = value

    for index in range(len(places)):
        if (note := filter.note(index)) and filter.is_value(index, note):
            found = find(frame, texts[filter.name(index)])
            put(index, found.parsed().column)
            for other in filter.compared_texts(index):
                text = F.expr(bind(filter.words[other], parameters))
                put(other, note.with_times.parse(found.name, text))
    return "".join(result), values


class _Filter:
    """A filter's words, and what surrounds each column in it."""

    def __init__(
        self, words: list[str], notes: Mapping[str, Note | None], parameters: Mapping[str, object]
    ) -> None:
        self.words, self._notes, self._parameters = words, notes, parameters

    def name(self, index: int) -> str:
        word = self._at(index)
        return plain(word[1:-1].replace("``", "`") if word.startswith("`") else word)

    def note(self, index: int) -> Note | None:
        """If the word names a text column, rather than a function, a type or a field."""
        is_other = self._at(index + 1) in ("(", ".") or self._at(index - 1) in (".", "as", "::")
        if is_other or self._at(index + 1)[:1] in ("'", '"') or self._at(index)[:1].isdigit():
            return None
        return self._notes.get(self.name(index))

    def is_value(self, index: int, note: Note) -> bool:
        operator, operand = self._comparison(index)
        if not note.is_quantity or {operator, self._at(index - 1)} & _ON_TEXT:
            return False
        function = self._function_round(index)
        if _TAKES_TEXT.fullmatch(function) or self._at(index + 2) == "string":
            return False
        if _TAKES_TEXT_AND_FORMAT.fullmatch(function) and self._at(index + 1) == ",":
            return False
        if operator not in _EQUALITY:
            return True
        if self._is_text(operand):
            text = self._parameters.get(self.words[operand][1:], self.words[operand][1:])
            return bool(note.dates and re.match(r"\d{4}-\d", str(text)))
        other = self.note(operand)
        return other is None or other.is_quantity

    def compared_texts(self, index: int) -> list[int]:
        """The strings that bound a column, which may be spelt as the file spells its values."""
        operator, operand = self._comparison(index)
        bounds = [operand, operand + 2] if operator == "between" else [operand]
        return [place for place in bounds if operator in _ORDER and self._is_text(place)]

    def _comparison(self, index: int) -> tuple[str, int]:
        """The operator beside a column, and the place of its first other operand."""
        after = index + 1 + (self._at(index + 1) == "not")
        if self._at(after) in _EQUALITY | _ORDER | _ON_TEXT:
            return self._at(after), after + 1 + (self._at(after) == "in")
        return self._at(index - 1), index - 2

    def _function_round(self, index: int) -> str:
        depth = 0
        for place in range(index - 1, -1, -1):
            depth += {")": 1, "(": -1}.get(self._at(place), 0)
            if depth < 0:
                return self._at(place - 1)
        return ""

    def _is_text(self, index: int) -> bool:
        mark = self._at(index)[:1]
        if mark == ":":
            return isinstance(self._parameters.get(self.words[index][1:]), str)
        return mark in ("'", '"')

    def _at(self, index: int) -> str:
        return self.words[index].lower() if 0 <= index < len(self.words) else ""

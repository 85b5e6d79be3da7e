"""Cut JSON text into its records, however they follow each other.

Spark's own reader keeps only the first value of a line, or of a file that it reads as a whole.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

from pyspark.sql import Column
from pyspark.sql import functions as F

from lowrank_spark.inputs.files.text_files import Head

# Between values may lie white space, commas, byte order marks and RFC 7464's record separator.
_GAP = r"[\s,\x1e\ufeff]*+"
_STRING = r'"(?:[^"\\]++|\\[\s\S])*+"'
# Outside strings, valid JSON never has an opening bracket right after a closing one.
_BLANK = r"[\s\x1e\ufeff]*+"
_UP_TO_NEXT_VALUE = (
    rf'\G((?:[^"}}\]]++|{_STRING}|[}}\]](?!{_BLANK}[{{\[]))*+[}}\]]){_BLANK}(?=[{{\[])'
)
_END = "lowrank_spark: the end of the text"


def has_content(text: Column) -> Column:
    return ~text.rlike(rf"^{_GAP}\z")


def top_level_values(text: Column) -> Column:
    """The text of each value. Null if any part of `text` is not JSON."""
    trimmed = F.regexp_replace(text, rf"^{_GAP}|(?<=[}}\]]){_GAP}\z", "")
    listed = F.regexp_replace(trimmed, _UP_TO_NEXT_VALUE, "$1,")
    # The parser stops at the bracket that closes ours. A last value of our own shows which did.
    values = F.from_json(F.concat(F.lit("["), listed, F.lit(f',"{_END}"]')), "array<string>")

    def unless_cut_short(parsed: Column) -> Column:
        return F.when(F.try_element_at(parsed, F.lit(-1)) == _END, F.array_remove(parsed, _END))

    return F.transform(F.array(values), unless_cut_short)[0]  # so that it is parsed once


def records(values: Column) -> Column:
    """Each of the top-level values, but for an array its elements."""

    def elements(value: Column) -> Column:
        is_array = value.startswith("[")
        return F.when(is_array, F.from_json(value, "array<string>")).otherwise(F.array(value))

    return F.flatten(F.transform(values, elements))


def is_single_value(text: Column, values: Column) -> Column:
    """Whether Spark's own reader would get all of the text."""
    return (F.size(values) == 1) & text.rlike(r"^[\s\ufeff]*+[{\[]")


def keys(text: Column) -> Column:
    """The keys at every depth, as JSON strings."""
    matches = F.regexp_extract_all(text, F.lit(rf"({_STRING})(?=\s*+:)|{_STRING}"), 1)
    return F.array_distinct(F.array_remove(matches, ""))


def spans_lines(head: Head) -> bool:
    """Whether a file has to be read as a whole, as an array or indented objects must be."""
    if head.text.lstrip().startswith("["):
        return True
    line_end = head.line_end
    try:
        return any(line_end in text for text, _ in _leading_values(head.text))
    except json.JSONDecodeError as error:
        # The head may end within a value. Any other fault is reported with its line.
        is_cut = head.is_cut and line_end not in error.doc[error.pos :]
        return is_cut and line_end in error.doc.rstrip()


def sample_values(head: Head) -> Iterator[Any]:
    """The values in a file's head. One that is cut short is closed after its last whole object."""
    try:
        yield from (value for _, value in _leading_values(head.text))
    except json.JSONDecodeError as error:
        with contextlib.suppress(ValueError):
            yield json.loads(_closed(error.doc[: error.pos]), strict=False)


def _leading_values(text: str) -> Iterator[tuple[str, Any]]:
    """Each value with its text. The `doc` of an error starts with the value that is at fault."""
    decoder = json.JSONDecoder(strict=False)
    while text := re.sub(f"^{_GAP}", "", text, count=1):
        value, end = decoder.raw_decode(text)
        yield text[:end], value
        text = text[end:]


def _closed(text: str) -> str:
    still_open, closed = [], ""
    for token in re.finditer(rf"{_STRING}|[\[\]{{}}]", text):
        if token[0] in "[{":
            still_open.append("]" if token[0] == "[" else "}")
        elif token[0] in "]}" and still_open:
            still_open.pop()
            closed = text[: token.end()] + "".join(reversed(still_open))
    return closed

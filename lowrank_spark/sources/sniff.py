"""Work out from the head of a text file how it is written. Nothing here needs Spark."""

import codecs
import contextlib
import csv
import io
import json
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import charset_normalizer

from lowrank_spark.errors import InputError

log = logging.getLogger("lowrank_spark")

FORMATS = ("delta", "parquet", "orc", "csv", "tsv", "json")
HEAD_BYTES = 2**16
_DELIMITERS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)
] + ["gbk"]


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """What a user may say about input files; the rest is detected."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("format", FORMATS), ("decimal", (".", ","))):
            if getattr(self, name) not in (None, *allowed):
                raise InputError(
                    f"{name} must be one of {' '.join(allowed)}, not {getattr(self, name)!r}"
                )
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"delimiter must be one character, not {self.delimiter!r}")
        try:
            b"".decode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}; try one like cp1252") from None


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str = ""
    names: tuple[str, ...] = ()
    rows_above: int | None = None
    """Rows with content above the header; None where the header is the very first line."""
    line_end: str = "\n"
    padded: bool = False
    """Whether a space follows every delimiter, and so is no part of the values."""
    array: bool = False
    """JSON that is one array, rather than an object on each line."""
    samples: dict[str, list[str]] = field(default_factory=dict, compare=False)
    objects: str = field(default="", compare=False)
    """The JSON lines of the head, as one array."""


def decode(head: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text of a file's head, which may end within a character, and its encoding."""
    marked = next((codec for mark, codec in _MARKS.items() if head.startswith(mark)), None)
    if marked is None and encoding is None and b"\0" in head[:200]:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    chosen = marked or codecs.lookup(encoding or "utf-8").name.removesuffix("-sig")
    try:
        return codecs.getincrementaldecoder(chosen)().decode(head).removeprefix("\ufeff"), chosen
    except UnicodeError as error:
        if encoding or marked:
            raise InputError(
                f"{name} is not {chosen} text ({error}); give its --encoding"
            ) from None
    chosen = _code_page(head, name)
    return head.decode(chosen, errors="replace"), chosen


def _code_page(head: bytes, name: str) -> str:
    """No mark tells code pages apart, so the choice is announced with the words it affects."""
    words = [word for word in re.split(rb'[\s,;|"]', head) if not word.isascii()]
    sample = b" ".join(dict.fromkeys(words[:-1] or words))  # the last may be cut short
    if _reads_as_western(sample.decode("cp1252", errors="replace")):
        chosen = "cp1252"
    else:
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if best is None or best.coherence == 0:
            raise InputError(
                f"{name} is not UTF-8, and its code page is unclear; give its --encoding, "
                "such as cp1252 or cp1250"
            )
        chosen = best.encoding
    example = " ".join(sample.decode(chosen, errors="replace").split()[:3])
    log.warning("Reading %s as %s, which gives %r; --encoding overrules", name, chosen, example)
    return chosen


def _reads_as_western(text: str) -> bool:
    """Western words are mostly ASCII and have no symbols inside. Short samples defeat detectors."""
    beyond = [letter for letter in text if not letter.isascii()]
    strange = any(not letter.isalpha() and letter not in "‘’“”–—€£°\u00a0" for letter in beyond)
    runs = re.search(r"[^\W\x00-\x7f]{3}|£[^\W\d]", text)
    return not (strange or runs)


def sniff_csv(
    head: bytes, name: str, wanted: Sequence[str], options: FileOptions
) -> Dialect | None:
    """The dialect of a file, or None if it is blank.

    The header is the first row that names the most `wanted` columns, which settles the delimiter
    too, and passes over any title.
    """
    text, encoding = decode(head, name, options.encoding)
    sought = {plain(column) for column in wanted}
    choices = []
    for delimiter in options.delimiter or _DELIMITERS:
        rows = _rows(text, delimiter)
        for place, row in enumerate(rows):
            if filled := [plain(_name(cell)) for cell in row if cell.strip()]:
                merit = len(sought.intersection(filled)), len(filled) > 1, -place, len(filled)
                choices.append((merit, delimiter, place, rows))
    if not choices:
        return None
    _, delimiter, place, rows = max(choices, key=lambda choice: choice[0])

    names: list[str] = []
    for position, cell in enumerate(rows[place], 1):
        column = _name(cell) or f"column_{position}"
        while plain(column) in map(plain, names):
            if plain(column) in sought:
                raise InputError(f"{name} has two columns that are called {column!r}")
            column += f"_{position}"
        names.append(column)
    body = rows[
        place + 1 : -1 if len(head) >= HEAD_BYTES // 2 else None
    ]  # the last may be cut short
    above = sum(any(cell.strip() for cell in row) for row in rows[:place]) if place else None
    later = [cell for row in (rows[place], *body[:1]) for cell in row[1:] if cell]
    padded = bool(later) and all(cell.startswith(" ") for cell in later)
    if padded:
        body = _rows(text, delimiter, padded)[place + 1 : place + 1 + len(body)]
    samples = {column: [row[i] for row in body if i < len(row)] for i, column in enumerate(names)}
    line_end = "\r" if text.count("\r") > 2 * text.count("\n") else "\n"
    return Dialect(encoding, delimiter, tuple(names), above, line_end, padded, samples=samples)


def sniff_json(head: bytes, name: str, options: FileOptions) -> Dialect | None:
    text, encoding = decode(head, name, options.encoding)
    if not text.strip():
        return None
    samples: dict[str, list[str]] = {}

    def note(pairs: list[tuple[str, Any]]) -> None:
        for key, value in pairs:
            if isinstance(value, str):
                samples.setdefault(key, []).append(value)

    array, whole = text.lstrip().startswith("["), []
    for piece in [text] if array else text.split("\n"):
        with contextlib.suppress(ValueError):  # cut short here, or for Spark to report
            json.loads(piece, object_pairs_hook=note)
            whole.append(piece)
    return Dialect(encoding, array=array, samples=samples, objects=f"[{','.join(whole)}]")


def plain(name: str) -> str:
    return name.strip().casefold()


def _name(cell: str) -> str:
    # After a space, quotes are not taken for quotes.
    return cell.strip().strip('"') if cell.startswith(' "') else cell.strip()


def _rows(text: str, delimiter: str, padded: bool = False) -> list[list[str]]:
    try:
        return list(
            csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=padded)
        )
    except csv.Error:
        return []

"""What a user may say about input files. The rest is detected."""

import codecs
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypedDict

from lowrank_spark.errors import InputError
from lowrank_spark.option import check_options, must_be, one_of, option

FORMATS = ("delta", "parquet", "orc", "csv", "tsv", "json")
NO_QUOTE = "none"

_APPLIES_TO = {
    "format": "files",
    "encoding": "files of text",
    "delimiter": "files of CSV",
    "quote": "files of CSV",
    "header": "files of CSV",
    "decimal": "files that hold numbers as text",
}


class FileKeywords(TypedDict, total=False):
    """The `FileOptions`, as a public signature has them."""

    format: str | None
    encoding: str | None
    delimiter: str | None
    quote: str | None
    header: str | Sequence[str] | None
    decimal: str | None
    date_format: str | None


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value)


_TEXT = must_be("text that is not empty", _is_text)


def _is_header(value: object) -> bool:
    return _is_text(value) or (
        isinstance(value, list | tuple) and all(map(_is_text, value or [""]))
    )


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value not in '"\r\n'


def _encoding(name: str, value: str) -> str:
    try:
        b"".decode(codecs.lookup(_TEXT(name, value)).name)
    except LookupError:
        raise InputError(f"unknown encoding {value!r}; try one like cp1252") from None
    return value


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    format: str | None = option(
        None,
        str,
        "FORMAT",
        "of files: delta, parquet, orc, csv, tsv or json; detected by default",
        check=one_of(*FORMATS, separator=" "),
    )
    encoding: str | None = option(
        None, str, "NAME", "of text files, such as cp1250; detected by default", check=_encoding
    )
    delimiter: str | None = option(
        None,
        str,
        "CHAR",
        "of CSV files, if it is not a comma, semicolon, tab or bar",
        check=must_be("one character", _is_delimiter),
    )
    quote: str | None = option(
        None,
        str,
        "CHAR",
        "of CSV files: a double or single quote, or none if quotes are plain text",
        check=one_of('"', "'", NO_QUOTE, separator=" "),
    )
    header: str | Sequence[str] | None = option(
        None,
        list,
        "NAMES",
        "the column names of CSV files that have no header, between commas",
        check=must_be("text that is not empty", _is_header),
    )
    decimal: str | None = option(
        None,
        str,
        "CHAR",
        "the decimal mark in text files, a point or a comma; detected by default",
        check=one_of(".", ",", separator=" "),
    )
    date_format: str | None = option(
        None,
        str,
        "PATTERN",
        "the pattern of dates held as text or digits, such as d/M/yyyy or %d/%m/%Y",
        check=_TEXT,
    )

    def __post_init__(self) -> None:
        check_options(self)

    def refuse_all_but(self, effective: Collection[str], what: str) -> None:
        """An option that has no effect on the input, which is `what`, is a mistake."""
        for name, value in vars(self).items():
            if value is not None and name not in effective:
                raise InputError(f"{name} applies to {_APPLIES_TO[name]}, but the input is {what}")

    @property
    def names(self) -> list[str]:
        """The column names for CSV files without a header.

        A single string has them between commas.
        """
        names = self.header.split(",") if isinstance(self.header, str) else self.header or ()
        return [name.strip() for name in names]

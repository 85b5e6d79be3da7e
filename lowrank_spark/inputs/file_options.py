"""What a user may say about input files. The rest is detected."""

import codecs
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from lowrank_spark.errors import InputError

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


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quote: str | None = None
    header: str | Sequence[str] | None = None
    decimal: str | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            texts = value if name == "header" and isinstance(value, list | tuple) else [value]
            if value is not None and not (texts and all(isinstance(t, str) and t for t in texts)):
                raise InputError(f"{name} must be text that is not empty, not {value!r}")
        choices = {"format": FORMATS, "decimal": (".", ","), "quote": ('"', "'", NO_QUOTE)}
        for name, allowed in choices.items():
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

"""The grammar of a CSV line, as patterns that Python and Java read alike.

A quote counts only round a whole field. Anywhere else it is text, as inch marks are.
"""

import re
from dataclasses import dataclass

from lowrank_spark.inputs.file_options import NO_QUOTE


@dataclass(frozen=True)
class Syntax:
    delimiter: str
    quote: str = '"'
    backslash: bool = False
    """Whether a quote inside quotes follows a backslash, as Spark writes it, or is doubled."""

    @property
    def gap(self) -> str:
        """The delimiter as an escape sequence, which is valid inside a character class too."""
        return f"\\u{ord(self.delimiter):04x}"

    @property
    def quoted(self) -> str:
        """A whole field in quotes."""
        return f"{self._spaces}{self._mark}{self._inside}{self._closing}"

    @property
    def field(self) -> str:
        return f"(?:{self.quoted}|[^{self.gap}]*+)"

    @property
    def clean_line(self) -> str:
        """A line in which every field that starts with a quote also ends with one."""
        return rf"^(?:{self._clean}{self.gap})*+{self._clean}\Z"

    @property
    def opening_line(self) -> str:
        """A line that ends inside quotes."""
        return rf"^(?:{self._clean}{self.gap})*+{self._spaces}{self._mark}{self._inside}\Z"

    @property
    def closing_line(self) -> str:
        """A line that would close a field that an earlier line left open."""
        return f"^{self._inside}{self._closing}"

    def rows(self, text: str) -> list[list[str]]:
        """Split the head of a file into rows. Lines end in LF, and quotes may span them."""
        pattern = re.compile(rf"(?:({self.quoted})|([^{self.gap}\n]*+))({self.gap}|\n|\Z)", re.S)
        rows: list[list[str]] = [[]]
        for inside, bare, end in pattern.findall(text.removesuffix("\n") + "\n")[:-1]:
            rows[-1].append(self._unquoted(inside) if inside else bare)
            if end != self.delimiter:
                rows.append([])
        return rows[:-1]

    def _unquoted(self, field: str) -> str:
        inside, mark = field.strip(" ")[1:-1], self.quote
        if self.backslash:
            return re.sub(rf"\\([\\{mark}])", r"\1", inside)
        return inside.replace(2 * mark, mark)

    @property
    def _mark(self) -> str:
        return "(?!)" if self.quote == NO_QUOTE else self.quote

    @property
    def _spaces(self) -> str:
        return "" if self.delimiter == " " else " *+"

    @property
    def _inside(self) -> str:
        mark = self.quote[0]
        return (
            rf"(?:[^{mark}\\]++|\\[\s\S]?)*+" if self.backslash else f"(?:[^{mark}]++|{2 * mark})*+"
        )

    @property
    def _closing(self) -> str:
        return rf"{self._mark}{self._spaces}(?![^{self.gap}\n])"

    @property
    def _clean(self) -> str:
        return f"(?:{self.quoted}|(?!{self._spaces}{self._mark})[^{self.gap}]*+)"

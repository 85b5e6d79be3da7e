"""Find a CSV file's delimiter, header and title rows from its first lines, without Spark.

A quote counts only round a whole field. Anywhere else it is text, as inch marks are.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.file_options import NO_QUOTE, FileOptions
from lowrank_spark.inputs.files.text_files import Head
from lowrank_spark.inputs.plain_arrow import MISSING

FILLER = r"""[\s"'\\\ufeff\x1a]"""
"""The characters in which two copies of the same line may differ."""

RULE_OR_FENCE = r"^(?:```\w*|~~~\w*|[-+=:|,;]*(?:---|===)[-+=:|,;]*)$"
"""A Markdown fence or a rule, once it is without `FILLER`."""

FIELDS_DIRECTIVE = r"(?i)^# ?fields(?::[ \t]*|[ \t])"
"""It starts the header of a log, such as Zeek, IIS and CloudFront write."""

_DELIMITERS = ",;\t|"
_NUMERIC = re.compile(r"\W{0,3}[0-9]")  # dates and amounts too
_NO_LABEL = re.compile(r"-*|[\[(].*[\])]")

_Rows = Sequence[Sequence[str]]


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


@dataclass(frozen=True)
class Header:
    delimiter: str
    names: tuple[str, ...]
    line: str | None
    """The header's `_signature`; None for a file without a header."""
    others: tuple[str, ...] = ()
    """The signatures of the titles above it, and of a row of units below it."""
    padded: bool = False
    """Whether a space follows every delimiter, and so is no part of the values."""
    is_also_data: bool = False
    """Whether the names occur as values, so that a line like the header may be an event."""
    is_log: bool = False
    """Whether it is a `FIELDS_DIRECTIVE`. Other lines that start with # are then no events."""
    body: _Rows = field(default=(), compare=False)

    @property
    def named_width(self) -> int:
        """The number of columns, less any nameless ones that delimiters at the end make."""
        named = (place for place, name in enumerate(self.names, 1) if name != f"column_{place}")
        return max(named, default=0)

    @property
    def samples(self) -> dict[str, list[str]]:
        return {n: [row[i] for row in self.body if i < len(row)] for i, n in enumerate(self.names)}


def _signature(row: Sequence[str], delimiter: str) -> str:
    """A row's text without quotes, padding or case, by which it is recognised again."""
    return re.sub(FILLER, "", delimiter.join(row)).rstrip(delimiter).lower()


def find_headers(
    heads: Mapping[str, Head], wanted: Sequence[str], options: FileOptions
) -> dict[str, Header]:
    """The header of each file, by name. A file without one takes that of the others."""
    sought = {normalized(name) for name in options.names or wanted}
    headers = {name: _header(name, head, sought, options) for name, head in heads.items()}
    model = next((h for h in headers.values() if sought & {*map(normalized, h.names)}), None)
    for name, header in headers.items():
        if model and not {*map(normalized, model.names)} & {*map(normalized, header.names)}:
            rows = _rows(heads[name], model.delimiter, options)
            if not (rows and _continues(model, rows[0])):
                raise InputError(
                    f"{name} does not start with a header like the other files'; if it has none, "
                    "name the columns with --header, and otherwise leave it out with a glob"
                )
            headers[name] = replace(model, line=None, others=(), is_also_data=False, body=rows)
    return headers


def _header(name: str, head: Head, sought: set[str], options: FileOptions) -> Header:
    """The header is the first row that names the most columns `sought`.

    That settles the delimiter too.
    """
    if header := _log_header(name, head, sought, options):
        return header
    tables = {mark: _rows(head, mark, options) for mark in options.delimiter or _DELIMITERS}
    named, delimiter, position = _best_row(tables, sought)
    if not (named or options.delimiter):  # R separates by spaces, but so does any title
        spaced = {" ": _rows(head, " ", options)}
        if _best_row(spaced, sought)[0] > 1:
            tables, (named, delimiter, position) = spaced, _best_row(spaced, sought)
    rows = tables[delimiter] or [[""]]
    given = options.names
    if given and list(map(normalized, rows[position])) != list(map(normalized, given)):
        delimiter = max(tables, key=lambda d: sum(len(row) == len(given) for row in tables[d]))
        line, rows = _signature(given, delimiter), tables[delimiter]
        return Header(delimiter, _distinct(name, given, sought), line, body=rows)

    heading, others, body = rows[position], list(rows[:position]), rows[position + 1 :]
    line = _signature(heading, delimiter)
    body = [row for row in body if _signature(row, delimiter) != line]
    if _starts_with_units(body):
        others, body = [*others, body[0]], body[1:]
    return Header(
        delimiter,
        _distinct(name, ["", *heading] if _has_row_names(heading, body) else heading, sought),
        line,
        tuple(_signature(row, delimiter) for row in others),
        padded=_is_padded(heading, body),
        is_also_data=_are_values(heading, body),
        body=body,
    )


def _log_header(name: str, head: Head, sought: set[str], options: FileOptions) -> Header | None:
    """None unless one of the comments that open the file names its fields."""
    lines = [line for line in re.split("[\r\n]", head.text) if line.strip()]
    comments = list(takewhile(lambda line: line.startswith("#"), lines))
    if not (line := next((c for c in comments if re.match(FIELDS_DIRECTIVE, c)), None)):
        return None
    listed = re.sub(FIELDS_DIRECTIVE, "", line)
    between = next((mark for mark in "\t" + _DELIMITERS if mark in listed), None)
    names = options.names or listed.strip().split(between)
    # CloudFront has spaces between the names, and tabs between the values.
    has_tabs = any("\t" in row for row in lines[len(comments) :][:1])
    delimiter = options.delimiter or between or ("\t" if has_tabs else " ")
    body = [row for row in _rows(head, delimiter, options) if not row[0].startswith("#")]
    columns = _distinct(name, names, sought)
    return Header(delimiter, columns, _signature([line], delimiter), is_log=True, body=body)


def _rows(head: Head, delimiter: str, options: FileOptions) -> _Rows:
    """The rows of a file's head that have content."""
    text = head.text.replace(head.line_end, "\n").replace("\r", "")
    rows = Syntax(delimiter, options.quote or '"').rows(text)
    rows = rows[:-1] if head.is_cut and len(rows) > 1 else rows
    outlines = (_signature(row, delimiter) for row in rows)
    return [r for r, o in zip(rows, outlines, strict=True) if o and not re.match(RULE_OR_FENCE, o)]


def _best_row(tables: Mapping[str, _Rows], sought: set[str]) -> tuple[int, str, int]:
    """The best candidate for a header: how many sought columns it names, its delimiter, and its
    position.
    """
    best, choice = (0, False, -float("inf"), 0), (0, next(iter(tables)), 0)
    for delimiter, rows in tables.items():
        for position, row in enumerate(rows):
            filled = [normalized(cell) for cell in row if cell.strip()]
            score = len(sought.intersection(filled)), len(filled) > 1, -position, len(filled)
            if score > best:
                best, choice = score, (score[0], delimiter, position)
    return choice


def _distinct(file: str, heading: Sequence[str], sought: set[str]) -> tuple[str, ...]:
    names: list[str] = []
    for position, cell in enumerate(heading, 1):
        column = cell.strip() or f"column_{position}"
        while normalized(column) in map(normalized, names):
            if normalized(column) in sought:
                raise InputError(f"{file} has two columns that are called {column!r}")
            column += f"_{position}"
        names.append(column)
    return tuple(names)


def _are_values(heading: Sequence[str], body: _Rows) -> bool:
    """Whether the header's names also occur as values.

    Rows that may be repeated headers are ignored.
    """
    names, rows = set(map(normalized, heading)), [set(map(normalized, row)) for row in body]
    return names <= set[str]().union(*([row for row in rows if not names <= row] or rows))


def _is_padded(heading: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether a space follows each delimiter. Before a quoted value it no longer shows."""
    names, values = ([c for row in rows for c in row[1:] if c] for rows in ([heading], body))
    is_spaced = bool(names) and all(name.startswith(" ") for name in names)
    return is_spaced and (not values or any(value.startswith(" ") for value in values))


def _has_row_names(heading: Sequence[str], body: _Rows) -> bool:
    """Whether the first column holds R's row names, which have no heading.

    Unquoted decimal commas look alike.
    """
    if not body or any(len(row) != len(heading) + 1 for row in body):
        return False
    fractions = all(row[-1].isdigit() and row[-2].lstrip("-").isdigit() for row in body)
    counted = [row[0] for row in body] in ([str(n + k) for k in range(len(body))] for n in (0, 1))
    distinct = len({row[0] for row in body}) == len(body)
    return (
        distinct and any(row[-1] for row in body) and (counted or not fractions) and len(body) > 1
    )


def _starts_with_units(body: _Rows) -> bool:
    """Whether the first row holds units: words above columns of numbers, and
    nothing like a label.
    """
    if len(body) < 4:
        return False
    units, labels = [], []
    for position, cell in enumerate(cell.strip() for cell in body[0]):
        below = [row[position].strip() for row in body[1:] if position < len(row)]
        below = [value for value in below if value.lower() not in MISSING]
        if below and all(map(_NUMERIC.match, below)):
            if _NUMERIC.match(cell) and "/" not in cell[:2]:
                return False
            units += [cell] * (cell.lower() not in MISSING)
        elif not _NO_LABEL.fullmatch(cell):
            if cell in below:
                return False
            labels.append(cell)
    return len(units) > bool(labels)


def _continues(header: Header, row: Sequence[str]) -> bool:
    """Whether a row is like those below the header, rather than a header with other names."""
    alike = (
        cell in values or bool(values and _NUMERIC.match(cell) and _NUMERIC.match(values[0]))
        for cell, values in zip(row, header.samples.values(), strict=False)
    )
    return len(row) == len(header.names) and any(alike)

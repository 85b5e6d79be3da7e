"""Decide from every line of a CSV file what its quotes mean.

The first lines may not show a stray one.
"""

import logging
import re
from dataclasses import replace

from pyspark.sql import Column, Row
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.file_options import NO_QUOTE
from lowrank_spark.inputs.files.csv_rows import FIELDS, POSITION, CsvFiles, Quoting, with_positions
from lowrank_spark.inputs.files.csv_syntax import Syntax
from lowrank_spark.inputs.files.text_files import LINE

log = logging.getLogger("lowrank_spark")

HOW_TO_SETTLE = """give --quote none if quotes are plain text, or --quote '"' if they span lines"""

_SPARKS_OWN = re.compile(r"/part-\d+-[^/]*c\d{3}\.csv[^/]*$")
_NEAR = 5  # lines; further apart, two quotes with only whole rows between them are no pair


def find_quoting(csv: CsvFiles, quote: str | None) -> dict[str, Quoting]:
    """The quoting of each file. If `quote` is given, it spans lines wherever it pairs up."""
    unquoted = Quoting(Syntax(csv.header.delimiter, NO_QUOTE))
    if quote == NO_QUOTE:
        return dict.fromkeys(csv.files, unquoted)
    doubled = Syntax(csv.header.delimiter, quote or '"')
    lines = with_positions(csv.lines()).where(F.col(LINE).contains(doubled.quote))
    evidence = csv.by_file(
        lines,
        doubled=_evidence(doubled),
        backslash=_evidence(replace(doubled, backslash=True)),
    )
    quoting = dict.fromkeys(csv.files, unquoted)
    for file, both in evidence.items():
        syntax = replace(doubled, backslash=_has_backslashes(csv, file, both))
        quotes = both.backslash if syntax.backslash else both.doubled
        spans = bool(quotes.opening and quotes.closing)
        if spans and not quote:
            spans = _are_pairs(replace(csv, files=[file]), syntax, quotes)
        if quotes.opening and not spans:
            name = csv.listing.name(file)
            log.warning("%s: a quote that does not close is read as text: %r", name, quotes.example)
        quoting[file] = Quoting(syntax, spans)
    return quoting


def holds_rows(text: Column, csv: CsvFiles) -> Column:
    """Whether a multi-line field consists mostly of whole rows, as happens after a stray quote."""
    syntax, lines = Syntax(csv.header.delimiter), F.regexp_count(text, F.lit("\n")) - 1
    cell = rf"[^{syntax.gap}\n]*+"
    row = rf"\n(?:{cell}{syntax.gap}){{{len(csv.header.names) - 1}}}{cell}(?=\n)"
    return F.when(lines >= 3, F.regexp_count(text, F.lit(row)) >= 0.8 * lines)


def _evidence(syntax: Syntax) -> Column:
    line, mark, other = F.col(LINE), syntax.quote, replace(syntax, backslash=not syntax.backslash)
    opening, closing = line.rlike(syntax.opening_line), line.rlike(syntax.closing_line)
    clean = line.rlike(syntax.clean_line)
    escape = (
        rf"\\{mark}[^{mark}{syntax.gap}]" if syntax.backslash else rf"[^\\{syntax.gap}]{2 * mark}"
    )
    totals = {
        "only_clean": F.count_if(clean & ~line.rlike(other.clean_line)),
        "escapes": F.count_if(line.rlike(escape)),
        "opening": F.count_if(opening),
        "closing": F.count_if(closing),
        "first_opening": F.min(F.when(opening, F.col(POSITION))),
        "first_closing": F.min(F.when(closing, F.col(POSITION))),
        "example": F.min(F.when(opening, F.substring(line, 1, 80))),
    }
    return F.struct(*(column.alias(name) for name, column in totals.items()))


def _has_backslashes(csv: CsvFiles, file: str, both: Row) -> bool:
    doubled, backslash = both.doubled, both.backslash
    if doubled.only_clean and backslash.only_clean:
        raise InputError(
            f"{csv.listing.name(file)} doubles some quotes and puts a backslash before others; "
            "keep the files that it was joined from apart, or give --quote none"
        )
    sparks_own = bool(_SPARKS_OWN.search(file))
    return bool(
        (backslash.only_clean, backslash.escapes, sparks_own)
        > (doubled.only_clean, doubled.escapes, False)
    )


def _are_pairs(csv: CsvFiles, syntax: Syntax, quotes: Row) -> bool:
    """Whether quotes really span lines.

    If they do, some line nearly always has the wrong number of fields.
    """
    rows = csv.rows(Quoting(syntax)).where(~csv.is_header() & ~csv.is_beside_header())
    if not rows.where(F.size(FIELDS) != len(csv.header.names)).isEmpty():
        return True
    apart = quotes.first_closing.row - quotes.first_opening.row
    if quotes.opening != quotes.closing or not 0 <= apart <= _NEAR:
        return False
    if apart != 1:
        name = csv.listing.name(csv.files[0])
        raise InputError(f"{name} reads in two ways from {quotes.example!r} on; {HOW_TO_SETTLE}")
    return True

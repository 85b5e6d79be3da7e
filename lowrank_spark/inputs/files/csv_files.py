"""Read CSV files. Each row becomes an event, is reported as none, or is named in an error."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pyspark.sql import Column, Row
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.inputs.file_options import NO_QUOTE, FileOptions
from lowrank_spark.inputs.files.csv_header import (
    FIELDS_DIRECTIVE,
    FILLER,
    Header,
    Syntax,
    find_headers,
)
from lowrank_spark.inputs.files.csv_rows import (
    FIELDS,
    POSITION,
    SIGNATURE,
    CsvFiles,
    Quoting,
    with_positions,
)
from lowrank_spark.inputs.files.folders import FileListing
from lowrank_spark.inputs.files.schema_merging import FileGroup
from lowrank_spark.inputs.files.text_files import LINE, checking_bytes, read_heads
from lowrank_spark.lake.sql_text import quoted

log = logging.getLogger("lowrank_spark")

_TOTAL = r"(?:(?:grand|sub)[ -]?)?totals?|sum|all|summe|gesamt|insgesamt|totale|totaal"
_FIGURE = r"[^\p{L}]*+"

_HOW_TO_SETTLE = """give --quote none if quotes are plain text, or --quote '"' if they span lines"""

_SPARKS_OWN = re.compile(r"/part-\d+-[^/]*c\d{3}\.csv[^/]*$")
_NEAR = 5  # lines; further apart, two quotes with only whole rows between them are no pair


def read_csv(listing: FileListing, wanted: Sequence[str], options: FileOptions) -> list[FileGroup]:
    heads = {listing.name(head.file): head for head in read_heads(listing, options.encoding)}
    headers, alike = find_headers(heads, wanted, options), defaultdict(list)
    for name, head in heads.items():
        # Where only its position identifies the header, a file has to be read by itself.
        alone = name if headers[name].is_also_data else None
        key = headers[name], head.encoding, head.line_end, listing.layout(head.file), alone
        alike[key].append(name)
    file_groups: list[FileGroup] = []
    for (header, encoding, line_end, *_), names in alike.items():
        header = replace(header, body=[row for name in names[:20] for row in headers[name].body])
        csv = CsvFiles(listing, [heads[name].file for name in names], header, encoding, line_end)
        file_groups += _file_groups(csv, wanted, options)
    return file_groups


def _file_groups(csv: CsvFiles, wanted: Sequence[str], options: FileOptions) -> Iterator[FileGroup]:
    by_quoting = defaultdict(list)
    for file, quoting in _find_quoting(csv, options.quote).items():
        by_quoting[quoting].append(file)
    for quoting, files in by_quoting.items():
        surveys = _survey(replace(csv, files=files), quoting, wanted, options)
        by_totals = defaultdict(list)
        for file in files:
            by_totals[file in surveys and _check(csv, file, surveys[file])].append(file)
        for has_totals, paths in by_totals.items():
            yield _events(replace(csv, files=paths), quoting, has_totals, options)


def _survey(
    csv: CsvFiles, quoting: Quoting, wanted: Sequence[str], options: FileOptions
) -> dict[str, Row]:
    """Count each file's rows that are no ordinary events, with examples of the wrong ones."""
    width, fields, shown = len(csv.header.names), F.col(FIELDS), F.substring(LINE, 1, 80)
    is_row = ~csv.is_header() & ~csv.is_beside_header()
    surplus = F.array_join(F.slice(fields, width + 1, F.size(fields)), "")
    swallowing = F.lit(False)
    if quoting.spans_lines and not options.quote:
        swallowing = F.exists(fields, lambda text: _holds_rows(text, csv))

    def example(condition: Column) -> Column:
        return F.min(F.when(is_row & condition, shown))

    other_header = example(_names_columns(csv.header, wanted))
    if csv.header.is_log:
        other_header = F.min(F.when(F.col(LINE).rlike(FIELDS_DIRECTIVE) & ~csv.is_header(), shown))
    return csv.by_file(
        with_positions(csv.rows(quoting)),
        headers=F.count_if(csv.is_header()),
        beside=F.count_if(csv.is_beside_header()),
        short=F.count_if(is_row & (F.size(fields) < width)),
        widest=F.max(F.when(is_row, F.size(fields))),
        long=example((F.size(fields) > width) & surplus.rlike(r"\S")),
        swallowing=example(swallowing),
        other_header=other_header,
        totals=F.count_if(is_row & _is_total(csv.header)),
        last_total=F.max(F.when(is_row & _is_total(csv.header), F.struct(POSITION, shown))),
        last=F.max(F.when(is_row, F.col(POSITION))),
    )


def _check(csv: CsvFiles, file: str, survey: Row) -> bool:
    """Refuse or report what the survey found.

    The result says whether the file has rows of totals.
    """
    name = csv.listing.name(file)
    if survey.swallowing:
        raise InputError(
            f"{name} has a quote round whole rows, at {survey.swallowing!r}; {_HOW_TO_SETTLE}"
        )
    if survey.other_header:
        raise InputError(
            f"{name} has a second header with other columns, {survey.other_header!r}; keep the "
            "files that it was joined from apart, in one folder"
        )
    if survey.long:
        raise InputError(
            f"{name} has a row with more fields than the header; quote those that hold the "
            f"delimiter: {survey.long!r}"
        )
    if survey.widest and survey.widest < csv.header.named_width:
        raise InputError(
            f"{name} has {csv.header.named_width} names in its header, but no row with over "
            f"{survey.widest} fields, so the columns may be shifted; correct the header"
        )
    # "Total" may be a label too. Rows of totals end a file, or each of the files that were
    # concatenated.
    at_end = survey.totals and survey.last_total[0] == survey.last
    has_totals = bool(at_end and survey.totals <= max(survey.headers, 1))
    passed_over = {
        "repeated headers": 0 if csv.header.is_also_data else max(survey.headers - 1, 0),
        "comments" if csv.header.is_log else "titles, units, fences or rules": survey.beside,
        "totals": survey.totals if has_totals else 0,
    }
    if counts := ", ".join(f"{what} ({rows:,})" for what, rows in passed_over.items() if rows):
        log.warning("%s: these rows are not events: %s", name, counts)
    if survey.totals and not has_totals:
        message = "%s: %d rows like %r count as events; if they are totals, filter them out"
        log.warning(message, name, survey.totals, survey.last_total[1])
    if survey.short:
        log.warning("%s: %d rows are short, and null in their last columns", name, survey.short)
    return has_totals


def _events(csv: CsvFiles, quoting: Quoting, has_totals: bool, options: FileOptions) -> FileGroup:
    header, rows = csv.header, csv.rows(quoting).where(~csv.is_beside_header())
    rows = rows.where(
        F.monotonically_increasing_id() > 0 if header.is_also_data else ~csv.is_header()
    )
    if has_totals:
        rows = rows.where(~_is_total(header))

    def value(position: int) -> Column:
        text = F.get(FIELDS, position)
        return F.nullif(F.trim(text) if header.padded else text, F.lit(""))

    # Spark would merge a later filter with those above, and might try it on the header first. It
    # moves no filter below a generator.
    rows = rows.withColumn(FIELDS, F.explode(F.array(FIELDS)))
    column_names = {normalized(name) for name in header.names}
    folders = [
        key for key in csv.listing.layout(csv.files[0]).keys if normalized(key) not in column_names
    ]
    frame = rows.select(*map(value, range(len(header.names))), *map(quoted, folders))
    frame, name = frame.toDF(*header.names, *folders), csv.listing.name(csv.files[0])
    if not options.encoding:
        frame = checking_bytes(frame, header.names, name, csv.encoding)
    return FileGroup(frame, name, header.samples, header.delimiter)


def _is_total(header: Header) -> Column:
    """Whether a row has a word for "total", and otherwise only figures and blanks."""
    word = rf"(?:{_TOTAL}):?(?=[\s{re.escape(header.delimiter)}\"]|$)"
    return F.col(LINE).rlike(rf"(?i)^[^\p{{L}}\d]*+(?:{word}{_FIGURE})++$")


def _names_columns(header: Header, wanted: Sequence[str]) -> Column:
    """Whether a row holds the names of all the columns that are wanted."""
    names = [name for name in header.names if normalized(name) in map(normalized, wanted)]
    if len(names) < 2 or header.is_also_data:
        return F.lit(False)
    likely = F.col(SIGNATURE).contains(re.sub(FILLER, "", names[0]).lower())
    fields = F.transform(FIELDS, lambda text: F.lower(F.trim(text)))
    return likely & (F.size(F.array_except(F.lit([name.lower() for name in names]), fields)) == 0)


def _find_quoting(csv: CsvFiles, quote: str | None) -> dict[str, Quoting]:
    """The quoting of each file. If `quote` is given, it spans lines wherever it pairs up.

    Every line is looked at. The first lines may not show a stray quote.
    """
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


def _holds_rows(text: Column, csv: CsvFiles) -> Column:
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
        raise InputError(f"{name} reads in two ways from {quotes.example!r} on; {_HOW_TO_SETTLE}")
    return True

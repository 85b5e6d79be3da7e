"""Read Parquet, ORC, CSV, TSV and JSON files. Only their heads are looked at outside Spark."""

import codecs
import re
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import list_files, reader
from lowrank_spark.sources import text_values
from lowrank_spark.sources.sniff import (
    HEAD_BYTES,
    Dialect,
    FileOptions,
    plain,
    sniff_csv,
    sniff_json,
)

_BY_ENDING = {"parquet": "parquet", "pq": "parquet", "orc": "orc"}
_BY_ENDING |= dict.fromkeys(("csv", "tsv", "tab"), "csv") | dict.fromkeys(
    ("json", "jsonl", "ndjson"), "json"
)
_BY_START = {b"PAR1": "parquet", b"ORC": "orc", b"{": "json", b"[": "json"}
_HEAD_LINES = 2000
_JAVA_NAMES = {
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "iso8859-1": "ISO-8859-1",
    "ascii": "US-ASCII",
    "cp932": "windows-31j",
    "cp949": "MS949",
    "cp950": "MS950",
}


def read_files(
    spark: SparkSession, path: str, wanted: Sequence[str], options: FileOptions
) -> DataFrame:
    """A file, a folder, or else a glob. `wanted` are the columns that the caller will ask for."""
    named = list_files(spark, path)
    uris = named or list_files(spark, path, glob=True)
    if not uris:
        raise InputError(f"there are no files at {path}")
    files = sorted(map(unquote, uris))
    kind = options.format or _format(spark, files)
    if kind in ("parquet", "orc"):
        # Spark reads either partition folders or all folders, and passes over the rest in silence.
        partitioned = any("=" in file for file in files)
        columnar = reader(spark, glob=not named).option("recursiveFileLookup", not partitioned)
        frame = columnar.format(kind).load(path)
        if partitioned and (missed := set(uris) - set(frame.inputFiles())):
            raise InputError(
                f"{unquote(min(missed))} lies outside the partition folders; use a glob"
            )
        return frame

    def sniff(file: str) -> Dialect | None:
        head, name = _head(spark, file), file.rsplit("/", 1)[-1]
        return (
            sniff_json(head, name, options)
            if kind == "json"
            else sniff_csv(head, name, wanted, options)
        )

    alike = defaultdict(list)
    with ThreadPoolExecutor(8) as pool:
        for file, dialect in zip(files, pool.map(sniff, files), strict=True):
            if dialect:
                alike[dialect].append(file)
    if not alike:
        raise InputError(f"no usable rows: {path} is empty")
    read = _read_json if kind == "json" else _read_csv
    frames = [
        _decoded(read(spark, paths, dialect), dialect, options) for dialect, paths in alike.items()
    ]
    frame = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)
    return _with_notes(frame, list(alike), options)


def _format(spark: SparkSession, files: Sequence[str]) -> str:
    endings = {
        re.sub(r"\.(gz|bz2|zst|deflate)$", "", file.lower()).rsplit(".", 1)[-1] for file in files
    }
    kinds = {_BY_ENDING[ending] for ending in endings & _BY_ENDING.keys()}
    if len(kinds) > 1:
        raise InputError(
            f"the input mixes {' and '.join(sorted(kinds))} files; pick some with a glob"
        )
    if kinds:
        return kinds.pop()
    head = _head(spark, files[0]).lstrip()
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("the input is a workbook or a ZIP archive; save it as CSV, or unpack it")
    return next((kind for start, kind in _BY_START.items() if head.startswith(start)), "csv")


def _head(spark: SparkSession, file: str) -> bytes:
    """The first bytes of a file, unpacked. The text source passes bytes through unchecked."""
    lines = reader(spark).text(file, lineSep="\n").limit(_HEAD_LINES)
    found = lines.select(F.substring(F.col("value").cast("binary"), 1, HEAD_BYTES)).collect()
    head = b"\n".join(row[0] for row in found)
    return (head + b"\n" * (len(found) == _HEAD_LINES))[:HEAD_BYTES]


def _read_csv(spark: SparkSession, paths: list[str], dialect: Dialect) -> DataFrame:
    if dialect.rows_above is not None and len(paths) > 1:
        return reduce(DataFrame.union, (_read_csv(spark, [path], dialect) for path in paths))
    # One column more than the header has shows up the rows that would be cut.
    *columns, surplus = (f"c{position}" for position in range(len(dialect.names) + 1))
    rows = reader(spark).csv(
        paths,
        schema=", ".join(f"{name} string" for name in (*columns, surplus)),
        sep=dialect.delimiter.replace("\\", "\\\\"),
        encoding=_java_name(dialect.encoding),
        header=dialect.rows_above is None,
        escape='"',
        lineSep=dialect.line_end,  # detection would go by the first line, and files mix LF and CRLF
        ignoreLeadingWhiteSpace=dialect.padded,
        multiLine=True,  # a quoted line break may come anywhere, so a file is read by one task
    )
    content = F.regexp_replace(F.concat_ws("", *columns, surplus), "[\\s\ufeff\x1a]", "")
    rows = rows.where(content != "")
    if dialect.rows_above is not None:
        rows = rows.where(F.monotonically_increasing_id() > dialect.rows_above)
    shown = F.concat_ws(dialect.delimiter, *columns, surplus)
    too_long = F.concat(
        F.lit("a row has more fields than the header; quote those that hold the delimiter: "), shown
    )
    rows = rows.where(F.when(F.col(surplus).rlike(r"\S"), F.raise_error(too_long)).isNull())
    values = (F.nullif(F.replace(name, F.lit("\r"), F.lit("")), F.lit("")) for name in columns)
    return rows.select(*values).toDF(*dialect.names)


def _read_json(spark: SparkSession, paths: list[str], dialect: Dialect) -> DataFrame:
    options = {"mode": "FAILFAST", "multiLine": str(dialect.array)}
    if dialect.encoding == "utf-8":
        try:
            return reader(spark).options(**options).json(paths)
        except Exception as error:  # its class differs between classic Spark and Connect
            if "MALFORMED_RECORD" not in str(error):
                raise
            lines = (
                reader(spark)
                .text(paths)
                .where("trim(value) != '' AND try_parse_json(value) IS NULL")
            )
            example = "".join(f": {row.value[:80]!r}" for row in lines.take(1))
            raise InputError(f"malformed JSON; each line must be one object{example}") from error
    encoding = _java_name(dialect.encoding)
    if dialect.array:
        return reader(spark).options(**options, encoding=encoding).json(paths)
    # The JSON source splits lines by bytes, which breaks UTF-16; the CSV source decodes first.
    lines = reader(spark).csv(
        paths, "line string", sep="\x01", quote="", encoding=encoding, multiLine=True
    )
    schema = spark.range(1).select(F.schema_of_json(dialect.objects)).collect()[0][0]
    return lines.where(F.trim("line") != "").select(F.inline(F.from_json("line", schema, options)))


def _decoded(frame: DataFrame, dialect: Dialect, options: FileOptions) -> DataFrame:
    """Stop at bytes past the head that do not fit a detected encoding: they would merge labels."""
    if options.encoding:
        return frame
    complaint = F.lit(f"the input is not all {dialect.encoding}; give its --encoding: ")
    texts = {name: F.col(quoted(name)) for name in _text_columns(frame)}
    return frame.withColumns(
        {
            name: F.when(
                text.contains("\ufffd"), F.raise_error(F.concat(complaint, text))
            ).otherwise(text)
            for name, text in texts.items()
        }
    )


def _with_notes(frame: DataFrame, dialects: Sequence[Dialect], options: FileOptions) -> DataFrame:
    samples = {
        name: [
            v
            for d in dialects
            for n, values in d.samples.items()
            if plain(n) == plain(name)
            for v in values
        ]
        for name in _text_columns(frame)
    }
    delimiters = {dialect.delimiter for dialect in dialects}
    delimiter = ";" if ";" in delimiters else min(delimiters)
    notes = text_values.notes(samples, delimiter, options.decimal, options.date_format)
    return frame.select(
        [
            F.col(quoted(name)).alias(
                name, metadata={text_values.NOTE: notes[name]} if name in notes else {}
            )
            for name in frame.columns
        ]
    )


def _text_columns(frame: DataFrame) -> list[str]:
    return [field.name for field in frame.schema if isinstance(field.dataType, T.StringType)]


def _java_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name
    return _JAVA_NAMES.get(name, name)

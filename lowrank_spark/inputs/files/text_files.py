"""What CSV and JSON files share: reading their first bytes and their lines, in any encoding."""

import codecs
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.distributed.relational import with_columns
from lowrank_spark.inputs.files.decoding import decode
from lowrank_spark.inputs.files.folders import FileListing
from lowrank_spark.inputs.files.schema_merging import text_paths
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import local_path, reader

LINE = "_lowrank_line"

_HEAD_BYTES = 2**16  # enough for titles, a header and a sample of values
_HEAD_LINES = 2000  # the same where Spark fetches the head, which it does by lines
_PACKED = (".gz", ".bz2", ".zst", ".zstd", ".deflate", ".snappy", ".lz4")
_JAVA_NAMES = {
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "iso8859-1": "ISO-8859-1",
    "ascii": "US-ASCII",
    "cp932": "windows-31j",
    "cp949": "MS949",
    "cp950": "MS950",
}


@dataclass(frozen=True)
class Head:
    file: str
    text: str
    encoding: str
    is_cut: bool
    """Whether the file may go on."""

    @property
    def line_end(self) -> str:
        """The usual line ending. Spark would go by the first line, but files mix LF and CRLF."""
        return "\r" if self.text.count("\r") > 2 * self.text.count("\n") else "\n"


def read_heads(listing: FileListing, encoding: str | None) -> list[Head]:
    """The decoded head of each file that is not blank."""

    def one(file: str) -> Head:
        head = read_head(listing, file)
        is_cut = len(head) >= _HEAD_BYTES or head.count(b"\n") >= _HEAD_LINES
        return Head(file, *decode(head, listing.name(file), encoding), is_cut)

    with ThreadPoolExecutor(8) as pool:
        return [head for head in pool.map(one, listing.files) if head.text.strip()]


def read_head(listing: FileListing, file: str) -> bytes:
    """The first bytes of a file, unpacked. The text source passes bytes through unchecked."""
    if (path := local_path(listing.spark, file)) and not file.endswith(_PACKED):
        with path.open("rb") as opened:
            return opened.read(_HEAD_BYTES)
    lines = reader(listing.spark).text(file, lineSep="\n", recursiveFileLookup=True)
    starts = lines.limit(_HEAD_LINES).select(
        F.substring(F.col("value").cast("binary"), 1, _HEAD_BYTES)
    )
    first_lines = [row[0] for row in starts.collect()]
    return (b"\n".join(first_lines) + b"\n" * (len(first_lines) == _HEAD_LINES))[:_HEAD_BYTES]


def read_lines(
    listing: FileListing, files: Sequence[str], encoding: str, line_end: str
) -> DataFrame:
    """Each line as `LINE`, with the partition columns.

    Tasks share a file unless it is UTF-16 or UTF-32.
    """
    schema = T.StructType().add(LINE, T.StringType())
    if encoding == "utf-8":
        return listing.load(files, "text", schema, lineSep=line_end)
    # Only the CSV source decodes. It splits lines by bytes, unless it reads a file as a whole.
    options = {"sep": "\x01\x02\x03", "quote": "", "lineSep": line_end}
    wide = encoding.startswith(("utf-16", "utf-32"))
    return listing.load(
        files, "csv", schema, encoding=java_name(encoding), multiLine=wide, **options
    )


def checking_bytes(frame: DataFrame, columns: Iterable[str], name: str, encoding: str) -> DataFrame:
    """Fail on bytes past the head that do not fit the detected encoding, since they would merge
    labels.
    """
    complaint = F.lit(f"{name} or a file like it is not all {encoding}; give its --encoding: ")

    def checked(column: str) -> Column:
        value = F.col(quoted(column))
        text = value.cast("string")  # of a struct or an array too
        stop = F.raise_error(F.concat(complaint, F.substring(text, 1, 200)))
        return F.when(text.contains("\ufffd"), stop).otherwise(value)

    with_text = {field.name for field in frame.schema if any(text_paths(field.dataType, ".own"))}
    return with_columns(
        frame, {column: checked(column) for column in columns if column in with_text}
    )


def java_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name
    return _JAVA_NAMES.get(name, name)

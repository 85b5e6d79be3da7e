"""What CSV and JSON files share: reading their first bytes and their lines, in any encoding."""

import codecs
import logging
import re
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import charset_normalizer
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.distributed.relational import with_columns
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.files.folders import FileListing
from lowrank_spark.inputs.files.schema_merging import text_paths
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import local_path, reader

log = logging.getLogger("lowrank_spark")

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

_UNPACK = "unpack it, or compress it with gzip"
_NOT_TEXT = {
    rb"\xfd7zXZ\x00": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with zstd; {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a": "a compressed archive; unpack it",
    rb"\x1f\x8b": "compressed with gzip; unpack it, or let its name end in .gz",
    rb"BZh\d1AY&SY": "compressed with bzip2; unpack it, or let its name end in .bz2",
    rb"PK\x03\x04": "an Excel workbook or a ZIP archive; save it as CSV, or unpack it",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"(?s).{257}ustar": "a tar archive; unpack it",
    rb"ARROW1|FEA1|\xff\xff\xff\xff": "a Feather or Arrow file; save it as Parquet",
    rb"Obj\x01": "an Avro file; save it as Parquet",
    rb"SQLite format 3|(?s:.{8})DUCK\W": "a database; export its table as Parquet",
    rb"\x80[\x02-\x05]": "a Python pickle; save it as Parquet",
    rb"PAR1\x15": "a Parquet file; give --format parquet",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = rb"[\x02-\x08\x0e-\x19]"
_CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)
] + ["gbk"]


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
        return Head(file, *_decode(head, listing.name(file), encoding), is_cut)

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


def _decode(head: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text of a file's head, which may end within a character, and its encoding."""
    for start, what in _NOT_TEXT.items():
        if re.match(start, head):
            raise InputError(f"{name} is {what}")
    marked = next((codec for mark, codec in _MARKS.items() if head.startswith(mark)), None)
    if marked is None and encoding is None:
        marked = _unmarked_utf16(head)
    if b"\0" in head and not (marked or encoding) and len(re.findall(_CONTROL, head)) > 10:
        raise InputError(f"{name} is binary, and neither Parquet nor ORC; convert it")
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


def _unmarked_utf16(head: bytes) -> str | None:
    """Detect UTF-16 without a byte order mark, by the NUL on one side of most ASCII characters."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < max(len(head) / 16, 3) or min(even, odd) > max(even, odd) / 2:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _code_page(head: bytes, name: str) -> str:
    """Guess the code page.

    Nothing in a file states it, so the guess is logged with words that it affects.
    """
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
    """Whether text looks Western European: mostly ASCII, with no symbols in words.

    Detectors fail on short samples.
    """
    beyond = [letter for letter in text if not letter.isascii()]
    strange = any(not letter.isalpha() and letter not in "‘’“”–—€£°\u00a0" for letter in beyond)
    runs = re.search(r"[^\W\x00-\x7f]{3}|£[^\W\d]", text)
    return not (strange or runs)

"""Tell from a file's first bytes how its text is encoded, or what else it is."""

import codecs
import logging
import re

import charset_normalizer

from lowrank_spark.errors import InputError

log = logging.getLogger("lowrank_spark")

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


def decode(head: bytes, name: str, encoding: str | None) -> tuple[str, str]:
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

"""Print a query's rows: for a terminal, a program, a spreadsheet or a map."""

import codecs
import json
import logging
import sys
from collections.abc import Callable, Mapping
from itertools import chain
from types import UnionType
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.printable import CONTROL_CHARACTER, escaped, shown

log = logging.getLogger("lowrank_spark")

_MOST_ROWS = 1000  # more would scroll out of a terminal

_ENDS = "x_low", "x_high", "y_low", "y_high"

_FORMULA = r"[\t\r\n]|\s*[-+=@\x{ff0d}\x{ff0b}\x{ff1d}\x{ff20}]"  # full-width signs too
_NUMBER_OR_DATE = r"\s*(?:[$(.]?\d[-+\d\s.,:/%eE)]*|(?i:true|false)\s*)$"
_PLAIN_NUMBER = r"^[-+]?[\d.]*$"


def print_table(frame: DataFrame) -> None:
    first_rows = _numbers_and_text(frame).head(_MOST_ROWS + 1)
    rows = [[_cell(value) for value in row] for row in (frame.columns, *first_rows[:_MOST_ROWS])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    align = [str.rjust if _is_number(field) else str.ljust for field in frame.schema]
    for row in rows:
        cells = zip(align, row, widths, strict=True)
        print("  ".join(pad(cell, width) for pad, cell, width in cells).rstrip())
    if len(first_rows) > _MOST_ROWS:
        print(f"These are the first {_MOST_ROWS:,} rows; --csv prints them all.")


def print_csv(frame: DataFrame) -> None:
    """Every label exactly as it is."""
    table = _numbers_and_text(frame).toArrow()
    labels = [pa.array(frame.columns), *(table[place] for place in _label_positions(frame))]
    if formulas := sum(map(_count_formulas, labels)):
        log.warning(
            "Warning: a spreadsheet would run %s of these labels as formulas; for one, use "
            "--spreadsheet in place of --csv",
            f"{formulas:,}",
        )
    _write_csv(table.rename_columns(frame.columns))


def print_for_spreadsheet(frame: DataFrame) -> None:
    """An apostrophe goes before each label that would become a formula, a number or a date."""

    def as_text(labels: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
        changes = pc.match_substring_regex(labels, f"^(?:{_FORMULA}|{_NUMBER_OR_DATE})")
        return pc.if_else(changes, pc.binary_replace_slice(labels, 0, 0, "'"), labels)

    columns = _numbers_and_text(frame).toArrow().columns
    for place in _label_positions(frame):
        columns[place] = as_text(columns[place])
    # Without the mark, Excel reads the file in the machine's code page.
    _write_csv(pa.table(columns, as_text(pa.array(frame.columns)).to_pylist()), codecs.BOM_UTF8)


def print_geojson(frame: DataFrame) -> None:
    """Each row is a rectangle, with its other columns as properties."""
    names = [name.lower() for name in frame.columns]
    if missing := [end for end in _ENDS if end not in names]:
        raise InputError(f"--geojson needs the four ends of a cell, but {missing[0]} is missing")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--geojson needs distinct names, but two columns are {repeated[0]!r}")
    places = [names.index(end) for end in _ENDS]
    if not all(_is_number(frame.schema[place]) for place in places):
        raise InputError(f"--geojson needs numbers in {', '.join(_ENDS)}")
    others = {name: place for place, name in enumerate(frame.columns) if place not in places}
    table = _numbers_and_text(frame, T.NumericType | T.BooleanType).toArrow()
    print('{"type": "FeatureCollection", "features": [', end="")
    rows = (zip(*map(_json_values, batch.columns), strict=True) for batch in table.to_batches())
    for number, row in enumerate(chain.from_iterable(rows)):
        feature = {
            "type": "Feature",
            "geometry": _rectangle(*(row[place] for place in places)),
            "properties": {name: row[place] for name, place in others.items()},
        }
        print("," if number else "", json.dumps(feature), sep="\n", end="")
    print("\n]}")


def _json_values(column: pa.Array) -> list[Any]:
    """JSON has no NaN or infinity."""
    if pa.types.is_decimal(column.type) or pa.types.is_floating(column.type):
        numbers = column.cast(pa.string()).cast(pa.float64())
        column = pc.if_else(pc.is_finite(numbers), numbers, None)
    if pa.types.is_string(column.type):
        stored = column.cast(pa.binary()).to_pylist()  # Spark's text need not be UTF-8
        return [None if text is None else text.decode(errors="replace") for text in stored]
    return list(column.to_pylist())


def _rectangle(west: Any, east: Any, south: Any, north: Any) -> dict[str, Any] | None:
    if None in (west, east, south, north):
        return None
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    return {"type": "Polygon", "coordinates": [ring]}


PRINTERS: Mapping[str, Callable[[DataFrame], None]] = {
    "table": print_table,
    "csv": print_csv,
    "spreadsheet": print_for_spreadsheet,
    "geojson": print_geojson,
}


def _write_csv(table: pa.Table, start: bytes = b"") -> None:
    """Every string is quoted and null is not, so null, "" and "null" stay apart."""
    sys.stdout.flush()
    if sys.stdout.isatty():
        pyarrow.csv.write_csv(table, written := pa.BufferOutputStream())
        lines = written.getvalue().to_pybytes().decode(errors="backslashreplace").split("\n")
        sys.stdout.write("\n".join(map(escaped, lines)))
    else:
        sys.stdout.buffer.write(start)
        pyarrow.csv.write_csv(table, sys.stdout.buffer)


def _count_formulas(labels: pa.Array | pa.ChunkedArray) -> int:
    signed = labels.filter(pc.match_substring_regex(labels, f"^(?:{_FORMULA})"))
    return len(signed.filter(pc.invert(pc.match_substring_regex(signed, _PLAIN_NUMBER))))


def _label_positions(frame: DataFrame) -> list[int]:
    """Of the columns that hold users' text. Dates and lists are printed as text, but are none."""
    texts = T.StringType | T.BinaryType | T.CharType | T.VarcharType | T.VariantType
    return [place for place, field in enumerate(frame.schema) if isinstance(field.dataType, texts)]


def _is_number(field: T.StructField) -> bool:
    return isinstance(field.dataType, T.NumericType)


def _numbers_and_text(frame: DataFrame, kept: type | UnionType = T.NumericType) -> DataFrame:
    """The columns under names of their own, since a query's names may repeat."""

    def printable(field: T.StructField) -> Column:
        if isinstance(field.dataType, T.BinaryType):
            return _bytes_as_text(F.col(field.name))
        column = F.col(field.name)
        return column if isinstance(field.dataType, kept) else column.cast("string")

    renamed = frame.toDF(*(f"c{position}" for position in range(len(frame.columns))))
    return renamed.select([printable(field).alias(field.name) for field in renamed.schema])


def _bytes_as_text(value: Column) -> Column:
    text = value.cast("string")
    is_text = F.is_valid_utf8(text) & ~text.rlike(CONTROL_CHARACTER)
    return F.when(is_text, text).otherwise(F.hex(value))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < 1e6 else repr(value)
    return "NULL" if value is None else shown(value)

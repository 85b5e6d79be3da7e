"""A user's events in pandas, Polars, Arrow or a mapping: find their columns, read them as labels
or numbers, and add others.
"""

import datetime
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import position_of
from lowrank_spark.inputs.plain_arrow import (
    MISSING,
    as_table,
    from_series,
    in_one_piece,
    index_levels,
    is_lazy,
    is_table,
    plain,
)
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.serving.conversions import (
    DATED_TYPES,
    as_dated,
    in_units,
    is_dated,
    is_number,
    iso_time,
)

_STRPTIME = {"yyyy": "%Y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "a": "%p", "E": "%a", "S": "%f"}
_STRPTIME |= {"M": "%m", "d": "%d", "D": "%j", "H": "%H", "h": "%I", "m": "%M", "s": "%S"}
_STRPTIME |= {"EEEE": "%A", "X": "%z", "Z": "%z"}

NewColumns = Mapping[str, pa.Array]


@dataclass(frozen=True)
class EventColumn:
    name: str
    values: pa.Array
    is_under_key: bool = False
    """Whether it is a value in a map, whose text is read as numbers where those are needed."""

    @classmethod
    def of(cls, name: str, values: pa.Array) -> "EventColumn":
        """A duration is given as its seconds."""
        values = in_one_piece(plain(values))
        if pa.types.is_duration(values.type):
            values = pc.divide(values.cast(pa.int64()).cast(pa.float64(), safe=False), 1e6)
        return cls(name, values)

    def labels(self, is_padded: bool = False) -> pa.Array:
        """If the fit's column `is_padded`, as a CHAR(n) is, spaces at the end mean nothing."""
        if is_padded and self.values.type == pa.string():
            return pc.ascii_rtrim(self.values, " ")
        if pa.types.is_nested(self.values.type):
            raise self.unfit("a label must be a string, number, boolean, date, timestamp or binary")
        if pa.types.is_floating(self.values.type):  # NaN is pandas' way to say null
            return pc.if_else(pc.is_nan(self.values), None, self.values)
        return self.values

    def numbers(self, input_type: str, date_format: str | None, zone: str) -> Floats:
        """The values in the units of a grid that was laid on a column of `input_type`."""
        values, dated = self.values, DATED_TYPES.get(input_type)
        if values.null_count == len(values):  # pandas gives such a column any type
            return in_units(pa.nulls(len(values)))
        is_text = values.type == pa.string()
        if dated and date_format and (is_text or pa.types.is_integer(values.type)):
            values = self._parsed_dates(date_format, dated, zone)
        elif is_text and self.is_under_key:
            values = self._parsed(float, pa.float64(), "a number")
        if not (is_dated(values.type) if dated else is_number(values.type)):
            raise self.unfit(f"the model was fitted on {input_type}")
        return in_units(as_dated(values, dated, zone) if dated else values)

    def unfit(self, need: str) -> InputError:
        return InputError(f"column {self.name!r} has type {self.values.type}, but {need}")

    def _parsed_dates(self, date_format: str, dated: pa.DataType, zone: str) -> pa.Array:
        pattern = _strptime_pattern(date_format)
        is_packed = re.fullmatch("(%[YymdHMS])+", pattern)
        width = len(pattern) + 2 * pattern.count("%Y") if is_packed else 0

        @cache
        def read(text: str) -> datetime.datetime:
            try:  # stored as a number, a date has lost its leading zero
                padded = text.zfill(width) if len(text) == width - 1 else text
                return datetime.datetime.strptime(padded, pattern)
            except ValueError:
                return iso_time(text)

        def clock(text: str) -> datetime.datetime:
            return read(text).replace(tzinfo=None)

        def instant(text: str) -> datetime.datetime | None:
            return time if (time := read(text)).tzinfo else None

        need = f"a date like {date_format}"
        local = as_dated(self._parsed(clock, pa.timestamp("us"), need), dated, zone)
        instants = self._parsed(instant, DATED_TYPES["timestamp"], need)
        return pc.coalesce(as_dated(instants, dated, zone), local)

    def _parsed(self, read: Callable[[str], object], data_type: pa.DataType, need: str) -> pa.Array:
        def value(text: str) -> object:
            try:
                return None if text.strip().lower() in MISSING else read(text.strip())
            except (ValueError, re.error):
                raise InputError(
                    f"column {self.name!r} holds {text!r}, which is not {need}"
                ) from None

        encoded = self.values.cast(pa.string()).dictionary_encode()
        return pa.array(map(value, encoded.dictionary.to_pylist()), data_type).take(encoded.indices)


def _find_column(
    name: str, names: Sequence[str], values_of: Callable[[int], pa.Array]
) -> EventColumn | None:
    """A column by its exact name, else in any letter case, else as a dotted path.

    `values_of` gives the column at a position in `names`.
    """
    dots = [place for place, letter in enumerate(name) if letter == "."]
    for stop in (len(name), *dots):
        if (position := position_of(name[:stop], names)) is None:
            continue
        column = EventColumn.of(name, values_of(position))
        if stop == len(name):
            return column
        if inner := _within(column.values, name[stop + 1 :], name):
            return replace(inner, name=name)
    return None


def _within(values: pa.Array, rest: str, name: str) -> EventColumn | None:
    if pa.types.is_null(values.type):
        return EventColumn(rest, values)
    if pa.types.is_struct(values.type):
        return _find_column(rest, values.type.names, values.flatten().__getitem__)
    if pa.types.is_list(values.type):
        raise InputError(f"column {name!r} lies in an array; give each element a row of its own")
    if not pa.types.is_map(values.type):
        return None
    is_split = pa.types.is_nested(values.type.item_type) and "." in rest
    key, _, inner = rest.partition(".") if is_split else (rest, "", "")
    found = pc.map_lookup(values, pa.scalar(key).cast(values.type.key_type), "first")
    if is_split:
        return _within(found, inner, name)
    return replace(EventColumn.of(rest, found), is_under_key=True)


def _strptime_pattern(date_format: str) -> str:
    """A pattern in Spark's letters as one of `strptime`. One of those stays as it is."""
    if "%" in date_format:
        short = {"%-": "%", "%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%D": "%m/%d/%y", "%e": "%d"}
        return re.sub("|".join(short), lambda match: short[match[0]], date_format)

    def translated(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0].strip("'")
        return _STRPTIME.get(match[0]) or _STRPTIME.get(match[1], match[0])

    return re.sub(r"'[^']*'|([A-Za-z])\1*", translated, date_format)


@dataclass(frozen=True)
class EventTable:
    names: Sequence[str]
    values_of: Callable[[int], pa.Array]
    """Converts the column at a position. The others are never touched."""
    with_columns: Callable[[NewColumns], Any]
    """Gives the user's table, of the same library, with more columns."""

    def find(self, name: str) -> EventColumn | None:
        return _find_column(name, self.names, self.values_of)


def of_table(frame: Any) -> EventTable:
    if isinstance(frame, pd.DataFrame):
        return _of_pandas(frame)
    if type(frame).__module__.startswith("pyspark"):
        raise InputError("the input is a Spark DataFrame; give it to Model.score")
    if not is_table(frame):
        way_out = "; give one event to score_event" if isinstance(frame, Mapping) else ""
        raise InputError(f"the input is a {type(frame).__name__}, not a table{way_out}")
    frame = frame.collect() if is_lazy(frame) else frame
    if (polars := sys.modules.get("polars")) and isinstance(frame, polars.DataFrame):
        return EventTable(
            frame.columns,
            lambda position: frame.to_series(position).to_arrow(),
            lambda added: frame.hstack([polars.Series(*column) for column in added.items()]),
        )
    table = frame if isinstance(frame, pa.RecordBatch) else as_table(frame)
    return EventTable(table.column_names, table.column, lambda added: _appended(table, added))


def of_event(event: Mapping[str, Any]) -> EventTable:
    """Its `with_columns` gives only the added values."""
    if not isinstance(event, Mapping):
        raise InputError(f"an event must map column names to values, not {type(event).__name__}")
    values = list(event.values())
    return EventTable(
        list(map(str, event)),
        lambda position: array_of([values[position]]),
        lambda added: {name: column[0].as_py() for name, column in added.items()},
    )


def array_of(values: Sequence[Any]) -> pa.Array:
    """Python's values as a column. NaN becomes null, and a mix of types text."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return from_series(pd.Series(values, dtype=object))


def _of_pandas(frame: pd.DataFrame) -> EventTable:
    levels, names = index_levels(frame), frame.columns.tolist()

    def values_of(position: int) -> pa.Array:
        if position < len(names):
            return from_series(frame[names[position]])
        return from_series(pd.Series(frame.index.get_level_values(levels[position - len(names)])))

    def with_columns(added: NewColumns) -> pd.DataFrame:
        columns = {name: _for_pandas(values) for name, values in added.items()}
        return pd.concat([frame, pd.DataFrame(columns, frame.index, copy=False)], axis=1)

    return EventTable([*map(str, names + levels)], values_of, with_columns)


def _for_pandas(values: pa.Array) -> Any:
    """Whole numbers with nulls get a nullable type, since floats would round large ones."""
    if pa.types.is_integer(values.type) and values.null_count:
        missing = values.is_null().to_numpy(zero_copy_only=False)
        return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), missing)
    if pa.types.is_temporal(values.type):
        return values.to_pandas().array
    return values.to_numpy(zero_copy_only=False)


def _appended(table: pa.Table | pa.RecordBatch, added: NewColumns) -> pa.Table | pa.RecordBatch:
    for name, values in added.items():
        table = table.append_column(name, values)
    return table

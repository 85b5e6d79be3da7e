"""A user's events in pandas, Polars, Arrow or a mapping: find their columns, read them as labels
or numbers, and add others.
"""

import datetime
import enum
import logging
import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import position_of
from lowrank_spark.inputs.plain_arrow import (
    MISSING,
    NOT_CONVERTED,
    as_table,
    from_series,
    in_one_piece,
    index_levels,
    is_lazy,
    is_table,
    plain,
    texts,
    valid_text,
)
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.serving.conversions import in_units, is_number, read_each, read_times
from lowrank_spark.serving.times import DATED_TYPES, as_dated, is_dated, read_time, time_reader

log = logging.getLogger("lowrank_spark")

NewColumns = Mapping[str, pa.Array]
Values: TypeAlias = pa.Array | pa.ChunkedArray | list[Any]
"""A column in Arrow, or as Python's objects."""

_OF_ONE_TYPE = {
    "string",
    "integer",
    "floating",
    "decimal",
    "boolean",
    "bytes",
}  # as pandas infers it


@dataclass(frozen=True)
class EventColumn:
    name: str
    values: pa.Array
    is_uuid: bool = False
    """Whether its text stands for UUIDs, which a lake may spell in another way."""

    @classmethod
    def of(cls, name: str, given: Values) -> "EventColumn":
        """A duration is given as its seconds."""
        values = _from_objects(given) if isinstance(given, list) else given
        if values.type == pa.uuid():
            return cls(name, texts(values.to_pylist()), is_uuid=True)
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
        if dated and (is_text or (date_format and pa.types.is_integer(values.type))):
            read = time_reader(date_format) if date_format else read_time
            need = f"a date like {date_format}" if date_format else "a date or time in ISO form"
            values = self._parsed(lambda text: read_times(text, read, dated, zone), need)
        elif is_text:
            values = self._parsed(lambda text: read_each(text, _number, pa.float64()), "a number")
        if not (is_dated(values.type) if dated else is_number(values.type)):
            raise self.unfit(f"the model was fitted on {input_type}")
        return in_units(as_dated(values, dated, zone) if dated else values)

    def unfit(self, need: str) -> InputError:
        return InputError(f"column {self.name!r} has type {self.values.type}, but {need}")

    def _parsed(self, parse: Callable[[pa.Array], pa.Array], need: str) -> pa.Array:
        """Unreadable text becomes null, with a warning. If none is readable, that is an error."""
        encoded = valid_text(self.values.cast(pa.string())).dictionary_encode()
        distinct = pc.utf8_trim_whitespace(encoded.dictionary)
        if (parsed := parse(distinct)).null_count:
            is_missing = pc.is_in(pc.utf8_lower(distinct), pa.array(MISSING))
            is_unreadable = pc.and_not(parsed.is_null(), is_missing)
            if rows := is_unreadable.take(encoded.indices).true_count:
                example = distinct.filter(is_unreadable)[0].as_py()[:80]
                fault = f"column {self.name!r} holds {example!r}, which is not {need}"
                if parsed.null_count == len(parsed):
                    raise InputError(fault)
                log.warning("Warning: %s; %d such events get the status null", fault, rows)
        return parsed.take(encoded.indices)


def _number(text: str) -> float:
    """JSON has a duration in ISO form, as PT1.5S."""
    return float(pd.Timedelta(text).total_seconds() if text.startswith("P") else text)


def _from_objects(values: list[Any]) -> pa.Array:
    """NaN becomes null. A mix of types becomes text, which is then read as the model's type."""
    if not _are_plain(values):
        values = [*map(_plain_object, values)]
        forms = {(type(v), getattr(v, "tzinfo", None)) for v in values if v is not None}
        if forms == {(uuid.UUID, None)}:
            stored = pa.array([value and value.bytes for value in values], pa.binary(16))
            return pa.ExtensionArray.from_storage(pa.uuid(), stored)
        if len(forms) > 1:  # Arrow would cut a time to a date, or take a wall clock for UTC
            return _floats_or_texts(values)
    with suppress(*NOT_CONVERTED):
        return pa.array(values, from_pandas=True)
    return texts(map(_plain_object, values))


def _are_plain(values: list[Any]) -> bool:
    """Whether Arrow converts them as they are. To pandas, a time is a date too."""
    if (inferred := pd.api.types.infer_dtype(values)) == "date":
        return {*map(type, values)} <= {datetime.date, type(None)}
    return inferred in _OF_ONE_TYPE


def _floats_or_texts(values: list[Any]) -> pa.Array:
    if {*map(type, values)} - {type(None)} == {int, float}:
        with suppress(OverflowError):
            return pa.array([value and float(value) for value in values], pa.float64())
    return texts(values)


def _plain_object(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        value = value.value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, datetime.datetime) and value.tzinfo:
        return value.astimezone(datetime.UTC)
    return value


def _find_column(
    name: str, names: Sequence[str], values_of: Callable[[int], Values]
) -> EventColumn | None:
    """A column by its exact name, else in any letter case, else as a dotted path.

    `values_of` gives the column at a position in `names`.
    """
    dots = [place for place, letter in enumerate(name) if letter == "."]
    for stop in (len(name), *dots):
        if (position := position_of(name[:stop], names)) is None:
            continue
        if stop == len(name):
            return EventColumn.of(name, values_of(position))
        if inner := _within(values_of(position), name[stop + 1 :], name):
            return replace(inner, name=name)
    return None


def _within(given: Values, rest: str, name: str) -> EventColumn | None:
    """Python's mappings are followed as they are, so that their other keys may hold anything."""
    if isinstance(given, list) and any(isinstance(value, Mapping) for value in given):
        records = [value if isinstance(value, Mapping) else {} for value in given]
        keys = [*dict.fromkeys(key for record in records for key in record)]
        return _find_column(rest, [*map(str, keys)], lambda at: [r.get(keys[at]) for r in records])
    values = EventColumn.of(name, given).values
    if values.null_count == len(values) and not pa.types.is_nested(values.type):
        return EventColumn(rest, pa.nulls(len(values)))
    if pa.types.is_struct(values.type):
        return _find_column(rest, values.type.names, values.flatten().__getitem__)
    if pa.types.is_list(values.type):
        raise InputError(f"column {name!r} lies in an array; give each element a row of its own")
    if not pa.types.is_map(values.type):
        return None
    is_split = pa.types.is_nested(values.type.item_type) and "." in rest
    key, _, inner = rest.partition(".") if is_split else (rest, "", "")
    found = pc.map_lookup(values, pa.scalar(key).cast(values.type.key_type), "first")
    return _within(found, inner, name) if is_split else EventColumn.of(rest, found)


@dataclass(frozen=True)
class EventTable:
    names: Sequence[str]
    values_of: Callable[[int], Values]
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

        def values_of(position: int) -> Values:
            column = frame.to_series(position)
            return column.to_list() if column.dtype == polars.Object else column.to_arrow()

        return EventTable(
            frame.columns,
            values_of,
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
        lambda position: [values[position]],
        lambda added: {name: column[0].as_py() for name, column in added.items()},
    )


def _of_pandas(frame: pd.DataFrame) -> EventTable:
    levels, names = index_levels(frame), frame.columns.tolist()

    def values_of(position: int) -> Values:
        if position < len(names):
            return _of_series(frame[names[position]])
        return _of_series(pd.Series(frame.index.get_level_values(levels[position - len(names)])))

    def with_columns(added: NewColumns) -> pd.DataFrame:
        columns = {name: _for_pandas(values) for name, values in added.items()}
        return pd.concat([frame, pd.DataFrame(columns, frame.index, copy=False)], axis=1)

    return EventTable([*map(str, names + levels)], values_of, with_columns)


def _of_series(values: pd.Series) -> Values:
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    if is_category and pd.api.types.infer_dtype(values.cat.categories) not in _OF_ONE_TYPE:
        values = values.astype(object)
    return values.tolist() if values.dtype == object else from_series(values)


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

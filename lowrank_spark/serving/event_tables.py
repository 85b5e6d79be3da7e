"""A user's events in pandas, Polars, Arrow or a mapping: read their columns, and add others."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.plain_arrow import as_table, from_series, index_levels, is_lazy, is_table
from lowrank_spark.serving.event_columns import EventColumn, find_column

NewColumns = Mapping[str, pa.Array]


@dataclass(frozen=True)
class EventTable:
    names: Sequence[str]
    values_of: Callable[[int], pa.Array]
    """Converts the column at a position. The others are never touched."""
    with_columns: Callable[[NewColumns], Any]
    """Gives the user's table, of the same library, with more columns."""

    def find(self, name: str) -> EventColumn | None:
        return find_column(name, self.names, self.values_of)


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

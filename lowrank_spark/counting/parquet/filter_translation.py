"""Translate the columns and the filter of a physical plan into calls of Arrow's functions."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql.types import StructType

from lowrank_spark.counting.parquet.arrow_calls import ArrowCall, BatchValue, UnsupportedScan
from lowrank_spark.counting.parquet.eligibility import (
    as_list,
    check_column,
    expression_name,
    is_delta,
)
from lowrank_spark.distributed.arrow_arrays import as_flags, as_ticks
from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.maths.arrays import Integers

_TYPES = {
    "BooleanType": pa.bool_(),
    "ByteType": pa.int8(),
    "ShortType": pa.int16(),
    "IntegerType": pa.int32(),
    "LongType": pa.int64(),
    "FloatType": pa.float32(),
    "DoubleType": pa.float64(),
    "StringType": pa.string(),
    "DateType": pa.date32(),
    "TimestampType": pa.timestamp("us", "UTC"),
    "TimestampNTZType": pa.timestamp("us"),
}
_PHYSICAL_NAME = "delta.columnMapping.physicalName"
_CONNECTIVES = {"And": "and_kleene", "Or": "or_kleene", "Not": "invert"}
_PARTS_OF_TIMES = {"Hour": pc.hour, "Minute": pc.minute}
_PARTS_OF_DATES = {
    "Year": pc.year,
    "Month": pc.month,
    "DayOfMonth": pc.day,
    "DayOfWeek": partial(pc.day_of_week, count_from_zero=False, week_start=7),
    "WeekDay": pc.day_of_week,
}
_LAST_DAY = pa.scalar((30_000 - 1970) * 365, pa.date32())  # Arrow keeps a year in 16 bits
_NULL_TESTS = {"IsNull": "is_null", "IsNotNull": "is_valid"}
_COMPARISONS = {  # with the column on the left, and on the right
    "EqualTo": ("equal", "equal"),
    "LessThan": ("less", "greater"),
    "LessThanOrEqual": ("less_equal", "greater_equal"),
    "GreaterThan": ("greater", "less"),
    "GreaterThanOrEqual": ("greater_equal", "less_equal"),
}

_FIRST, _LAST = -2_208_988_800, 4_102_444_800  # 1900 and 2100, in seconds since 1970
_MICROSECONDS = 10**6


class Translator:
    """Each method raises `UnsupportedScan` for an expression that it does not know."""

    def __init__(self, scan: Any, store: HadoopFiles) -> None:
        # An attribute's own name is spelt as the user typed it, so its `exprId` identifies it.
        self._columns = {column.exprId().id(): column for column in as_list(scan.output())}
        self._store, self._mapping = store, _column_mapping(scan.relation().fileFormat())
        self._clocks: dict[str, WallClock] = {}
        self.types: dict[str, pa.DataType] = {}
        """The stored columns that have been asked for so far, by their dotted paths."""

    def stored_path(self, names: Sequence[str]) -> str:
        """Where the files have a column, or the field that further `names` lead to."""
        if self._mapping is not None:
            names = _physical_names(self._mapping, names)
        if any("." in name for name in names):
            raise UnsupportedScan("a column has a dot in its name")
        return ".".join(names)

    def output(self, expression: Any) -> BatchValue:
        """As `column`, or a list of doubles that is passed on as it is."""
        while expression_name(expression) == "Alias":
            expression = expression.child()
        if expression.dataType().toString() != "ArrayType(DoubleType,true)":
            return self.column(expression)
        self.types[path := self.stored_path(self._names(expression))] = pa.list_(pa.float64())
        return path

    def column(self, expression: Any) -> BatchValue:
        if (name := expression_name(expression)) in _PARTS_OF_DATES:
            return _part(_PARTS_OF_DATES[name], self.column(expression.child()))
        if name in _PARTS_OF_TIMES:
            return _part(_PARTS_OF_TIMES[name], self._wall_clock(expression))
        if name == "Cast" and _arrow_type(expression) == pa.date32():
            return ArrowCall(
                partial(pc.cast, target_type=pa.date32()), [self._wall_clock(expression)]
            )
        if name == "Cast" and _arrow_type(expression) == pa.timestamp("us"):
            return self._wall_clock(expression)
        self.types[path := self.stored_path(self._names(expression))] = _arrow_type(expression)
        return path

    def _names(self, expression: Any) -> list[str]:
        """Those of a column and of the fields within it."""
        if (name := expression_name(expression)) == "GetStructField":
            field = expression.childSchema().apply(expression.ordinal())
            check_column(field)
            return [*self._names(expression.child()), str(field.name())]
        if name != "AttributeReference" or expression.exprId().id() not in self._columns:
            raise UnsupportedScan(f"a column or the filter needs {expression.prettyName()}")
        return [str(self._columns[expression.exprId().id()].name())]

    def _wall_clock(self, expression: Any) -> BatchValue:
        """The operand of a function of timestamps, in the time zone that the function uses."""
        if not pa.types.is_timestamp(data_type := _arrow_type(expression.child())):
            raise UnsupportedScan(f"a column or the filter needs {expression.prettyName()}")
        times = self.column(expression.child())
        if data_type.tz is None:
            return times
        if (name := (zone := expression.zoneId()).getId()) not in self._clocks:
            self._clocks[name] = WallClock.of(self._store, zone)
        return ArrowCall(self._clocks[name], [times])

    def condition(self, test: Any) -> ArrowCall:
        """With SQL's three truth values."""
        data_type, operands = expression_name(test), as_list(test.children())
        if data_type in _CONNECTIVES:
            return ArrowCall(_CONNECTIVES[data_type], [*map(self.condition, operands)])
        if data_type in _NULL_TESTS:
            return ArrowCall(_NULL_TESTS[data_type], [self.column(operands[0])])
        if data_type in ("AttributeReference", "GetStructField"):
            return ArrowCall("coalesce", [self.column(test)])
        if data_type in _COMPARISONS:
            is_flipped = expression_name(operands[0]) == "Literal"
            column, constant = operands[::-1] if is_flipped else operands
            return _compare_with_constant(
                _COMPARISONS[data_type][is_flipped], self.column(column), constant
            )
        if data_type == "In":
            each = (
                _compare_with_constant("equal", self.column(operands[0]), item)
                for item in operands[1:]
            )
            return reduce(lambda a, b: ArrowCall("or_kleene", [a, b]), each)
        if data_type == "InSet":
            return _within(self.column(operands[0]), _arrow_type(operands[0]), as_list(test.hset()))
        raise UnsupportedScan(f"the filter uses {test.prettyName()}")


def _arrow_type(expression: Any) -> pa.DataType:
    if (name := str(expression.dataType().toString())) not in _TYPES:
        raise UnsupportedScan(f"a column has type {expression.dataType().simpleString()}")
    return _TYPES[name]


def arrow_scalar(value: Any, data_type: pa.DataType) -> pa.Scalar:
    """From Spark's internal form, in which dates and times are numbers."""
    if data_type == pa.string() and value is not None:
        return pa.scalar(bytes(value.getBytes()), pa.binary()).cast(data_type)
    return pa.scalar(value, data_type)


def _column_mapping(format: Any) -> StructType | None:
    """The schema of a Delta table whose files have other names for its columns."""
    if not is_delta(format) or format.columnMappingMode().name() == "none":
        return None
    return StructType.fromJson(json.loads(format.referenceSchema().json()))


def _physical_names(schema: Any, names: Sequence[str]) -> list[str]:
    if not names:
        return []
    if names[0] not in schema.names:
        raise UnsupportedScan(f"the table's column mapping lacks {names[0]!r}")
    field = schema[names[0]]
    return [field.metadata[_PHYSICAL_NAME], *_physical_names(field.dataType, names[1:])]


def _part(function: Callable[..., pa.Array], dated: BatchValue) -> ArrowCall:
    return ArrowCall(partial(_within_calendar, function), [dated])


def _within_calendar(function: Callable[..., pa.Array], dated: pa.Array) -> pa.Array:
    if pc.greater(pc.max(dated).cast(pa.date32()), _LAST_DAY).as_py():
        raise UnsupportedScan("a column or the filter needs a part of a date after the year 30000")
    return function(dated).cast(pa.int32())


def _compare_with_constant(function: str, column: BatchValue, literal: Any) -> ArrowCall:
    if expression_name(literal) != "Literal":
        raise UnsupportedScan("the filter compares a column with more than a constant")
    constant = arrow_scalar(literal.value(), _arrow_type(literal))
    if not constant.is_valid:
        raise UnsupportedScan("the filter compares with null")
    return ArrowCall(function, [column, constant])


def _within(column: BatchValue, data_type: pa.DataType, items: Sequence[Any]) -> ArrowCall:
    if pa.types.is_floating(data_type) or any(item is None for item in items):
        raise UnsupportedScan("the filter has a long list with fractions or null")
    values = pc.SetLookupOptions(
        pa.array([arrow_scalar(item, data_type) for item in items], data_type)
    )
    is_listed, unknown = ArrowCall("is_in", [column], values), pa.scalar(None, pa.bool_())
    return ArrowCall("if_else", [ArrowCall("is_valid", [column]), is_listed, unknown])


@dataclass(frozen=True)
class WallClock:
    """Converts instants by the rules of Spark's own JVM. Arrow's database of time zones may be of
    another year, or missing.
    """

    changes: Integers
    """The instants at which the zone's offset changes, in microseconds."""
    offsets: Integers
    """That before the first change, and that after each."""

    @classmethod
    def of(cls, store: HadoopFiles, zone: Any) -> "WallClock":
        """`zone` is Java's `ZoneId`."""
        rules, instant = zone.getRules(), store.java("java.time.Instant").ofEpochSecond(_FIRST)
        changes, offsets = [], [rules.getOffset(instant).getTotalSeconds()]
        while (change := rules.nextTransition(instant)) and change.toEpochSecond() < _LAST:
            instant = change.getInstant()
            changes.append(instant.getEpochSecond())
            offsets.append(change.getOffsetAfter().getTotalSeconds())
        return cls(*(_MICROSECONDS * np.array(each, np.int64) for each in (changes, offsets)))

    def __call__(self, instants: pa.Array) -> pa.Array:
        ticks = as_ticks(instants)
        if ticks.max(initial=0) >= _LAST * _MICROSECONDS:
            raise UnsupportedScan("a derived column needs the time zone after 2099")
        local = ticks + self.offsets.take(np.searchsorted(self.changes, ticks, "right"))
        return pa.array(local, pa.timestamp("us"), mask=as_flags(instants.is_null()))

"""Translate the columns and the filter of a physical plan into calls of Arrow's functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.counting.parquet.jvm import as_list, expression_name
from lowrank_spark.counting.parquet.reader import ArrowCall, UnsupportedScan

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
_CONNECTIVES = {"And": "and_kleene", "Or": "or_kleene", "Not": "invert"}
_NULL_TESTS = {"IsNull": "is_null", "IsNotNull": "is_valid"}
_COMPARISONS = {  # with the column on the left, and on the right
    "EqualTo": ("equal", "equal"),
    "LessThan": ("less", "greater"),
    "LessThanOrEqual": ("less_equal", "greater_equal"),
    "GreaterThan": ("greater", "less"),
    "GreaterThanOrEqual": ("greater_equal", "less_equal"),
}


@dataclass(frozen=True)
class Translator:
    """Each method raises `UnsupportedScan` for an expression that it does not know."""

    names: Mapping[int, str]
    """The scan's columns by `exprId`. An attribute's own name is spelt as the user typed it."""

    @classmethod
    def of(cls, scan: Any) -> "Translator":
        return cls({column.exprId().id(): str(column.name()) for column in as_list(scan.output())})

    def column(self, expression: Any) -> str:
        while expression_name(expression) == "Alias":
            expression = expression.child()
        is_attribute = expression_name(expression) == "AttributeReference"
        if not is_attribute or expression.exprId().id() not in self.names:
            raise UnsupportedScan(f"a column or the filter needs {expression.prettyName()}")
        return self.names[expression.exprId().id()]

    def condition(self, test: Any) -> ArrowCall:
        """With SQL's three truth values."""
        data_type, operands = expression_name(test), as_list(test.children())
        if data_type in _CONNECTIVES:
            return ArrowCall(_CONNECTIVES[data_type], [*map(self.condition, operands)])
        if data_type in _NULL_TESTS:
            return ArrowCall(_NULL_TESTS[data_type], [self.column(operands[0])])
        if data_type == "AttributeReference":
            return ArrowCall("coalesce", [self.column(test)])
        if data_type in _COMPARISONS:
            is_flipped = expression_name(operands[0]) == "Literal"
            column, constant = operands[::-1] if is_flipped else operands
            return _compared(_COMPARISONS[data_type][is_flipped], self.column(column), constant)
        if data_type == "In":
            each = (_compared("equal", self.column(operands[0]), item) for item in operands[1:])
            return reduce(lambda a, b: ArrowCall("or_kleene", [a, b]), each)
        if data_type == "InSet":
            return _within(self.column(operands[0]), arrow_type(operands[0]), as_list(test.hset()))
        raise UnsupportedScan(f"the filter uses {test.prettyName()}")


def arrow_type(expression: Any) -> pa.DataType:
    if (name := str(expression.dataType().toString())) not in _TYPES:
        raise UnsupportedScan(f"a column has type {expression.dataType().simpleString()}")
    return _TYPES[name]


def arrow_scalar(value: Any, data_type: pa.DataType) -> pa.Scalar:
    """From Spark's internal form, in which dates and times are numbers."""
    if data_type == pa.string() and value is not None:
        return pa.scalar(bytes(value.getBytes()), pa.binary()).cast(data_type)
    return pa.scalar(value, data_type)


def _compared(function: str, column: str, literal: Any) -> ArrowCall:
    if expression_name(literal) != "Literal":
        raise UnsupportedScan("the filter compares a column with more than a constant")
    constant = arrow_scalar(literal.value(), arrow_type(literal))
    if not constant.is_valid:
        raise UnsupportedScan("the filter compares with null")
    return ArrowCall(function, [column, constant])


def _within(column: str, data_type: pa.DataType, items: Sequence[Any]) -> ArrowCall:
    if pa.types.is_floating(data_type) or any(item is None for item in items):
        raise UnsupportedScan("the filter has a long list with fractions or null")
    values = pc.SetLookupOptions(
        pa.array([arrow_scalar(item, data_type) for item in items], data_type)
    )
    is_listed, unknown = ArrowCall("is_in", [column], values), pa.scalar(None, pa.bool_())
    return ArrowCall("if_else", [ArrowCall("is_valid", [column]), is_listed, unknown])

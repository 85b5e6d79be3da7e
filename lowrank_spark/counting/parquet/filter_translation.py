"""Translate the columns and the filter of a physical plan into calls of Arrow's functions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.counting.parquet.jvm import as_list, expression_name
from lowrank_spark.counting.parquet.reader import Call, Unsure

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
    """Each method raises `Unsure` for an expression that it does not know."""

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
            raise Unsure(f"a column or the filter needs {expression.prettyName()}")
        return self.names[expression.exprId().id()]

    def condition(self, test: Any) -> Call:
        """With SQL's three truth values."""
        kind, operands = expression_name(test), as_list(test.children())
        if kind in _CONNECTIVES:
            return Call(_CONNECTIVES[kind], [*map(self.condition, operands)])
        if kind in _NULL_TESTS:
            return Call(_NULL_TESTS[kind], [self.column(operands[0])])
        if kind == "AttributeReference":
            return Call("coalesce", [self.column(test)])
        if kind in _COMPARISONS:
            is_flipped = expression_name(operands[0]) == "Literal"
            column, constant = operands[::-1] if is_flipped else operands
            return _compared(_COMPARISONS[kind][is_flipped], self.column(column), constant)
        if kind == "In":
            each = (_compared("equal", self.column(operands[0]), item) for item in operands[1:])
            return reduce(lambda a, b: Call("or_kleene", [a, b]), each)
        if kind == "InSet":
            return _within(self.column(operands[0]), arrow_type(operands[0]), as_list(test.hset()))
        raise Unsure(f"the filter uses {test.prettyName()}")


def arrow_type(expression: Any) -> pa.DataType:
    if (name := str(expression.dataType().toString())) not in _TYPES:
        raise Unsure(f"a column has type {expression.dataType().simpleString()}")
    return _TYPES[name]


def arrow_scalar(value: Any, kind: pa.DataType) -> pa.Scalar:
    """From Spark's internal form, in which dates and times are numbers."""
    if kind == pa.string() and value is not None:
        return pa.scalar(bytes(value.getBytes()), pa.binary()).cast(kind)
    return pa.scalar(value, kind)


def _compared(function: str, column: str, literal: Any) -> Call:
    if expression_name(literal) != "Literal":
        raise Unsure("the filter compares a column with more than a constant")
    constant = arrow_scalar(literal.value(), arrow_type(literal))
    call = Call(function, [column, constant])
    if not pa.types.is_floating(constant.type):
        return call
    if not constant.is_valid or math.isnan(constant.as_py()):
        raise Unsure("the filter compares with NaN or null")
    # To Spark, NaN is the greatest number.
    return Call("or_kleene", [call, Call("is_nan", [column])]) if "greater" in function else call


def _within(column: str, kind: pa.DataType, items: Sequence[Any]) -> Call:
    if pa.types.is_floating(kind) or any(item is None for item in items):
        raise Unsure("the filter has a long list with fractions or null")
    values = pc.SetLookupOptions(pa.array([arrow_scalar(item, kind) for item in items], kind))
    is_listed, unknown = Call("is_in", [column], values), pa.scalar(None, pa.bool_())
    return Call("if_else", [Call("is_valid", [column]), is_listed, unknown])

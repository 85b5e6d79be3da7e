"""Cast Arrow values to the types that a model was fitted on, by the rules of `Model.score`."""

import datetime
import decimal
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.inputs.plain_arrow import valid_text
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.serving.times import (
    DATED_TYPES,
    INSTANT,
    WALL_CLOCK,
    as_dated,
    is_dated,
    read_time,
)

_WHOLE_NUMBER = re.compile(r"\s*([+-]?[0-9]+)(\.0*)?\s*")
_TRUTH_VALUES = dict.fromkeys(("t", "true", "y", "yes", "1"), True)
_TRUTH_VALUES |= dict.fromkeys(("f", "false", "n", "no", "0"), False)


def is_number(data_type: pa.DataType) -> bool:
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
    return any(is_kind(data_type) for is_kind in kinds)


def can_match(given: pa.DataType, fitted: pa.DataType) -> bool:
    """Whether labels of one type can be matched with those of the other."""
    types = given, fitted
    return (
        given in (fitted, pa.null())
        or pa.string() in types
        or all(map(is_dated, types))
        or all(is_number(each) or each == pa.bool_() for each in types)
    )


def as_fitted(labels: pa.Array, fitted: pa.DataType, zone: str) -> pa.Array:
    """Labels in the `fitted` type, with null for any that would not be the same value there."""
    given = labels.type
    if given in (fitted, pa.null()):
        return labels.cast(fitted)
    if fitted == pa.string():
        return _as_text(labels, zone)
    if given == pa.string():
        return _from_text(labels, fitted, zone)
    if is_dated(given):
        converted = as_dated(labels, fitted, zone)
        return pc.if_else(pc.equal(as_dated(converted, given, zone), labels), converted, None)
    if given == pa.bool_():
        return as_fitted(labels.cast(pa.int8()), fitted, zone)
    if any(each == pa.float32() or pa.types.is_decimal(each) for each in (given, fitted)):
        return _from_text(_as_text(labels, zone), fitted, zone)  # 0.1 is 0.1 in any of them
    converted = labels.cast(fitted, safe=False)
    return pc.if_else(pc.equal(converted.cast(given, safe=False), labels), converted, None)


def _since_1970(dated: pa.Array) -> pa.Array:
    """Dates as days, and times as microseconds, since 1970."""
    return dated.cast(pa.int32() if pa.types.is_date(dated.type) else pa.int64())


def in_units(values: pa.Array) -> Floats:
    """Numbers as they are, dates as days and times as seconds since 1970. Null becomes NaN."""
    if pa.types.is_decimal(values.type):  # Arrow's own cast may be off in the last digit
        values = values.cast(pa.string())
    elif is_dated(values.type):
        return in_units(_since_1970(values)) / (1 if pa.types.is_date(values.type) else 1e6)
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def from_units(values: Floats, input_type: str) -> pa.Array:
    """The reverse of `in_units`, for a column that had this type in the fit."""
    if (dated := DATED_TYPES.get(input_type)) is None:
        return pa.array(values, from_pandas=True)
    ticks = values * (1 if input_type == "date" else 1e6)
    rounded = pc.round(pa.array(ticks, from_pandas=True), round_mode="half_towards_infinity")
    return rounded.cast(pa.int32() if input_type == "date" else pa.int64()).cast(dated)


def _as_text(labels: pa.Array, zone: str) -> pa.Array:
    """A whole number has no decimals, whatever its type."""
    if pa.types.is_binary(labels.type):
        return labels.view(pa.string())
    if pa.types.is_timestamp(labels.type):
        labels = as_dated(labels, WALL_CLOCK, zone)
    texts = labels.cast(pa.string())
    if pa.types.is_floating(labels.type):  # Arrow would write a large one with an exponent
        whole = as_fitted(labels.cast(pa.float64()), pa.int64(), zone)
        return pc.coalesce(whole.cast(pa.string()), texts)
    return (
        texts
        if pa.types.is_integer(labels.type)
        else pc.replace_substring_regex(texts, r"\.0+$", "")
    )


def _from_text(texts: pa.Array, fitted: pa.DataType, zone: str) -> pa.Array:
    if pa.types.is_binary(fitted):
        return texts.cast(fitted)
    if is_dated(fitted):
        times = read_times(texts, read_time, fitted, zone)
        return as_fitted(times, fitted, zone)
    if pa.types.is_floating(fitted):
        return read_each(texts, _float, fitted)
    if pa.types.is_decimal(fitted):
        return read_each(texts, lambda text: _exact_decimal(text, fitted), fitted)
    if fitted == pa.bool_():
        return read_each(texts, _truth_value, fitted)
    return read_each(texts, lambda text: _whole_number(text, fitted.bit_width), fitted)


def read_times(
    texts: pa.Array, read: Callable[[str], datetime.datetime], fitted: pa.DataType, zone: str
) -> pa.Array:
    """As times; null for what is unreadable. As in Spark, an offset counts only for an instant."""
    clocks = read_each(texts, lambda text: read(text).replace(tzinfo=None), WALL_CLOCK)
    if not getattr(fitted, "tz", None):
        return clocks
    instants = read_each(texts, lambda text: t if (t := read(text)).tzinfo else None, INSTANT)
    return pc.coalesce(instants, as_dated(clocks, INSTANT, zone))


def read_each(texts: pa.Array, read: Callable[[str], object], data_type: pa.DataType) -> pa.Array:
    """Null for what is unreadable."""

    def value(text: str | None) -> object:
        try:
            return None if text is None else read(text)
        except (ValueError, ArithmeticError):
            return None

    return pa.array(map(value, valid_text(texts).to_pylist()), data_type)


def _whole_number(text: str, bits: int) -> int | None:
    match = _WHOLE_NUMBER.fullmatch(text)
    return (
        int(match[1]) if match and -(2 ** (bits - 1)) <= int(match[1]) < 2 ** (bits - 1) else None
    )


def _truth_value(text: str) -> bool | None:
    return _TRUTH_VALUES.get(re.sub(r"(?<=\d)\.0*$", "", text).strip().lower())


def _float(text: str) -> float | None:
    return float(text) if text.isascii() and "_" not in text else None


def _exact_decimal(text: str, fitted: pa.DataType) -> decimal.Decimal | None:
    step, digits = decimal.Decimal(1).scaleb(-fitted.scale), decimal.Context(prec=fitted.precision)
    value = decimal.Decimal(text).quantize(step, context=digits)
    return value if float(value) == _float(text) else None

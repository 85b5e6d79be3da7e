"""Cast Arrow values to the types that a model was fitted on, by the rules of `Model.score`."""

import datetime
import decimal
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats

DATED_TYPES = {
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
}
"""By their names in `runs.input_types`."""

_WALL_CLOCK, _INSTANT = DATED_TYPES["timestamp_ntz"], DATED_TYPES["timestamp"]
_UTC = ("UTC", "Etc/UTC", "GMT", "Z")  # these need no database of time zones
_OFFSET = r"(?:UTC|GMT|UT)?([+-])(\d\d?)(?::?(\d\d))?"
_WHOLE_NUMBER = r"\s*([+-]?[0-9]+)(\.0*)?\s*"
_TRUTH_VALUES = dict.fromkeys(("t", "true", "y", "yes", "1"), True)
_TRUTH_VALUES |= dict.fromkeys(("f", "false", "n", "no", "0"), False)


def is_dated(data_type: pa.DataType) -> bool:
    return bool(pa.types.is_date(data_type) or pa.types.is_timestamp(data_type))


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


def as_dated(values: pa.Array, fitted: pa.DataType, zone: str) -> pa.Array:
    """Cast dates and times as Spark does in a session with this time zone."""
    is_instant, to_instant = (bool(getattr(each, "tz", None)) for each in (values.type, fitted))
    if is_instant == to_instant or zone in _UTC:
        return values.cast(_INSTANT if is_instant else _WALL_CLOCK).cast(fitted)
    try:
        local = pa.timestamp("us", _arrow_zone(zone))
        if is_instant:
            return pc.local_timestamp(values.cast(local)).cast(fitted)
        clock = values.cast(_WALL_CLOCK)
        instants = pc.assume_timezone(clock, local.tz, ambiguous="earliest", nonexistent="earliest")
    except pa.ArrowInvalid as error:
        raise InputError(f"cannot convert times in the fit's time zone {zone}: {error}") from None
    # A time that the clocks skipped lies as far past the change as it would have without one.
    return pc.add(instants, pc.subtract(clock, pc.local_timestamp(instants))).cast(fitted)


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


def _arrow_zone(zone: str) -> str:
    offset = re.fullmatch(_OFFSET, zone)
    return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}" if offset else zone


def _as_text(labels: pa.Array, zone: str) -> pa.Array:
    """A whole number has no decimals, whatever its type."""
    if pa.types.is_binary(labels.type):
        return _each(labels, bytes.decode, pa.string())
    if pa.types.is_timestamp(labels.type):
        labels = as_dated(labels, _WALL_CLOCK, zone)
    return pc.replace_substring_regex(labels.cast(pa.string()), r"\.0+$", "")


def _from_text(texts: pa.Array, fitted: pa.DataType, zone: str) -> pa.Array:
    if pa.types.is_binary(fitted):
        return texts.cast(fitted)
    if is_dated(fitted):
        # Spark drops a text's offset unless the result is an instant.
        times = _each(texts, lambda text: iso_time(text).replace(tzinfo=None), _WALL_CLOCK)
        if not getattr(fitted, "tz", None):
            return as_fitted(times, fitted, zone)
        return pc.coalesce(_each(texts, _instant, fitted), as_dated(times, fitted, zone))
    if pa.types.is_floating(fitted):
        return _each(texts, _float, fitted)
    if pa.types.is_decimal(fitted):
        step = decimal.Decimal(1).scaleb(-fitted.scale)
        return _each(texts, lambda text: _exact_decimal(text, step), fitted)
    return _each(texts, _truth_value if fitted == pa.bool_() else _whole_number, fitted)


def _each(values: pa.Array, read: Callable[[Any], object], data_type: pa.DataType) -> pa.Array:
    """Read each value, with null for what is unreadable or out of the type's range."""

    def scalar(value: object) -> pa.Scalar:
        try:
            return pa.scalar(None if value is None else read(value), data_type)
        except (ValueError, ArithmeticError):
            return pa.scalar(None, data_type)

    return pa.array(map(scalar, values.to_pylist()), data_type)


def _whole_number(text: str) -> int | None:
    return int(match[1]) if (match := re.fullmatch(_WHOLE_NUMBER, text)) else None


def _truth_value(text: str) -> bool | None:
    return _TRUTH_VALUES.get(re.sub(r"(?<=\d)\.0*$", "", text).strip().lower())


def _float(text: str) -> float | None:
    return float(text) if text.isascii() and "_" not in text else None


def _exact_decimal(text: str, step: decimal.Decimal) -> decimal.Decimal | None:
    value = decimal.Decimal(text).quantize(step, context=decimal.Context(prec=38))
    return value if float(value) == _float(text) else None


def iso_time(text: str) -> datetime.datetime:
    """A date or time in ISO form, whose month and day may have one digit."""
    if not (day := re.match(r"\s*(\d{4})-(\d\d?)-(\d\d?)", text)):
        raise ValueError(text)
    padded = f"{day[1]}-{day[2]:0>2}-{day[3]:0>2}{text[day.end() :].rstrip()}"
    return datetime.datetime.fromisoformat(padded)


def _instant(text: str) -> datetime.datetime | None:
    return time if (time := iso_time(text)).tzinfo else None

"""Convert users' values to the numbers that a grid is laid on."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.method_options import Bounds

SECONDS_IN_A_DAY = 86_400

LARGEST_VALUE = 1e150
"""Beyond this value, a cell's area may overflow."""


@dataclass(frozen=True)
class DatedBounds:
    """Bounds with a date or time in them. They become numbers once the column's type is known."""

    ends: tuple[Any, ...]

    def in_units(self, seconds: int) -> Bounds:
        """For an axis whose unit has so many `seconds`, or 0 for one of plain numbers."""
        return _opened([float(numbers("a bound", e, seconds, whole_days=False)) for e in self.ends])


def seconds_in_unit_of(values: Any) -> int:
    """The length of the unit that `numbers` gives dates or times in; 0 for anything else."""
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return SECONDS_IN_A_DAY if np.datetime_data(array.dtype)[0] in "YMWD" else 1
    types = {*map(type, array.flat)} - {type(pd.NaT)} if array.dtype.kind == "O" else ()
    if any(issubclass(each, datetime.datetime) for each in types):
        return 1
    return SECONDS_IN_A_DAY if any(issubclass(each, datetime.date) for each in types) else 0


def numbers(name: str, values: Any, seconds: int = 0, *, whole_days: bool = True) -> Floats:
    """Dates become days since 1970, times (in UTC) and durations seconds, and the missing NaN.

    On an axis whose unit has so many `seconds`, dates and times both take that unit. A time then
    stands for its day, unless there are to be no `whole_days`.
    """
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, numbers(name, values.data, seconds))
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    if array.dtype.kind not in "MO":
        raise InputError(f"{name} must hold numbers, dates or times, not {array.dtype}")
    own = seconds_in_unit_of(array)
    unit = seconds or own
    if array.dtype.kind == "M":
        found = (array - np.datetime64(0, "D")) / np.timedelta64(unit, "s")
    else:
        found = np.array([_number(name, value, unit) for value in array.flat]).reshape(array.shape)
    return np.asarray(np.floor(found) if whole_days and 0 < own < unit else found)


def as_bounds(name: str, bounds: Any) -> Bounds | DatedBounds | None:
    """A checked pair (low, high) of numbers, dates or times. None or infinity is an open side."""
    if bounds is None:
        return None
    if np.shape(np.asarray(bounds, dtype=object)) == (2,):
        ends = tuple(bounds)
        units = [seconds_in_unit_of(end) for end in ends]
        low, high = _opened([float(numbers(name, end, min(units))) for end in ends])
        is_stated = all(end is None or not pd.isna(end) for end in ends)
        is_in_range = all(abs(end) <= LARGEST_VALUE or math.isinf(end) for end in (low, high))
        if is_stated and is_in_range and low < high:
            closed = (low, high) if math.isfinite(low) or math.isfinite(high) else None
            return DatedBounds(ends) if any(units) else closed
    raise InputError(
        f"{name} must be two values, the lower first, or None for an open side; not {bounds!r}"
    )


def _opened(ends: Sequence[float]) -> Bounds:
    low, high = ends
    return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high


def check_size(name: str, low: float, high: float) -> None:
    if max(-low, high) > LARGEST_VALUE:
        raise InputError(
            f"{name} holds {max(low, high, key=abs):g}, too large for a density "
            f"(the limit is {LARGEST_VALUE:g}); rescale it, or give bounds that leave it out"
        )


def _number(name: str, value: Any, seconds: int) -> float:
    if pd.isna(value) is True:
        return np.nan
    if isinstance(value, datetime.timedelta):
        return float(pd.Timedelta(value) / pd.Timedelta(seconds=1))
    if isinstance(value, datetime.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp() / seconds
    if isinstance(value, datetime.date):
        return (value - datetime.date(1970, 1, 1)).days * SECONDS_IN_A_DAY / seconds
    if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
        raise InputError(f"{name} must hold numbers, dates or times, not {value!r}")
    return float(value)

"""Convert users' values to the numbers that a grid is laid on."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.options import Bounds

LARGEST_VALUE = 1e150
"""Beyond this value, a cell's area may overflow."""


def numbers(name: str, values: Any) -> Floats:
    """Dates become days since 1970, times (in UTC) and durations seconds, and the missing NaN."""
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, numbers(name, values.data))
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind == "M":
        seconds = 86400 if np.datetime_data(array.dtype)[0] in "YMWD" else 1
        return np.asarray((array - np.datetime64(0, "D")) / np.timedelta64(seconds, "s"))
    if array.dtype.kind == "m":
        return np.asarray(array / np.timedelta64(1, "s"))
    if array.dtype.kind != "O":
        raise InputError(f"{name} must hold numbers, dates or times, not {array.dtype}")
    return np.array([_number(name, value) for value in array.flat]).reshape(array.shape)


def as_bounds(name: str, bounds: Any) -> Bounds | None:
    """A checked pair (low, high) of numbers, dates or times."""
    if bounds is None:
        return None
    pair = numbers(name, bounds)
    if pair.shape != (2,) or not -LARGEST_VALUE <= pair[0] < pair[1] <= LARGEST_VALUE:
        raise InputError(f"{name} must be two finite values, the lower first, not {bounds!r}")
    return float(pair[0]), float(pair[1])


def check_size(name: str, low: float, high: float) -> None:
    if max(-low, high) > LARGEST_VALUE:
        raise InputError(
            f"{name} holds {max(low, high, key=abs):g}, too large for a density "
            f"(the limit is {LARGEST_VALUE:g}); rescale it, or give bounds that leave it out"
        )


def _number(name: str, value: Any) -> float:
    if pd.isna(value) is True:
        return np.nan
    if isinstance(value, datetime.timedelta):
        return float(pd.Timedelta(value) / pd.Timedelta(seconds=1))
    if isinstance(value, datetime.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(value, datetime.date):
        return float((value - datetime.date(1970, 1, 1)).days)
    if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
        raise InputError(f"{name} must hold numbers, dates or times, not {value!r}")
    return float(value)

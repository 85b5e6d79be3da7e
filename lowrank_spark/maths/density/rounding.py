"""The step that a column's values are rounded to, such as 1 for counts and 0.01 for prices.

An estimate stays a density. Each possible value stands for all that rounds to it, so a draw or a
quantile is rounded, and a range is widened to half a step past the last values that it holds.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.method_options import Bounds

ON_THE_EDGE = 1e-6
"""In steps. A quantile that lies this near to the edge between two values is taken to be on it."""

_SCALES = 10.0 ** np.arange(10)
# Past these multiples of the step, a double or a 32-bit float may look rounded by chance.
_MOST_MULTIPLE, _MOST_FLOAT_MULTIPLE = 2.0**45, 2.0**21
_ENOUGH_VALUES, _ENOUGH_REPEATS = 10, 8  # fewer of both may share a wider step by chance
_FIRST_LOOK = 8  # values; they rule out most scales


@dataclass(frozen=True)
class Rounding:
    """The possible values are `(offset + position * step) / scale`, for each whole position.

    A decimal's `offset` and `step` are whole, so the division gives exactly the double of 0.3.
    """

    scale: float
    step: float
    offset: float
    is_float: bool = False
    """Whether the values are those of 32-bit floats."""

    @classmethod
    def of(cls, values: Floats, events: int) -> "Rounding | None":
        """From some of the values of so many events; None if they are not rounded."""
        values = np.unique(values)
        is_telling = len(values) >= _ENOUGH_VALUES or events >= _ENOUGH_REPEATS * len(values)
        for scale in _SCALES:
            for is_float in (False, True):
                if all(_are_decimals(v, scale, is_float) for v in (values[-_FIRST_LOOK:], values)):
                    whole = np.rint(values * scale).astype(np.int64)
                    step = int(np.gcd.reduce(np.diff(whole))) if is_telling else 1
                    step = max(step, 1)
                    return cls(float(scale), float(step), float(whole[0] % step), is_float)
        return _of_even_gaps(values) if is_telling else None

    @property
    def width(self) -> float:
        """The distance between two neighbouring values."""
        return self.step / self.scale

    def position(self, values: Any) -> Floats:
        return np.asarray((values * self.scale - self.offset) / self.step)

    def first_from(self, values: Any) -> Floats:
        """The position of the least possible value that is at least each of these."""
        return np.asarray(np.ceil(self.position(values - self._error(values))))

    def last_up_to(self, values: Any) -> Floats:
        return np.asarray(np.floor(self.position(values + self._error(values))))

    def edge_below(self, positions: Floats) -> Floats:
        """Half way between the values at these positions and those before them."""
        return np.asarray((self.offset + (positions - 0.5) * self.step) / self.scale)

    def widened(self, low: float, high: float) -> Bounds:
        """The ends of all that rounds to a value from `low` to `high`. Either may be infinite."""
        ends = self.edge_below(np.array([self.first_from(low), self.last_up_to(high) + 1]))
        return float(ends[0]), float(ends[1])

    def nearest(self, values: Floats, *, upwards: bool = False) -> Floats:
        """Round. What lies on an edge goes to the value below it, unless it is to go `upwards`."""
        nudge = ON_THE_EDGE if upwards else -ON_THE_EDGE
        return self.value_at(np.rint(self.position(values) + nudge))

    def value_at(self, positions: Floats) -> Floats:
        values = (self.offset + positions * self.step) / self.scale + 0.0  # never -0.0
        return np.asarray(values.astype(np.float32) if self.is_float else values, dtype=float)

    def _error(self, values: Any) -> Floats:
        size = np.where(np.isinf(values), 0, np.abs(values))
        return np.asarray(size * relative_error(self.is_float))


def relative_error(is_float: bool) -> float:
    """By what share of itself a number may miss the possible value that it stands for."""
    return 2.0**-23 if is_float else 2.0**-51


def rounded(values: Floats, rounding: Rounding | None, *, upwards: bool = False) -> Floats:
    return rounding.nearest(values, upwards=upwards) if rounding else values


def _are_decimals(values: Floats, scale: float, is_float: bool) -> bool:
    """Whether all are whole multiples of 1 / `scale`, but for the errors of a little arithmetic."""
    scaled = values * scale
    whole = np.rint(scaled)
    if np.abs(whole).max() > (_MOST_FLOAT_MULTIPLE if is_float else _MOST_MULTIPLE):
        return False
    if is_float:
        return bool(np.all((whole / scale).astype(np.float32) == values))
    is_near = np.abs(scaled - whole) <= np.minimum(1e-12 * np.abs(whole), 1e-6)
    return bool(np.all(is_near | (whole / scale == values)))


def _of_even_gaps(values: Floats) -> Rounding | None:
    """For a step that is no decimal, such as that of minutes in a column of hours."""
    span, least_gap = values[-1] - values[0], np.diff(values).min(initial=np.inf)
    if len(values) < 3 or np.abs(values).max() > 1e9 * least_gap or least_gap < 1e-150:
        return None
    scale = float(np.rint(span / least_gap) / span)
    scale = float(round(scale)) if abs(scale - round(scale)) < 1e-12 * scale else scale
    offset = float(values[0] * scale - np.rint(values[0] * scale))
    rounding = Rounding(scale, 1.0, 0.0 if abs(offset) < 1e-9 else offset)
    positions = rounding.position(values)
    return rounding if np.abs(positions - np.rint(positions)).max() < ON_THE_EDGE else None

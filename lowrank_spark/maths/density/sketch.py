"""A small summary of one numeric column that does not depend on the order of its rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers

_SPLITTER = 2.0**42 + 1


def bucket(value: Any) -> Any:
    """`value` rounded to 11 significant bits, for NumPy arrays and Spark columns alike.

    This is Veltkamp's splitting. Its three exactly rounded operations give the same bits anywhere.
    """
    scaled = value * _SPLITTER
    return scaled - (scaled - value)


@dataclass(frozen=True)
class Sketch:
    """The least value, greatest value and event count of each occupied bucket, in rising order."""

    lows: Floats
    highs: Floats
    events: Integers

    @classmethod
    def of(cls, values: Floats) -> "Sketch":
        ordered = np.sort(values)
        starts = np.flatnonzero(np.diff(bucket(ordered), prepend=-np.inf))
        stops = np.append(starts[1:], len(ordered))
        return cls(ordered[starts], ordered[stops - 1], stops - starts)

    @property
    def low(self) -> float:
        return float(self.lows[0])

    @property
    def high(self) -> float:
        return float(self.highs[-1])

    @cached_property
    def _steps(self) -> Floats:
        return np.asarray(np.append(0, np.cumsum(self.events)) / self.events.sum())

    def share_below(self, value: float) -> float:
        """The share of events below `value`, taking those of a bucket as evenly spread."""
        at = int(np.searchsorted(self.highs, value))
        if at == len(self.highs) or value <= self.lows[at]:
            return float(self._steps[at])
        inside = (value - self.lows[at]) / (self.highs[at] - self.lows[at])
        return float(self._steps[at] + inside * (self._steps[at + 1] - self._steps[at]))

    def quantile(self, level: float) -> float:
        levels = np.repeat(self._steps, 2)[1:-1]
        return float(np.interp(level, levels, np.column_stack([self.lows, self.highs]).ravel()))

    def largest_atom(self, low: float, high: float) -> float:
        """The largest share held by a bucket of one value in [low, high)."""
        start, stop = np.searchsorted(self.lows, [low, high])
        single = self.lows[start:stop] == self.highs[start:stop]
        return float(self.events[start:stop][single].max(initial=0) / self.events.sum())

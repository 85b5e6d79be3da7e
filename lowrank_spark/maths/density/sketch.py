"""A small summary of one numeric column that does not depend on the order of its rows.

Values fall in buckets by their leading bits. That suits any scale but not any offset: a run of
timestamps shares one bucket. So buckets that prove heavy are divided again, by more bits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio

PRECISIONS = (11, 23, 35, 47)
"""The significant bits of each pass. Values that agree in more differ by rounding errors only."""

# A bucket is heavy if it holds about a cell's worth of the events, and more than a few.
_HEAVY_SHARE, _HEAVY_EVENTS = 1 / 512, 8
_MOST_COMMON = 512  # values; there cannot be more heavy ones


def bucket(value: Any, bits: int) -> Any:
    """`value` rounded to so many significant bits, for NumPy arrays and Spark columns alike.

    This is Veltkamp's splitting. Its three exactly rounded operations give the same bits anywhere.
    """
    scaled = value * (2.0 ** (53 - bits) + 1)
    scaled -= scaled - value
    return scaled


@dataclass(frozen=True)
class Sketch:
    """The least value, greatest value and event count of each occupied bucket, in rising order."""

    lows: Floats
    highs: Floats
    events: Integers

    @classmethod
    def of(cls, values: Floats) -> "Sketch":
        ordered = np.sort(values)
        begins = np.diff(bucket(ordered, PRECISIONS[0]), prepend=-np.inf) != 0
        sketch = cls._of_sorted(ordered, begins)
        for bits in PRECISIONS[1:]:
            if sketch.heavy(bits).any():
                begins[1:] |= np.diff(bucket(ordered, bits)) != 0
                sketch = sketch.refined(bits, cls._of_sorted(ordered, begins))
        return sketch

    @classmethod
    def _of_sorted(cls, ordered: Floats, begins: Flags) -> "Sketch":
        starts = np.flatnonzero(begins)
        stops = np.append(starts[1:], len(ordered))
        return cls(ordered[starts], ordered[stops - 1], stops - starts)

    def heavy(self, bits: int) -> Flags:
        """Whether each bucket holds many events, and would be divided by so many bits."""
        many = self.events >= max(_HEAVY_SHARE * self.events.sum(), _HEAVY_EVENTS)
        return np.asarray(many & (bucket(self.lows, bits) != bucket(self.highs, bits)))

    def refined(self, bits: int, finer: "Sketch") -> "Sketch":
        """Replace the heavy buckets by those of `finer` that lie in them."""
        owners = np.searchsorted(self.lows, finer.lows, "right") - 1
        taken = (owners >= 0) & self.heavy(bits)[owners] & (finer.highs <= self.highs[owners])
        kept = ~np.isin(np.arange(len(self.lows)), owners[taken])
        lows, highs, events = (
            np.append(coarse[kept], other[taken])
            for coarse, other in zip(self._columns, finer._columns, strict=True)
        )
        order = np.argsort(lows)
        return Sketch(lows[order], highs[order], events[order])

    @property
    def _columns(self) -> tuple[Floats, Floats, Integers]:
        return self.lows, self.highs, self.events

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

    def events_between(self, edges: Floats) -> Floats:
        """The events in each bin of a grid that holds them all, spread as in `share_below`."""
        at = np.searchsorted(self.highs, edges[1:-1]).clip(max=len(self.highs) - 1)
        low, high = self.lows[at], self.highs[at]
        inside = ratio(edges[1:-1].clip(low, high) - low, high - low) + (edges[1:-1] > high) * (
            low == high
        )
        below = self._steps[at] + inside * (self._steps[at + 1] - self._steps[at])
        return np.asarray(np.diff(below, prepend=0, append=1) * self.events.sum())

    def common_values(self, least_z: float = 0) -> Floats:
        """The values that may be ties: the ends and the roundest number of each heavy or
        outstanding bucket. One of several values must stand out by `least_z` standard errors.
        """
        events, padded = self.events, np.pad(self.events, 1)
        heavy = events >= _HEAVY_SHARE * events.sum()
        beside = np.maximum(padded[:-2], padded[2:])
        is_sure = (self.lows == self.highs) | (2 * (np.sqrt(events) - np.sqrt(beside)) >= least_z)
        spike = (events / 2 > beside) & is_sure
        buckets = np.flatnonzero((heavy | spike) & (events >= _HEAVY_EVENTS))
        buckets = buckets[np.argsort(-events[buckets], kind="stable")[:_MOST_COMMON]]
        ends = self.lows[buckets], self.highs[buckets]
        return np.concatenate([*ends, [_roundest(*pair) for pair in zip(*ends, strict=True)]])

    def quantile(self, level: float) -> float:
        levels = np.repeat(self._steps, 2)[1:-1]
        return float(np.interp(level, levels, np.column_stack([self.lows, self.highs]).ravel()))

    def largest_atom(self, low: float, high: float) -> float:
        """The largest share held by a bucket of one value in [low, high)."""
        start, stop = np.searchsorted(self.lows, [low, high])
        lows, highs = self.lows[start:stop], self.highs[start:stop]
        single = bucket(lows, PRECISIONS[-1]) == bucket(highs, PRECISIONS[-1])
        return float(self.events[start:stop][single].max(initial=0) / self.events.sum())


def _roundest(low: float, high: float) -> float:
    """The number from `low` to `high` with the fewest digits. At 17, any double is itself."""
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(value for value in rounded if low <= value <= high)

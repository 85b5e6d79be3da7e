"""Choose the scale of a numeric axis, and the bars that are drawn along it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.axis_values import seconds_in_unit
from lowrank_spark.maths.arrays import Floats

# An axis is logarithmic if its far end is so many times a typical value. Beside values round 0 it
# takes more, since stretching those can make one peak look like two.
_SKEWED, _SKEWED_ROUND_ZERO = 10, 25
_LEAST_VALUES = 10  # fewer may be multiples of one step by chance


@dataclass(frozen=True)
class Histogram:
    """Masses that are each spread evenly between two values. They are in order, without overlap."""

    low: Floats
    high: Floats
    mass: Floats

    @property
    def is_whole(self) -> bool:
        """Whether all values are whole numbers, and small enough to have halves between them."""
        values = np.append(self.low, self.high)
        return bool(np.abs(values).max() < 2**50 and not np.any(values % 1))

    @property
    def step(self) -> int:
        """What whole values are rounded to, such as 3,600 for times on the hour. Otherwise 0."""
        if not self.is_whole:
            return 0
        values = np.union1d(self.low, self.high).astype(np.int64)
        return int(np.gcd.reduce(np.diff(values))) if len(values) >= _LEAST_VALUES else 1

    def quantiles(self, levels: Sequence[float] | Floats) -> Floats:
        steps = np.repeat(np.append(0, np.cumsum(self.mass)), 2)[1:-1] / self.mass.sum()
        return np.asarray(np.interp(levels, steps, np.column_stack([self.low, self.high]).ravel()))

    def shares(self, edges: Floats) -> Floats:
        """Shape (bars, masses): how much of each mass lies between each two of these edges."""
        width = self.high - self.low
        inside = np.clip(edges[:, None] - self.low, 0, width) / np.where(width > 0, width, 1)
        return np.diff(np.where(width > 0, inside, edges[:, None] > self.low), axis=0)

    def clear_of_masses(self, edges: Floats) -> Floats:
        """Move each edge that cuts a mass to the nearer end of that, so that counts are whole.

        It goes to the number with the fewest digits before the next mass begins.
        """
        within = np.searchsorted(self.low, edges) - 1
        is_cutting = (within >= 0) & (edges <= self.high[within])
        within, cuts = within[is_cutting], edges[is_cutting]
        is_up = 2 * cuts > self.low[within] + self.high[within]
        is_up = (is_up | (cuts == edges[-1])) & (cuts != edges[0])  # the ends only ever widen
        room = (edges[-1] - edges[0]) / len(edges)
        above = np.append(-np.inf, self.high)[within + is_up]
        upto = np.append(self.low, np.inf)[within + is_up]
        above, upto = (
            np.where(is_up, above, np.maximum(above, upto - room)),
            np.where(is_up, np.minimum(upto, above + room), upto),
        )
        moved, finest = upto, np.floor(np.log10(np.maximum(upto - above, 1e-300)))
        for power in (finest, finest + 1):
            short = np.array(
                [
                    float(f"{n:.0f}e{p:.0f}")
                    for n, p in zip(np.floor(upto / 10**power), power, strict=True)
                ]
            )
            moved = np.where((short > above) & (short <= upto), short, moved)
        return np.unique(np.append(edges[~is_cutting], moved))

    def between(self, edges: Floats) -> Floats:
        return self.shares(edges) @ self.mass


@dataclass(frozen=True)
class Scale:
    """The bars of an axis. They are about equally wide as drawn."""

    edges: Floats
    linear_width: float
    """0 for a linear axis. Otherwise it is logarithmic beyond this distance from 0 (by asinh)."""
    seconds: int
    """The seconds in one unit of an axis of dates or times; 0 for numbers."""

    @classmethod
    def of(
        cls,
        counted: Histogram,
        estimated: Histogram,
        bars: int,
        fitted: T.DataType,
        *,
        beside_logarithmic: bool = False,
    ) -> "Scale":
        """It covers all but the furthest outliers of both.

        Beside a logarithmic axis it becomes one more readily, so that a line stays straight.
        """
        percentiles = estimated.quantiles(np.arange(1, 100) / 100)
        ends = np.append(counted.quantiles([0.002, 0.998]), percentiles)
        low, high, seconds = float(ends.min()), float(ends.max()), seconds_in_unit(fitted)
        if seconds or not (width := _linear_width(low, high, percentiles, beside_logarithmic)):
            return cls(
                counted.clear_of_masses(_short(_even_edges(low, high, bars, counted))), 0.0, seconds
            )
        start, stop = np.arcsinh(np.array([low, high]) / width) + np.array([-0.01, 0.01])
        edges = width * np.sinh(np.linspace(start, stop, bars + 1))
        if counted.is_whole:
            edges = np.unique([*(np.ceil(edges[:-1] - 1) + 0.5), math.ceil(high) + 0.5])
        return cls(counted.clear_of_masses(_short(edges)), width, seconds)

    @property
    def relative_widths(self) -> Floats:
        """Each bar's width as drawn, over their mean."""
        width = self.linear_width
        widths = np.diff(np.arcsinh(self.edges / width) if width else self.edges)
        return np.asarray(widths / widths.mean())

    def as_json(self) -> dict[str, Any]:
        return {
            "edges": self.edges.tolist(),
            "linearWidth": self.linear_width,
            "seconds": self.seconds,
        }


def _short(edges: Floats) -> Floats:
    """Each edge with just the digits that can be seen. The ends are rounded outwards."""
    widths = np.diff(edges)
    places = np.maximum(
        1 - np.floor(np.log10(np.minimum(np.append(widths, np.inf), np.append(np.inf, widths)))), 1
    )
    short = np.array([round(edge, int(n)) for edge, n in zip(edges.tolist(), places, strict=True)])
    for end, side in ((0, -1), (-1, 1)):
        if side * (short[end] - edges[end]) < 0:
            short[end] = round(short[end] + side * 10 ** -places[end], int(places[end]))
    return short


def as_drawn(values: Floats, seconds: int) -> NDArray[Any]:
    """Values in a grid's units as times, if they stand for dates or times."""
    return (values * seconds * 1e6).astype("datetime64[us]") if seconds else values


def rounded(values: Floats) -> list[Any]:
    """For a page: three digits or the whole part, and 0 in place of what is too small to draw."""
    places = np.clip(2 - np.floor(np.log10(np.maximum(values, 1e-9))), 0, 4)
    return list((np.round(values * 10**places) / 10**places).tolist())


def _linear_width(low: float, high: float, percentiles: Floats, is_eager: bool) -> float:
    sizes = np.abs(percentiles[percentiles != 0])
    if not len(sizes):
        return 0.0
    typical = float(np.median(sizes))
    if low > 0:
        return max(low / 10, typical * 1e-6) if high > _SKEWED * typical else 0.0
    factor = _SKEWED if is_eager else _SKEWED_ROUND_ZERO
    return typical if max(-low, high) > factor * typical else 0.0


def _even_edges(low: float, high: float, bars: int, counted: Histogram) -> Floats:
    """Edges that hold both ends. Rounded values get bars of whole steps, or they show a comb."""
    least_width = 4 * float(np.spacing(max(abs(low), abs(high))))
    step = 1 if high - low < bars * least_width else counted.step
    if step:
        width = max(step * math.ceil((high - low) / bars / step), step, least_width)
        offset = int(counted.low[0]) % step
        first = offset + step * math.floor((low - offset) / step) - max(step / 2, least_width)
        return first + width * np.arange((high - first) // width + 2, dtype=float)
    margin = (high - low) / 100
    return np.linspace(low - margin, high + margin, bars + 1)

"""Find the bin that holds a value: bin i holds `edges[i] <= value < edges[i + 1]`.

The last bin holds its upper edge too. A value off the grid, or NaN, gets `OFF_GRID`.

A binary search over all edges would cost more than counting does. So arithmetic first puts the
value in a slot, and only the edges in that slot are searched: usually one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers, chunks

OFF_GRID = -1
_SLOTS_FOR_AN_EDGE = 8  # so that most slots hold no edge, and few hold two


def locate(edges: Floats, values: Floats) -> Integers:
    """The bin of each value, in an array of the same shape."""
    return BinLookup.of(edges).locate(np.ravel(values)).reshape(np.shape(values))


def slot(value: Any, lookup: Mapping[str, Any], sign: Callable[[Any], Any]) -> Any:
    """A number from 0 to twice `half`, for NumPy arrays and Spark columns alike.

    Slots widen away from the centre, as cells do. Each operation is exactly rounded and keeps the
    order of its inputs, so a value above an edge never gets an earlier slot than that edge.
    """
    offset = value - lookup["centre"]
    side = sign(offset)
    return (side * (1 - lookup["width"] / (side * offset + lookup["width"])) + 1) * lookup["half"]


@dataclass(frozen=True)
class BinLookup:
    """A table from slots to bins, for one axis."""

    low: float
    high: float
    centre: float
    width: float
    half: float
    first: Integers
    """The first bin that reaches into each slot."""
    lower_edges: Floats

    @classmethod
    def of(cls, edges: Floats) -> "BinLookup":
        quarter, half = len(edges) // 4, _SLOTS_FOR_AN_EDGE * len(edges) // 2
        scale = {
            "centre": float(edges[len(edges) // 2]),
            "width": float(edges[-1 - quarter] - edges[quarter]),
            "half": float(half),
        }
        slots = slot(edges[1:-1], scale, np.sign).astype(int)
        first = np.searchsorted(slots, np.arange(2 * half + 2)).astype(np.int32)
        return cls(float(edges[0]), float(edges[-1]), **scale, first=first, lower_edges=edges[:-1])

    def locate(self, values: Floats) -> Integers:
        cells, upper = np.empty(len(values), dtype=np.intp), np.append(self.lower_edges[1:], np.inf)
        for part in chunks(len(values), 16):
            inside = np.fmin(np.fmax(values[part], self.low), self.high)  # NaN becomes `low`
            bins = self.first.take(slot(inside, vars(self), np.sign).astype(np.intp)).astype(
                np.intp
            )
            bins += upper.take(bins) <= inside
            if len(further := np.flatnonzero(upper.take(bins) <= inside)):
                bins[further] = np.searchsorted(upper, inside[further], side="right")
            bins[inside != values[part]] = OFF_GRID
            cells[part] = bins
        return cells

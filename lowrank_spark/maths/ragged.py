"""Arrays whose rows differ in length, held end to end as in a CSR matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowrank_spark.maths.arrays import Floats, Integers, chunks

ABSENT = -1
"""The position of what is not there. As a row, it has no items."""


def take_or(values: NDArray[Any], positions: Integers, default: float) -> NDArray[Any]:
    """`values[positions]`, with `default` where the position is `ABSENT`."""
    if len(values) == 0:
        return np.full(len(positions), default)
    return np.where(positions == ABSENT, default, values.take(positions))


def run_starts(keys: Integers) -> Integers:
    """Where each run of equal keys starts, and where the last one ends. No key is negative."""
    return np.flatnonzero(np.diff(keys, prepend=-1, append=-2))


def along_rows(work: Callable[..., Floats], starts: Integers, *arrays: Floats) -> Floats:
    """Apply `work` to 2-D arrays of the rows that have the same length. It keeps their shape."""
    result, lengths = np.empty(starts[-1]), np.diff(starts)
    for length in np.unique(lengths[lengths > 0]):
        firsts = starts[:-1][lengths == length]
        for part in chunks(len(firsts), length):
            items = firsts[part, None] + np.arange(length)
            result[items] = work(*(array[items] for array in arrays))
    return result


def interpolated(items: Floats, starts: Integers, steps: Floats) -> Floats:
    """The value at a fractional index, in each of the rows that begin at `starts`."""
    below, above = (items.take(starts + end(steps).astype(int)) for end in (np.floor, np.ceil))
    return np.asarray(below + steps % 1 * (above - below))


@dataclass(frozen=True)
class SortedRows:
    """Row i is `items[starts[i]:stops[i]]`, in rising order."""

    items: NDArray[Any]
    starts: Integers
    stops: Integers

    @classmethod
    def of(cls, items: NDArray[Any], offsets: Integers) -> "SortedRows":
        """Row i runs from `offsets[i]` to the next offset."""
        # One more row, an empty one, is what the index `ABSENT` finds.
        bounds = (np.append(ends, 0).astype(np.int64) for ends in (offsets[:-1], offsets[1:]))
        return cls(items, *bounds)

    def last_up_to(self, rows: Integers, values: NDArray[Any]) -> Integers:
        """The position in `items` of each row's last item that is at most its value."""
        starts, lasts = self.starts.take(rows), self.stops.take(rows) - 1
        found = starts - 1
        for power in reversed(range(int((lasts - found).max(initial=0)).bit_length())):
            further = np.minimum(found + (1 << power), lasts)
            found = np.where(self.items.take(further) <= values, further, found)
        return np.where(found < starts, ABSENT, found)

    def find(self, rows: Integers, values: Integers) -> Integers:
        """The position in `items` of each value in its row."""
        found = self.last_up_to(rows, values)
        return np.where(take_or(self.items, found, ABSENT) == values, found, ABSENT)

    def locate(self, rows: Integers, values: Floats) -> Integers:
        """Take each row for the edges of bins, the last of which holds its upper edge too, and give
        the number of each value's bin.
        """
        found, lasts = self.last_up_to(rows, values), self.stops.take(rows) - 1
        is_inside = (found != ABSENT) & (values <= take_or(self.items, lasts, np.nan))
        return np.where(is_inside, np.minimum(found, lasts - 1) - self.starts.take(rows), ABSENT)


class PairIndex:
    """Finds the position of a pair of whole numbers among some distinct pairs.

    The first number of a pair is below `height`. It is looked up, and the second is searched for.
    """

    def __init__(self, firsts: Integers, seconds: Integers, height: int) -> None:
        self._order = np.lexsort((seconds, firsts))
        offsets = np.searchsorted(firsts[self._order], np.arange(height + 1))
        self._seconds = SortedRows.of(seconds[self._order], offsets)

    def find(self, firsts: Integers, seconds: Integers) -> Integers:
        return take_or(self._order, self._seconds.find(firsts, seconds), ABSENT)

"""The tail probability of a value past the grid, which only ranks it: the further, the odder."""

from collections.abc import Callable, Sequence
from typing import Any

MOST_OFF_GRID = 1e-30
"""Far below the tail probability of any cell that has some probability."""

PAST_THE_END = 1 + 1e-9
"""A `distance` above this is past the grid, whatever the rounding."""


def distance(value: Any, low: Any, high: Any, absolute: Callable[[Any], Any]) -> Any:
    """1 anywhere on the grid, and more past its ends, for NumPy arrays and Spark columns alike."""
    return (absolute(value - low) + absolute(value - high)) / (high - low)


def off_grid_tail(distances: Sequence[Any]) -> Any:
    """From the `distance` on each grid axis."""
    return MOST_OFF_GRID / sum(distances, 1)

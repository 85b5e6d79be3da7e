"""Select the rows of a large table that the driver learns from. Each partition selects its own."""

from dataclasses import dataclass

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio

SIZES = 256
"""The number of size classes of rows: four for each doubling of their events, up to 2^64."""

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the unit interval


def size_classes(events: Integers) -> Integers:
    return np.asarray((4 * np.log2(events)).astype(int))


@dataclass(frozen=True)
class RowSelector:
    """Selects the heaviest rows, which say most about the factors, and a systematic sample for the
    weights.
    """

    chances: Floats
    """For each class, the share of its rows that count as heavy."""
    stride: float
    """The number of rows that each sampled row stands for."""

    @classmethod
    def of(cls, costs: Floats, height: int, for_heavy: float, for_sample: float) -> "RowSelector":
        """`costs` has the cost of each size class, in the unit of the two budgets."""
        heavier = costs.sum() - np.cumsum(costs)
        stride = float(np.clip(costs.sum() / for_sample, 1, height))
        return cls(ratio(for_heavy - heavier, costs).clip(0, 1), stride)

    def pick(self, first: int, events: Integers) -> tuple[Flags, Flags]:
        """For the rows from `first` on: which are heavy, and which are in the sample."""
        positions, sampled = first + np.arange(len(events) + 1), np.empty(len(events), dtype=bool)
        by_size = np.argsort(-events, kind="stable")
        sampled[by_size] = np.diff(np.floor(positions / self.stride + 0.5)) > 0
        return positions[:-1] * GOLDEN % 1 < self.chances[size_classes(events)], sampled

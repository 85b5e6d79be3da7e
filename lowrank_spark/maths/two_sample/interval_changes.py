"""Compare two mixed estimates, on the pieces into which their intervals cut a label's axis."""

from dataclasses import dataclass

import numpy as np

from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.maths.ragged import ABSENT, take_or


@dataclass(frozen=True)
class LabelIntervals:
    """The cells of one estimate. Both estimates number their labels alike."""

    labels: Integers
    starts: Floats
    stops: Floats
    low: Floats
    """With `high`, the part of the interval that the mass lies in. For a tied value it is tiny."""
    high: Floats
    mass: Floats


@dataclass(frozen=True)
class IntervalChanges:
    """The pieces, by label and in rising order."""

    labels: Integers
    y_low: Floats
    y_high: Floats
    before: Floats
    after: Floats
    residual: Floats
    """That of the piece, or of the wider of its two cells if that is nearer to 0. The side with the
    wider cell does not know where in it the events lie."""


def interval_changes(before: LabelIntervals, after: LabelIntervals) -> IntervalChanges:
    """A tied value lies wholly in one piece, so two sides that share it do not differ by it."""
    sides = before, after
    labels = np.concatenate([side.labels for side in sides] * 2)
    cuts = np.concatenate(
        [*(s.starts for s in sides), *(np.maximum(s.stops, s.high) for s in sides)]
    )
    order = np.lexsort((cuts, labels))
    labels, cuts = labels[order], cuts[order]
    pieces = np.flatnonzero((labels[:-1] == labels[1:]) & (cuts[:-1] < cuts[1:]))
    low, high = cuts[pieces], cuts[pieces + 1]

    def cells_of(side: LabelIntervals, offset: int) -> Integers:
        """For each piece, the last cell of its label that starts no later."""
        is_start = (order >= offset) & (order < offset + len(side.labels))
        last = np.maximum.accumulate(np.where(is_start, np.arange(len(order)), ABSENT))[pieces]
        return np.where(
            (last != ABSENT) & (labels[last] == labels[pieces]), order[last] - offset, ABSENT
        )

    def mass_of(side: LabelIntervals, cells: Integers) -> Floats:
        first, last, mass = (take_or(each, cells, 0.0) for each in (side.low, side.high, side.mass))
        overlap = np.maximum(np.minimum(high, last) - np.maximum(low, first), 0)
        return np.asarray(mass * ratio(overlap, last - first))

    def in_whole_cells(cells: Integers) -> Floats:
        sums = [np.bincount(cells + 1, mass).astype(float)[cells + 1] for mass in masses]
        return _residual(*sums)

    cells = cells_of(before, 0), cells_of(after, len(before.labels))
    masses = [*map(mass_of, sides, cells)]
    widths = [take_or(s.high - s.low, own, 0.0) for s, own in zip(sides, cells, strict=True)]
    own = _residual(*masses)
    wider = np.where(widths[0] > widths[1], in_whole_cells(cells[0]), in_whole_cells(cells[1]))
    residual = np.sign(own) * np.minimum(abs(own), abs(wider))
    return IntervalChanges(labels[pieces], low, high, masses[0], masses[1], residual)


def _residual(before: Floats, after: Floats) -> Floats:
    """The change in a share, on the scale that evens out the noise of a count."""
    return np.asarray(2 * (np.sqrt(after) - np.sqrt(before)))

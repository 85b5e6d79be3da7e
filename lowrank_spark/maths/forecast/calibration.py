"""Turn a forecast's own tail probabilities into ranks among those of the held-out events.

This is split conformal prediction, done separately for a few sizes of label. It does not assume
that the model is right, only that the next period is like the last few.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from lowrank_spark.maths.arrays import Floats

STEPS_IN_A_DECADE = 16  # ranks are interpolated between levels that are 15% apart
LEVELS = 10.0 ** (-np.arange(12 * STEPS_IN_A_DECADE + 1) / STEPS_IN_A_DECADE)
"""The forecast's own tail probabilities at which the ranks are kept."""

NEW_LABELS_PART = 0.2
"""The largest share of the alarms that new labels of one axis may raise for being new.

Their tail probability is the share of such events divided by this. So they are alarming where they
never come, and ordinary where they come daily. A new x gets the marginal tail of its y, if that is
less.
"""
MOST_CLASSES = 4  # of label size; each needs its own held-out cells
_CELLS_IN_A_CLASS = 3000  # at least; 1% of them is then known to within a fifth
# Pseudo-counts that agree with the forecast, and rank what is rarer than all held-out events.
_PRIOR_EVENTS = 50.0

_Count = TypeVar("_Count", float, Floats)


@dataclass(frozen=True)
class Calibration:
    sizes: Floats
    """The number of a label's events from which each class but the first begins."""
    ranks: Floats
    """Shape (classes, levels): the share of events with a tail probability up to each level."""
    new_shares: tuple[float, float]
    """The share of the events whose x, and whose y, was a new label."""


def new_share(new_events: _Count, events: _Count) -> _Count:
    """The share of events with a new label. Half a pseudo-count keeps it positive."""
    return (new_events + 0.5) / (events + 1)


def calibrate(
    tails: Floats, events: Floats, label_events: Floats, new_shares: tuple[float, float]
) -> Calibration:
    """Calibrate on held-out cells, given each one's tail probability, its events, and its label's
    earlier events.
    """
    classes = int(np.clip(len(tails) // _CELLS_IN_A_CLASS, 1, MOST_CLASSES))
    cuts = np.quantile(label_events, np.arange(1, classes) / classes, method="higher")
    sizes = np.unique(cuts[cuts > label_events.min()])
    of_cell = np.searchsorted(sizes, label_events, "right")
    ranks = [_ranks(tails[of_cell == c], events[of_cell == c]) for c in range(len(sizes) + 1)]
    return Calibration(sizes, _among_all(np.array(ranks), *new_shares), new_shares)


def _among_all(ranks: Floats, new_x: float, new_y: float) -> Floats:
    """Convert ranks among the events of known labels to ranks among all events."""
    below = new_x * np.where(new_x < NEW_LABELS_PART * ranks, 1, ranks)
    below += new_y * (new_y < NEW_LABELS_PART * ranks)
    all_events = (1 - new_x) * (1 - new_y) * ranks + below
    return np.asarray(all_events / all_events[:, :1])


def _ranks(tails: Floats, events: Floats) -> Floats:
    order = np.argsort(tails)
    so_far = np.append(0, np.cumsum(events[order]))
    below = so_far[np.searchsorted(tails[order], LEVELS, "right")]
    return np.asarray((below + _PRIOR_EVENTS * LEVELS) / (so_far[-1] + _PRIOR_EVENTS))

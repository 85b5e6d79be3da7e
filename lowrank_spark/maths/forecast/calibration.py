"""Turn a forecast's own tail probabilities into ranks among those of the held-out events.

This is split conformal prediction, apart for a few sizes of label: it needs no belief in the model,
only that the next period is like the last few.
"""

from dataclasses import dataclass

import numpy as np

from lowrank_spark.maths.arrays import Floats

STEPS_IN_A_DECADE = 16
LEVELS = 10.0 ** (-np.arange(12 * STEPS_IN_A_DECADE + 1) / STEPS_IN_A_DECADE)
"""The forecast's own tail probabilities at which the ranks are kept."""

NEW_LABELS_PART = 0.2
"""Of the alarms, the most that new labels of one axis get for being new. Their tail probability is
share / NEW_LABELS_PART, where share is that of such events. So they are alarming where they never
come, and ordinary where they come daily. A new x has the tail of its y among all, if that is less.
"""
MOST_CLASSES = 4
_CELLS_IN_A_CLASS = 3000  # at least; 1% of them is then known to within a fifth
_PRIOR_EVENTS = 50.0  # that agree with the forecast, and order what is rarer than all held out


@dataclass(frozen=True)
class Calibration:
    sizes: Floats
    """The events of a label from which each class but the first begins."""
    ranks: Floats
    """Shape (classes, levels): the share of events with a tail probability up to each level."""
    new_shares: tuple[float, float]
    """The share of the events whose x, and whose y, was a new label."""


def new_share(new_events: float, events: float) -> float:
    """Half a made-up event keeps it positive."""
    return float((new_events + 0.5) / (events + 1))


def calibrate(
    tails: Floats, events: Floats, label_events: Floats, new_shares: tuple[float, float]
) -> Calibration:
    """From held-out cells: each one's tail probability, events, and its label's earlier events."""
    classes = int(np.clip(len(tails) // _CELLS_IN_A_CLASS, 1, MOST_CLASSES))
    cuts = np.quantile(label_events, np.arange(1, classes) / classes, method="higher")
    sizes = np.unique(cuts[cuts > label_events.min()])
    of_cell = np.searchsorted(sizes, label_events, "right")
    ranks = [_ranks(tails[of_cell == c], events[of_cell == c]) for c in range(len(sizes) + 1)]
    return Calibration(sizes, _among_all(np.array(ranks), *new_shares), new_shares)


def _among_all(ranks: Floats, new_x: float, new_y: float) -> Floats:
    """Ranks among the events of known labels, as ranks among those of new labels too."""
    below = new_x * np.where(new_x < NEW_LABELS_PART * ranks, 1, ranks)
    below += new_y * (new_y < NEW_LABELS_PART * ranks)
    all_events = (1 - new_x) * (1 - new_y) * ranks + below
    return np.asarray(all_events / all_events[:, :1])


def _ranks(tails: Floats, events: Floats) -> Floats:
    order = np.argsort(tails)
    so_far = np.append(0, np.cumsum(events[order]))
    below = so_far[np.searchsorted(tails[order], LEVELS, "right")]
    return np.asarray((below + _PRIOR_EVENTS * LEVELS) / (so_far[-1] + _PRIOR_EVENTS))

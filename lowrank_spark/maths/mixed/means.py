"""Each label's mean: that of its own events, moved a limited way towards its estimate's.

This is a limited translation estimator (Efron and Morris, 1971). The estimate's own mean will not
do: in a long tail, the least chance of being like a far larger label would decide it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, ratio, values_at, weighted_totals
from lowrank_spark.maths.mixed.label_cells import LabelCells
from lowrank_spark.maths.split import SplitCounts

# The other labels pull no harder than so many events, one standard deviation away. That is under
# half a standard error from 200 events on.
_PRIOR_EVENTS = 7.0
_FAR_TAIL = 0.001  # the mass at each end that may not pull the estimate's mean past the extremes
_NORMAL_IQR = 1.35


@dataclass(frozen=True)
class CellSums:
    """For each non-zero cell: its events, or their importance, and their sum of y."""

    weights: Floats
    values: Floats


@dataclass(frozen=True)
class LabelMeans:
    observed: Floats
    estimated: Floats
    weights: Floats
    """Each label's events, or their importance."""

    @property
    def moved(self) -> Floats:
        """By how much the estimated means raise the total, and by how much they lower it."""
        moves = self.weights * (self.estimated - self.observed)
        return np.array([moves.clip(min=0).sum(), -moves.clip(max=0).sum()])


def balanced(estimated: Floats, observed: Floats, moved: Floats) -> Floats:
    """Shorten the moves of the side that has `moved` more, so that the total is kept."""
    upwards, downwards = ratio(moved.min(keepdims=True), moved)
    moves = estimated - observed
    return np.asarray(observed + moves * np.where(moves > 0, upwards, downwards))


def within_share(counts: sp.csr_array) -> float:
    """The share of the variance of y's ranks that lies within labels: 1 if all labels are alike.

    It is 0 if no label has two events to tell.
    """
    counts = counts[counts.sum(1) > 1]
    if counts.nnz == 0:
        return 0.0
    events = counts.sum(1)
    overall = (1 / events) @ counts / len(events)  # each label counts once
    ranks = np.cumsum(overall) - overall / 2 - 0.5
    variances = (counts @ ranks**2 - (counts @ ranks) ** 2 / events) / (events - 1)
    return float(np.clip(ratio(variances.mean(), overall @ ranks**2), 0, 1))


def means_of(
    chunks: Sequence[LabelCells], observed: SplitCounts, sums: CellSums, alike: float
) -> LabelMeans:
    """`sums` belong to the cells of `observed`, and `alike` is the `within_share`."""
    pieces = (_means_of_chunk(chunk, observed, sums, alike) for chunk in chunks)
    return LabelMeans(*map(np.concatenate, zip(*pieces, strict=True)))


def _means_of_chunk(
    cells: LabelCells, observed: SplitCounts, sums: CellSums, alike: float
) -> tuple[Floats, Floats, Floats]:
    first = cells.labels[0]
    part = slice(*np.searchsorted(observed.rows, [first, cells.labels[-1] + 1]))
    labels, weights = observed.rows[part] - first, sums.weights[part]
    values, totals = ratio(sums.values[part], weights), weighted_totals(labels, weights)
    plain = ratio(weighted_totals(labels, sums.values[part]), totals)
    own = plain
    if cells.forecast_ratios is not None:  # its events count as far as they are likely to recur
        weights = weights * values_at(cells.forecast_ratios, labels, observed.columns[part])
        own = _averages(labels, values, weights)

    # Only where labels are much alike do the others tell how far a label's events may scatter.
    spread = np.sqrt(_averages(labels, (values - own[labels]) ** 2, weights))
    typical = (cells.quantiles(0.75) - cells.quantiles(0.25)) / _NORMAL_IQR
    spread = np.maximum(spread, (2 * alike - 1) * typical)
    limit = spread * _PRIOR_EVENTS / (cells.effective_events + _PRIOR_EVENTS)
    moves = alike * np.clip(_winsorized_means(cells) - own, -limit, limit)
    return plain, own + moves, totals


def _averages(labels: Integers, values: Floats, weights: Floats) -> Floats:
    shares = ratio(
        weights, weighted_totals(labels, weights)[labels]
    )  # first, lest a product overflow
    return weighted_totals(labels, shares * values)


def _winsorized_means(cells: LabelCells) -> Floats:
    """The means of the estimates, with each far tail drawn in to the label's extreme value."""
    (low, high), seen = cells.ends, cells.observed > 0
    least = np.minimum.reduceat(np.where(seen, low, np.inf), cells.firsts)
    greatest = np.maximum.reduceat(np.where(seen, high, -np.inf), cells.firsts)
    least = np.minimum(least, cells.quantiles(_FAR_TAIL))[cells.owners]
    greatest = np.maximum(greatest, cells.quantiles(1 - _FAR_TAIL))[cells.owners]
    centres = np.clip((low + high) / 2, least, greatest)
    return np.asarray(np.add.reduceat(cells.given_label * centres, cells.firsts))

"""How many independent events some rows are worth, given their importance or their bursts.

With importances w, their sum has the noise of a count in units of sum(w^2) / sum(w) (Kish, "Survey
Sampling", 1965). So each cell's importance is expressed in that unit, and divided among the parts
of the split as its rows were. The unit of w then makes no difference.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, totals
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import EVERYTHING, SplitCounts

_ENOUGH_CELLS = 50  # fewer say too little about whether weights are counts
_FINE = 2**20  # a histogram removes no noise, and so should gain none from rounding


@dataclass(frozen=True)
class EffectiveCounts:
    split: SplitCounts
    corrections: Mapping[str, Floats] = field(default_factory=dict)
    """For each label axis, each label's exact importance divided by its rounded one."""

    def shares(self, fitted: Floats) -> Floats:
        """Correct an estimate of the shares of x for the rounding."""
        if not self.corrections:
            return fitted
        return np.asarray(fitted * self.corrections["x"] / (fitted @ self.corrections["x"]))

    def matrix(self, fitted: Factored) -> Factored:
        """Correct an estimate of a joint for the rounding."""
        if not self.corrections:
            return fitted
        tilted = fitted.scaled(self.corrections["x"], self.corrections["y"])
        return tilted.scaled(np.full(tilted.shape[0], 1 / tilted.marginals[0].sum()), np.ones(1))


def effective_counts(
    rows: SplitCounts, importance: Floats, label_axes: Sequence[str], options: Options
) -> EffectiveCounts:
    """`importance` has shape (cells, 2): the sum of w and of w^2 for each cell of `rows`."""
    rng = np.random.default_rng(abs(options.seed))
    exact = effective(importance) * (_FINE if options.method == "histogram" else 1)
    counts = _rounded(exact, rng)
    positions = {axis: rows.rows if axis == "x" else rows.columns for axis in label_axes}
    for labels in positions.values():
        _keep_every_label(counts, exact, labels)
    corrections = {
        axis: np.bincount(labels, exact) / np.bincount(labels, counts)
        for axis, labels in positions.items()
    }
    kept, offsets = counts > 0, rng.random(rows.size)
    split = replace(
        rows,
        rows=rows.rows[kept],
        columns=rows.columns[kept],
        parts=_apportioned(counts, rows.parts, offsets)[:, kept],
        periods=_apportioned(counts, rows.periods, offsets)[:, kept]
        if len(rows.periods)
        else rows.periods,
        by_unit=True,
    )
    return EffectiveCounts(split, corrections)


def effective_parts(parts: Integers, importance: Floats, seed: int) -> Integers:
    """Only the parts of `effective_counts`, for cells in any order. Some cells may become empty."""
    rng = np.random.default_rng(abs(seed))
    return _apportioned(_rounded(effective(importance), rng), parts, rng.random(len(importance)))


def effective(importance: Floats) -> Floats:
    """Each cell's importance in events. They add up to Kish's effective sample size."""
    total, squares = np.maximum(importance, 0).T  # taking rows away again can leave rounding
    return np.asarray(total * (total.sum() / squares.sum()))


def looks_counted(split: SplitCounts) -> bool:
    """Whether weights look like counts of events, rather than survey weights or amounts.

    Counts have no common factor. Where they leave many cells empty, many others hold just one or
    two.
    """
    empty = len(np.unique(split.rows)) * len(np.unique(split.columns)) - split.size
    counts = split.parts.sum(0)
    if split.size < _ENOUGH_CELLS or empty < split.size / 10:
        return bool(split.size < _ENOUGH_CELLS or np.gcd.reduce(counts) == 1)
    return bool(np.mean(counts <= 2) >= 0.02 or np.median(counts) < 10)


def _rounded(exact: Floats, rng: np.random.Generator) -> Integers:
    """Round systematically: without bias, and so that any run of cells keeps its total to within
    one.
    """
    whole = np.floor(exact)
    carried = np.floor(np.cumsum(exact - whole) + rng.uniform(1e-6, 1 - 1e-6))
    return np.asarray(whole + np.diff(carried, prepend=0)).astype(np.int64)


def _keep_every_label(counts: Integers, exact: Floats, labels: Integers) -> None:
    """A label that rounding has emptied gets one event, in its most important cell."""
    emptied = np.flatnonzero(totals(labels, counts, labels.max() + 1)[labels] == 0)
    order = emptied[np.argsort(-exact[emptied], kind="stable")]
    counts[order[np.unique(labels[order], return_index=True)[1]]] = 1


def _apportioned(counts: Integers, like: Integers, offsets: Floats) -> Integers:
    """Divide each cell's count in the proportions of its column of `like`."""
    reached = np.floor(counts * (np.cumsum(like, axis=0) / like.sum(0)) + offsets)
    return np.asarray(np.diff(np.minimum(reached, counts), axis=0, prepend=0), dtype=np.int64)


def design_effect(folds: Sequence[sp.csr_array]) -> float:
    """How much more the cells of some folds vary than if each event were placed on its own.

    The folds hold whole units. The result is at least 1.
    """
    folds = [fold for fold in folds if fold.nnz]
    if len(folds) < 2:
        return 1.0
    counts = sum(folds[1:], folds[0])
    shares = [fold.sum() / counts.sum() for fold in folds]
    squares = sum(
        (fold - share * counts).power(2).sum() / share
        for fold, share in zip(folds, shares, strict=True)
    )
    return float(max(squares / (len(folds) - 1) / counts.sum(), 1))


def unit_folds(split: SplitCounts, parts: tuple[int, ...] = EVERYTHING) -> list[sp.csr_array]:
    """The parts of a split by unit; none if its events were placed one by one."""
    return [split.matrix(part) for part in parts] if split.by_unit else []

"""How many events carry the information of one independent event (Kish's design effect)."""

from collections.abc import Sequence

import scipy.sparse as sp

from lowrank_spark.maths.split import EVERYTHING, SplitCounts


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

"""`auto` for counts that do not fit in one process: a mixture from some rows, carried to all.

The driver fits a core of rows. Executors then take bands of whole rows, project them onto the
column factors, and return how the columns' events divide, which improves those factors in turn.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.maths.held_out import HeldOut, compare, known
from lowrank_spark.maths.joint import blend
from lowrank_spark.maths.joint.baselines import histogram
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.ranks import Ensemble, choose_ensemble
from lowrank_spark.maths.split import EVERYTHING, TEST, TRAINING, VALIDATION, SplitCounts


class Recipe(Protocol):
    """All that a band of rows needs to work out its part of the estimate."""

    @property
    def mixture(self) -> Factored:
        """The low-rank part of the whole table."""

    @property
    def right(self) -> Floats:
        """The column factors of every band."""

    def band(self, rows: Integers, counts: SplitCounts) -> Factored:
        """These rows of the estimate."""


@dataclass(frozen=True)
class Blend:
    """The `Recipe` of an ordinary estimate."""

    bases: blend.Bases
    weights: Floats

    @property
    def mixture(self) -> Factored:
        return self.bases.products[0]

    @property
    def right(self) -> Floats:
        rights = [self.bases.columns[:, None], *(p.right for p in self.bases.products)]
        return np.hstack(
            [right for right, w in zip(rights, self.weights[0], strict=False) if w > 0]
        )

    def band(self, rows: Integers, counts: SplitCounts) -> Factored:
        return self.of_counts(rows, counts.matrix(*EVERYTHING))

    def of_counts(self, rows: Integers, counts: sp.csr_array) -> Factored:
        """Each row keeps its marginal, so no band needs another's total."""
        matrix = blend.candidates(counts, self.bases.of_rows(rows)).combine(self.weights)
        scale = ratio(self.mixture.left[rows].sum(1), matrix.marginals[0])[:, None]
        return Factored(matrix.left * scale, matrix.right, sp.csr_array(matrix.cells * scale))


def pick_rows(events: Integers, cells: Integers, budget: int) -> tuple[Integers, Integers]:
    """The core, and within it a sample of all sizes of row, each of about half the `budget` cells.

    The heavy rows say most about the factors; the sample is a fair ground for weights and errors.
    """
    order = np.argsort(-events, kind="stable")
    stride = min(len(order), int(np.ceil(2 * cells.sum() / budget)))
    sample = order[stride // 2 :: stride]
    heavy = order[: np.searchsorted(np.cumsum(cells[order]), budget / 2)]
    return np.union1d(heavy, sample), np.sort(sample)


def fit_core(core: SplitCounts, most_rank: int, seed: int) -> Ensemble:
    training = core.matrix(*TRAINING)
    return choose_ensemble(training, known(core.matrix(VALIDATION), training), most_rank, seed)


def weigh_and_test(
    ensemble: Ensemble, rows: Integers, sample: SplitCounts
) -> tuple[Floats, HeldOut | None]:
    """The blend's weights and its error, on sampled `rows` of mixtures of all training counts."""
    training, bases = sample.matrix(*TRAINING), ensemble.bases()
    column_events = ensemble.parts[0].mixture.column_events.sum(1)
    validation, test = (
        known(sample.matrix(part), training, column_events) for part in (VALIDATION, TEST)
    )
    band = bases.of_rows(rows)
    rivals = blend.candidates(training, band)
    weights = blend.weigh(rivals, validation).weights
    trained = Blend(bases, weights).of_counts(rows, training).normalised()
    smoothed = ensemble.discounts.smoothed(training, band.products[1])
    return weights, compare(
        trained.at,
        histogram(training).matrix.at,
        rivals.products[0].at,
        validation,
        test,
        smoothed=smoothed.at,
    )

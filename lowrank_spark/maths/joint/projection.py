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
from lowrank_spark.maths.joint.auto import first_mixture
from lowrank_spark.maths.joint.baselines import histogram
from lowrank_spark.maths.joint.blocks import Spectrum
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.mixture import Mixture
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

    mixture: Factored
    weights: Floats

    @property
    def right(self) -> Floats:
        left, right = self.mixture.left, self.mixture.right
        return np.column_stack([right @ left.sum(0), right])

    def band(self, rows: Integers, counts: SplitCounts) -> Factored:
        return self.of_counts(rows, counts.matrix(*EVERYTHING))

    def of_counts(self, rows: Integers, counts: sp.csr_array) -> Factored:
        """Each row keeps its marginal, so no band needs another's total."""
        matrix = _rivals(self.mixture, rows, counts).combine(self.weights)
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


def fit_core(core: SplitCounts, seed: int) -> tuple[Spectrum, Mixture]:
    training = core.matrix(*TRAINING)
    return first_mixture(training, known(core.matrix(VALIDATION), training), seed)


def weigh_and_test(
    mixture: Mixture, rows: Integers, sample: SplitCounts
) -> tuple[Floats, HeldOut | None]:
    """The blend's weights and its error, on sampled `rows` of a mixture of all training counts."""
    training, factors = sample.matrix(*TRAINING), mixture.factors()
    column_events = mixture.column_events.sum(1)
    validation, test = (
        known(sample.matrix(part), training, column_events) for part in (VALIDATION, TEST)
    )
    rivals = _rivals(factors, rows, training)
    weights, _ = blend.weigh(rivals, validation)
    trained = Blend(factors, weights).of_counts(rows, training).normalised()
    return weights, compare(
        trained.at, histogram(training).matrix.at, rivals.products[0].at, validation, test
    )


def _rivals(mixture: Factored, rows: Integers, counts: sp.csr_array) -> blend.Candidates:
    left = mixture.left[rows] / mixture.left[rows].sum()
    columns = mixture.right @ mixture.left.sum(0)
    independence = Factored.product(left.sum(1, keepdims=True), columns[:, None])
    return blend.candidates(counts, [independence, Factored.product(left, mixture.right)], [], [])

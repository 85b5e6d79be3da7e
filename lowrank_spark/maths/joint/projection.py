"""`auto` for counts that do not fit in one process: mixtures from some rows, carried to all.

One process fits a core of rows. Others then take bands of whole rows, project them onto the column
factors, and return how the columns' events divide, which improves those factors in turn. No row's
factors are ever kept: a band works its own out again.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, run_here
from lowrank_spark.maths.held_out import HeldOut, compare, known
from lowrank_spark.maths.joint import blend
from lowrank_spark.maths.joint.auto_joint import localize
from lowrank_spark.maths.joint.baselines import histogram, marginal
from lowrank_spark.maths.joint.blocks import BlockRecord, Fit, records
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.rank_search import Ensemble, choose_ensemble
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import EVERYTHING, TEST, TRAINING, VALIDATION, SplitCounts


@dataclass(frozen=True)
class Blend:
    """All that a band needs to work out its rows of an ordinary estimate."""

    ensemble: Ensemble
    weights: Floats
    options: Options

    def band(self, split: SplitCounts) -> Fit:
        """The band keeps its share of the events, so it needs no other band's total."""
        counts = split.matrix(*EVERYTHING)
        rivals, bases, blocks = _rivals(self.ensemble, split, counts, self.options)
        shares = np.full(split.shape[0], self._share(counts))
        matrix = rivals.combine(self.weights).scaled(shares, np.ones(1))
        return self.ensemble.evidence(matrix, bases.products[0], blocks)

    def test(self, split: SplitCounts) -> HeldOut | None:
        """A band's error, if the mixtures are those of the training counts."""
        if (training := split.matrix(*TRAINING)).nnz == 0:
            return None
        rivals, bases, _ = _rivals(self.ensemble, split, training, self.options)
        held_out = compare(
            rivals.combine(self.weights).at,
            histogram(training).matrix.at,
            rivals.products[0].at,
            _known(self.ensemble, split, VALIDATION, training),
            _known(self.ensemble, split, TEST, training),
            smoothed=self.ensemble.discounts.smoothed(training, bases.products[1]).at,
        )
        return held_out and held_out.of_a_band(self._share(training))

    def _share(self, counts: sp.csr_array) -> float:
        return float(counts.sum() / self.ensemble.parts[0].mixture.column_events.sum())


def fit_core(core: SplitCounts, parts: tuple[int, ...], most_rank: int, seed: int) -> Ensemble:
    training = core.matrix(*parts)
    ensemble = choose_ensemble(training, known(core.matrix(VALIDATION), training), most_rank, seed)
    return ensemble.with_mixtures(part.mixture.without_rows() for part in ensemble.parts)


def weighed(
    ensemble: Ensemble, sample: SplitCounts, parts: tuple[int, ...], options: Options
) -> Blend:
    """With the weights that suit a sample of the rows. The mixtures are those of these `parts`."""
    training = sample.matrix(*parts)
    rivals, _, _ = _rivals(ensemble, sample, training, options)
    validation = _known(ensemble, sample, VALIDATION, training)
    return Blend(ensemble, blend.weigh(rivals, validation).weights, options)


def _rivals(
    ensemble: Ensemble, split: SplitCounts, counts: sp.csr_array, options: Options
) -> tuple[blend.Candidates, blend.Bases, list[BlockRecord]]:
    """A block is the band's own rows of one bin, by the columns of one bin."""
    mixtures = (part.mixture.of_rows(part.view(counts)) for part in ensemble.parts)
    bases = ensemble.with_mixtures(mixtures).bases()
    independent = Factored.product(marginal(counts.sum(1))[:, None], bases.columns[:, None])
    local = localize(split, counts, independent, options, run_here)
    return blend.candidates(counts, bases, *local), bases, records(*local)


def _known(
    ensemble: Ensemble, split: SplitCounts, part: int, training: sp.csr_array
) -> sp.csr_array:
    return known(split.matrix(part), training, ensemble.parts[0].mixture.column_events.sum(1))

"""The method `auto` for counts that do not fit in one process.

The driver fits mixtures to some rows. Tasks then project each row partition onto the column
factors, and return how the columns' events divide, which updates those factors. Row factors are
never stored: each partition computes its own again.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, run_here
from lowrank_spark.maths.held_out import HeldOut, compare, known
from lowrank_spark.maths.joint import blend
from lowrank_spark.maths.joint.auto_joint import localize
from lowrank_spark.maths.joint.baselines import histogram, marginal
from lowrank_spark.maths.joint.blocks import BlockRecord, JointFit, records
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.rank_search import Ensemble, choose_ensemble
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import EVERYTHING, TEST, TRAINING, VALIDATION, SplitCounts


@dataclass(frozen=True)
class ProjectedBlend:
    """All that a partition needs to compute its rows of an estimate that is no forecast."""

    ensemble: Ensemble
    weights: Floats
    options: Options

    def fit_partition(self, split: SplitCounts) -> JointFit:
        """The partition's rows keep their share of the events, so no total over partitions is
        needed.
        """
        counts = split.matrix(*EVERYTHING)
        candidates, bases, blocks = _candidates(self.ensemble, split, counts, self.options)
        shares = np.full(split.shape[0], self._share(counts))
        matrix = candidates.combine(self.weights).scaled(shares, np.ones(1))
        return self.ensemble.as_fit(matrix, bases.products[0], blocks)

    def test(self, split: SplitCounts) -> HeldOut | None:
        """A partition's held-out loss. The mixtures must be those of the training counts."""
        if (training := split.matrix(*TRAINING)).nnz == 0:
            return None
        candidates, bases, _ = _candidates(self.ensemble, split, training, self.options)
        held_out = compare(
            candidates.combine(self.weights).at,
            histogram(training).matrix.at,
            candidates.products[0].at,
            _known(self.ensemble, split, VALIDATION, training),
            _known(self.ensemble, split, TEST, training),
            smoothed=self.ensemble.discounts.smoothed(training, bases.products[1]).at,
        )
        return held_out and held_out.of_a_partition(self._share(training))

    def _share(self, counts: sp.csr_array) -> float:
        return float(counts.sum() / self.ensemble.members[0].mixture.column_events.sum())


def fit_selected_rows(
    selected: SplitCounts, parts: tuple[int, ...], most_rank: int, seed: int
) -> Ensemble:
    training = selected.matrix(*parts)
    ensemble = choose_ensemble(
        training, known(selected.matrix(VALIDATION), training), most_rank, seed
    )
    return ensemble.with_mixtures(member.mixture.without_rows() for member in ensemble.members)


def learn_blend(
    ensemble: Ensemble, sample: SplitCounts, parts: tuple[int, ...], options: Options
) -> ProjectedBlend:
    """Learn the blend's weights on a sample of the rows.

    The mixtures were fitted to these `parts`.
    """
    training = sample.matrix(*parts)
    candidates, _, _ = _candidates(ensemble, sample, training, options)
    validation = _known(ensemble, sample, VALIDATION, training)
    return ProjectedBlend(ensemble, blend.weigh(candidates, validation).weights, options)


def _candidates(
    ensemble: Ensemble, split: SplitCounts, counts: sp.csr_array, options: Options
) -> tuple[blend.BlendCandidates, blend.Bases, list[BlockRecord]]:
    """The candidates for one partition. Its blocks have only its own rows."""
    mixtures = (member.mixture.of_rows(member.view(counts)) for member in ensemble.members)
    bases = ensemble.with_mixtures(mixtures).bases()
    independent = Factored.product(marginal(counts.sum(1))[:, None], bases.columns[:, None])
    local = localize(split, counts, independent, options, run_here)
    return blend.make_candidates(counts, bases, *local), bases, records(*local)


def _known(
    ensemble: Ensemble, split: SplitCounts, part: int, training: sp.csr_array
) -> sp.csr_array:
    return known(split.matrix(part), training, ensemble.members[0].mixture.column_events.sum(1))

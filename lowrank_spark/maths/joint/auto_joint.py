"""The default method: mixtures from the pooled SVD, blended with localized SVD and the counts.

Counts that do not fit in one process take other steps. The driver fits mixtures to some rows. Tasks
then project each row partition onto the column factors, and return how the columns' events divide,
which updates those factors. Row factors are never stored: each partition computes its own again.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Runner, run_here
from lowrank_spark.maths.held_out import HeldOut, compare, known
from lowrank_spark.maths.joint import blend
from lowrank_spark.maths.joint.baselines import histogram, independence, marginal
from lowrank_spark.maths.joint.blocks import Block, BlockRecord, Denoised, JointFit, cut, records
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.localized import MOST_RANK, denoise
from lowrank_spark.maths.joint.rank_search import Ensemble, choose_ensemble, highest_rank
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import EVERYTHING, TEST, TRAINING, VALIDATION, SplitCounts

_FULL_BLOCK = 0.25  # a block with this share of its cells observed is cheap to list whole


@dataclass(frozen=True)
class JointHyperparameters:
    """All that was chosen on the validation counts, with the candidates from
    the training counts.
    """

    ensemble: Ensemble
    weights: Floats
    candidates: blend.BlendCandidates

    def trained(self) -> Factored:
        return self.candidates.combine(self.weights)


def choose(
    split: SplitCounts,
    training: sp.csr_array,
    validation: sp.csr_array,
    options: Options,
    run: Runner,
) -> JointHyperparameters:
    """Fit the candidates to the training counts and weigh them on the validation counts."""
    most_rank = highest_rank(split.shape, split.size, options)
    ensemble = choose_ensemble(training, validation, most_rank, options.seed)
    local = _localize(split, training, independence(training), options, run)
    candidates = blend.make_candidates(training, ensemble.bases(), *local)
    return JointHyperparameters(ensemble, blend.weigh(candidates, validation).weights, candidates)


def refit(
    hyperparameters: JointHyperparameters,
    split: SplitCounts,
    counts: sp.csr_array,
    options: Options,
    run: Runner,
) -> JointFit:
    """Fit all the counts, with the hyperparameters that were chosen."""
    ensemble = hyperparameters.ensemble
    bases = ensemble.refined(counts).bases()
    local = _localize(split, counts, independence(counts), options, run)
    matrix = blend.make_candidates(counts, bases, *local).combine(hyperparameters.weights)
    return ensemble.as_fit(matrix, bases.products[0], records(*local))


def _localize(
    split: SplitCounts, counts: sp.csr_array, independent: Factored, options: Options, run: Runner
) -> tuple[list[Block], list[Denoised]]:
    """The blocks that are dense enough, and each one's denoised departure from `independent`."""
    blocks = [
        block
        for block in cut(counts, split.row_bins, split.column_bins)
        if block.counts.nnz >= _FULL_BLOCK * len(block.rows) * len(block.columns)
    ]
    expected = Factored.product(counts.sum() * independent.left, independent.right)
    return blocks, denoise(blocks, expected, options.seed, run, options.max_rank or MOST_RANK)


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
    local = _localize(split, counts, independent, options, run_here)
    return blend.make_candidates(counts, bases, *local), bases, records(*local)


def _known(
    ensemble: Ensemble, split: SplitCounts, part: int, training: sp.csr_array
) -> sp.csr_array:
    return known(split.matrix(part), training, ensemble.members[0].mixture.column_events.sum(1))

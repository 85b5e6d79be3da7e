"""The default method: mixtures from the pooled SVD, blended with localized SVD and the counts."""

from dataclasses import dataclass

import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Runner
from lowrank_spark.maths.joint import blend
from lowrank_spark.maths.joint.baselines import independence
from lowrank_spark.maths.joint.blocks import Block, Denoised, JointFit, cut, records
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.localized import MOST_RANK, denoise
from lowrank_spark.maths.joint.rank_search import Ensemble, choose_ensemble, highest_rank
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import SplitCounts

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
    local = localize(split, training, independence(training), options, run)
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
    local = localize(split, counts, independence(counts), options, run)
    matrix = blend.make_candidates(counts, bases, *local).combine(hyperparameters.weights)
    return ensemble.as_fit(matrix, bases.products[0], records(*local))


def localize(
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

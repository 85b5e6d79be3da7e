"""The default method: a mixture from the pooled SVD, blended with localized SVD and the counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Runner
from lowrank_spark.maths.joint import blend
from lowrank_spark.maths.joint.baselines import independence
from lowrank_spark.maths.joint.blocks import Block, Denoised, Fit, Spectrum, cut, records
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.localized import denoise
from lowrank_spark.maths.joint.mixture import Mixture, enlarge, pooled_spectrum, refine, train
from lowrank_spark.maths.split import SplitCounts

_MOST_COMPONENTS = 32  # bounds the cost of EM; the blocks' SVDs and the counts carry the rest
_FULL_BLOCK = 0.25  # a block with this share of its cells observed is cheap to list whole


@dataclass(frozen=True)
class Recipe:
    """All that was chosen on the validation counts, and the estimate it gave in training."""

    pooled: Spectrum
    mixtures: Sequence[Mixture]
    weights: Floats
    rivals: blend.Candidates

    def trained(self) -> Factored:
        return self.rivals.combine(self.weights)


def choose(
    split: SplitCounts, training: sp.csr_array, validation: sp.csr_array, seed: int, run: Runner
) -> Recipe:
    """Fit the candidates to the training counts and weigh them on the validation counts."""
    pooled, mixture = first_mixture(training, validation, seed)
    mixtures, rank, largest = [mixture], mixture.rank, _largest_rank(training)
    local = _localize(split, training, seed, run)
    rivals = blend.candidates(training, _products(training, mixtures), *local)
    weights, learnt = blend.weigh(rivals, validation)
    if learnt and rank < largest:
        # The table is not exactly of that rank, so there are components just under the noise.
        mixtures.append(enlarge(mixtures[0], training, min(2 * rank, largest)))
        rivals = blend.candidates(training, _products(training, mixtures), *local)
        weights, _ = blend.weigh(rivals, validation)
    return Recipe(pooled, mixtures, weights, rivals)


def first_mixture(
    training: sp.csr_array, validation: sp.csr_array, seed: int
) -> tuple[Spectrum, Mixture]:
    """The mixture with a component for each singular value above the noise, and one more."""
    pooled = pooled_spectrum(training, _MOST_COMPONENTS - 1, seed)
    return pooled, train(training, validation, min(1 + pooled.rank, _largest_rank(training)))


def refit(recipe: Recipe, split: SplitCounts, counts: sp.csr_array, seed: int, run: Runner) -> Fit:
    """Follow the recipe on all the counts."""
    mixtures = [refine(mixture, counts) for mixture in recipe.mixtures]
    products = _products(counts, mixtures)
    local = _localize(split, counts, seed, run)
    matrix = blend.candidates(counts, products, *local).combine(recipe.weights)
    return Fit(matrix, products[1], mixtures[0].rank, records(*local), recipe.pooled)


def _largest_rank(counts: sp.csr_array) -> int:
    return min(int(np.count_nonzero(counts.sum(axis))) for axis in (0, 1))


def _products(counts: sp.csr_array, mixtures: Sequence[Mixture]) -> list[Factored]:
    return [independence(counts), *(mixture.factors() for mixture in mixtures)]


def _localize(
    split: SplitCounts, counts: sp.csr_array, seed: int, run: Runner
) -> tuple[list[Block], list[Denoised]]:
    blocks = [
        block
        for block in cut(counts, split.row_bins, split.column_bins)
        if block.counts.nnz >= _FULL_BLOCK * len(block.rows) * len(block.columns)
    ]
    factors = independence(counts)
    expected = Factored.product(counts.sum() * factors.left, factors.right)
    return blocks, denoise(blocks, expected, seed, run)

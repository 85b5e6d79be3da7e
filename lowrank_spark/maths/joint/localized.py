"""Localized SVD with thresholds at the real noise level."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, Runner, ratio, run_here
from lowrank_spark.maths.joint.blocks import (
    Block,
    Denoised,
    JointFit,
    Spectrum,
    assemble,
    cut,
    records,
)
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.svd import (
    ROUGH,
    Residual,
    leading_triplets,
    noise_edge,
    noise_level,
    shrink,
)

MOST_RANK = 256
"""Unless `max_rank` says otherwise. It bounds the time and the memory of the iterative solver."""


def localized(
    counts: sp.csr_array,
    row_bins: Integers,
    column_bins: Integers,
    seed: int,
    run: Runner = run_here,
    max_rank: int | None = None,
) -> JointFit:
    """The product of the marginals, plus what lies above the noise in each block."""
    events = counts.sum()
    expected = Factored.product(counts.sum(1)[:, None], counts.sum(0)[:, None] / events)
    blocks = list(cut(counts, row_bins, column_bins))
    most = max_rank or MOST_RANK
    denoised = denoise(blocks, expected, seed, run, most)
    matrix = assemble(expected, blocks, denoised).normalised()
    rank = min(1 + max(part.spectrum.rank for part in denoised), *counts.shape)
    pairs = zip(blocks, denoised, strict=True)
    limited = any(part.spectrum.rank == most < min(block.counts.shape) for block, part in pairs)
    return JointFit(matrix, matrix, rank, records(blocks, denoised), limited=limited)


def denoise(
    blocks: Sequence[Block], expected: Factored, seed: int, run: Runner, most: int
) -> list[Denoised]:
    """Denoise each block's counts minus the `expected` counts, whose factors are non-negative."""
    residuals = [
        Residual(b.counts, expected.left[b.rows], expected.right[b.columns]) for b in blocks
    ]
    return run(_shrink, [(residual, seed, most) for residual in residuals])


def _shrink(task: tuple[Residual, int, int]) -> Denoised:
    residual, seed, most = task
    shape = residual.cells.shape
    # Counts vary as the root of their mean. Unscaled, the heavy rows' noise would set the
    # threshold and erase the rare rows.
    row_totals = residual.left @ residual.right.sum(0)
    column_totals = residual.right @ residual.left.sum(0)
    row_noise = np.sqrt(row_totals)
    column_noise = np.sqrt(ratio(column_totals, column_totals.sum()))
    scales = _inverse(row_noise), _inverse(column_noise)

    threshold = max(noise_edge(shape), noise_level(residual.cells, *scales, seed))
    top = leading_triplets(residual.scaled(*scales), threshold, most=most, tolerance=ROUGH)
    kept = np.flatnonzero(top.values > threshold)
    left = top.left[:, kept] * shrink(top.values[kept], shape, threshold) * row_noise[:, None]
    right = top.right[:, kept] * column_noise[:, None]
    return Denoised(left, right, Spectrum(top.values, threshold))


def _inverse(values: Floats) -> Floats:
    return ratio(np.ones(1), values)

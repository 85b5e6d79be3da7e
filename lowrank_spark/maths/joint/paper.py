"""Algorithm 1 of Chhor, Klopp and Tsybakov, with its printed constants."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Integers, Runner, run_here
from lowrank_spark.maths.joint.baselines import histogram
from lowrank_spark.maths.joint.blocks import (
    Denoised,
    JointFit,
    PaperConstants,
    Spectrum,
    assemble,
    cut,
    records,
)
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.method_options import DEFAULT_ALPHA
from lowrank_spark.maths.svd import Residual, leading_triplets


def algorithm_1(
    first: sp.csr_array,
    second: sp.csr_array,
    row_bins: Integers,
    column_bins: Integers,
    *,
    alpha: float | None = None,
    N: float | None = None,
    d: int | None = None,
    run: Runner = run_here,
) -> JointFit:
    """Soft-threshold the blocks of the `second` half, whose bins come from the `first` half.

    The paper's n is the size of the second half. `d` defaults to the longer side, and `N` to the
    larger of the two, as in the paper's bound on the expected error.
    """
    n, d = float(second.sum()), d or max(second.shape)
    alpha, N = float(alpha or DEFAULT_ALPHA), float(N or max(d, n, 2))
    has_halves = n > 0 and first.nnz > 0
    fall_back = histogram(first / first.sum() + second / n if has_halves else first + second)
    fall_back = replace(fall_back, constants=PaperConstants(alpha, N, fell_back=True))
    alpha_log_n = alpha * math.log(N)
    if not has_halves or n < 14 * d * alpha_log_n:
        return fall_back

    blocks = list(cut(second, row_bins, column_bins))
    taus = [12 * math.sqrt(alpha_log_n / n / 2 ** min(b.row_bin, b.column_bin)) for b in blocks]
    # The objective has no factor 1/2, so its minimiser shrinks singular values by tau / 2.
    denoised = run(
        _soft_threshold, [(b.counts / n, t / 2) for b, t in zip(blocks, taus, strict=True)]
    )
    nothing = Factored.listed(sp.csr_array(second.shape))
    clipped = assemble(nothing, blocks, denoised)
    if clipped.total == 0:
        return replace(fall_back, blocks=records(blocks, denoised))
    matrix = clipped.normalised()
    rank = max(part.spectrum.rank for part in denoised)
    return JointFit(
        matrix, matrix, rank, records(blocks, denoised), constants=PaperConstants(alpha, N)
    )


def _soft_threshold(task: tuple[sp.csr_array, float]) -> Denoised:
    block, threshold = task
    top = leading_triplets(Residual.plain(block), threshold)
    kept = np.flatnonzero(top.values > threshold)
    left = top.left[:, kept] * (top.values[kept] - threshold)
    return Denoised(left, top.right[:, kept], Spectrum(top.values, threshold))

"""The method `auto` for a table with too few events to tune anything on held-out ones.

The tuning steps are left out, and the others work on dense arrays. That is ten times as quick,
which matters where a run has a hundred thousand such groups.
"""

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, dense_at
from lowrank_spark.maths.held_out import HeldOut, compare
from lowrank_spark.maths.joint.baselines import marginal
from lowrank_spark.maths.joint.blend import FEWEST_HELD_OUT, stein_share
from lowrank_spark.maths.joint.blocks import JointFit, Spectrum
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.kneser_ney import USUAL
from lowrank_spark.maths.joint.mixture import Mixture, first_shares, noise_margin, pooling_scales
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import FIRST, SECOND, TEST, VALIDATION, SplitCounts

_MOST_EVENTS = 8 * FEWEST_HELD_OUT  # an eighth of them is for validation
_MOST_CELLS = 40_000  # up to here dense arrays are quicker than sparse ones
_STEPS = 15  # of EM; so few events do not repay more
_PRIOR_EVENTS = 1.0  # the pseudo-counts that tuning starts from in a larger table
_ROUNDING = 1e-9  # the noise of a few events can be exactly 0


def suits(split: SplitCounts, options: Options) -> bool:
    is_small = split.shape[0] * split.shape[1] <= _MOST_CELLS
    return options.method == "auto" and is_small and split.events < _MOST_EVENTS


def fit(counts: Floats, options: Options) -> JointFit:
    """Stein's blend of the counts with a mixture of the rank that the singular values show."""
    mixture, pooled = _mixture(counts, options)
    left, right = mixture.sides()
    share, mass = _blended(counts, left, right)
    matrix = Factored(share * left, right, sp.csr_array(mass * (counts > 0)))
    limited = mixture.rank <= pooled.rank
    return JointFit(matrix, Factored.product(left, right), mixture.rank, (), pooled, limited)


def test(parts: Floats, options: Options) -> HeldOut | None:
    """The test loss of the estimate from the training counts.

    `parts` has shape (4, rows, columns).
    """
    training = parts[FIRST] + parts[SECOND]
    if (events := training.sum()) == 0:
        return None
    left, right = _mixture(training, options)[0].sides()
    rows, columns = training.sum(1), training.sum(0)
    is_known = np.outer(rows, columns) > 0
    return compare(
        dense_at(_blended(training, left, right)[1]),
        dense_at(training / events),
        dense_at(np.outer(marginal(rows), marginal(columns))),
        parts[VALIDATION] * is_known,
        parts[TEST] * is_known,
        smoothed=dense_at(_kneser_ney(training)),
    )


def _mixture(counts: Floats, options: Options) -> tuple[Mixture, Spectrum]:
    rows, columns = counts.sum(1), counts.sum(0)
    row_scale, column_scale = pooling_scales(rows, columns)
    scale = np.outer(row_scale, column_scale)
    rng = np.random.default_rng(options.seed)
    noise = 2 * rng.binomial(counts.astype(np.int64), 0.5) - counts
    threshold = max(float(np.linalg.norm(scale * noise, 2)) * noise_margin(counts.shape), _ROUNDING)
    residual = scale * (counts - np.outer(rows, columns / rows.sum()))
    _, values, vectors = np.linalg.svd(residual, full_matrices=False)
    detected = int(np.count_nonzero(values > threshold))
    pooled = Spectrum(values[: detected + 4], threshold)

    rank = min(1 + detected, options.max_rank or len(values), len(values))
    shares = first_shares(columns * column_scale, vectors[: rank - 1].T)
    mixture = Mixture(counts @ shares, shares * columns[:, None], (_PRIOR_EVENTS,) * 2)
    return _refined(mixture, counts) if rank > 1 else mixture, pooled


def _refined(mixture: Mixture, counts: Floats) -> Mixture:
    """A few plain steps of EM."""
    rows, columns = mixture.row_events, mixture.column_events
    prior = _PRIOR_EVENTS * mixture.shares
    for _ in range(_STEPS):
        left, right = rows + prior, columns + prior
        right /= right.sum(0)
        quotient = counts / (left @ right.T)
        rows, columns = left * (quotient @ right), right * (quotient.T @ left)
    return Mixture(rows, columns, mixture.priors)


def _blended(counts: Floats, left: Floats, right: Floats) -> tuple[float, Floats]:
    """The mixture's share, and the probability matrix."""
    events, fitted = counts.sum(), left @ right.T
    share = stein_share(counts / events, fitted, events, counts.shape, left.shape[1])
    return share, share * fitted + (1 - share) / events * counts


def _kneser_ney(counts: Floats) -> Floats:
    """Kneser-Ney smoothing with the `USUAL` discounts, over the columns' counts
    of distinct pairs.
    """
    lost = np.append(0, USUAL.taken)[np.minimum(counts, len(USUAL.taken)).astype(int)]
    spread = np.outer(lost.sum(1) + USUAL.strength, marginal((counts > 0).sum(0)))
    rows = counts.sum(1)
    return np.asarray(
        (counts - lost + spread) * (marginal(rows) / (rows + USUAL.strength))[:, None]
    )

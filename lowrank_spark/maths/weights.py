"""Non-negative weights for several predictions of the same held-out counts."""

import numpy as np
from scipy.optimize import nnls

from lowrank_spark.maths.arrays import Floats

_NEWTON_STEPS = 30
_TOLERANCE = 1e-3  # in log-likelihood, where differences under 1 are noise


def _log_likelihood(predictions: Floats, counts: Floats, totals: Floats, weights: Floats) -> float:
    """The Poisson log-likelihood, less a constant. The arguments are those of `best_weights`."""
    with np.errstate(divide="ignore"):
        return float(counts @ np.log(predictions @ weights) - totals @ weights)


def best_weights(predictions: Floats, counts: Floats, totals: Floats) -> Floats:
    """The weights >= 0 under which `predictions @ weights` best explains Poisson `counts`.

    `predictions` has a row for each cell with a positive count, and a positive entry in each row.
    `totals` are its column sums over all cells, the empty ones too. The problem is convex: each
    Newton step solves a small non-negative least-squares problem.
    """
    size = len(totals)
    weights = np.full(size, counts.sum() / totals.sum())
    if len(counts) == 0:
        return weights
    current = _log_likelihood(predictions, counts, totals, weights)
    for _ in range(_NEWTON_STEPS):
        relative = predictions / (predictions @ weights)[:, None]
        curvature = relative.T @ (relative * counts[:, None])
        # The ridge settles ties between equal predictions; it does not move the optimum.
        curvature += np.diag(1e-9 * np.diag(curvature) + 1e-9)
        root = np.linalg.cholesky(curvature)
        slope = counts @ relative - totals
        target = root.T @ weights + np.linalg.solve(root, slope)
        step = nnls(root.T, target, maxiter=100 * size)[0] - weights
        if slope @ step < _TOLERANCE:
            break
        # A short step keeps every weight positive, and with it every cell's prediction.
        for length in 0.99 * 0.5 ** np.arange(30):
            trial = _log_likelihood(predictions, counts, totals, weights + length * step)
            if trial > current:
                weights, current = weights + length * step, trial
                break
        else:
            break
    return weights

"""Fit non-negative stacking weights for several predictions of the same held-out counts."""

import numpy as np
from scipy.optimize import nnls

from lowrank_spark.maths.arrays import Floats, chunks

_NEWTON_STEPS = 30  # a bound only; the steps usually converge far sooner
_TOLERANCE = 1e-3  # in log-likelihood, where differences under 1 are noise


def best_weights(
    predictions: Floats, counts: Floats, totals: Floats, guess: Floats | None = None
) -> Floats:
    """The weights >= 0 under which `predictions @ weights` best explains Poisson `counts`.

    `predictions` has a row for each cell with a positive count, and a positive entry in each row.
    `totals` are its column sums over all cells, the empty ones too. The problem is convex: each
    Newton step solves a small non-negative least-squares problem. A `guess` saves steps.
    """
    size = len(totals)
    weights = np.full(size, counts.sum() / totals.sum())
    if len(counts) == 0:
        return weights
    if guess is not None:
        weights = 0.99 * guess + 0.01 * weights
    candidates = np.ascontiguousarray(predictions.T)  # NumPy is slow along a short last axis

    def log_likelihood(weights: Floats) -> float:
        with np.errstate(divide="ignore"):
            return float(counts @ np.log(weights @ candidates) - totals @ weights)

    current = log_likelihood(weights)
    for _ in range(_NEWTON_STEPS):
        curvature, slope = np.zeros((size, size)), -totals
        for part in chunks(len(counts), 8 * size):
            relative = candidates[:, part] / (weights @ candidates[:, part])
            curvature += (relative * counts[part]) @ relative.T
            slope = slope + relative @ counts[part]
        # The ridge settles ties between equal predictions; it does not move the optimum.
        curvature += np.diag(1e-9 * np.diag(curvature) + 1e-9)
        root = np.linalg.cholesky(curvature)
        target = root.T @ weights + np.linalg.solve(root, slope)
        step = nnls(root.T, target, maxiter=100 * size)[0] - weights
        if slope @ step < _TOLERANCE:
            break
        # A short step keeps every weight positive, and with it every cell's prediction.
        for length in 0.99 * 0.5 ** np.arange(30):
            reached = log_likelihood(weights + length * step)
            if reached > current:
                weights, current = weights + length * step, reached
                break
        else:
            break
    return weights

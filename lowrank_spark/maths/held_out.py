"""The log loss of an estimate on held-out events, and the stacking weights that make it least."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
import scipy.sparse as sp

from lowrank_spark.maths.arrays import Floats, Integers, chunks, row_indices, with_values

Probability = Callable[[Integers, Integers], Floats]

_BISECTIONS = 24  # they find a share to within 3e-8
_ERRORS = "error", "histogram_error", "decayed_error", "smoothed_error"

_NEWTON_STEPS = 30  # a bound only; the steps usually converge far sooner
_TOLERANCE = 1e-3  # in log-likelihood, where differences under 1 are noise


@dataclass(frozen=True)
class HeldOut:
    """The log loss, in nats an event, of an estimate and of the histogram.

    The L1 distance to the test counts would not do: where those are sparse, it rewards an estimate
    for being sparse too, and can put the histogram ahead of one much nearer the truth.
    """

    events: int
    error: float
    histogram_error: float
    decayed_error: float | None = None
    """For a forecast, the loss of exponentially decayed counts at their best half-life."""
    smoothed_error: float | None = None
    """For a joint that is no forecast, the loss of counts under Kneser-Ney smoothing."""

    def of_a_partition(self, share: float) -> "HeldOut":
        """Convert losses that were measured on rows with this `share` of the events to the whole
        table's.
        """
        errors = {name: getattr(self, name) for name in _ERRORS}
        return replace(self, **{n: e - math.log(share) for n, e in errors.items() if e is not None})


def pooled(partitions: Sequence[HeldOut | None]) -> HeldOut | None:
    """The mean losses over the test events of all partitions."""
    if not (tested := [partition for partition in partitions if partition]):
        return None
    events = [partition.events for partition in tested]
    errors = {name: [getattr(partition, name) for partition in tested] for name in _ERRORS}
    means = {n: float(np.average(e, weights=events)) for n, e in errors.items() if None not in e}
    return HeldOut(sum(events), **means)


def known(
    held_out: sp.csr_array, training: sp.csr_array, column_events: Floats | None = None
) -> sp.csr_array:
    """Keep the held-out counts whose labels occur in training, since an estimate covers no others.

    `column_events` replaces the column sums where `training` is only some of the rows.
    """
    columns = training.sum(0) if column_events is None else column_events
    seen = (training.sum(1) > 0)[row_indices(held_out)] & (columns > 0)[held_out.indices]
    kept = with_values(held_out, held_out.data * seen).copy()
    kept.eliminate_zeros()
    return kept


def compare(
    estimate: Probability,
    histogram: Probability,
    fallback: Probability,
    validation: sp.csr_array | Floats,
    test: sp.csr_array | Floats,
    cell_area: Probability | None = None,
    smoothed: Probability | None = None,
) -> HeldOut | None:
    """Score estimates from the training counts on the test counts, if there are any.

    An estimate with zeros has an infinite log loss, so each one is first mixed with
    the positive `fallback`, in the share that suits it best on the validation counts. With
    `cell_area` the loss is that of a density.
    """
    (validated, validation_events), (tested, test_events) = _non_zero(validation), _non_zero(test)
    if len(test_events) == 0:
        return None
    shares = test_events / test_events.sum()
    offset = float(shares @ np.log(cell_area(*tested))) if cell_area else 0.0
    fallback_validated, fallback_tested = fallback(*validated), fallback(*tested)

    def loss(probability: Probability) -> float:
        share = best_share(probability(*validated), fallback_validated, validation_events)
        mixed = share * probability(*tested) + (1 - share) * fallback_tested
        return offset - float(shares @ np.log(mixed))

    errors = loss(estimate), loss(histogram)
    return HeldOut(
        int(test_events.sum()), *errors, smoothed_error=loss(smoothed) if smoothed else None
    )


def compare_stacks(
    estimates: Floats, fallback: Floats, validation: Floats, test: Floats
) -> list[HeldOut | None]:
    """As `compare`, for many small tables at once. The last three axes are (tables, rows, columns).

    `estimates` has one more in front: for the estimate, the histogram and the smoothed counts.
    """
    size, cells = len(test), validation.nonzero()
    leads, others = _at(estimates, cells) - fallback[cells], fallback[cells]
    # The search of `best_share`, by bisection for every estimate of every table.
    searches, counts = cells[0] + size * np.arange(len(estimates))[:, None], validation[cells]
    shares = np.full(len(estimates) * size, 0.5)
    for step in 0.5 ** np.arange(2, _BISECTIONS + 2):
        terms = counts * leads / (others + shares[searches] * leads)
        slopes = np.bincount(searches.ravel(), terms.ravel(), len(shares))
        shares += step * np.sign(slopes + 1 / shares - 1 / (1 - shares))

    cells, events = test.nonzero(), test.sum((1, 2))
    share = shares.reshape(-1, size)[:, cells[0]]
    logs = test[cells] * np.log(share * _at(estimates, cells) + (1 - share) * fallback[cells])
    losses = np.array([-np.bincount(cells[0], terms, size) for terms in logs]).T.tolist()
    return [
        HeldOut(int(n), ours / n, histogram / n, smoothed_error=smoothed / n) if n else None
        for n, (ours, histogram, smoothed) in zip(events.tolist(), losses, strict=True)
    ]


def _at(estimates: Floats, cells: Sequence[Integers]) -> Floats:
    return estimates[:, cells[0], cells[1], cells[2]]


def _non_zero(counts: sp.csr_array | Floats) -> tuple[tuple[Integers, Integers], Floats]:
    if isinstance(counts, np.ndarray):
        rows, columns = counts.nonzero()
        return (rows, columns), counts[rows, columns]
    return (row_indices(counts), counts.indices), counts.data


def best_share(estimate: Floats, other: Floats, counts: Floats) -> float:
    """The weight of `estimate` in the mixture that makes `counts` likeliest, with one pseudo-count
    for each side.
    """
    lead = estimate - other

    def slope(share: float) -> float:
        return float(counts @ (lead / (other + share * lead))) + 1 / share - 1 / (1 - share)

    least = max(0.5 / (counts.sum() + 2), 1e-12)
    if slope(least) <= 0 or slope(1 - least) >= 0:  # only by rounding, at 1e12 events
        return least if slope(least) <= 0 else 1 - least
    return float(scipy.optimize.brentq(slope, least, 1 - least, xtol=least / 100))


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
        step = scipy.optimize.nnls(root.T, target, maxiter=100 * size)[0] - weights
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

"""How odd the events of a label are together, against the other labels of about its size.

An ordinary event's -log(tail probability) is about exponential, so the cube root of a label's mean
is about normal (Wilson and Hilferty). But tail probabilities come in steps, events come in bursts,
and every label is a little unlike its estimate. Tested against the theory, the busiest labels would
all be odd. So the normal's mean and variance are fitted to the labels: an empirical null (Efron).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy.special import log_ndtr

from lowrank_spark.maths.arrays import Floats

# Only the z-scores between these are fitted. Lower ones do not matter, and higher ones may be odd.
_FITTED = 0.5, 2.2
_ODD_SHARE = 0.003  # of the labels may lie above them without widening the null
# For the mean, its bias, and the logarithms of the two standard deviations. The first three are the
# theory's, and decide where labels are few.
_PRIOR_MEANS = np.array([1, 1 / 9, np.log(1 / 3), np.log(0.02)])
_PRIOR_WIDTHS = np.array([0.1, 0.1, 0.3, 0.8])
_ROUNDS = 6  # of choosing the fitted labels anew


@dataclass(frozen=True)
class EmpiricalNull:
    mean: float
    bias: float
    """By how much the mean is lower for a label of one event."""
    within: float
    """The standard deviation that falls with a label's events."""
    between: float
    """The standard deviation that does not."""

    def z(self, cube_root: Any, events: Any) -> Any:
        """For NumPy arrays and Spark columns alike."""
        return (cube_root - self._centre(events)) / self._spread(events)

    def _centre(self, events: Any) -> Any:
        return self.mean - self.bias / events

    def _spread(self, events: Any) -> Any:
        return (self.within**2 / events + self.between**2) ** 0.5

    @classmethod
    def fit(cls, cube_roots: Floats, events: Floats) -> "EmpiricalNull":
        """By maximum likelihood, with the labels outside `_FITTED` censored."""

        def loss(parameters: Floats, low: Floats, high: Floats) -> float:
            null = cls._of(parameters)
            z = null.z(np.clip(cube_roots, low, high), events)
            above = np.logaddexp(log_ndtr(-z), np.log(_ODD_SHARE))
            inside = -(z**2) / 2 - np.log(null._spread(events))
            terms = np.select([cube_roots <= low, cube_roots >= high], [log_ndtr(z), above], inside)
            return float(
                np.sum(((parameters - _PRIOR_MEANS) / _PRIOR_WIDTHS) ** 2) / 2 - terms.sum()
            )

        parameters = _PRIOR_MEANS
        for _ in range(_ROUNDS):
            null = cls._of(parameters)
            ends = tuple(null._centre(events) + z * null._spread(events) for z in _FITTED)
            parameters = scipy.optimize.minimize(
                loss, parameters, ends, "L-BFGS-B", bounds=[(-8, 4)] * 4
            ).x
        return cls._of(parameters)

    @classmethod
    def _of(cls, parameters: Floats) -> "EmpiricalNull":
        return cls(*parameters[:2].tolist(), *np.exp(parameters[2:]).tolist())

"""Set a limit for the residuals of each class of series, from its largest ones on past days."""

import math
import os

import numpy as np
from scipy.special import stdtrit

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.baseline import PRIOR_DAYS

P = lambda n, d: float(os.environ.get(n, d))

LEAST_RESIDUAL = 2.0
"""Smaller ones are not told apart."""

_FOR_THE_TOTAL = 0.2  # its share of the false alerts, whatever else is followed
_FITTED = 0.5, P("QH", 0.85)  # the quantiles that fix the Gumbel law
_DAYS = 98


class AlertLimits:
    """A limit is the higher of two: Bonferroni's for Student's t, and that of a Gumbel law which is
    fitted to the daily maxima, and so allows for heavy tails. The first two classes are the total's.
    """

    def __init__(self, classes: int, false_alert_rate: float) -> None:
        self._rate, self._maxima = false_alert_rate, list[Floats]()
        self._today, self._tests = np.zeros((2, classes))
        self._past_tests = np.zeros(classes)
        self.limits = np.full(classes, np.inf)

    def record(self, classes: Integers, residuals: Floats, tests: Integers) -> None:
        """Note one period's large residuals, and how many series each class has tested."""
        np.maximum.at(self._today, classes, residuals)
        self._tests += tests

    def leave_out(self, classes: Integers | Flags) -> None:
        """The day has an incident in these classes, so it says nothing about ordinary days."""
        self._today[classes] = np.nan

    def end_day(self) -> None:
        if self._tests.any():
            maxima = np.maximum(self._today, LEAST_RESIDUAL)
            self._maxima = [*self._maxima[1 - _DAYS :], np.where(self._tests > 0, maxima, np.nan)]
            self._past_tests = np.maximum(self._tests, self._past_tests * 0.9)
        self._today, self._tests = np.zeros((2, len(self._today)))

    def refit(self) -> None:
        maxima, tests = np.array(self._maxima or [self._today]), np.maximum(self._past_tests, 1)
        chances = np.full(len(tests), self._rate * _FOR_THE_TOTAL / 2)
        chances[2:] = self._rate * (1 - _FOR_THE_TOTAL) / max(np.sum(self._past_tests[2:] > 0), 1)
        bonferroni = -stdtrit(len(maxima) + PRIOR_DAYS + P("DOF", 0), chances / tests)
        middle, high = _quantiles(maxima)
        at_middle, at_high = (-math.log(-math.log(p)) for p in _FITTED)
        at_limit = -np.log(-np.log1p(-np.minimum(chances * P("GR", 1), 0.3)))
        gumbel = middle + (high - middle) * (at_limit - at_middle) / (at_high - at_middle)
        self.limits = np.fmax(bonferroni, gumbel)


def _quantiles(maxima: Floats) -> Floats:
    """`nanquantile`, which would take each column on its own."""
    ordered, known = np.sort(maxima, 0), np.sum(~np.isnan(maxima), 0)
    ranks = np.multiply.outer(_FITTED, np.maximum(known - 1, 0))
    below, above = (
        np.take_along_axis(ordered, f(ranks).astype(int), 0) for f in (np.floor, np.ceil)
    )
    return np.asarray(below + (above - below) * (ranks % 1))

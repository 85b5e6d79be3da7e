"""Set a limit for the residuals of each class of series."""

import math

import numpy as np
from scipy.special import stdtrit

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.usual_rates import PRIOR_DAYS

LEAST_RESIDUAL = 2.0
"""Smaller ones are not told apart."""

FALL, RISE, RARE = 0, 1, 2
"""A series' class is four times its family, plus its side, plus `RARE` if it has few events."""

_FOR_THE_TOTAL = 0.2  # its share of the false alerts, whatever else is followed
_FREEDOM_OF_TOTAL = 10  # degrees of freedom at most, since real volumes have heavy tails
_MARGIN, _MARGIN_IF_RARE = 1.05, 1.5  # over Bonferroni's limit, since real events come in clumps
_MOST_WIDENING = 1.2  # a law that is fitted to a few months is poor so far out in its tail
_FITTED = 0.5, 0.85  # the quantiles that fix that law
_DAMPING = 0.6  # of the extrapolation from those, whose noise would only ever raise a limit
_DAYS = 98


class AlertLimits:
    """A limit is Bonferroni's for Student's t, with the rate of false alerts divided among the
    classes. It is a little higher where a Fréchet law, fitted to the class's largest residual on
    each ordinary day, says so.
    """

    def __init__(self, families: int, false_alert_rate: float, periods_in_a_day: int) -> None:
        self._rate = false_alert_rate
        self._periods_in_a_day = periods_in_a_day
        self._maxima = list[Floats]()
        self._today, self._tests, self._past_tests = np.zeros((3, 4 * families))
        self.limits = np.full(4 * families, np.inf)

    def record(self, classes: Integers, residuals: Floats, tested: Integers) -> None:
        """Note one period's large residuals, and the class of each series' fall that was tested."""
        np.maximum.at(self._today, classes, residuals)
        tests = np.bincount(tested, minlength=len(self.limits))
        self._tests += tests + np.roll(tests, RISE)

    def leave_out(self, classes: Integers | Flags) -> None:
        """The day has an incident in these classes, so it says nothing about ordinary days."""
        self._today[classes] = np.inf

    def end_day(self) -> None:
        if self._tests.any():
            is_known = (self._tests > 0) & np.isfinite(self._today)
            maxima = np.where(is_known, np.maximum(self._today, LEAST_RESIDUAL), np.nan)
            self._maxima = [*self._maxima[1 - _DAYS :], maxima]
            self._past_tests = np.maximum(self._tests, self._past_tests * 0.9)
        self._today, self._tests = np.zeros((2, len(self._today)))

    def refit(self) -> None:
        maxima, classes = np.array(self._maxima or [self._today + 1]), np.arange(len(self.limits))
        is_total = classes < 4
        in_use = max(int(np.sum(self._past_tests[~is_total] > 0)), 1)
        chances = self._rate * np.where(is_total, _FOR_THE_TOTAL / 2, (1 - _FOR_THE_TOTAL) / in_use)
        freedom = np.where(
            is_total, _FREEDOM_OF_TOTAL, len(maxima) * self._periods_in_a_day + PRIOR_DAYS
        )
        bonferroni = -stdtrit(freedom, chances / np.maximum(self._past_tests, 1))

        middle, high = _quantiles(maxima)
        at_middle, at_high = (-math.log(-math.log(p)) for p in _FITTED)
        steps = (-np.log(-np.log1p(-chances)) - at_middle) / (at_high - at_middle)
        frechet = middle * (high / middle) ** (_DAMPING * steps)
        margins = np.where(is_total, 1, np.where(classes & RARE, _MARGIN_IF_RARE, _MARGIN))
        self.limits = margins * np.minimum(
            np.fmax(bonferroni, frechet), _MOST_WIDENING * bonferroni
        )


def _quantiles(maxima: Floats) -> Floats:
    """`nanquantile`, which would take each column on its own."""
    ordered, known = np.sort(maxima, 0), np.sum(~np.isnan(maxima), 0)
    ranks = np.multiply.outer(_FITTED, np.maximum(known - 1, 0))
    below, above = (
        np.take_along_axis(ordered, f(ranks).astype(int), 0) for f in (np.floor, np.ceil)
    )
    return np.asarray(below + (above - below) * (ranks % 1))

"""Exponential smoothing of many daily rates, by weekday, with outliers and level shifts.

A rate is a count for each unit of exposure: a label's events among the day's, or a pair's among
its label's.
"""

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, ratio
from lowrank_spark.maths.incidents.deviance import OUTLIER, residuals

PSEUDO_COUNT = 0.1
"""Keeps a series possible that has not been seen."""

HALF_LIFE = 21
"""In days. Three of each weekday carry half of the weight."""

_TREND_HALF_LIFE = 4  # days over which a rise or fall is followed
_TREND_EVENTS = 30  # a series needs about so many for its trend to count by half
_LASTING = 3  # outliers in a row, on one side, that make a level shift
_MOVED = 2.0  # standard deviations, beyond which an accepted day sets a new level
_FORMER_DAYS = 28  # after a level shift, for so long a return to the former level is ordinary
_NEW_LEVEL = 0.15**2  # the uncertainty of a level that rests on a day or three, at first
_FLAT_EVENTS = 3  # a new level follows the old weekly rhythm only as far as that had events


class Smoother:
    """Its state is the decayed sums of the counts and of the exposures, for each weekday."""

    def __init__(self, similarity: Floats, dispersion: Floats) -> None:
        width = len(dispersion)
        self._similarity, self._dispersion = similarity, dispersion
        self._sums = np.zeros((2, 7, width))
        self._former_sums = np.zeros((2, 7, width))
        self._former_days = np.zeros(width)
        """For how much longer each series may return to its former level."""
        self._recent = np.zeros((2, width))
        """The counts of the last few days, and their forecasts without the trend."""
        self._run = np.zeros((4, width))
        """The current run of outliers: its signed length, counts, forecasts and exposure."""

    def evidence(self, weekday: int) -> Floats:
        """The events that the forecast for this weekday rests on."""
        return np.asarray(self._similarity[weekday] @ self._sums[0] + PSEUDO_COUNT)

    def uncertainty(self, weekday: int) -> Floats:
        """The forecast's own squared relative error."""
        newness = np.maximum(self._former_days, 0) / _FORMER_DAYS
        return np.asarray(1 / self.evidence(weekday) + _NEW_LEVEL * newness)

    @property
    def trend(self) -> Floats:
        """By what factor the last few days have exceeded the smoothed rates."""
        counts, expected = self._recent + _TREND_EVENTS
        return np.asarray(counts / expected)

    def rates(self, weekday: int) -> Floats:
        return self._smoothed(self._sums, weekday) * self.trend

    def former_rates(self, weekday: int) -> Floats:
        """The rates before a recent level shift; for any other series, the current ones."""
        rates, shifted = self.rates(weekday), self._former_days > 0
        rates[shifted] = self._smoothed(self._former_sums[..., shifted], weekday)
        return rates

    def learn(self, weekday: int, counts: Floats, exposure: Floats, is_accepted: bool) -> None:
        self._return_to_former(weekday, counts, exposure)
        expected, off = self.rates(weekday) * exposure, self._off(weekday, counts, exposure)
        pulled_in = expected + (counts - expected) * (OUTLIER / np.maximum(abs(off), OUTLIER)) ** 2
        learnt = np.where(abs(off) > OUTLIER, pulled_in, counts)

        is_known = self.evidence(weekday) >= 1
        without_trend = expected / self.trend
        self._recent *= 0.5 ** (1 / _TREND_HALF_LIFE)
        self._recent += is_known * np.array([learnt, without_trend])

        # Among few series, such as the total alone, a smaller move need not be chance.
        moved = min(_MOVED, np.sqrt(2 * np.log(len(counts))))
        side = np.sign(off) * (abs(off) > (moved if is_accepted else OUTLIER))
        is_telling = np.maximum(counts, expected) >= 1  # a closed day does not end a run
        self._run[:, is_telling & (side != np.sign(self._run[0]))] = 0
        self._run += (side != 0) * np.array([side, counts, without_trend, exposure])

        self._sums[:, weekday] += learnt, exposure
        self._shift_level(weekday, (side != 0) & (is_accepted | (abs(self._run[0]) >= _LASTING)))
        self._sums *= 0.5 ** (1 / HALF_LIFE)
        self._former_days -= 1

    def _smoothed(self, sums: Floats, weekday: int) -> Floats:
        counts, exposure = self._similarity[weekday] @ sums
        return np.asarray((counts + PSEUDO_COUNT) / np.maximum(exposure, 1e-9))

    def _off(self, weekday: int, counts: Floats, exposure: Floats) -> Floats:
        dispersion = self._dispersion + self.uncertainty(weekday)
        return residuals(counts, self.rates(weekday) * exposure, dispersion) * (exposure > 0)

    def _shift_level(self, weekday: int, shifted: Flags) -> None:
        """Start these series again from their run of outliers, but keep their weekly rhythm."""
        sums, (_, counts, expected, exposure) = self._sums[..., shifted], self._run[:, shifted]
        is_first = shifted & (self._former_days <= 0)
        self._former_sums[..., is_first] = self._sums[..., is_first]
        self._former_days[shifted] = _FORMER_DAYS

        rates = ratio(*(self._similarity @ sums)) + _FLAT_EVENTS / exposure
        rates *= counts / (expected + _FLAT_EVENTS)
        exposures = sums[1] * exposure / (self._similarity[weekday] @ sums[1])
        self._sums[..., shifted] = rates * exposures, exposures
        self._recent[:, shifted] = self._run[:, shifted] = 0

    def _return_to_former(self, weekday: int, counts: Floats, exposure: Floats) -> None:
        """Undo a level shift that has not lasted."""
        if not (self._former_days > 0).any():
            return
        off = abs(self._off(weekday, counts, exposure))
        former = residuals(counts, self.former_rates(weekday) * exposure, self._dispersion)
        is_back = (
            (self._former_days > 0) & (off > _MOVED) & (abs(former) < np.minimum(off, OUTLIER))
        )
        self._sums[..., is_back] = self._former_sums[..., is_back]
        self._former_days[is_back] = self._recent[:, is_back] = self._run[:, is_back] = 0

"""What each series usually does: its rate in like periods, its recent drift, and how far it strays.

A rate is a count for each unit of exposure. All three are exponentially weighted sums, which only
age when a series learns. So a series that is closed or broken for months forgets nothing.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.deviance import OUTLIER, Forecast
from lowrank_spark.maths.incidents.seasons import Calendar
from lowrank_spark.maths.incidents.series import FEWEST_EVENTS, Series
from lowrank_spark.maths.incidents.verdict import least_change

HALF_LIFE = 21
"""In days. Three of each weekday carry half of the weight."""

PRIOR_DAYS = 4
"""The days' worth of weight that shrinks a series' spread to that of its peers."""

PSEUDO_COUNT = 0.1
"""Keeps a series possible that has not been seen."""

_BORROWED_EVENTS = 0.5  # the weight that a season gives to the rate of the wider one around it
_DRIFT_HALF_LIFE = 4  # days over which a rise or fall is followed
_DRIFT_EVENTS = 30  # a series needs about so many for its drift to count by half
_LONGEST_EXTRAPOLATION = 28  # days for which a drift is taken to go on, if nothing is learnt
_LEAST_VARIANCE = 1.0  # so that a series that has never varied may be off by a few events
_UNKNOWN_DISPERSION = 0.05  # where no peer has been seen; periods then stray by about a quarter
_TOTAL_STRAYS, _STEADY_TOTAL = 0.03, 2.5  # at least that share, or so many times what it has shown
_BURSTY = 0.75  # the coefficient of variation from which a series is taken to be all bursts
_ALIKE = 4  # the design effect of a slice, for each unit of its squared coefficient of variation
_SIZES = 16  # of peers; each is for four times as many events as the last


@dataclass(frozen=True)
class Outlook:
    """A period's forecast, and what it was made of."""

    forecast: Forecast
    exposure: Floats
    rates: Floats
    """Shape (levels, series): the mean rate in each of the period's seasons."""
    seasonal: Floats
    """The expected counts without the drift."""
    evidence: Floats
    """The events that the forecast rests on."""
    spread: Floats
    """The dispersion that the series would have if its rate were known."""


class Baseline:
    def __init__(self, calendar: Calendar, series: Series) -> None:
        """Series of one family are each other's peers, if they are about as large."""
        self._calendar = calendar
        self._series = series
        self._families = series.families
        size = len(series)
        self._sums = np.zeros((calendar.seasons.max() + 1, 2, size))
        """The counts and the exposures of each season."""
        self._losses = np.zeros((calendar.seasons.shape[1], size))
        """How badly each level of seasons has forecast."""
        self._drift = np.zeros((2, size))
        """The recent excess over the seasonal forecasts, and the sum of those."""
        self._pearson = np.zeros((3, size))
        """The sums of squared Pearson residuals, of 1, and of the expected counts."""
        self._last_learnt = np.full(size, np.inf)
        self.pool()

    def pool(self) -> None:
        """Choose each series' seasons, and shrink its spread to that of its peers."""
        squares, periods, expected = self._pearson
        self._mean_size = np.maximum(expected, 1e-9) / np.maximum(periods, 1e-9)
        own = np.maximum(squares / np.maximum(periods, 1e-9), self._least_index(self._mean_size))
        peers, length = self._peers(self._mean_size), _SIZES * (self._families.max() + 1)
        weights = np.bincount(peers, periods, length)
        logarithms = np.bincount(peers, periods * np.log(own), length) / np.maximum(weights, 1e-9)
        unknown = 1 + _UNKNOWN_DISPERSION * 4.0 ** (np.arange(length) % _SIZES + 0.5)
        self._peer_index = np.where(weights >= 1, np.exp(logarithms), unknown)
        own_share = periods / (periods + PRIOR_DAYS)
        index = own_share * own + (1 - own_share) * self._peer_index[peers]
        index[1:] = np.maximum(index[1:], 1)  # timetables change
        steady = (
            (_TOTAL_STRAYS * self._mean_size[0]) ** 2,
            _STEADY_TOTAL**2 * squares[0] / max(periods[0], 1e-9) * self._mean_size[0],
        )
        index[0] = max(index[0], min(steady) / self._mean_size[0])
        self._index = np.where(periods >= 1, index, np.nan)
        self._measure_bursts(own, own_share)

        likelihoods = np.exp((self._losses.min(0) - self._losses) / np.maximum(index, 0.2) / 2)
        self._weights = likelihoods / likelihoods.sum(0)

    def _measure_bursts(self, index: Floats, own_share: Floats) -> None:
        """A series that strays by about its own size comes in bursts, whose size is its index.

        Bursts are no smaller in a quiet season, in a sibling, or within a slice. And the events of
        a bursty slice are alike, so that they count for less.
        """
        series, size, periods = self._series, self._mean_size, self._pearson[1]
        squared_variation = np.maximum(index - 1, 0) / np.maximum(size, 1)
        squared_variation[0] = 0
        own = index * np.minimum(squared_variation / _BURSTY**2, 1) ** 2 * own_share * (size >= 1)
        weights, (of_slice, of_values) = periods * np.minimum(size, FEWEST_EVENTS), series.margins
        of_siblings = np.bincount(series.siblings, weights * own) / (
            np.bincount(series.siblings, weights) + PRIOR_DAYS
        )
        is_label = ~(series.is_null | series.is_other)
        self._bursts = np.maximum(
            own, is_label * np.maximum(of_siblings[series.siblings], own[of_values])
        )
        self._design_effects = 1 + _ALIKE * np.minimum((squared_variation * own_share)[of_slice], 4)

    def outlook(self, period: int, exposure: Floats, own: Floats | int = 0) -> Outlook:
        """`own` are the period's counts and exposures, if they have been added already."""
        whole = np.append(np.inf, exposure[1:])
        rates, evidence = self._rates(period, own)
        seasonal, evidence = (np.sum(self._weights * each, 0) for each in (rates, evidence))
        seasonal *= exposure
        smaller = np.minimum(seasonal, whole - seasonal)

        idle = self._calendar.times[period] - self._last_learnt - 1
        growth = 1 + np.clip(idle, 0, _LONGEST_EXTRAPOLATION) * (np.log(2) / HALF_LIFE)
        drift = np.maximum(growth * self._drift[0] / (self._drift[1] + _DRIFT_EVENTS), -0.9)
        expected = np.minimum(seasonal + smaller * drift, whole - smaller / 10)

        is_new = np.isnan(self._index)
        index, size = self._index.copy(), np.where(is_new, smaller, self._mean_size)
        index[is_new] = self._peer_index[self._peers(smaller[is_new], is_new)]
        spread = np.maximum(index - 1, 0) / np.maximum(size, 1)
        dispersion = spread + (1 + spread * smaller) / evidence
        scale = np.minimum(index, 1) * np.maximum(self._bursts / (1 + spread * smaller), 1)
        forecast = Forecast(expected, whole, dispersion, scale * self._design_effects)
        return Outlook(forecast, exposure, rates, seasonal, evidence, spread)

    def _rates(self, period: int, left_out: Floats | int) -> tuple[Floats, Floats]:
        """For each level of seasons, the rates and the events that they rest on."""
        rates, evidence = np.empty((2, *self._losses.shape))
        prior, borrowed = np.full(rates.shape[1], 0.5), PSEUDO_COUNT
        trials = borrowed / prior
        for level, season in enumerate(self._calendar.seasons[period]):
            counts, exposure = np.maximum(self._sums[season] - left_out, 0)
            rates[level] = (counts + prior * trials) / (exposure + trials)
            evidence[level] = _smaller(counts, exposure) + borrowed
            prior, borrowed = rates[level], _BORROWED_EVENTS
            trials = borrowed / np.maximum(_smaller(prior, 1.0), 1e-300)
        return rates, evidence

    def learn(self, period: int, outlook: Outlook, counts: Floats, is_learnt: Flags) -> None:
        forecast = outlook.forecast  # a change that is too small to act on is learnt in full
        room = np.maximum(
            OUTLIER * forecast.deviation, least_change(forecast, self._series.fewest_events)
        )
        counts = np.clip(counts, forecast.expected - room, forecast.expected + room)
        self.compare_seasons(outlook, counts, is_learnt)
        self.measure_spread(outlook, counts, is_learnt)
        kept = np.where(is_learnt, self._decay(_DRIFT_HALF_LIFE), 1)
        smaller = _smaller(outlook.seasonal, outlook.exposure)
        is_known = is_learnt & (outlook.evidence >= 1)
        self._drift = kept * self._drift + is_known * np.array([counts - outlook.seasonal, smaller])
        self._last_learnt[is_learnt] = self._calendar.times[period]
        for season, spacing in zip(*self._seasons(period), strict=True):
            self._sums[season] *= np.where(is_learnt, 0.5 ** (spacing / HALF_LIFE), 1)
        self.add(period, counts * is_learnt, outlook.exposure * is_learnt)

    def add(self, period: int, counts: Floats, exposure: Floats) -> None:
        for season in self._calendar.seasons[period]:
            self._sums[season, 0] += counts
            self._sums[season, 1] += exposure

    def compare_seasons(self, outlook: Outlook, counts: Floats, is_learnt: Flags) -> None:
        """Score each level by its Poisson deviance."""
        whole = outlook.forecast.whole
        is_rest = 2 * outlook.seasonal > whole
        observed, expected = (
            np.maximum(np.where(is_rest, whole - each, each), 1e-9)
            for each in (counts, outlook.rates * outlook.exposure)
        )
        losses = expected - observed - observed * np.log(expected / observed)
        self._losses *= np.where(is_learnt, self._decay(2 * HALF_LIFE), 1)
        self._losses += is_learnt * losses

    def measure_spread(self, outlook: Outlook, counts: Floats, is_learnt: Flags) -> None:
        smaller = outlook.forecast.smaller
        weights = is_learnt * np.minimum(smaller, 1) * (outlook.evidence >= 1)
        variance = smaller * (1 + smaller / outlook.evidence)
        squares = (counts - outlook.forecast.expected) ** 2 / variance
        self._pearson *= self._decay(HALF_LIFE) ** weights
        self._pearson += weights * np.array([squares, np.ones_like(squares), smaller])

    def restart(
        self, series: Integers, level: int, periods: Iterable[tuple[int, Floats, Floats]]
    ) -> None:
        """Let these series forget some seasons of a level, and learn them from these periods."""
        periods = list(periods)
        seasons = self._calendar.seasons
        is_within = np.isin(seasons[:, level], [seasons[period, level] for period, *_ in periods])
        for season in np.unique(seasons[is_within, level:]):
            self._sums[season][:, series] = 0
        for period, counts, exposure in periods:
            for season in seasons[period, level:]:
                self._sums[season][:, series] += np.array([counts, exposure])
        self._drift[:, series], self._last_learnt[series] = 0, np.inf
        if level:  # the wider seasons now mix the old rate with the new one
            self._losses[:level, series] += 100 * np.nan_to_num(self._index[series]) + 100
            self._losses[level:, series] = 0
        else:  # of its spread, only the part that is relative to its size carries over
            size = sum(_smaller(c, e, series == 0) for _, c, e in periods) / len(periods)
            squares, weights, _ = self._pearson[:, series]
            excess = (
                np.maximum(squares - weights, 0) * size / np.maximum(self._mean_size[series], 1)
            )
            is_carried = self._mean_size[series] >= 10
            carried = np.minimum(squares, weights) + excess, weights, weights * size
            self._pearson[:, series] = is_carried * np.array(carried)
        self.pool()

    def _seasons(self, period: int) -> tuple[Integers, Floats]:
        return self._calendar.seasons[period], self._calendar.spacings[period]

    def _decay(self, half_life: float) -> float:
        """From one period to the next."""
        return float(0.5 ** (1 / (half_life * self._calendar.periods_in_a_day)))

    def _peers(self, sizes: Floats, series: Flags | slice = slice(None)) -> Integers:
        size = np.minimum(np.log2(np.maximum(sizes, 1)) // 2, _SIZES - 1).astype(int)
        return np.asarray(self._families[series] * _SIZES + size)

    @staticmethod
    def _least_index(sizes: Floats) -> Floats:
        return np.asarray(_LEAST_VARIANCE / np.maximum(sizes, _LEAST_VARIANCE))


def _smaller(counts: Floats, whole: Floats | float, is_total: Flags | None = None) -> Floats:
    """The smaller of a part and its rest. The total, by default the first series, has no rest."""
    smaller = np.maximum(np.minimum(counts, whole - counts), 0)
    total = 0 if is_total is None else is_total
    smaller[total] = counts[total]
    return np.asarray(smaller)

"""What the detector says of one period: which series are flagged, and what was expected of them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio
from lowrank_spark.maths.incidents.deviance import Forecast
from lowrank_spark.maths.incidents.series import FEWEST_EVENTS, Series, Subject

_LEAST_CHANGE_OF_TOTAL, _LEAST_CHANGE = 0.03, 0.1  # as a share of what was expected
_LEAST_SHARE = 0.001  # of its slice, for the rise of a series that is expected to be almost empty
_MOST_SUSPECTS = 150  # more would only cost time


def least_change(forecast: Forecast, fewest_events: int) -> Floats:
    """The events by which a count must be off to be worth acting on, however significant."""
    smaller, is_total = forecast.smaller, np.isinf(forecast.whole)
    least = np.where(is_total, _LEAST_CHANGE_OF_TOTAL, _LEAST_CHANGE) * smaller
    least = np.where((smaller < FEWEST_EVENTS) & ~is_total, _LEAST_SHARE * forecast.whole, least)
    return np.maximum(least, np.where(is_total, FEWEST_EVENTS, fewest_events) - 0.5)


@dataclass(frozen=True)
class ComparedCounts:
    """Some counts beside their forecasts."""

    counts: Floats
    forecast: Forecast
    """Of the baseline, or of the allowed departure that comes closest."""
    limits: Floats
    """Shape (2, counts): the residuals at which a fall and a rise are flagged."""
    fewest_events: int

    def __getitem__(self, chosen: Integers) -> "ComparedCounts":
        return ComparedCounts(
            self.counts[chosen], self.forecast[chosen], self.limits[:, chosen], self.fewest_events
        )

    @classmethod
    def joined(cls, parts: Sequence["ComparedCounts"]) -> "ComparedCounts":
        forecast = (
            np.concatenate([getattr(part.forecast, each.name) for part in parts])
            for each in fields(Forecast)
        )
        counts, limits = [part.counts for part in parts], [part.limits for part in parts]
        return cls(
            np.concatenate(counts), Forecast(*forecast), np.hstack(limits), parts[0].fewest_events
        )

    def ranges(self) -> list["CountInRange"]:
        forecast, least = self.forecast, least_change(self.forecast, self.fewest_events)
        low = np.minimum(forecast.expected - least, forecast.counts_at(-self.limits[0]))
        high = np.maximum(forecast.expected + least, forecast.counts_at(self.limits[1]))
        figures = (
            self.counts,
            forecast.expected,
            np.maximum(low, 0),
            np.minimum(high, forecast.whole),
        )
        return [CountInRange(*each) for each in np.array(figures).T.tolist()]


@dataclass(frozen=True)
class CountInRange:
    """A count, and the range within which it would have been ordinary."""

    events: float
    expected: float
    low: float
    high: float


@dataclass(frozen=True)
class Flagged:
    series: Integers
    """In order. So the total is the first, if it is flagged."""
    severities: Floats
    """Each one's residual over its limit: over 1, or under -1."""
    since: Integers
    """The period in which its departure began."""
    is_new: Flags
    """Whether it has had no events before."""


@dataclass(frozen=True)
class Verdict:
    """It holds only what is needed to explain it, so that those of a long history fit in memory."""

    period: int
    total: ComparedCounts
    flagged: Flagged
    compared: ComparedCounts
    """For each flagged series."""
    suspects: Integers
    """Positions among those: the gravest, and the ones that moved most events."""
    recent: Sequence[ComparedCounts]
    """Of the suspects, in this period and in those just before it."""
    marginal_shares: Floats
    """The forecast of `Series.marginal_shares`."""

    @classmethod
    def of(
        cls, period: int, flagged: Flagged, recent: Sequence[ComparedCounts], is_marginal: Flags
    ) -> "Verdict":
        now = recent[-1]
        total, compared = now[np.array([0])], now[flagged.series]
        if not len(flagged.series):
            return cls(period, total, flagged, compared, flagged.series, (), np.zeros(0))
        gravity = abs(flagged.severities)
        effects = abs(compared.counts - compared.forecast.expected)
        orders = gravity, effects, is_marginal[flagged.series] * gravity
        chosen = [np.argsort(-order, kind="stable")[: _MOST_SUSPECTS // 3] for order in orders]
        suspects = np.unique([0, *np.concatenate(chosen)])
        shares = ratio(now.forecast.expected[is_marginal], now.forecast.whole[is_marginal])[1:]
        earlier = [each[flagged.series[suspects]] for each in recent]
        return cls(period, total, flagged, compared, suspects, earlier, shares)

    @property
    def is_alert(self) -> bool:
        return bool(len(self.flagged.series))

    def subject(self, series: Series, position: int) -> Subject:
        return series.subject(int(self.flagged.series[position]))

    def recent_of(self, position: int) -> dict[int, CountInRange]:
        """One suspect's counts, by period."""
        own = np.searchsorted(self.suspects, [position])
        ranges = ComparedCounts.joined([each[own] for each in self.recent]).ranges()
        return dict(enumerate(ranges, self.period + 1 - len(ranges)))

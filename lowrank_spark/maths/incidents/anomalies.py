"""Judge the last day of a cube: one anomaly for each cause, the gravest first."""

import datetime
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowrank_spark.maths.arrays import Floats, ratio
from lowrank_spark.maths.incidents.alert_limits import LimitedFamily, with_limits
from lowrank_spark.maths.incidents.causes import MOST_ALIKE, Cause, CauseSearch
from lowrank_spark.maths.incidents.cube import Cube, parent_level
from lowrank_spark.maths.incidents.deviance import count_at
from lowrank_spark.maths.incidents.families import Family, families_of
from lowrank_spark.maths.incidents.repairs import RepairedDay
from lowrank_spark.maths.incidents.smoother import PSEUDO_COUNT

Key = tuple[int, ...]
"""The codes of the group, x and y."""


@dataclass(frozen=True)
class QuantileShift:
    probability: float
    expected: float
    observed: float


@dataclass(frozen=True)
class DayInRange:
    """A series' events on one day, and the range within which they would have been ordinary."""

    day: datetime.date
    events: float
    low: float
    high: float


@dataclass(frozen=True)
class Anomaly:
    key: Key
    severity: float
    """The residual over its limit: above 1 for a rise, and below -1 for a fall."""
    observed: float
    expected: float
    exposure: float
    """The events of its parent, on the day."""
    is_new: bool = False
    is_exact: bool = True
    """If not, the series was too small to be kept, and `observed` is not known."""
    extremes: tuple[float, float] = (np.nan, np.nan)
    """For a bin, the least and greatest value in it."""
    shift: QuantileShift | None = None
    """For a tail, which begins with the bin of `key`."""
    alike: Sequence[Key] = ()
    """The other series with the same fault, if they are many."""
    recent_days: Sequence[DayInRange] = ()


def find_anomalies(cube: Cube, false_alert_rate: float) -> list[Anomaly]:
    """`false_alert_rate` is the chance of any on an ordinary day."""
    families = families_of(cube)
    limited = [with_limits(cube, family, false_alert_rate / len(families)) for family in families]
    usual, nothing = _usual_counts(cube, limited), np.zeros(len(cube.level), dtype=bool)
    day = RepairedDay(cube, cube.cells(usual), cube.cells(cube.counts[-1]), nothing)
    search, by_kind = CauseSearch(day, limited), defaultdict(list)
    for cause in search.causes():
        by_kind[cause.kind].append(cause)

    anomalies, repaired = [], search.day.counts
    for causes in by_kind.values():
        causes.sort(key=lambda cause: -abs(cause.severity))
        if len(causes) <= MOST_ALIKE:
            anomalies += [_anomaly(cube, cause, usual, repaired) for cause in causes]
        else:
            first = _anomaly(cube, causes[0], usual, repaired)
            anomalies.append(replace(first, alike=_subjects(cube, causes)[1:]))
    return sorted(anomalies, key=lambda anomaly: -abs(anomaly.severity))


def _usual_counts(cube: Cube, families: Sequence[LimitedFamily]) -> Floats:
    """Each series' forecast, without what pseudo-counts and floors have added to it."""
    usual = np.zeros(len(cube.level))
    for limited in families:
        family, forecast = limited.family, limited.expectations.forecast
        if family.quantiles is None:
            parents = cube.ancestors[parent_level(family.level), family.series]
            kept = ratio(
                family.sums(cube.counts)[0][:-1].sum(0), family.censored(cube.counts)[0][:-1].sum(0)
            )
            rates = forecast.rates * (1 - PSEUDO_COUNT / forecast.evidence) * kept
            usual[family.series] = rates * usual[parents] if family.level else rates
    return usual


def _subjects(cube: Cube, causes: Sequence[Cause]) -> list[Key]:
    series = [
        cube.ancestors[cause.limited.family.subject, cause.limited.family.series[cause.members]]
        for cause in causes
    ]
    return list(dict.fromkeys(map(tuple, cube.keys[:, np.concatenate(series)].T.tolist())))


def _anomaly(cube: Cube, cause: Cause, usual: Floats, repaired: Floats) -> Anomaly:
    family, member = cause.limited.family, int(cause.members[0])
    series = family.series[member]
    observed, exposure = (sums[member] for sums in family.sums(cube.counts[-1]))
    # A label is expected as a share of the day without its faults; a pair, as one of its label.
    expected_of = exposure if family.is_of_pairs else family.sums(repaired)[1][member]
    forecast = cause.limited.expectations.forecast
    nearest = forecast.high if cause.severity > 0 else forecast.low
    was_seen = cube.counts[:-1, slice(*family.counted[:, member])].any()
    extremes = cube.last_extremes if observed else cube.past_extremes
    return Anomaly(
        key=tuple(cube.keys[:, series].tolist()),
        severity=float(cause.severity),
        observed=float(observed),
        expected=float(nearest[member] * expected_of) if was_seen or family.floors.any() else 0.0,
        exposure=float(exposure),
        is_new=not was_seen and not family.floors[:-1].any(),
        is_exact=bool(observed or not family.floors[-1]),
        extremes=(float(extremes[0, series]), float(extremes[1, series])),
        shift=_shift(cube, family, member, usual),
        recent_days=_recent_days(cube, cause.limited, member, float(expected_of)),
    )


def _recent_days(
    cube: Cube, limited: LimitedFamily, member: int, last_exposure: float
) -> list[DayInRange]:
    """Each day's range is that of tonight's limits, round the forecast that was made for it."""
    family, expectations = limited.family, limited.expectations
    days = slice(-len(expectations.recent), None)
    events, exposure = (sums[:, member] for sums in family.sums(cube.counts[days]))
    exposure[-1] = last_exposure
    lowest, highest, uncertainty = np.array(
        [(f.low[member], f.high[member], f.uncertainty[member]) for f in expectations.recent]
    ).T
    dispersion = expectations.dispersion[member] + uncertainty
    fall, rise = limited.limits[:, member]
    low = count_at(-fall, lowest * exposure, dispersion)
    high = count_at(rise, highest * exposure, dispersion)
    if family.exposed is not None:
        high[:-1] = np.minimum(high, exposure)[:-1]  # a part is no larger than its whole
    columns = (values.tolist() for values in (cube.days[days], events, low, high))
    return [DayInRange(*row) for row in zip(*columns, strict=True)]


def _shift(cube: Cube, family: Family, member: int, usual: Floats) -> QuantileShift | None:
    if family.quantiles is None or family.exposed is None:
        return None
    bins, probability = slice(*family.exposed[:, member]), float(family.quantiles[member])
    expected = usual[bins] if usual[bins].any() else cube.counts[:-1, bins].sum(0)
    return QuantileShift(
        probability,
        _quantile(probability, expected, cube.past_extremes[:, bins]),
        _quantile(probability, cube.counts[-1, bins], cube.last_extremes[:, bins]),
    )


def _quantile(probability: float, counts: Floats, extremes: Floats) -> float:
    """Each bin's events are taken to lie evenly between its extremes."""
    is_filled = (counts > 0) & np.isfinite(extremes[0])
    counts, extremes = counts[is_filled], extremes[:, is_filled]
    ranks = np.array([np.cumsum(counts) - counts, np.cumsum(counts)])
    return float(np.interp(probability * counts.sum(), ranks.T.ravel(), extremes.T.ravel()))

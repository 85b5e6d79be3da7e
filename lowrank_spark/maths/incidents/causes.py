"""Reduce a period's flagged series to their causes.

One fault moves many series: a silent label lowers the total, raises the others' shares, and takes
its pairs with it. A cause is a slice that lost or gained rows, or one in which a column's values
changed. The cause with the greatest likelihood ratio is taken out of the period's cells, again and
again, until no series stands out in what is left.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy.special import xlogy

from lowrank_spark.maths.arrays import Flags, Floats, Integers, ratio
from lowrank_spark.maths.incidents.deviance import binomial_deviance
from lowrank_spark.maths.incidents.seasons import Calendar
from lowrank_spark.maths.incidents.series import NULL, Dimension, Series, Subject
from lowrank_spark.maths.incidents.verdict import Verdict

Conditions = tuple[tuple[Dimension, int], ...]

MOST_ALIKE = 5
"""More faults of one kind than this are taken to have one cause."""

_MOST_TRIED, _MOST_CAUSES = 12, 20  # more would only cost time
_MOST_CONDITIONS = 2
_MOST_LIKE, _LIKE_DAYS = 6, 63  # like periods, and the days within which they are sought
_LEFT_OVER = 0.4  # of a series' change; if less remains, that is taken for noise
_MOST_OF, _SAME_ROWS = 0.7, 0.99
# By which a narrower slice must be likelier, since real counts are overdispersed: as a share of the
# deviance, but at most so much for each event.
_MARGIN, _MOST_MARGIN = 0.03, 0.2
_PENALTY = 4.0  # in deviance, for one more condition or for changed values


@dataclass(frozen=True)
class Cells:
    """The period's events and those of an ordinary period, by all keys at once."""

    codes: Callable[[Dimension], Integers]
    """Each cell's code. It is -1 where that is not known."""
    slicing: Sequence[Dimension]
    """Those that may narrow a slice."""
    observed: Floats
    expected: Floats
    periods: float
    """How many periods' worth of events `expected` rests on."""
    fraction: float = 1.0
    """The share of the events that was sampled. The counts have been scaled up by it."""


@dataclass(frozen=True)
class Cause:
    subject: Subject
    """Its `dimension` is None if the slice lost or gained rows."""
    observed: float
    expected: float
    exposure: float
    """The events of the slice."""
    position: int
    """Among the verdict's flagged series, that of the one that led to it."""
    severity: float
    alike: Sequence[Subject] = field(default=())
    """The other subjects with the same fault, if they are many."""

    @property
    def effect(self) -> float:
        return abs(self.observed - self.expected)

    @property
    def kind(self) -> tuple[object, ...]:
        columns = frozenset(dimension.column for dimension, _ in self.subject.conditions)
        changed = self.subject.dimension
        return columns, self.observed > self.expected if changed is None else (changed.column,)


def like_periods(
    series: Series, verdict: Verdict, calendar: Calendar, is_ordinary: Flags
) -> Integers:
    """The earlier periods that were most like what was forecast for this one.

    That follows weekdays, peaks and accepted changes alike.
    """
    earlier = np.arange(verdict.period)
    earlier = earlier[(calendar.hours[earlier] == calendar.hours[verdict.period])]
    earlier = earlier[series.totals[earlier] > 0]
    earlier = (earlier[is_ordinary[earlier]] if is_ordinary[earlier].any() else earlier)[
        -_LIKE_DAYS:
    ]
    if not len(earlier):
        return np.zeros(0, dtype=int)
    expected, shares = verdict.total.forecast.expected[0], verdict.marginal_shares
    # The Hellinger distance, of the volumes and of the shares.
    distances = (np.sqrt(series.totals[earlier]) - np.sqrt(expected)) ** 2 + expected * np.array(
        [np.nansum((np.sqrt(series.marginal_shares(p)) - np.sqrt(shares)) ** 2) for p in earlier]
    )
    distances *= 1 + (calendar.days[verdict.period] - calendar.days[earlier]) / _LIKE_DAYS
    best = np.argsort(distances, kind="stable")[:_MOST_LIKE]
    return np.sort(earlier[best[distances[best] <= 3 * distances.min() + 1]])


def as_flagged(series: Series, verdict: Verdict, position: int) -> Cause:
    """The cause that is no more than one of the verdict's flagged series."""
    subject, compared = verdict.subject(series, position), verdict.compared
    figures = (
        each[position]
        for each in (compared.counts, compared.forecast.expected, compared.forecast.whole)
    )
    if not subject.conditions and _is_label(subject):
        subject = _as_slice(subject)
    observed, expected, exposure = map(float, figures)
    return Cause(
        subject, observed, expected, exposure, position, float(verdict.flagged.severities[position])
    )


def find_causes(
    series: Series, verdict: Verdict, cells: Cells, may_name: Callable[[Subject], bool]
) -> list[Cause]:
    """There is at least one if a series is flagged. The one that affects most events is first."""
    search = _Search(series, verdict, cells, may_name)
    causes = list[Cause]()
    seen = Counter[object]()
    while len(causes) < _MOST_CAUSES and (cause := search.likeliest()):
        seen[cause.kind] += 1
        if seen[cause.kind] > MOST_ALIKE:
            cause = search.with_all_alike(cause)
        search.take_out(cause)
        causes.append(cause)
    for kind in (kind for kind, count in seen.items() if count > MOST_ALIKE):
        first, *others = (cause for cause in causes if cause.kind == kind)
        alike = {each: None for other in others for each in (other.subject, *other.alike)}
        alike = {each: None for each in alike if each.conditions != first.subject.conditions}
        causes = [cause for cause in causes if cause.kind != kind]
        causes.append(replace(first, alike=[*{each.conditions: each for each in alike}.values()]))

    causes += search.missed_by_sample(causes)

    # The total comes last, since the slices may account for it.
    severities = verdict.flagged.severities
    if 0 in verdict.flagged.series:
        total = as_flagged(series, verdict, 0)
        causes += search.slice_of_total(total)
        rest = np.array([max(total.observed - search.rows_explained, 0)])
        residual = verdict.total.forecast.residuals(rest)[0] * np.sign(total.severity)
        if residual > verdict.total.limits[int(total.severity > 0), 0] or not causes:
            causes.append(total)
    if not causes and len(severities):
        causes.append(
            as_flagged(
                series, verdict, int(verdict.suspects[abs(severities[verdict.suspects]).argmax()])
            )
        )
    return sorted(causes, key=lambda cause: -cause.effect * (1 + len(cause.alike)))


@dataclass(frozen=True)
class _Sums:
    """The observed and the expected events of some slices: those with some values, and all."""

    observed: Floats
    expected: Floats
    all_observed: Floats
    all_expected: Floats

    @property
    def change(self) -> Floats:
        """Of the values' share."""
        before = self.expected / np.maximum(self.all_expected, 1e-9)
        return np.asarray(self.observed / np.maximum(self.all_observed, 1e-9) - before)


class _Search:
    def __init__(
        self, series: Series, verdict: Verdict, cells: Cells, may_name: Callable[[Subject], bool]
    ) -> None:
        self._series, self._verdict, self._cells, self._may_name = series, verdict, cells, may_name
        self._weights = np.array([cells.observed, cells.expected], dtype=float)
        self._is_explained: dict[int, Flags] = {}
        """For a column, the cells in which its values have been explained."""
        self._rows = cache(self._find_rows)
        self.rows_explained = 0.0
        """The excess of events over the forecast that the causes account for."""
        positions = (int(each) for each in verdict.suspects if verdict.flagged.series[each])
        self._every_suspect = [as_flagged(series, verdict, position) for position in positions]
        self._suspects = {each: self._sums(self._subject(each)) for each in self._every_suspect}

    def _subject(self, suspect: Cause) -> Subject:
        return self._verdict.subject(self._series, suspect.position)

    def likeliest(self) -> Cause | None:
        remaining = {suspect: self._remaining(suspect) for suspect in self._suspects}
        self._suspects = {s: sums for s, sums in self._suspects.items() if remaining[s] > 1}
        by_slice = {}
        for suspect in sorted(self._suspects, key=remaining.__getitem__):
            subject = self._subject(suspect)
            by_slice[subject.conditions, subject.dimension, suspect.severity > 0] = suspect
        gravest = sorted(by_slice.values(), key=lambda suspect: -remaining[suspect])
        largest = sorted(by_slice.values(), key=lambda suspect: -suspect.effect)
        tried = dict.fromkeys([*gravest[:_MOST_TRIED], *largest[: _MOST_TRIED // 3]])
        scored = [each for suspect in tried for each in self._explanations(suspect)]
        deviance, cause = max(scored, key=lambda each: each[0], default=(0.0, None))
        if cause is None or deviance < 2 * _PENALTY:
            return None
        self._suspects = {
            s: sums for s, sums in self._suspects.items() if s.position != cause.position
        }
        return self._as_label(cause)

    def _as_label(self, cause: Cause) -> Cause:
        """Where nulls always go with one label, as with cancelled flights, that label says more."""
        subject = cause.subject
        if subject.dimension is None or subject.first != NULL or cause.observed < cause.expected:
            return cause
        rows, weights, is_null = self._within(subject)
        for dimension in (
            each for each in self._cells.slicing if each.column not in _columns(subject)
        ):
            codes = self._cells.codes(dimension)[rows]
            code = int(np.bincount(codes + 1, weights[0] * is_null).argmax()) - 1
            named = Subject(subject.conditions, dimension, code, code + 1)
            is_same = np.all(
                weights @ (is_null & (codes == code))
                >= _SAME_ROWS * weights @ (is_null | (codes == code))
            )
            if is_same and _is_label(named) and self._may_name(named):
                return replace(cause, subject=named)
        return cause

    def slice_of_total(self, total: Cause) -> list[Cause]:
        """A slice that was not flagged, but has most of what is left of the total's change."""
        change = total.observed - total.expected - self.rows_explained
        if not (found := self._narrowed_slice(Subject(), np.sign(change))):
            return []
        deviance, subject, observed, expected, exposure = found
        if deviance < 2 * _PENALTY or (observed - expected) * np.sign(change) < _MOST_OF * max(
            abs(change), total.effect / 2
        ):
            return []
        self.take_out(cause := Cause(subject, observed, expected, exposure, 0, total.severity))
        return [cause]

    def missed_by_sample(self, causes: Sequence[Cause]) -> list[Cause]:
        """The gravest suspect that is too small for a sample to show, unless it is related."""
        named = {column for cause in causes for column in _columns(cause.subject)}
        missed = (
            suspect
            for suspect in self._every_suspect
            if self._cells.fraction < 1 and suspect.effect * self._cells.fraction < 2 * _PENALTY
            if not named & _columns(suspect.subject)
        )
        return sorted(missed, key=lambda suspect: -abs(suspect.severity))[:1]

    def _remaining(self, suspect: Cause) -> float:
        """Its severity in the cells that are left."""
        before, now = self._suspects[suspect], self._sums(self._subject(suspect))
        if not (before.change * suspect.severity > 0 and now.all_expected > 0):
            return 0.0
        if (fraction := float(now.change / before.change)) < _LEFT_OVER:
            return 0.0
        kept = float(now.all_observed / np.maximum(before.all_observed, 1e-9))
        return float(abs(suspect.severity) * min(fraction, 1) * np.sqrt(max(kept, 0)))

    def _explanations(self, suspect: Cause) -> Iterator[tuple[float, Cause]]:
        """The causes that would move this series, each with its deviance."""
        subject = self._subject(suspect)
        slices, changes = [Subject(subject.conditions)], [subject]
        if _is_label(subject):
            slices = [_as_slice(subject)]
            if len(subject.conditions) == 1 and subject.dimension and subject.dimension.can_slice:
                (dimension, code), label = subject.conditions[0], slices[0].conditions[-1]
                changes.append(Subject((label,), dimension, code, code + 1))
        for start, narrowed in ((slices, self._narrowed_slice), (changes, self._narrowed_change)):
            for each in start:
                found = narrowed(each, np.sign(suspect.severity))
                if found and self._may_name(found[1]):
                    deviance, named, observed, expected, exposure = found
                    deviance -= _PENALTY * (len(named.conditions) + (named.dimension is not None))
                    yield (
                        deviance,
                        replace(
                            suspect,
                            subject=named,
                            observed=observed,
                            expected=expected,
                            exposure=exposure,
                        ),
                    )

    def _narrowed_slice(
        self, subject: Subject, side: float
    ) -> tuple[float, Subject, float, float, float] | None:
        """A slice's rows must be off both as a number and as a share of the period's."""
        all_observed, all_expected = self._weights.sum(1)

        def expected_of(sums: _Sums) -> Floats:
            rest = (all_observed - sums.observed + 1) / (all_expected - sums.expected + 1)
            ends = np.sort([sums.expected, sums.expected * np.maximum(rest, 0)], 0)
            return np.clip(sums.observed, *ends)

        def score(sums: _Sums) -> Floats:
            return self._deviance(sums.observed, expected_of(sums))

        subject = self._narrowed(subject, score)
        if not subject.conditions:
            return None
        sums = self._sums(subject)
        # It is quoted against its own forecast, unless the rest is well off too.
        expected = float(expected_of(sums))
        expected = (
            float(sums.expected) if abs(expected - sums.expected) < sums.expected / 4 else expected
        )
        return float(score(sums)), subject, float(sums.observed), expected, all_observed

    def _narrowed_change(
        self, subject: Subject, side: float
    ) -> tuple[float, Subject, float, float, float] | None:
        periods, start = self._cells.periods, self._sums(subject)
        prior = (periods * start.expected + 0.5) / (periods * start.all_expected + 1)
        trials = 1 / min(prior, 1 - prior)

        def score(sums: _Sums) -> Floats:
            share = (periods * sums.expected + trials * prior) / (
                periods * sums.all_expected + trials
            )
            expected = sums.all_observed * share
            deviance = binomial_deviance(sums.observed, expected, sums.all_observed)
            is_on_side = side * (sums.observed - expected) > 0
            return np.asarray(self._cells.fraction * deviance * is_on_side)

        subject = self._narrowed(subject, score)
        sums = self._sums(subject)
        if not (sums.all_observed > 0 and sums.all_expected > 0):
            return None
        # Values that change leave the slice as large as it was, and its other values fewer.
        part, rest, whole = self._deviance(
            np.array([sums.observed, sums.all_observed - sums.observed, sums.all_observed]),
            np.array([sums.expected, sums.all_expected - sums.expected, sums.all_expected]),
        )
        expected = float(sums.all_observed * sums.expected / sums.all_expected)
        figures = float(sums.observed), expected, float(sums.all_observed)
        # A label that fell while no other rose is more simply told as lost rows.
        is_lost = _is_label(subject) and figures[0] < figures[1] and 10 * (rest - whole) < part
        weight = _MOST_OF if is_lost else 1
        return (float(part + rest - whole) * weight, subject, *figures)

    def _deviance(self, observed: Floats, expected: Floats) -> Floats:
        """Of two Poisson samples: the period, and the periods that `expected` rests on."""
        periods = self._cells.periods
        observed, earlier = np.maximum(observed, 0), np.maximum(expected, 0) * periods
        mean = np.maximum((observed + earlier) / (1 + periods), 1e-9)
        deviance = xlogy(observed, observed / mean) + xlogy(earlier, earlier / (periods * mean))
        return np.asarray(2 * self._cells.fraction * deviance)

    def _narrowed(self, subject: Subject, score: Callable[[_Sums], Floats]) -> Subject:
        """Add conditions, and then exchange the first, for as long as that raises the score."""
        best = float(score(sums := self._sums(subject)))
        most_margin = (
            _MOST_MARGIN * float(np.maximum(sums.observed, sums.expected)) * self._cells.fraction
        )
        for step in range(_MOST_CONDITIONS + 1):
            kept = subject.conditions
            if is_full := sum(dimension.can_slice for dimension, _ in kept) >= _MOST_CONDITIONS:
                if step == 0:
                    break
                kept = kept[1:]
            narrowed = self._narrower(replace(subject, conditions=kept), score)
            options = (option for option in narrowed if self._may_name(option[1]))
            value, narrower = max(options, key=lambda option: option[0], default=(0.0, subject))
            if value <= best + min(best * _MARGIN, most_margin or np.inf) + _PENALTY * (
                not is_full
            ):
                break
            best, subject = value, narrower
        return subject

    def _narrower(
        self, subject: Subject, score: Callable[[_Sums], Floats]
    ) -> Iterator[tuple[float, Subject]]:
        """For each further key, its best condition."""
        rows, weights, has_values = self._within(subject)
        weights = np.vstack([weights * has_values, weights])
        for dimension in self._cells.slicing:
            if dimension.column not in _columns(subject):
                codes = self._cells.codes(dimension)[rows] + 1
                sums = [np.bincount(codes, each, dimension.size + 1)[1:] for each in weights]
                scores = np.nan_to_num(score(_Sums(*np.maximum(sums, 0))))
                scores[NULL + 1 : dimension.first_label] = 0
                condition = dimension, int(scores.argmax())
                yield scores.max(), replace(subject, conditions=(*subject.conditions, condition))

    def with_all_alike(self, cause: Cause) -> Cause:
        """The cause with the subjects of all series that were flagged like its own."""
        flagged, series = self._verdict.flagged, self._series
        blocks = series.block_of(flagged.series)
        is_alike = (blocks == blocks[cause.position]) & (flagged.severities * cause.severity > 0)
        subjects = map(series.subject, flagged.series[is_alike].tolist())
        if cause.subject.dimension is None:
            subjects = map(_as_slice, subjects)
        alike = {
            each.conditions: each for each in subjects if _columns(each) == _columns(cause.subject)
        }
        alike.pop(cause.subject.conditions, None)
        return replace(cause, alike=[*alike.values()])

    def take_out(self, cause: Cause) -> None:
        subject, weights = cause.subject, self._weights
        rows, _, has_values = self._within(subject)
        if cause.alike:
            rows = self._rows_of_any([subject, *cause.alike])
            if subject.dimension is None:
                self.rows_explained += float(weights[0, rows].sum() - weights[1, rows].sum())
            weights[:, rows] = 0
        elif subject.dimension is None:  # the larger side is scaled down, so other faults remain
            observed, expected = weights[:, rows].sum(1)
            self.rows_explained += observed - expected
            sizes = cause.observed, cause.expected
            weights[int(sizes[1] > sizes[0]), rows] *= min(sizes) / max(*sizes, 1e-9)
        else:
            hidden = self._is_explained.setdefault(
                subject.dimension.column, np.zeros(weights.shape[1], dtype=bool)
            )
            is_narrow = not subject.is_tail and (subject.first == NULL or not subject.conditions)
            is_narrow &= subject.first != NULL or 2 * cause.observed < cause.exposure
            hidden[self._in_exchange(cause, subject.dimension, rows) if is_narrow else rows] = True
            # The rows that changed may have changed in other columns too.
            changed = rows[has_values == (cause.observed > cause.expected)]
            if weights[0, changed].sum() < 0.8 * weights[0].sum():
                before = weights[:, rows].sum(1)
                weights[:, changed] = 0
                kept = ratio(weights[:, rows].sum(1), before)  # the slice has lost no rows by that
                weights[1, rows] *= ratio(kept[0], kept[1])

    def _in_exchange(self, cause: Cause, dimension: Dimension, rows: Integers) -> Integers:
        """The rows of the labels that gave a cause's events or took them, and of any new ones."""
        codes = self._cells.codes(dimension)[rows] + 1
        sums = [np.bincount(codes, each[rows], dimension.size + 1) for each in self._weights]
        observed, expected = np.array(sums, dtype=float)
        expected = expected * ratio(observed.sum(), expected.sum())
        gave, took = (
            (expected, observed) if cause.observed > cause.expected else (observed, expected)
        )
        moved = np.where(2 * took <= gave, gave - took, 0)
        order = np.argsort(-moved, kind="stable")
        is_needed = (np.cumsum(moved[order]) - moved[order] < _MOST_OF * cause.effect) & (
            moved[order] > 0
        )
        is_new = (expected == 0) & (cause.subject.first != NULL)
        return np.asarray(rows[np.isin(codes, order[is_needed]) | is_new[codes] & (codes > 0)])

    def _sums(self, subject: Subject) -> _Sums:
        _, weights, has_values = self._within(subject)
        return _Sums(*np.maximum([*(weights @ has_values), *weights.sum(1)], 0))

    def _within(self, subject: Subject) -> tuple[Integers, Floats, Flags]:
        """The cells of its slice, what is left of their events, and which have its values."""
        rows = self._rows(subject.conditions)
        weights = self._weights[:, rows]
        if subject.dimension is None:
            return rows, weights, np.ones(len(rows), dtype=bool)
        for column in _columns(subject) & self._is_explained.keys():
            weights *= ~self._is_explained[column][rows]
        codes = self._cells.codes(subject.dimension)[rows]
        if subject.is_tail:
            weights *= codes > NULL
        return rows, weights, (codes >= subject.first) & (codes < subject.stop)

    def _find_rows(self, conditions: Conditions) -> Integers:
        if not conditions:
            return np.arange(self._weights.shape[1])
        rows, (dimension, code) = self._rows(conditions[:-1]), conditions[-1]
        return np.asarray(rows[self._cells.codes(dimension)[rows] == code])

    def _rows_of_any(self, subjects: Sequence[Subject]) -> Integers:
        is_inside = np.zeros(self._weights.shape[1], dtype=bool)
        by_dimensions: dict[tuple[Dimension, ...], list[tuple[int, ...]]] = {}
        for subject in subjects:
            dimensions, codes = zip(*subject.conditions, strict=True)
            by_dimensions.setdefault(dimensions, []).append(codes)
        for dimensions, wanted in by_dimensions.items():
            shape = [dimension.size + 1 for dimension in dimensions]
            cells = np.ravel_multi_index(
                [self._cells.codes(each) + 1 for each in dimensions], shape
            )
            is_inside |= np.isin(cells, np.ravel_multi_index(tuple(np.array(wanted).T + 1), shape))
        return np.flatnonzero(is_inside)


def _is_label(subject: Subject) -> bool:
    """Whether it counts one label or bin, which a condition can name."""
    dimension = subject.dimension
    return bool(dimension and not subject.is_tail and subject.first >= dimension.first_label)


def _as_slice(subject: Subject) -> Subject:
    label = [(subject.dimension, subject.first)] if subject.dimension else []
    return Subject((*subject.conditions, *label))


def _columns(subject: Subject) -> set[int]:
    dimensions = [subject.dimension, *(dimension for dimension, _ in subject.conditions)]
    return {dimension.column for dimension in dimensions if dimension}

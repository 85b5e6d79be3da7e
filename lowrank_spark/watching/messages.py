"""Turn the causes of an alert into findings: a slice, a column, and one sentence."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lowrank_spark.counting.keys import FIRST_LABEL
from lowrank_spark.maths.arrays import Floats, ratio
from lowrank_spark.maths.incidents.bins import QuantileShift, telling_probability
from lowrank_spark.maths.incidents.causes import Cause, Conditions, as_flagged
from lowrank_spark.maths.incidents.series import NULL, Dimension
from lowrank_spark.maths.incidents.verdict import CountInRange
from lowrank_spark.monitoring import wording
from lowrank_spark.monitoring.conditions import SqlWriter, all_of
from lowrank_spark.printable import percent, shown
from lowrank_spark.watching.key_layout import Part
from lowrank_spark.watching.naming import Evidence
from lowrank_spark.watching.watched_counts import REPEATED, WatchedAxis

_MOST_LISTED = 100  # labels or slices in one SQL condition
_EXAMPLES = 3
_MOST_OF_THE_LOSS = 0.6


@dataclass(frozen=True, kw_only=True)
class WatchFinding:
    """`format.COLUMNS` says what each field means. Times are on the wall clock here."""

    period: datetime.datetime
    kind: str
    slice: str | None = None
    column: str | None = None
    observed: float
    expected: float
    quantile: float | None = None
    severity: float = 1.0
    since: datetime.datetime
    message: str
    query: str | None = None
    recent: Mapping[datetime.datetime, CountInRange] = field(default_factory=dict)


@dataclass(frozen=True)
class _Symptom:
    kind: str
    text: str
    observed: float
    expected: float
    condition: str | None = None
    """For the rows of the slice that show it."""
    quantile: float | None = None
    column: str | None = None
    during: str | None = None
    """The condition for a gap's times."""


@dataclass(frozen=True)
class Narrator:
    evidence: Evidence
    sql: SqlWriter
    starts: Sequence[datetime.datetime]
    """Of all periods."""
    length: datetime.timedelta

    def findings(self) -> list[WatchFinding]:
        """The largest effect first. Times of day with the same fault are one finding."""
        causes = [*map(self._exact_if_flagged, self.evidence.causes())]
        groups: dict[object, list[Cause]] = {}
        for cause in causes:
            labels = self._labels_in(cause.subject.conditions)
            is_timed = len(labels) < len(cause.subject.conditions) and self._minutes([cause])
            groups.setdefault(
                (labels, cause.observed > cause.expected) if is_timed else cause.subject, []
            ).append(cause)
        ordered = sorted(
            groups.values(), key=lambda each: -sum(c.effect * (1 + len(c.alike)) for c in each)
        )
        return [*{finding.message: finding for finding in map(self._finding, ordered)}.values()]

    @property
    def _start(self) -> datetime.datetime:
        return self.starts[self.evidence.verdict.period]

    def _flagged(self, cause: Cause) -> Cause:
        return as_flagged(self.evidence.counts.series, self.evidence.verdict, cause.position)

    def _exact_if_flagged(self, cause: Cause) -> Cause:
        """A sample only estimates what the counts may hold exactly."""
        flagged = self._flagged(cause)
        is_exact = self.evidence.rows.fraction < 1 and flagged.subject == cause.subject
        return replace(flagged, alike=cause.alike) if is_exact else cause

    def _finding(self, causes: Sequence[Cause]) -> WatchFinding:
        cause, verdict, symptom = causes[0], self.evidence.verdict, self._symptom(causes)
        labels = self._labels_in(cause.subject.conditions)
        others = [] if symptom.during else [self._labels_in(o.conditions) for o in cause.alike]
        slices = [self._in_sql(each) for each in (labels, *others)][:_MOST_LISTED]
        where = (
            f"({' OR '.join(f'({each})' for each in slices)})" if labels and others else slices[0]
        )

        is_told_within = labels and (symptom.column or symptom.during)
        message = (
            f"For {self._in_words(labels)}, {symptom.text}" if is_told_within else symptom.text
        )
        message += wording.likewise_text(
            [*map(self._in_words, others[: wording.MOST_NAMED])], len(others)
        )
        is_counted = (
            not (symptom.column or symptom.during) and cause.subject == self._flagged(cause).subject
        )
        if (fraction := self.evidence.rows.fraction) < 1 and not is_counted:
            message += f" (estimated from {percent(fraction)} of the rows)"
        during = symptom.during or self.sql.during(self._start, self._start + self.length)
        return WatchFinding(
            period=self._start,
            kind=symptom.kind,
            slice=all_of([where, symptom.during]),
            column=symptom.column,
            observed=symptom.observed,
            expected=symptom.expected,
            quantile=symptom.quantile,
            severity=abs(cause.severity),
            since=self.starts[verdict.flagged.since[cause.position]],
            message=f"{message}.",
            query=self.sql.query([during, where, symptom.condition]),
            recent={self.starts[p]: each for p, each in verdict.recent_of(cause.position).items()},
        )

    def _symptom(self, causes: Sequence[Cause]) -> _Symptom:
        cause, subject = causes[0], causes[0].subject
        if self._minutes(causes):
            return self._gap(cause) or self._of_times(causes)
        changed = (subject.dimension, subject.first) if subject.dimension else None
        # A series that the rows did not explain has its own values as its last condition.
        if changed := changed or next((c for c in subject.conditions if not c[0].can_slice), None):
            axis = self.evidence.axes[changed[0]]
            return replace(self._of_values(cause, axis, changed[1]), column=axis.part.column)
        return self._gap(cause) or self._of_volume(
            cause, self._in_words(self._labels_in(subject.conditions))
        )

    # Slices

    def _labels_in(self, conditions: Conditions) -> Conditions:
        return tuple(sorted((c for c in conditions if c[0].can_slice), key=lambda c: c[0].column))

    def _text(self, dimension: Dimension, code: int) -> tuple[str, str | None]:
        key = self.evidence.axes[dimension].key
        return key.column, None if code == NULL else (key.labels or ())[code - FIRST_LABEL]

    def _in_sql(self, conditions: Conditions) -> str | None:
        texts = (self._text(*condition) for condition in conditions)
        return all_of([self.sql.has_labels(column, [text]) for column, text in texts])

    def _in_words(self, conditions: Conditions) -> str:
        texts = (self._text(*condition) for condition in conditions)
        return " and ".join(
            f"{shown(column)} = {self._quoted(column, text)}" for column, text in texts
        )

    def _quoted(self, column: str, text: str | None) -> str:
        return wording.quoted_label(self.sql.label(column, text))

    # Rows that were lost or added

    def _of_volume(self, cause: Cause, where: str) -> _Symptom:
        if where:
            is_new = self.evidence.verdict.flagged.is_new[cause.position] and cause.expected < 0.5
            kind, text = wording.volume_text(cause.observed, cause.expected, bool(is_new))
            return _Symptom(kind, f"{where} {text}", cause.observed, cause.expected)
        kind, text = "volume", f"The table had {wording.events_text(cause.observed)}"
        if not cause.observed:
            kind, text = "stopped", "The table had no events"
        return _Symptom(
            kind, f"{text}, {wording.expected_text(cause.expected)}", cause.observed, cause.expected
        )

    def _minutes(self, causes: Sequence[Cause]) -> list[tuple[Dimension, int]]:
        subjects = (each for cause in causes for each in (cause.subject, *cause.alike))
        conditions = (condition for subject in subjects for condition in subject.conditions)
        return [c for c in conditions if self.evidence.axes[c[0]].part.form == "minute"]

    def _gap(self, cause: Cause) -> _Symptom | None:
        """A stretch without any events of the slice, if it has most of those that are missing."""
        evidence, axis = self.evidence, self.evidence.counts.axes.get(Part("", "minute"))
        if not (axis and evidence.has_rows and cause.observed < cause.expected):
            return None
        is_inside = evidence.within(self._labels_in(cause.subject.conditions))
        times, (observed, expected) = (
            evidence.rows.numbers(axis.key)[is_inside],
            evidence.weights[:, is_inside],
        )
        first = 60 * self._start.hour
        seen = np.unique(
            [first - 1, *times[observed > 0], first + self.length.total_seconds() / 60]
        )
        missing = np.bincount(
            np.searchsorted(seen, times), expected * ~np.isin(times, seen), len(seen)
        )
        longest, lost = int(missing.argmax()), max(expected.sum() - observed.sum(), cause.effect)
        if len(seen) == 2 or missing[longest] < _MOST_OF_THE_LOSS * lost:
            return None
        return self._between(
            cause, seen[longest - 1] + 1, seen[longest], 0, float(missing[longest])
        )

    def _of_times(self, causes: Sequence[Cause]) -> _Symptom:
        """From the first to the last of their bins."""
        evidence, cause, minutes = self.evidence, causes[0], self._minutes(causes)
        key, codes = evidence.axes[minutes[0][0]].key, [code for _, code in minutes]
        low, high = np.asarray(key.edges)[[min(codes) - 1, max(codes)]]
        if not evidence.has_rows:
            return self._between(cause, low, high, cause.observed, cause.expected)
        times = evidence.rows.numbers(key)
        rows = (
            evidence.within(self._labels_in(cause.subject.conditions))
            & (times >= low)
            & (times < high)
        )
        return self._between(cause, low, high, *evidence.weights[:, rows].sum(1).tolist())

    def _between(
        self, cause: Cause, low: float, high: float, observed: float, expected: float
    ) -> _Symptom:
        """`low` and `high` are minutes of the day."""
        ends = [
            self._start.replace(hour=0) + datetime.timedelta(minutes=float(m)) for m in (low, high)
        ]
        span = "from {:02.0f}:{:02.0f} to {:02.0f}:{:02.0f}".format(
            *divmod(low, 60), *divmod(high, 60)
        )
        events = wording.events_text(observed) if observed else "no events"
        start = "there were" if self._labels_in(cause.subject.conditions) else "The table had"
        text = f"{start} {events} {span}, {wording.expected_text(expected)}"
        return _Symptom("gap", text, observed, expected, during=self.sql.during(*ends))

    # Values that changed

    def _of_values(self, cause: Cause, axis: WatchedAxis, code: int) -> _Symptom:
        name, key = axis.part.column, axis.key
        figures = cause.observed, cause.expected
        share = wording.share_text(cause.observed, cause.exposure, cause.expected)
        if axis.part.form == "repeats":
            rest = cause.exposure - cause.observed, cause.exposure - cause.expected
            figures = figures if code == REPEATED else rest
            sampled = " that were sampled" * bool(key.ending)
            events = f"{figures[0]:,.0f} of {wording.events_text(cause.exposure)}{sampled}"
            return _Symptom(
                "repeats",
                f"{shown(name)} was repeated in {events}, {wording.expected_text(figures[1])}",
                *figures,
            )
        if key.edges is None:
            return self._of_labels(cause, axis, code)
        if code == NULL or len(key.edges) == 2:
            if (
                code != NULL
            ):  # of a column of which only nulls are followed, the values fell or rose
                figures = cause.exposure - cause.observed, cause.exposure - cause.expected
            return self._of_nulls(name, figures[0], cause.exposure, figures[1])
        measured = {
            "length": f"the length of {shown(name)}",
            "lag": f"the lag of {shown(name)} in seconds",
        }.get(key.measure, shown(name))
        kind = "lengths" if key.measure == "length" else "numbers"
        low, high = (
            float(key.edges[end]) if 0 < end < len(key.edges) - 1 else None
            for end in (code - 1, code)
        )
        is_rise = cause.observed > cause.expected
        if cause.subject.is_tail:
            low, high = (low, None) if is_rise else (None, low)
            if shift := self._shift(cause, axis):
                text = wording.shift_text(measured, shift)
                return _Symptom(
                    kind,
                    text,
                    shift.observed,
                    shift.expected,
                    self.sql.is_within(key, low, high),
                    shift.probability,
                )
            if not is_rise:
                figures = cause.exposure - cause.observed, cause.exposure - cause.expected
                share = wording.share_text(figures[0], cause.exposure, figures[1])
        ends = [
            f"{word} {end:,.6g}"
            for word, end in (("at least", low), ("under", high))
            if end is not None
        ]
        condition = self.sql.is_within(key, low, high) if figures[0] > figures[1] else None
        return _Symptom(
            kind, f"{measured} was {' and '.join(ends)} in {share}", *figures, condition
        )

    def _of_nulls(self, name: str, observed: float, exposure: float, expected: float) -> _Symptom:
        text = f"{shown(name)} was null in {wording.share_text(observed, exposure, expected)}"
        condition = self.sql.has_labels(name, [None]) if observed > expected else None
        return _Symptom("nulls", text, observed, expected, condition)

    def _shift(self, cause: Cause, axis: WatchedAxis) -> QuantileShift | None:
        evidence = self.evidence
        values = evidence.rows.numbers(axis.key)
        rows = evidence.within(cause.subject.conditions) & ~np.isnan(values)
        values, weights = values[rows], evidence.weights[:, rows]
        if not weights.sum(1).all():
            return None
        probability = telling_probability(
            cause.observed / cause.exposure, cause.expected / cause.exposure
        )
        observed, expected = (_quantile(probability, values, each) for each in weights)
        is_shown = (observed - expected) * (cause.observed - cause.expected) > 0
        return QuantileShift(probability, observed, expected) if is_shown else None

    def _of_labels(self, cause: Cause, axis: WatchedAxis, code: int) -> _Symptom:
        """A label that has gone is told by those that have come in its place, if there are any."""
        evidence, name = self.evidence, axis.part.column
        rows, (codes, texts) = evidence.within(cause.subject.conditions), evidence.rows.labels(name)
        observed, usual = (
            np.bincount(codes[rows] + 1, each[rows], len(texts) + 1) for each in evidence.weights
        )
        expected = ratio(usual * observed.sum(), usual.sum())
        excess, is_rise = observed - expected, cause.observed > cause.expected
        is_other = bool(axis.dimension.is_other(code))

        def text_of(place: int) -> str | None:
            return texts[place - 1].as_py() if place else None

        named = [None if is_other else self._text(axis.dimension, code)[1]]
        figures = (cause.observed, cause.expected)
        if evidence.has_rows and (is_other or not is_rise):
            unseen = np.flatnonzero((expected == 0) & (observed > 0))
            unseen, top = unseen[np.argsort(-observed[unseen], kind="stable")], int(excess.argmax())
            has_taken_them = excess[top] >= max(cause.effect / 2, 0.9 * observed[unseen].sum())
            if has_taken_them and excess[top] >= expected[top] / 4:  # less may be its own noise
                named, figures, is_other = [text_of(top)], (observed[top], expected[top]), False
            elif is_other or 0.5 < observed[unseen].sum() / cause.effect < 2:
                named = [text_of(int(each)) for each in unseen[:_MOST_LISTED] if each]
                is_other = True
                figures = (
                    figures
                    if is_rise
                    else (observed[unseen].sum(), observed[unseen].sum() - cause.effect)
                )
        if named == [None] and not is_other:
            return self._of_nulls(name, figures[0], cause.exposure, figures[1])
        share = wording.share_text(figures[0], cause.exposure, max(figures[1], 0))
        named = [n for n in named if n is not None]
        examples = ", ".join(self._quoted(name, each) for each in named[:_EXAMPLES])
        text = f"{shown(name)} was {examples} in {share}"
        if is_other:
            such_as = f", such as {examples}," * bool(named)
            text = f"{shown(name)} had rare or new labels{such_as} in {share}"
        gone = int(excess.argmin())
        if figures[0] > figures[1] and gone and -2 * excess[gone] >= figures[0] - figures[1]:
            fall = f"fell from about {expected[gone]:,.0f} to {observed[gone]:,.0f}"
            text += f"; {self._quoted(name, text_of(gone))} {fall}"
        condition = self.sql.has_labels(name, named) if named and figures[0] > figures[1] else None
        return _Symptom("labels", text, float(figures[0]), float(max(figures[1], 0)), condition)


def _quantile(probability: float, values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    ranks = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(ranks, probability * ranks[-1])]])

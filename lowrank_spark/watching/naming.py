"""Name the causes of alerts from the rows of their periods and of like ones.

The counts of pairs show that something is wrong. A slice of two conditions with a changed column
takes three columns, which only the rows have.
"""

import datetime
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pyspark.sql import functions as F

from lowrank_spark.counting.period_counts import EPOCH, Stream, events_by_day
from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.incidents.causes import (
    Cause,
    Cells,
    Conditions,
    as_flagged,
    find_causes,
    like_periods,
)
from lowrank_spark.maths.incidents.seasons import Calendar
from lowrank_spark.maths.incidents.series import NULL, Dimension, Subject
from lowrank_spark.maths.incidents.verdict import Verdict
from lowrank_spark.watching.event_rows import EventRows
from lowrank_spark.watching.watched_counts import REPEATED, WatchedAxis, WatchedCounts

log = logging.getLogger("lowrank_spark")

_MOST_ROWS = 100_000  # of one period; of more, a sample is read
_VALUES_OF_A_PERIOD, _VALUES_AT_A_TIME = 2_000_000, 25_000_000


@dataclass(frozen=True)
class Evidence:
    """An alert, with the rows of its period and of like ones."""

    counts: WatchedCounts
    verdict: Verdict
    rows: EventRows
    is_now: Flags
    like: Integers

    @cached_property
    def axes(self) -> dict[Dimension, WatchedAxis]:
        return {axis.dimension: axis for axis in self.counts.axes.values()}

    @cached_property
    def weights(self) -> Floats:
        """Shape (2, rows): each row's part in the observed events, and in the expected ones."""
        totals = (
            self.counts.series.totals[self.verdict.period],
            self.verdict.total.forecast.expected[0],
        )
        events = self.rows.events * np.array([self.is_now, ~self.is_now])
        return np.asarray(events * (totals / np.maximum(events.sum(1), 1e-9))[:, None])

    @property
    def has_rows(self) -> bool:
        """False if the input no longer holds like periods, or the period is empty."""
        return bool(self.is_now.any() and not self.is_now.all())

    @cached_property
    def _codes(self) -> dict[Dimension, Integers]:
        return {}

    def codes(self, dimension: Dimension) -> Integers:
        if dimension not in self._codes:
            key = self.axes[dimension].key
            codes = self.rows.codes(key) if key.size else np.full(len(self.rows), -1)
            self._codes[dimension] = codes.astype(np.int32)
        return self._codes[dimension]

    def within(self, conditions: Conditions) -> Flags:
        each = (self.codes(dimension) == code for dimension, code in conditions)
        return np.asarray(np.all([np.ones(len(self.rows), dtype=bool), *each], 0))

    def causes(self) -> list[Cause]:
        """The one that affects most events is first."""
        series, verdict = self.counts.series, self.verdict
        suspects = [as_flagged(series, verdict, int(position)) for position in verdict.suspects]
        if not self.has_rows:
            is_total = verdict.flagged.series[0] == 0
            return [
                suspects[0] if is_total else max(suspects, key=lambda c: abs(c.severity) * c.effect)
            ]
        slicing = [d for d, axis in self.axes.items() if d.can_slice and axis.part.form == "whole"]
        observed, expected = self.weights
        cells = Cells(self.codes, slicing, observed, expected, len(self.like), self.rows.fraction)
        causes = find_causes(series, verdict, cells, self._may_name)
        # The rows do not show which ids repeat. Rows that were added account for that.
        repeats = [c for c in suspects if self._is_of_repeats(c) and c.observed > c.expected]
        changed = {c.subject.dimension.column for c in causes if c.subject.dimension}
        repeats = [c for c in repeats if c.subject.conditions[0][0].column not in changed]
        if repeats and not any(
            c.subject.dimension is None and c.observed > c.expected for c in causes
        ):
            causes.append(repeats[0])
        return causes

    def _is_of_repeats(self, cause: Cause) -> bool:
        return any(
            self.axes[d].part.form == "repeats" and code == REPEATED
            for d, code in cause.subject.conditions
        )

    def _may_name(self, subject: Subject) -> bool:
        """Rows are lost or added under labels, or at a time of day. A null is a changed value."""
        forms = [self.axes[dimension].part.form for dimension, _ in subject.conditions]
        if subject.dimension is not None:
            is_of_labels = all(dimension.can_slice for dimension, _ in subject.conditions)
            return is_of_labels and self.axes[subject.dimension].part.form != "minute"
        return all(
            form == "minute" or (dimension.can_slice and code != NULL)
            for form, (dimension, code) in zip(forms, subject.conditions, strict=True)
        )


def gather_evidence(
    stream: Stream,
    counts: WatchedCounts,
    calendar: Calendar,
    alerts: Sequence[Verdict],
    is_ordinary: Flags,
) -> Iterator[Evidence]:
    """Reads the rows for as many alerts at a time as the driver can hold."""
    if not alerts:
        return
    log.info("Naming the causes of %s", f"{len(alerts)} alerts" if len(alerts) > 1 else "the alert")
    series, keys = counts.series, [axis.key for axis in counts.axes.values() if axis.key.size]
    starts, width = calendar.starts.astype(np.int64), len({key.source for key in keys}) + 3
    like = {v.period: like_periods(series, v, calendar, is_ordinary) for v in alerts}
    needed = {
        period: [period, *others] * bool(series.totals[period]) for period, others in like.items()
    }
    sizes = series.totals * _rows_for_an_event(
        stream, calendar, series.totals, [p for each in needed.values() for p in each]
    )
    most = min(_MOST_ROWS, _VALUES_OF_A_PERIOD / width)
    for batch in _batches(alerts, needed, np.minimum(sizes, most) * width):
        periods = sorted({period for verdict in batch for period in needed[verdict.period]})
        rows = EventRows.read(
            _during(stream, calendar, periods), keys, most / sizes[periods].max(initial=1)
        )
        of_row = np.searchsorted(starts, rows.hours, "right") - 1
        for verdict in batch:
            own = np.flatnonzero(np.isin(of_row, needed[verdict.period]))
            yield Evidence(
                counts, verdict, rows.take(own), of_row[own] == verdict.period, like[verdict.period]
            )


def _batches(
    alerts: Sequence[Verdict], needed: Mapping[int, Sequence[int]], costs: Floats
) -> Iterator[list[Verdict]]:
    batch, periods = list[Verdict](), set[int]()
    for verdict in alerts:
        if batch and costs[[*periods.union(needed[verdict.period])]].sum() > _VALUES_AT_A_TIME:
            yield batch
            batch, periods = [], set()
        batch.append(verdict)
        periods.update(needed[verdict.period])
    yield batch


def _during(stream: Stream, calendar: Calendar, periods: Sequence[int]) -> Stream:
    if not periods:
        return stream.where(F.lit(False))
    stream = stream.on(
        {EPOCH + datetime.timedelta(days=int(day)) for day in calendar.days[periods]}
    )
    return (
        stream.where(stream.hours.isin(*calendar.starts[periods].astype(int).tolist()))
        if calendar.is_hourly
        else stream
    )


def _rows_for_an_event(
    stream: Stream, calendar: Calendar, totals: Floats, periods: Sequence[int]
) -> float:
    if stream.weight is None or not periods:
        return 1.0
    rows = events_by_day(replace(_during(stream, calendar, periods), weight=None))
    return sum(rows.values()) / float(totals[[*{*periods}]].sum())

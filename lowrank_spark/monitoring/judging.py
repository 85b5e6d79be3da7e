"""Hand the daily counts to the detector, and give its causes their labels again."""

import datetime
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.maths.arrays import Flags, Floats, Integers, weighted_totals
from lowrank_spark.maths.incidents.bins import QuantileShift, quantile, telling_probability
from lowrank_spark.maths.incidents.causes import Cause, Cells, find_causes, like_periods
from lowrank_spark.maths.incidents.detector import Treatment, judge
from lowrank_spark.maths.incidents.seasons import Calendar
from lowrank_spark.maths.incidents.series import (
    NULL,
    Dimension,
    Series,
    Subject,
    Tally,
    blocks_of,
    number_columns,
)
from lowrank_spark.maths.incidents.verdict import CountInRange, Verdict
from lowrank_spark.monitoring.daily_history import AXIS_BITS, DailyCounts, axes_of, group_text

Label = str | tuple[float, float] | None
"""The text in `daily_counts`, or the ends of a bin."""
Labels = Mapping[str, Label]
"""For some of "group", "x" and "y", in that order."""

_AXES = [*AXIS_BITS]
_DIGITS = 7  # of a label that is a float; a 32-bit one has no more


@dataclass(frozen=True)
class LabelledCause:
    labels: Labels
    """Those of its slice, and then any value whose share of that has changed."""
    observed: float
    expected: float
    exposure: float
    severity: float
    is_new: bool = False
    shifted: tuple[str, QuantileShift] | None = None
    """A numeric axis whose values have moved."""
    beyond: tuple[float | None, float | None] = (None, None)
    """The range that those values have moved into."""
    alike: Sequence[Labels] = ()
    recent_days: Mapping[datetime.date, CountInRange] = field(default_factory=dict)


@dataclass(frozen=True)
class CodedAxis:
    dimension: Dimension
    codes: Integers
    """For each row of the counts. It is -1 where the row sums over this axis."""
    values: Sequence[str] | Floats
    """The labels, or the edges of the bins."""

    def label(self, code: int) -> Label:
        if code == NULL:
            return None
        if self.dimension.is_binned:
            return float(self.values[code - 1]), float(self.values[code])
        return str(self.values[code - 1])


@dataclass(frozen=True)
class DailyJudge:
    counts: DailyCounts
    """Of the days that are compared, and of no others."""
    zone: str
    rounded: Sequence[str]
    """The axes whose labels are floats."""
    rising: Collection[str] | None = None
    """If it is given, only a rise of one of these labels of y is a cause."""

    def causes(
        self, treatment: Treatment, false_alert_rate: float, wanted: Sequence[datetime.date]
    ) -> Iterator[tuple[datetime.date, list[LabelledCause]]]:
        """For each `wanted` day that has enough days before it."""
        is_ordinary = ~treatment.is_left_out
        for verdict in judge(self._series, self._calendar, treatment, false_alert_rate):
            period = verdict.period
            is_ordinary[period] &= not verdict.is_alert or treatment.is_accepted[period]
            if (day := self._days[period]) in wanted:
                yield day, self._explained(verdict, is_ordinary) if verdict.is_alert else []

    @cached_property
    def _days(self) -> list[datetime.date]:
        return [*self.counts.events]

    @cached_property
    def _calendar(self) -> Calendar:
        return Calendar.in_zone(np.array(self._days, "datetime64[h]"), self.zone, is_hourly=False)

    @cached_property
    def _periods(self) -> Integers:
        days = np.array(self._days, "datetime64[D]")
        return np.asarray(np.searchsorted(days, self.counts.rows["day"].to_numpy()))

    @cached_property
    def _levels(self) -> Integers:
        return np.asarray(self.counts.rows["level"].to_numpy())

    @cached_property
    def _events(self) -> Floats:
        return np.asarray(self.counts.rows["events"].to_numpy(), dtype=float)

    @cached_property
    def _axes(self) -> list[CodedAxis]:
        coded = (self._bins(a) if a in self.counts.binned else self._labels(a) for a in _AXES)
        return [
            CodedAxis(each.dimension, np.where(self._levels & bit, each.codes, -1), each.values)
            for each, bit in zip(coded, AXIS_BITS.values(), strict=True)
        ]

    def _labels(self, axis: str) -> CodedAxis:
        coded = self.counts.rows[axis].combine_chunks().dictionary_encode()
        texts, numbers = coded.dictionary.to_pylist(), np.arange(len(coded.dictionary))
        if axis == "group" or axis in self.rounded:  # several texts may stand for one label
            same = [group_text(json.loads(t)) if axis == "group" else _rounded(t) for t in texts]
            _, examples, numbers = np.unique(np.array(same, dtype=object), True, True)
            texts = [texts[example] for example in examples]
        codes = np.append(numbers + 1, NULL)[coded.indices.fill_null(len(numbers)).to_numpy()]
        return CodedAxis(Dimension(_AXES.index(axis), len(texts) + 1), codes, texts)

    def _bins(self, axis: str) -> CodedAxis:
        """The days' bins may differ. A code stands for a lower edge among those of all days."""
        by_day = self.counts.edges_by_day(axis)
        used = [*dict.fromkeys(by_day.values())] or [(0.0, 1.0)]
        which = np.array([used.index(by_day.get(day, used[0])) for day in self._days])
        each = [*map(np.array, used)]
        edges, starts = np.unique(np.concatenate(each)), np.cumsum([0, *map(len, each)])
        bins = self.counts.rows[axis].cast(pa.int64()).fill_null(-1).to_numpy()
        lower = np.concatenate(each)[starts[which[self._periods]] + bins]
        codes = np.where(bins < 0, NULL, np.searchsorted(edges, lower) + 1)
        return CodedAxis(Dimension.of_bins(_AXES.index(axis), edges, each, which), codes, edges)

    @cached_property
    def _series(self) -> Series:
        floors = np.array(self.counts.totals["floors"].to_pylist(), dtype=float)

        def tally(level: int) -> Tally:
            rows = np.flatnonzero(self._levels == level)
            axes = [self._axes[_AXES.index(axis)] for axis in axes_of(level)]
            codes = np.array([axis.codes[rows] for axis in axes], dtype=int).reshape(
                len(axes), len(rows)
            )
            dimensions = tuple(axis.dimension for axis in axes)
            return Tally(
                dimensions, self._periods[rows], codes, self._events[rows], floors[:, level]
            )

        tallies, periods = [*map(tally, self.counts.levels)], len(self._days)
        blocks = [
            block
            for level in self.counts.levels[1:]
            for block in blocks_of(
                tallies[level],
                periods,
                parent=tallies[level & (level - 1)],
                by_bin=level in AXIS_BITS.values(),
            )
        ]
        return Series(np.array([*self.counts.events.values()], dtype=float), blocks)

    def _explained(self, verdict: Verdict, is_ordinary: Flags) -> list[LabelledCause]:
        like = like_periods(self._series, verdict, self._calendar, is_ordinary)
        causes = find_causes(self._series, verdict, self._cells(verdict, like), self._may_name)
        if self.rising is not None:
            causes = [c for c in causes if c.observed > c.expected and self._may_name(c.subject)]
        return [self._labelled(cause, verdict, like) for cause in causes]

    def _may_name(self, subject: Subject) -> bool:
        """A finding speaks of an axis within those before it, and of nulls only as values."""
        changed, y = subject.dimension, self._axes[-1]
        if self.rising is not None:
            named = [*subject.conditions, (changed, subject.first)]
            return any(d is y.dimension and y.label(code) in self.rising for d, code in named)
        if changed is None:
            return all(code != NULL for _, code in subject.conditions)
        if not (subject.conditions or changed.is_binned or subject.first == NULL):
            return False  # the whole day's share of a label is told by its volume
        return all(dimension.column < changed.column for dimension, _ in subject.conditions)

    def _cells(self, verdict: Verdict, like: Integers) -> Cells:
        """The finest rows, and for each coarser one the events that those leave out of it."""
        rows = np.flatnonzero(np.isin(self._periods, [*like, verdict.period]))
        is_now = self._periods[rows] == verdict.period
        scale = verdict.total.forecast.expected[0] / max(self._series.totals[like].sum(), 1)
        weights = self._events[rows] * np.array([is_now, ~is_now * scale])
        codes = np.array([axis.codes[rows] + 1 for axis in self._axes])
        for row, bit in enumerate(AXIS_BITS.values()):  # Möbius inversion, one axis at a time
            if bit in self.counts.levels:
                is_finer = codes[row] > 0
                summed = codes[:, is_finer] * (np.arange(len(codes)) != row)[:, None]
                codes = np.hstack([codes, summed])
                weights = np.hstack([weights, -weights[:, is_finer]])
        cell, codes = number_columns(codes)
        observed, expected = (weighted_totals(cell, each) for each in weights)
        slicing = [axis.dimension for axis in self._axes if not axis.dimension.is_binned]
        return Cells(lambda d: codes[d.column] - 1, slicing, observed, expected, max(len(like), 1))

    def _labelled(self, cause: Cause, verdict: Verdict, like: Integers) -> LabelledCause:
        recent = verdict.recent_of(cause.position)
        is_new = bool(verdict.flagged.is_new[cause.position]) and cause.expected < 1
        return LabelledCause(
            self._labels_of(cause.subject, verdict.period, like),
            cause.observed,
            0.0 if is_new else cause.expected,
            self._exposure(cause, verdict.period),
            abs(cause.severity),
            is_new,
            self._shifted(cause, verdict.period, like),
            self._beyond(cause),
            [self._labels_of(other, verdict.period, like) for other in cause.alike],
            {self._days[period]: figures for period, figures in recent.items()},
        )

    def _beyond(self, cause: Cause) -> tuple[float | None, float | None]:
        if not (cause.subject.is_tail and cause.subject.dimension):
            return None, None
        edge = float(self._axes[cause.subject.dimension.column].values[cause.subject.first - 1])
        return (edge, None) if cause.observed > cause.expected else (None, edge)

    def _exposure(self, cause: Cause, period: int) -> float:
        """The events that have all the cause's labels but the last."""
        if cause.subject.dimension:
            return cause.exposure
        around = sorted(cause.subject.conditions, key=lambda condition: condition[0].column)[:-1]
        return float(self._events[self._rows_with(around, [], [period])].sum())

    def _labels_of(self, subject: Subject, period: int, like: Integers) -> Labels:
        named = [*subject.conditions]
        named += (
            [(subject.dimension, subject.first)]
            if subject.dimension and not subject.is_tail
            else []
        )
        labels = {}
        for dimension, code in sorted(named, key=lambda condition: condition[0].column):
            axis, name = self._axes[dimension.column], _AXES[dimension.column]
            labels[name] = axis.label(code)
            if dimension.is_binned and code != NULL:  # its values say more than its edges
                rows = self._rows_with([(dimension, code)], [], [*like, period])
                least, greatest = self._extremes(rows)
                labels[name] = (least.min(), greatest.max()) if rows.any() else labels[name]
        return labels

    def _shifted(
        self, cause: Cause, period: int, like: Integers
    ) -> tuple[str, QuantileShift] | None:
        subject = cause.subject
        if not (subject.is_tail and (changed := subject.dimension)):
            return None
        probability = telling_probability(
            cause.observed / cause.exposure, cause.expected / cause.exposure
        )
        codes, size = self._axes[changed.column].codes, changed.size

        def quantile_in(periods: Sequence[int]) -> float:
            rows = self._rows_with(subject.conditions, [changed], periods) & (codes > NULL)
            extremes = np.array([np.full(size, np.inf), np.full(size, -np.inf)])
            for function, ends, values in zip(
                (np.fmin, np.fmax), extremes, self._extremes(rows), strict=True
            ):
                function.at(ends, codes[rows], values)
            return quantile(
                probability, weighted_totals(codes[rows], self._events[rows], size), extremes
            )

        shift = QuantileShift(probability, quantile_in([period]), quantile_in(like.tolist()))
        return _AXES[changed.column], shift

    def _rows_with(
        self,
        conditions: Sequence[tuple[Dimension, int]],
        others: Sequence[Dimension],
        periods: Sequence[int],
    ) -> Flags:
        """The rows of a slice in some periods, with one for each code of the `others`."""
        dimensions = [*(dimension for dimension, _ in conditions), *others]
        level = sum(AXIS_BITS[_AXES[dimension.column]] for dimension in dimensions)
        rows = (self._levels == level) & np.isin(self._periods, periods)
        for dimension, code in conditions:
            rows &= self._axes[dimension.column].codes == code
        return np.asarray(rows)

    def _extremes(self, rows: Flags) -> list[Floats]:
        return [
            pc.filter(self.counts.rows[name], rows).to_numpy() for name in ("least", "greatest")
        ]


def _rounded(text: str) -> str:
    """Whole numbers may be ids, and keep all their digits."""
    try:
        value = float(text)
    except ValueError:  # from when the column had another type
        return text
    whole = round(value) if abs(value) < 2**53 else value
    return str(whole) if abs(value - whole) <= abs(value) * 1e-12 else f"{value:.{_DIGITS}g}"

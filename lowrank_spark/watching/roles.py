"""Decide from a sample what each column is, and which of its labels or bins are followed."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow.compute as pc
import scipy

from lowrank_spark.counting.keys import Key, Measure
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.incidents.bins import (
    CROWDED,
    edge_probabilities,
    fullest_bin,
    merged_edges,
)
from lowrank_spark.watching.event_rows import LONGEST_LABEL, EventRows
from lowrank_spark.watching.input_fields import InputField

Role = Literal["label", "number", "time", "id", "text", "nested"]

MOST_LABELS = 1000
"""Of one column. All others are followed together."""

_BINS, _LENGTH_BINS, _MOST_EDGES = 32, 8, 96
_STEADY = 0.12  # of the days, on which a label must occur; that is just under one weekday
_FEW_VALUES = 10  # a whole number with no more is taken for a code
_SAMPLED_IDS = 2000  # in a period, among which repeats are counted
_NO_EDGES = 0.0, 1.0  # one bin, so that only nulls are followed

# The last word of a column's name tells what its values cannot.
_CODES = """id key code no num number nr zip postcode type kind status state category class port
    sku ean upc version level flag"""
_QUANTITIES = """amount price cost total sum count qty quantity size bytes length distance duration
    delay latency age score weight time ms seconds minutes hours days"""
_CALENDAR = "year quarter month week day date dt yyyymm yyyymmdd"


@dataclass(frozen=True, kw_only=True)
class WatchedColumn:
    name: str
    type: str
    role: Role
    measure: Measure
    labels: tuple[str, ...] = ()
    """The commonest first."""
    edges: tuple[float, ...] = ()
    """If it is not a label."""
    ending: str | None = None
    """Repeats are counted among the ids that end so."""

    def key(self, most_labels: int = MOST_LABELS) -> Key:
        if self.measure == "label":
            return Key(self.name, labels=self.labels[:most_labels])
        return Key(self.name, self.measure, edges=np.array(self.edges))

    @property
    def followed(self) -> str:
        is_full = len(self.labels) == MOST_LABELS
        labels = f"the {MOST_LABELS:,} commonest labels" if is_full else "labels"
        words = {
            "label": labels,
            "value": "values",
            "length": "length",
            "lag": "lag behind the event",
        }
        measured = [words[self.measure]] * (
            self.role == "label" or len(self.edges) > len(_NO_EDGES)
        )
        return ", ".join(["nulls", *measured, *["repeats"] * (self.ending is not None)])


def profiled(
    field: InputField, sample: EventRows, period_rows: float, is_unit: bool
) -> WatchedColumn:
    """`period_rows` are those of a busy period. With 0, no repeats are counted."""
    seen = _Seen(field, sample)
    role = "id" if is_unit and field.family in ("text", "whole") else seen.role()
    measure: Measure = "length" if field.family in ("text", "nested") else "value"
    column = WatchedColumn(
        name=field.name, type=field.type, role=role, measure=measure, edges=_NO_EDGES
    )
    if role == "label":
        return revised(replace(column, measure="label", edges=()), sample)
    if role == "id" and period_rows and seen.is_unique:
        column = replace(column, ending=seen.ending(_SAMPLED_IDS / period_rows))
    if field.family == "time" and not seen.follows_clock:
        column = replace(column, measure="lag")
    if (
        role == "number"
        or column.measure == "lag"
        or (measure == "length" and role != "time" and not seen.is_passing)
    ):
        return replace(column, edges=_edges(column, sample.numbers(column.key())))
    return column


def revised(column: WatchedColumn, sample: EventRows) -> WatchedColumn:
    """With the labels that have come since, and with more bins if the values have left the old."""
    if column.role == "label":
        codes, texts = sample.labels(column.name)
        counts = np.bincount(codes + 1, sample.events, len(texts) + 1)[1:]
        # A label of a few days only may be a fault's, and is followed with all other rare ones.
        days = np.unique(sample.hours // 24, return_inverse=True)[1]
        with_day = np.unique((codes + 1) * (span := days.max(initial=0) + 1) + days)
        counts *= np.bincount(with_day // span, minlength=len(texts) + 1)[1:] >= _STEADY * span
        events = dict.fromkeys(column.labels, 0.0)
        commonest = np.argsort(-counts, kind="stable")[: 2 * MOST_LABELS]
        seen = zip(texts.take(commonest).to_pylist(), counts[commonest].tolist(), strict=True)
        events |= {
            text: count for text, count in sorted(seen) if count and len(text) <= LONGEST_LABEL
        }
        labels = tuple(sorted(events, key=lambda text: -events[text])[:MOST_LABELS])
        return column if {*labels} == {*column.labels} else replace(column, labels=labels)
    if column.edges == _NO_EDGES and column.role != "number":
        return column
    values, codes = sample.numbers(column.key()), sample.codes(column.key())
    codes, values, size = codes[~np.isnan(values)], values[~np.isnan(values)], len(column.edges)
    least, greatest = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(least, codes, values)
    np.maximum.at(greatest, codes, values)
    if fullest_bin(np.bincount(codes, minlength=size).astype(float), least, greatest) <= CROWDED:
        return column
    merged = merged_edges(np.array(column.edges), np.array(new := _edges(column, values)))
    return replace(column, edges=tuple(merged.tolist()) if len(merged) <= _MOST_EDGES else new)


def _edges(column: WatchedColumn, values: Floats) -> tuple[float, ...]:
    """Quantiles, with a bin on either side for all that lies well beyond the sample."""
    if not len(values := values[~np.isnan(values)]):
        return _NO_EDGES
    probabilities = edge_probabilities(_LENGTH_BINS if column.measure == "length" else _BINS)
    quantiles = np.quantile(values, probabilities, method="inverted_cdf").clip(-1e300, 1e300)
    low, high = quantiles[[0, -1]]
    step = (high - low or abs(high) or 1) / 100
    beyond = np.array([low - 100 * step, high + step, high + 100 * step, high + 200 * step])
    return tuple(merged_edges(beyond, quantiles).tolist())


@dataclass(frozen=True)
class _Seen:
    """One field's values in the sample."""

    field: InputField
    sample: EventRows

    def role(self) -> Role:
        family = self.field.family
        if family in ("time", "nested"):
            return "time" if family == "time" else "nested"
        if family == "flag" or (family == "text" and not len(self._codes)):
            return "label"
        if family != "text" and (role := self._role_of_number()):
            return role
        if self.is_passing:
            return "time" if self._is_told_by_day else "id"
        if self._is_named(_CALENDAR) and self._is_told_by_day:
            return "time"
        if self._has_common_labels:
            return "label"
        return "text" if self._has_words else "id"

    def _role_of_number(self) -> Role | None:
        """None for a code, which is then treated as text would be."""
        values = self.sample.numbers(Key(self.field.name, "value"))
        is_known = ~np.isnan(values)
        if not is_known.any():
            return "label" if self._is_named(_CODES) else "number"
        if _rises_with(values, self.sample.hours):
            return "id" if self._is_named(_CODES) else "time"
        if (values[is_known] % 1).any() or self._is_named(_QUANTITIES):
            return "number"
        distinct, counts = np.unique(values[is_known], return_counts=True)
        if self._is_named(f"{_CODES} {_CALENDAR}") or len(distinct) <= _FEW_VALUES:
            return None
        if self.field.type in ("double", "float"):
            return "number"
        # The counts of a quantity's neighbouring values are alike, but not all equal.
        is_common = np.minimum(counts[1:], counts[:-1]) + np.maximum(counts[1:], counts[:-1]) >= 40
        steps = abs(np.diff(np.log(counts)))[is_common]
        is_rough = len(steps) >= _FEW_VALUES and np.median(steps) > 0.8
        is_flat = (
            counts.mean() >= 20
            and len(distinct) <= MOST_LABELS / 4
            and scipy.stats.chisquare(counts).pvalue > 1e-6
        )
        is_sparse = (
            counts.mean() >= 20
            and np.median(np.diff(distinct)) > 10
            and 10 * distinct[0] > distinct[-1]
        )
        return None if is_rough or is_flat or is_sparse else "number"

    @property
    def follows_clock(self) -> bool:
        """Whether a time is the event's own day, or stands still. Then its lag tells nothing."""
        lags = self.sample.numbers(Key(self.field.name, "lag"))
        is_own_day = self.field.type == "date" and bool(
            np.all(np.isnan(lags) | (abs(lags + 43_200) <= 46_800))
        )
        return is_own_day or _rises_with(lags, self.sample.hours)

    @property
    def is_unique(self) -> bool:
        return bool(
            self.field.type != "binary"
            and np.count_nonzero(self._counts) > 0.9 * len(self._codes) > 0
        )

    def ending(self, most_share: float) -> str | None:
        """The shortest ending that at most this share of the values have."""
        texts = self.sample.labels(self.field.name)[1]
        for length in range(13):
            ending = texts[0].as_py()[-length:] if length else ""
            if pc.mean(pc.ends_with(texts, ending)).as_py() <= max(most_share, 2 / len(texts)):
                return ending
        return None

    def _is_named(self, words: str) -> bool:
        parts = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", self.field.name)
        return bool(parts) and parts[-1].lower() in words.split()

    @cached_property
    def _rows(self) -> Integers:
        return np.flatnonzero(self.sample.labels(self.field.name)[0] >= 0)

    @cached_property
    def _codes(self) -> Integers:
        return self.sample.labels(self.field.name)[0][self._rows]

    @cached_property
    def _days(self) -> Integers:
        return self.sample.hours[self._rows] // 24

    @cached_property
    def _counts(self) -> Integers:
        return np.bincount(self._codes)

    @property
    def _has_common_labels(self) -> bool:
        commonest = np.sort(self._counts)[-MOST_LABELS:]
        is_short = np.mean(
            pc.utf8_length(self.sample.labels(self.field.name)[1]).to_numpy()[self._codes]
            <= LONGEST_LABEL
        )
        is_few = len(commonest) <= _FEW_VALUES
        return bool(
            is_short > 0.5 and (is_few or 5 * commonest[commonest >= 3].sum() >= len(self._codes))
        )

    @property
    def _has_words(self) -> bool:
        texts = self.sample.labels(self.field.name)[1]
        is_prose = pc.or_(
            pc.greater(pc.count_substring(texts, " "), 1), pc.greater(pc.utf8_length(texts), 80)
        )
        return bool(pc.mean(is_prose).as_py() > 0.5)

    @property
    def is_passing(self) -> bool:
        """Whether its labels recur, but each only for a short while, as those of batches do."""
        if self.field.family == "nested" or not len(self._codes):
            return False
        first, last = (np.full(len(self._counts), end) for end in (np.inf, -np.inf))
        np.minimum.at(first, self._codes, self._days)
        np.maximum.at(last, self._codes, self._days)
        spans, history = (last - first + 1)[self._codes], np.ptp(self._days) + 1
        return bool(np.median(self._counts[self._codes]) >= 5 and 5 * np.median(spans) <= history)

    @property
    def _is_told_by_day(self) -> bool:
        cells = np.unique(self._days * len(self._counts) + self._codes)
        return bool(len(cells) <= 2 * len(np.unique(self._days)))


def _rises_with(values: Floats, hours: Integers) -> bool:
    """Whether they all but keep step with the time, up or down, as a counter does."""
    values, days = values[~np.isnan(values)], hours[~np.isnan(values)] // 24
    if min(len(np.unique(values)), len(np.unique(days))) < 5:
        return False
    return bool(abs(scipy.stats.spearmanr(values, days).statistic) > 0.95)

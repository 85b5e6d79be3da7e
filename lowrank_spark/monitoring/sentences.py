"""Turn a cause into a finding: its kind, its labels, and one sentence in the user's names."""

import datetime
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark.sql import types as T

from lowrank_spark.counting.keys import Key
from lowrank_spark.inputs.columns.axis_values import label_of, seconds_in_unit
from lowrank_spark.monitoring import wording
from lowrank_spark.monitoring.conditions import SqlWriter
from lowrank_spark.monitoring.findings import Finding
from lowrank_spark.monitoring.judging import Label, LabelledCause, Labels
from lowrank_spark.printable import shown
from lowrank_spark.spec import Spec

OUTCOMES = {"alarms": "raised an alarm", "unknown": "were unknown to the model"}
"""The outcomes of a score that are findings when they rise, and what is said of their events."""


@dataclass(frozen=True)
class Describer:
    spec: Spec
    types: Sequence[T.DataType]
    """Of x, y and the group columns."""
    sql: SqlWriter
    day: datetime.date

    def of_events(self, cause: LabelledCause) -> Finding:
        labels, expected = cause.labels, wording.expected_text(cause.expected)
        if cause.shifted:
            axis, shift = cause.shifted
            text = wording.shift_text(self._name(axis), shift, self._seconds(axis))
            finding = self._finding(cause, f"{axis}_changed", labels, text)
            figures = shift.observed, shift.expected, shift.probability
            return replace(finding, observed=figures[0], expected=figures[1], quantile=figures[2])
        if not labels:
            text = f"the day had {wording.events_text(cause.observed)}, {expected}"
            return self._finding(cause, "volume", {}, text)
        *before, (axis, label) = labels.items()
        around = dict(before)
        share = wording.share_text(cause.observed, cause.exposure, cause.expected)
        if axis != "group" and label is None:
            return self._finding(cause, "nulls", around, f"{self._unusable(axis)} in {share}")
        subject = self._condition(axis, label)
        if axis == "y" and "x" in labels:
            return self._finding(cause, "y_changed", around, f"{subject} in {share}")
        kind, text = wording.volume_text(cause.observed, cause.expected, cause.is_new)
        return self._finding(cause, kind, around, f"{subject} {text}")

    def of_scores(self, cause: LabelledCause) -> Finding:
        """For a cause whose y is one of `OUTCOMES`."""
        *around, (_, kind) = cause.labels.items()
        events = f"{cause.observed:,.0f} of {cause.exposure:,.0f} events"
        text = f"{events} {OUTCOMES[str(kind)]}, {wording.expected_text(cause.expected)}"
        return replace(self._finding(cause, str(kind), dict(around), text), y=None)

    def _finding(self, cause: LabelledCause, kind: str, around: Labels, text: str) -> Finding:
        sentence = f"for {self._conditions(around)}, {text}" if around else text
        others = [*map(self._conditions, cause.alike[: wording.MOST_NAMED])]
        sentence += wording.likewise_text(others, len(cause.alike))
        is_name_first = not around and kind != "volume"  # a column's name keeps its letter case
        x, y = (self._label(axis, cause.labels.get(axis)) for axis in "xy")
        return Finding(
            kind=kind,
            group=self._group(cause.labels.get("group")),
            x=x,
            y=y,
            observed=cause.observed,
            expected=cause.expected,
            severity=cause.severity,
            recent_days=cause.recent_days,
            query=self._query(cause, kind),
            message=(sentence if is_name_first else sentence[0].upper() + sentence[1:]) + ".",
        )

    def _query(self, cause: LabelledCause, kind: str) -> str:
        start = datetime.datetime.combine(self.day, datetime.time())
        conditions: list[str | None] = [self.sql.during(start, start + datetime.timedelta(days=1))]
        ranges = {cause.shifted[0]: cause.beyond} if cause.shifted else {}
        for axis, label in cause.labels.items():
            if isinstance(label, tuple):
                ranges[axis] = label[0], label[1] + abs(label[1]) * 1e-12 or 1e-300
            elif axis == "group":
                texts = zip(self.spec.group_by, json.loads(str(label)), strict=True)
                conditions += [self.sql.has_labels(name, [text]) for name, text in texts]
            elif axis == "x" or kind not in OUTCOMES:
                conditions.append(self.sql.has_labels(self.spec.column(axis), [label]))
        conditions += [
            self.sql.is_within(Key(self.spec.column(a), "value"), *ends)
            for a, ends in ranges.items()
        ]
        return self.sql.query(conditions)

    def _name(self, axis: str) -> str:
        return shown(self.spec.column(axis))

    def _seconds(self, axis: str) -> int:
        return seconds_in_unit(self.types["xy".index(axis)])

    def _unusable(self, axis: str) -> str:
        spec = self.spec
        others = [shown(name) for name in (spec.weight, spec.importance) if name and axis == "y"]
        state = "null" if axis in spec.label_axes and not others else "null or unusable"
        if axis in spec.grid_axes and spec.options.bounds(axis):
            state = f"null or outside {axis}_bounds"
        return f"{' or '.join([self._name(axis), *others])} was {state}"

    def _conditions(self, labels: Labels) -> str:
        return " and ".join(self._condition(axis, label) for axis, label in labels.items())

    def _condition(self, axis: str, label: Label) -> str:
        """Such as `station = 'Market'`."""
        if axis == "group":
            pairs = (self._group(label) or {}).items()
            return " and ".join(f"{shown(name)} = {wording.quoted_label(v)}" for name, v in pairs)
        if not isinstance(label, tuple):
            return f"{self._name(axis)} = {wording.quoted_label(self._label(axis, label))}"
        low, high = wording.values_text(*label, self._seconds(axis))
        return f"{self._name(axis)} " + (f"= {low}" if low == high else f"from {low} to {high}")

    def _label(self, axis: str, label: Label) -> object:
        return label_of(label, self.types["xy".index(axis)]) if isinstance(label, str) else None

    def _group(self, label: Label) -> dict[str, object] | None:
        if not isinstance(label, str):
            return None
        values = zip(self.spec.group_by, json.loads(label), self.types[2:], strict=True)
        return {name: None if v is None else label_of(v, kind) for name, v, kind in values}

"""Turn an anomaly into a finding: its kind, its labels, and one sentence in the user's names."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark.sql import types as T

from lowrank_spark.counting.daily_scan import BinEdges
from lowrank_spark.inputs.columns.axis_values import label_of, seconds_in_unit
from lowrank_spark.maths.incidents.anomalies import Anomaly, QuantileShift
from lowrank_spark.monitoring.findings import Finding
from lowrank_spark.monitoring.judging import LabelledAnomaly, Labels
from lowrank_spark.printable import as_text, shown, value_texts
from lowrank_spark.spec import Spec

OUTCOMES = {"alarms": "raised an alarm", "unknown": "were unknown to the model"}
"""The outcomes of a score that are findings when they rise, and what is said of their events."""

_NAMED = 10  # of many labels with one fault; the others are counted
_LONGEST_LABEL = 80  # letters


@dataclass(frozen=True)
class Describer:
    spec: Spec
    types: Sequence[T.DataType]
    """Of x, y and the group columns."""
    edges: BinEdges

    def of_events(self, found: LabelledAnomaly) -> Finding:
        anomaly, labels = found.anomaly, found.labels
        if not labels:
            return self._finding(found, "volume", f"the day had {_against_expected(anomaly)}")
        axis = list(labels)[-1]
        if anomaly.shift:
            return self._of_shift(found, axis, anomaly.shift)
        if axis != "group" and labels[axis] is None:
            return self._finding(found, "nulls", f"{self._unusable(axis)} in {_share(anomaly)}")
        subject = self._condition(axis, labels[axis], anomaly)
        if axis == "y" and "x" in labels:
            return self._finding(found, "y_changed", f"{subject} in {_share(anomaly)}")
        kind, verb = _change_of_volume(anomaly)
        return self._finding(found, kind, f"{subject} {verb} {_against_expected(anomaly)}")

    def of_scores(self, found: LabelledAnomaly) -> Finding:
        """For an anomaly whose y is one of `OUTCOMES`."""
        anomaly, kind = found.anomaly, str(found.labels["y"])
        events = f"{anomaly.observed:,.0f} of {anomaly.exposure:,.0f} events"
        text = f"{events} {OUTCOMES[kind]}, {_expected(anomaly)}"
        return replace(self._finding(found, kind, text), y=None)

    def _finding(self, found: LabelledAnomaly, kind: str, text: str) -> Finding:
        anomaly, labels = found.anomaly, found.labels
        around = dict(list(labels.items())[:-1])
        sentence = f"for {self._conditions(around)}, {text}" if around else text
        if found.alike:
            named = [self._conditions(other) for other in found.alike[:_NAMED]]
            rest = ", ..." if len(found.alike) > _NAMED else ""
            sentence += f"; likewise {len(found.alike):,} others ({', '.join(named)}{rest})"
        is_name_first = not around and bool(labels)  # a column's name keeps its letter case
        x, y = (self._label(axis, labels.get(axis)) for axis in "xy")
        return Finding(
            kind=kind,
            group=self._group(labels.get("group")),
            x=x,
            y=y,
            observed=anomaly.observed,
            expected=anomaly.expected,
            severity=abs(anomaly.severity),
            recent_days=anomaly.recent_days,
            message=(sentence if is_name_first else sentence[0].upper() + sentence[1:]) + ".",
        )

    def _of_shift(self, found: LabelledAnomaly, axis: str, shift: QuantileShift) -> Finding:
        before, after = self._values(axis, shift.expected, shift.observed)
        text = f"p{100 * shift.probability:.0f} of {self._name(axis)} went from {before} to {after}"
        finding = self._finding(found, f"{axis}_changed", text)
        return replace(
            finding, observed=shift.observed, expected=shift.expected, quantile=shift.probability
        )

    def _name(self, axis: str) -> str:
        return shown(self.spec.column(axis))

    def _unusable(self, axis: str) -> str:
        spec = self.spec
        others = [shown(name) for name in (spec.weight, spec.importance) if name and axis == "y"]
        state = "null" if axis in spec.label_axes and not others else "null or unusable"
        if axis in spec.grid_axes and spec.options.bounds(axis):
            state = f"null or outside {axis}_bounds"
        return f"{' or '.join([self._name(axis), *others])} was {state}"

    def _conditions(self, labels: Labels) -> str:
        return " and ".join(self._condition(axis, text, None) for axis, text in labels.items())

    def _condition(self, axis: str, text: str | None, anomaly: Anomaly | None) -> str:
        """Such as `station = 'Market'`. A bin has the extremes of `anomaly`, or else its edges."""
        if axis == "group":
            pairs = (self._group(text) or {}).items()
            return " and ".join(f"{shown(name)} = {_quoted(value)}" for name, value in pairs)
        if text is None or axis in self.spec.label_axes:
            return f"{self._name(axis)} = {_quoted(self._label(axis, text))}"
        edges = self.edges[axis][int(text) : int(text) + 2]
        low, high = self._values(axis, *(anomaly.extremes if anomaly else edges))
        return f"{self._name(axis)} " + (f"= {low}" if low == high else f"from {low} to {high}")

    def _label(self, axis: str, text: str | None) -> object:
        if text is None or axis in self.spec.grid_axes:
            return None
        return label_of(text, self.types["xy".index(axis)])

    def _group(self, text: str | None) -> dict[str, object] | None:
        if text is None:
            return None
        values = zip(self.spec.group_by, json.loads(text), self.types[2:], strict=True)
        return {name: None if v is None else label_of(v, kind) for name, v, kind in values}

    def _values(self, axis: str, first: float, second: float) -> list[str]:
        """Two values of a numeric axis, with one digit more than it takes to tell them apart."""
        if seconds := seconds_in_unit(self.types["xy".index(axis)]):
            return value_texts([first, second], seconds)
        digits = 3
        while digits < 15 and _rounded(first, digits - 1) == _rounded(second, digits - 1):
            digits += 1
        return [_rounded(first, digits), _rounded(second, digits)]


def _change_of_volume(anomaly: Anomaly) -> tuple[str, str]:
    """The kind of finding, and its verb."""
    if anomaly.severity > 0:
        return ("new", "is new, with") if anomaly.is_new else ("surge", "surged to")
    return ("drop", "fell to") if anomaly.observed else ("silent", "went silent, with")


def _against_expected(anomaly: Anomaly) -> str:
    events = f"{anomaly.observed:,.0f} event{'s' * (anomaly.observed != 1)}"
    return events if anomaly.is_new else f"{events}, {_expected(anomaly)}"


def _share(anomaly: Anomaly) -> str:
    return f"{anomaly.observed:,.0f} of {anomaly.exposure:,.0f} events, {_expected(anomaly)}"


def _expected(anomaly: Anomaly) -> str:
    if anomaly.expected <= 0.5:
        return "where none was expected"
    events = round(anomaly.expected)
    return f"where about {events:,} {'was' if events == 1 else 'were'} expected"


def _quoted(label: object) -> str:
    if label is None:
        return "null"
    text = shown(as_text(label))
    text = text if len(text) <= _LONGEST_LABEL else text[:_LONGEST_LABEL] + "..."
    return f"'{text}'" if isinstance(label, str | bytes) else text


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.15g}"

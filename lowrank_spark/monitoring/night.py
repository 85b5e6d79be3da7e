"""Count one day, with any that were skipped or have changed since, and find what broke on them."""

import datetime
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.parquet.scan import or_reason
from lowrank_spark.counting.period_counts import events_by_day
from lowrank_spark.distributed.batches import as_frame, is_on_driver, schema_of
from lowrank_spark.distributed.relational import Rows, to_arrow
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.events import column_types
from lowrank_spark.inputs.held_rows import HeldRows
from lowrank_spark.maths.incidents.detector import LEAST_DAYS, Treatment
from lowrank_spark.maths.incidents.seasons import first_busy
from lowrank_spark.monitoring.blank_days import blank_day
from lowrank_spark.monitoring.conditions import SqlWriter
from lowrank_spark.monitoring.daily_history import DailyCounts
from lowrank_spark.monitoring.findings import Finding
from lowrank_spark.monitoring.judging import DailyJudge, LabelledCause
from lowrank_spark.monitoring.last_check import LastCheck
from lowrank_spark.monitoring.recounting import TimedInput, check_some_time_is_read, still_held
from lowrank_spark.monitoring.sentences import OUTCOMES, Describer
from lowrank_spark.request import DayRequest
from lowrank_spark.storage.dated_tables import (
    ACCEPTED,
    EXCLUDED,
    DatedTable,
    Decisions,
    MonitoringRow,
)

log = logging.getLogger("lowrank_spark")

REFERENCE_DAYS = 98
"""Fourteen of each weekday, and three month ends."""

_FOR_SCORES = 0.2  # their share of the false alerts; they catch only what the counts miss
_MOST_SKIPPED = 366  # days; any before them count as history, as on a first night
_PATIENCE = 3  # nights, after which a change that is not held has become normal

_DAY = "_lowrank_day"

Day = datetime.date


@dataclass(frozen=True)
class Night:
    input: TimedInput
    wanted: DayRequest
    decisions: Decisions
    monitored: Mapping[Day, MonitoringRow]
    counts: DailyCounts
    outcomes: DailyCounts
    """The same with the outcome of each event's score as its y. Only scored days have these."""
    due: Sequence[Day]
    """The days to judge, in order: those that were skipped or have changed, and the day itself."""
    changed: Collection[Day]
    """The days whose counts are to be stored."""

    @classmethod
    def count(
        cls,
        input: TimedInput,
        wanted: DayRequest,
        decisions: Decisions,
        monitored: Mapping[Day, MonitoringRow],
        skipped: Sequence[Day],
        check: LastCheck,
        last: LastCheck | None,
    ) -> "Night":
        """`check` describes this night, and `last` the one before."""
        spec, day = input.spec, wanted.day
        reference = _reference_days(min([*skipped, day]), decisions, monitored)
        needed = {*reference, *skipped, day} - (_decided(decisions, EXCLUDED) - {day})
        changed_days = input.changed_days(
            last.version if last and last.counted == check.counted else None
        )
        stale = None if changed_days is None else {*filter(None, changed_days)}
        rows = DatedTable(decisions.output, "daily_counts").read({*needed, *(stale or ())})
        stored, outcomes = (
            DailyCounts(spec, basis, rows.filter(pc.field("basis") == basis), basis != check.basis)
            for basis in (check.basis, f"{check.basis} {wanted.alarm_level}")
        )
        days = (
            needed
            if stale is None
            else needed - stored.events.keys() | stale & stored.events.keys()
        )
        if skipped:  # the last day before them shows whether the input holds earlier days at all
            days |= {*sorted(d for d, events in stored.events.items() if events and d < day)[-1:]}
        new = stored.count(input.stream, days | {day})
        if not new.events[day]:
            check_some_time_is_read(input.stream)
        new = new.on(still_held(new.events, stored.events, day))
        differences = stored.differences(new)
        moved = {
            d for d, is_large in differences.items() if is_large and d in monitored and d < day
        }
        due = sorted({*skipped, *moved, day} & new.events.keys() & needed)
        changed = new.events.keys() - stored.events.keys() | differences.keys() | {day}
        counts = stored.updated(new.on(changed))
        outcomes = outcomes.on(outcomes.events.keys() - {day})
        return cls(input, wanted, decisions, monitored, counts, outcomes, due, changed)

    def history(self, day: Day) -> list[Day]:
        """The days that a day's limits are learnt from."""
        left_out = _not_learnt(self.decisions, self.monitored)
        earlier = [each for each in self._compared(self.counts) if each < day]
        return [each for each in earlier if each not in left_out]

    def causes(self) -> dict[Day, list[LabelledCause]]:
        """For each of the days that are due, but for a changed one that cannot be judged."""
        day = self.wanted.day
        log.info("Comparing %s with the %d days before it", day, len(self.history(day)))
        found = self._judged(self.counts, 1 - _FOR_SCORES, self.due)
        for each in self.due:
            if each not in found and (each == day or each not in self.monitored):
                found[each] = self._of_blank_day(each, found)
        return {each: [*map(partial(self._exact, each), found[each])] for each in sorted(found)}

    def with_outcomes(self, rows: Rows) -> "Night":
        """`rows` are the day's, each with the `OUTCOME` of its score."""
        day, spark = self.wanted.day, self.input.stream.frame.sparkSession
        edges = {axis: self.counts.on([day]).edges[axis] for axis in self.outcomes.binned}
        new: DailyCounts | str = "the rows are in Spark"
        if is_on_driver(rows) and len(table := to_arrow(rows)):
            held = HeldRows(schema_of(table), table)
            new = or_reason(partial(self.outcomes.count_held, held, day, edges))
        if isinstance(new, str):
            frame = as_frame(spark, rows).withColumn(_DAY, F.lit(day))
            stream = replace(self.input.stream, frame=frame, time_column=_DAY)
            new = self.outcomes.count_in_bins(stream, [day], edges)
        return replace(self, outcomes=self.outcomes.updated(new))

    def findings_of_scores(self, known: Sequence[LabelledCause]) -> list[Finding]:
        """The rises of alarms and of unknown events that no cause in the counts accounts for.

        The model knows what is odd for a label that has too few events to be followed by its pairs.
        """
        day = self.wanted.day
        if day not in self.outcomes.events or any("x" not in cause.labels for cause in known):
            return []
        named = {labels.get("x") for cause in known for labels in (cause.labels, *cause.alike)}
        return [
            self.describer(day).of_scores(cause)
            for cause in self._judged(self.outcomes, _FOR_SCORES, [day]).get(day, [])
            if (cause.labels["x"] not in named if "x" in cause.labels else not known)
        ]

    def store(self) -> None:
        rows = [counts.on(self.changed).rows for counts in (self.counts, self.outcomes)]
        DatedTable(self.decisions.output, "daily_counts").replace(
            self.changed, pa.concat_tables(rows)
        )

    def describer(self, day: Day) -> Describer:
        return Describer(self.input.spec, self._types, self._sql, day)

    @cached_property
    def _sql(self) -> SqlWriter:
        return SqlWriter(self.input)

    @cached_property
    def _types(self) -> list[T.DataType]:
        return column_types(self.input.stream.frame, self.input.spec)

    def _compared(self, counts: DailyCounts) -> list[Day]:
        last, left_out = self.wanted.day, _not_learnt(self.decisions, self.monitored)
        reference = _reference_days(
            min(d for d in self.due if d not in self.monitored or d == last),
            self.decisions,
            self.monitored,
        )
        events = {
            d: n for d, n in counts.events.items() if min(reference, default=last) <= d <= last
        }
        first = first_busy({d: n for d, n in events.items() if d not in left_out and d < last})
        return [day for day in events if day >= (first or last)]

    def _judged(
        self, counts: DailyCounts, share: float, wanted: Sequence[Day]
    ) -> dict[Day, list[LabelledCause]]:
        days, spec = self._compared(counts), self.input.spec
        if len(days) <= LEAST_DAYS:
            return {}
        left_out = _not_learnt(self.decisions, self.monitored)
        accepted = _decided(self.decisions, ACCEPTED)
        may_be_held = {*self.due} if self.wanted.on_incident == "hold" else set()
        treatment = Treatment(
            is_left_out=np.array([day in left_out for day in days]),
            is_accepted=np.array([day in accepted for day in days]),
            patience=np.array([np.inf if day in may_be_held else _PATIENCE for day in days]),
        )
        types = dict(zip("xy", self._types, strict=False))
        floats = [a for a in spec.label_axes if isinstance(types[a], T.FloatType | T.DoubleType)]
        judge = DailyJudge(
            counts.on(days), self.input.zone, floats, OUTCOMES if counts.is_of_outcomes else None
        )
        return dict(judge.causes(treatment, share * self.wanted.false_alert_rate, wanted))

    def _of_blank_day(
        self, day: Day, found: Mapping[Day, Sequence[LabelledCause]]
    ) -> list[LabelledCause]:
        """Earlier incidents never excuse a blank day, even if they were learnt."""
        incidents = {d for d, row in self.monitored.items() if row.incident}
        incidents |= {d for d, causes in found.items() if causes}
        incidents -= _decided(self.decisions, ACCEPTED)
        return blank_day(self.counts, day, [d for d in self.history(day) if d not in incidents])

    def _exact(self, day: Day, cause: LabelledCause) -> LabelledCause:
        """A label that has fallen below the day's floor has no row, so it is counted again."""
        (floors,) = self.counts.on([day]).totals["floors"].to_pylist()
        is_of_labels = (
            cause.labels and not cause.shifted and not cause.labels.keys() & self.counts.binned
        )
        if not (is_of_labels and cause.observed < cause.expected and any(floors)):
            return cause
        return replace(
            cause, observed=self.counts.count_labels(self.input.stream.on([day]), cause.labels)
        )


def skipped_days(day: Day, monitored: Mapping[Day, MonitoringRow]) -> list[Day]:
    """Those since the last monitored day, in order. A backfill has none."""
    if any(0 < (d - day).days <= REFERENCE_DAYS and row.events for d, row in monitored.items()):
        return []
    latest = max((other for other in monitored if other <= day), default=day)
    missed = min((day - latest).days - 1, _MOST_SKIPPED)
    return [day - datetime.timedelta(days=step) for step in range(missed, 0, -1)]


def is_long_after_input(input: TimedInput, day: Day) -> bool:
    """Whether a day's year seems mistyped. That is refused wherever it could harm the model."""
    events = {d: n for d, n in events_by_day(input.stream).items() if d and d <= day}
    near = sum(n for d, n in events.items() if (day - d).days <= REFERENCE_DAYS)
    if not (busy := [other for other, count in events.items() if count > 2 * near]):
        return False
    if input.spec.window or day in events:
        raise InputError(
            f"{day} lies long after the input's events, which all but end on {max(busy)}; correct "
            "the day, or accept it first if it is meant"
        )
    return True


def _decided(decisions: Decisions, word: str) -> set[Day]:
    return {day for day, standing in decisions.standing.items() if standing == word}


def _not_learnt(decisions: Decisions, monitored: Mapping[Day, MonitoringRow]) -> set[Day]:
    """The days that are left out, and the empty ones of a dead feed, which never become normal."""
    dead = {day for day, row in monitored.items() if row.incident and not row.events}
    return {*decisions.left_out} | dead - _decided(decisions, ACCEPTED)


def _reference_days(
    day: Day, decisions: Decisions, monitored: Mapping[Day, MonitoringRow]
) -> list[Day]:
    """The days that set the limits for `day`, and the recent ones among them that do not.

    A hold does not make the former fewer.
    """
    left_out = _not_learnt(decisions, monitored)
    steps = range(min(REFERENCE_DAYS + len(left_out), day.toordinal() - 1), 0, -1)
    earlier = [day - datetime.timedelta(days=step) for step in steps]
    learnt = [other for other in earlier if other not in left_out][-REFERENCE_DAYS:]
    return sorted({*learnt, *earlier[-REFERENCE_DAYS:]})

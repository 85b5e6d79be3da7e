"""The steps of a night: count and score one day, before the stored model learns from it."""

import datetime
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.counting.period_counts import events_by_day
from lowrank_spark.inputs.columns.input_column import find_if_any
from lowrank_spark.inputs.events import rows_in_window
from lowrank_spark.inputs.source import Source
from lowrank_spark.inputs.user_sql import columns_in
from lowrank_spark.lake.table import Table
from lowrank_spark.maths.incidents.detector import LEAST_DAYS
from lowrank_spark.monitoring.day_scores import model_before, score_day
from lowrank_spark.monitoring.findings import (
    Finding,
    FindingsByDay,
    with_beginnings,
    write_findings,
)
from lowrank_spark.monitoring.holding import check_same_days, decide_days
from lowrank_spark.monitoring.last_check import LastCheck
from lowrank_spark.monitoring.night import REFERENCE_DAYS, Night, is_long_after_input, skipped_days
from lowrank_spark.monitoring.recounting import TimedInput
from lowrank_spark.request import DayRequest
from lowrank_spark.spec import Spec
from lowrank_spark.storage import dated_tables
from lowrank_spark.storage.dated_tables import (
    ACCEPTED,
    EXCLUDED,
    Decisions,
    MonitoringRow,
    read_days,
    write_days,
)
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.records import Run
from lowrank_spark.storage.scores_table import check_scores

log = logging.getLogger("lowrank_spark")


_MOST_UNCHECKED = 1000  # days that a fit is told to leave out; more come from wrong clocks


@dataclass(frozen=True)
class DayOutcome:
    row: MonitoringRow
    findings: Sequence[Finding]
    decision: str | None
    """The one that stands for this day, if any."""


@dataclass(frozen=True)
class NightOutcome:
    day: DayOutcome
    earlier: Sequence[DayOutcome]
    """The days that had been skipped or had changed, in order."""
    known_incidents: Collection[datetime.date]
    """Those among them that an earlier night has reported already."""
    is_backfill: bool = False
    """Whether a later day has been monitored already."""

    def as_mapping(self) -> dict[str, Any]:
        """As `monitor_day` gives it."""
        row = self.day.row
        missed = [
            e for e in self.earlier if e.row.incident and e.row.day not in self.known_incidents
        ]
        findings = [finding.as_mapping(row.day) for finding in self.day.findings]
        findings += [
            f.as_mapping(each.row.day) | {"message": f"On {each.row.day}: {f.message}"}
            for each in missed
            for f in each.findings
        ]
        days = [
            {
                "day": e.row.day,
                "events": e.row.events,
                "incident": e.row.incident,
                "decision": e.decision,
            }
            for e in (*self.earlier, self.day)
        ]
        return asdict(row) | {
            "incident": bool(row.incident or missed),
            "findings": findings,
            "days": days,
            "past_limits": row.past_limits,
            "decision": self.day.decision,
            "note": self._note,
            "backfill": self.is_backfill,
        }

    @property
    def _note(self) -> str | None:
        """A sentence on what the monitor could not check."""
        if (days := self.day.row.history_days or 0) >= LEAST_DAYS:
            return None
        return (
            f"The history is too short to learn limits from: it has {days} of the {LEAST_DAYS} "
            "days needed. Until then only a day without usable events is an incident."
        )


def with_models_derive(spec: Spec, frame: DataFrame, last: Run) -> Spec:
    """A request that derives nothing gets the stored model's derived columns that its input lacks,
    and those that replace a column of the same name.
    """
    if spec.derive:
        return spec
    stored = Spec.from_json(last.options)
    derive = {
        name: sql
        for name, sql in stored.derive.items()
        if find_if_any(frame, name) is None
        or name in (used.name for used in columns_in(frame, sql))
    }
    return replace(spec, derive=derive, parameters={**stored.parameters, **spec.parameters})


def check_monitor(source: Source, spec: Spec, output: Output, wanted: DayRequest) -> None:
    """Raise any error that can be found before a scan."""
    rows_in_window(source.frame, spec, wanted.window)
    for name in dated_tables.NAMES:
        dated_tables.DatedTable(output.root, name).check()
    check_same_days(source.frame, Decisions.of(output.root), wanted.day_column)
    if wanted.scores is not None:
        check_scores(Table.at(output.root.spark, wanted.scores), by_day=True)


def monitor(
    source: Source,
    input: TimedInput,
    wanted: DayRequest,
    output: Output,
    tell: Callable[[NightOutcome], None],
) -> NightOutcome:
    """Count and score the day, find what broke, and store that.

    What the counts show is held and told first, so that no later failure or kill can hide it.
    """
    spec, root = input.spec, output.root
    runs, monitored = output.claim(spec.kind).runs, {row.day: row for row in read_days(root)}
    decisions, last = Decisions.of(root), LastCheck.of(root)
    version = input.history.version
    check = LastCheck.after(last, spec, wanted.day, wanted.day_column, input.zone, version)
    is_known = decisions.standing.get(wanted.day) == ACCEPTED or any(
        0 <= (wanted.day - other).days <= REFERENCE_DAYS for other in monitored
    )
    is_stray = (runs or monitored) and not is_known and is_long_after_input(input, wanted.day)
    skipped = [] if is_stray else skipped_days(wanted.day, monitored)
    night = Night.count(input, wanted, decisions, monitored, skipped, check, last)
    causes = night.causes()
    findings = {day: [*map(night.describer(day).of_events, each)] for day, each in causes.items()}
    rows = {day: _counted_row(night, day) for day in findings}
    if any(findings.values()):
        tell(_decided(night, rows, {day: each for day, each in findings.items() if each}))

    since = [row for row in monitored.values() if row.day >= wanted.day and row.events]
    if model := model_before(since, output, spec) if runs else None:
        night, rows[wanted.day], of_types = score_day(source, night, model, rows[wanted.day], since)
        findings[wanted.day] += [*of_types, *night.findings_of_scores(causes[wanted.day])]

    outcome = _decided(night, rows, findings)
    every = [*outcome.earlier, outcome.day]
    night.store()
    write_findings(root, {each.row.day: each.findings for each in every})
    write_days(root, [each.row for each in every])
    later = _later_days(read_days(root), outcome.day.row, decisions)
    unchecked = (
        _days_after(input, max([*later, wanted.day])) if wanted.on_incident == "hold" else []
    )
    replace(check, unchecked_days=unchecked, time=datetime.datetime.now(datetime.UTC)).store(root)
    return replace(outcome, is_backfill=bool(later))


def _decided(
    night: Night, rows: Mapping[datetime.date, MonitoringRow], findings: FindingsByDay
) -> NightOutcome:
    """Hold or release the days that have an entry in `findings`."""
    wanted, output = night.wanted, night.decisions.output
    is_unusual = {day: any(each.is_incident for each in findings[day]) for day in findings}
    standing = decide_days(output, wanted, is_unusual)
    events = {day: row.events for day, row in {**night.monitored, **rows}.items()}
    dated = with_beginnings(findings, events, output)
    *earlier, last = (
        DayOutcome(
            replace(row, incident=is_unusual.get(day, False) and standing.get(day) != ACCEPTED),
            dated.get(day, []),
            standing.get(day),
        )
        for day, row in sorted(rows.items())
    )
    return NightOutcome(
        last, earlier, {day for day, row in night.monitored.items() if row.incident}
    )


def _later_days(
    monitored: Sequence[MonitoringRow], today: MonitoringRow, decisions: Decisions
) -> list[datetime.date]:
    """Those that make a night a backfill. One with hardly any events may have been mistyped."""

    def is_doubtful(row: MonitoringRow) -> bool:
        is_ordinary = not row.incident and (row.history_days or 0) >= LEAST_DAYS
        return not row.events or (not is_ordinary and 10 * row.events < today.events)

    later = (row for row in monitored if row.day > today.day and not is_doubtful(row))
    return [row.day for row in later if decisions.standing.get(row.day) != EXCLUDED]


def _days_after(input: TimedInput, last: datetime.date) -> list[datetime.date]:
    if last == datetime.date.max:
        return []
    later = input.stream.where(input.stream.time >= F.lit(last + datetime.timedelta(days=1)))
    return sorted(filter(None, events_by_day(later)))[:_MOST_UNCHECKED]


def _counted_row(night: Night, day: datetime.date) -> MonitoringRow:
    """What is known of a day without a model. An earlier day keeps the figures of its scores."""
    wanted, events = night.wanted, night.counts.events[day]
    row = MonitoringRow(day=day, events=events, alarm_level=wanted.alarm_level)
    if day == wanted.day:
        row = replace(row, max_alarm_rate=wanted.max_alarm_rate, max_drift=wanted.max_drift)
        if not events:
            log.warning("Warning: the input has no events on %s", day)
    else:
        row = replace(night.monitored.get(day, replace(row, skipped=True)), events=events)
    return replace(row, history_days=len(night.history(day)), day_column=wanted.day_column)

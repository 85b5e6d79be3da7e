"""The steps of a night: count and score one day, before the stored model learns from it."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from threadpoolctl import threadpool_limits

from lowrank_spark.counting.period_scan import until
from lowrank_spark.distributed.serverless import persist
from lowrank_spark.drift.distance import Drift, drift
from lowrank_spark.errors import InputError
from lowrank_spark.fitting.pipeline import fit_anew
from lowrank_spark.inputs.columns.input_column import find_if_any, resolve
from lowrank_spark.inputs.events import event_count, input_types, rows_in_window, select_events
from lowrank_spark.inputs.source import Source
from lowrank_spark.inputs.user_sql import columns_in
from lowrank_spark.lake.spark_errors import retrying_lost_executors
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Table
from lowrank_spark.maths.incidents.expectations import LEAST_DAYS
from lowrank_spark.monitoring.changed_types import type_findings
from lowrank_spark.monitoring.findings import Finding, with_beginnings, write_findings
from lowrank_spark.monitoring.holding import decide_night
from lowrank_spark.monitoring.incidents import Night
from lowrank_spark.precomputed.added_columns import mapped_columns
from lowrank_spark.request import DayRequest
from lowrank_spark.scoring.precomputed_frames import PrecomputedFrames
from lowrank_spark.scoring.raw_input import needed_derived
from lowrank_spark.scoring.score_columns import ScoredRows, score
from lowrank_spark.scoring.unknown_labels import UNKNOWN, warn_if_unknown
from lowrank_spark.spec import Spec
from lowrank_spark.storage import dated_tables
from lowrank_spark.storage.dated_tables import (
    ACCEPTED,
    Decisions,
    MonitoringRow,
    read_days,
    write_day,
)
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.records import Run
from lowrank_spark.storage.scores_table import check_scores, write_scores

log = logging.getLogger("lowrank_spark")


@dataclass(frozen=True)
class DayOutcome:
    row: MonitoringRow
    findings: Sequence[Finding]
    decision: str | None
    """The one that stands for this day, if any."""
    is_backfill: bool
    """Whether a later day has been monitored already."""

    @property
    def note(self) -> str | None:
        """A sentence on what the monitor could not check."""
        if (days := self.row.history_days or 0) >= LEAST_DAYS:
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
    if wanted.scores is not None:
        check_scores(Table.at(output.root.spark, wanted.scores), by_day=True)


def monitor(source: Source, spec: Spec, output: Output, wanted: DayRequest) -> DayOutcome:
    """Count and score the day, find what broke, and store that."""
    runs, days = output.claim(spec.kind).runs, read_days(output.root)
    since = [day for day in days if day.day >= wanted.day and day.events]
    model = _model_before(since, output) if runs else None
    if model and _is_of_other_columns(model.spec, spec):
        log.warning("Warning: the stored model is of other columns, so the day is not scored")
        model = None

    # The drift is measured in a second thread, which keeps Python busy while Spark scores.
    with (
        _rows_of_day(source.frame, spec, wanted, model) as rows,
        threadpool_limits(1),
        ThreadPoolExecutor(1) as pool,
    ):
        night = Night.count(source.frame, rows, spec, wanted, Decisions.of(output.root))
        row, findings, scored, drifting = _first_row(night), [], None, None
        if model:
            row, scored = _name_compared_run(row, model, since, rows), _scored(model, rows, wanted)
            findings = type_findings(source.frame, spec, model.run, scored is not None, row.events)
        if model and scored:
            drifting = pool.submit(_drift, model, night) if row.events else None
            scored = _written(scored, wanted)
            row, night = _with_alarms(row, model, scored, spec), night.with_scores(scored)

        log.info("Comparing %s with the %d days before it", row.day, len(night.history))
        findings += night.findings({day.day for day in days if day.incident})
        row = _with_drift(row, drifting.result() if drifting else None)

    findings.sort(key=lambda finding: -finding.severity)
    findings = with_beginnings(findings, row, days, output.root)
    return _store_outcome(night, row, findings, any(day.day > wanted.day for day in since))


@contextmanager
def _rows_of_day(
    frame: DataFrame, spec: Spec, wanted: DayRequest, model: Estimate | None
) -> Iterator[DataFrame]:
    """Read the day once for all steps. Only a table of scores needs every column."""
    rows = rows_in_window(frame, spec, wanted.window)
    if wanted.scores is None:
        names = [*spec.columns, wanted.day_column, *(model.spec.columns if model else ())]
        used = {path[0].field.name for name in names if (path := resolve(rows.schema, name))}
        rows = rows.select(*(quoted(name) for name in rows.columns if name in used))
    with ExitStack() as cached:
        persist(rows, cached)
        yield rows


def _first_row(night: Night) -> MonitoringRow:
    """What is known of the day without a model."""
    wanted = night.wanted
    if not night.events:
        log.warning("Warning: the input has no events on %s", wanted.day)
    return MonitoringRow(
        day=wanted.day,
        events=night.events,
        alarm_level=wanted.alarm_level,
        history_days=len(night.history),
        day_column=wanted.day_column,
        max_alarm_rate=wanted.max_alarm_rate,
        max_drift=wanted.max_drift,
    )


def _store_outcome(
    night: Night, row: MonitoringRow, findings: Sequence[Finding], is_backfill: bool
) -> DayOutcome:
    """The decision is written first, so that no kill lets a fit learn a day that was to be held."""
    is_unusual, output = any(finding.is_incident for finding in findings), night.decisions.output
    decision = decide_night(night.decisions, night.wanted, is_unusual)
    row = replace(row, incident=is_unusual and decision != ACCEPTED)
    night.store()
    write_findings(output, row.day, findings)
    write_day(output, row)
    return DayOutcome(row, findings, decision, is_backfill)


def _is_of_other_columns(stored: Spec, spec: Spec) -> bool:
    names = mapped_columns(spec, None)
    if names != mapped_columns(stored, None):
        return True
    in_both = stored.derive.keys() & needed_derived(spec, names)
    return any(spec.derive[name] != stored.derive[name] for name in in_both)


def _model_before(since: Sequence[MonitoringRow], output: Output) -> Estimate:
    """The run that was current on the first of these days, if it is still kept; otherwise the
    newest.
    """
    if since and since[0].run_id:
        try:
            return output.read(since[0].run_id)
        except InputError as error:
            log.warning("Warning: %s; the current run is used", error)
    return output.read()


def _name_compared_run(
    row: MonitoringRow, model: Estimate, since: Sequence[MonitoringRow], rows: DataFrame
) -> MonitoringRow:
    """Name the run that the day is compared with. None of its events has been scored yet."""
    is_later_run = bool(since and since[0].run_id != model.run.run_id)
    in_sample = is_later_run or _has_seen(model, rows)
    return replace(row, run_id=model.run.run_id, in_sample=in_sample, unscored=row.events)


def _has_seen(model: Estimate, rows: DataFrame) -> bool:
    """Whether the model was fitted on some of these rows, as far as its
    forecast or window shows.
    """
    spec, newest = model.spec, model.run.newest_time
    if newest is None and spec.window is None:
        return False
    events = select_events(rows, replace(spec, where=None, left_out=None))
    return not (events if newest is None else events.where(until(events, newest))).isEmpty()


def _scored(model: Estimate, rows: DataFrame, wanted: DayRequest) -> ScoredRows | None:
    """None if a column has a type that the model's values cannot be matched with."""
    log.info("Scoring %s", wanted.day)
    try:
        return score(PrecomputedFrames.of(model), rows, given="x", explain=wanted.explain)
    except InputError as error:
        if input_types(rows, model.spec) == model.run.input_types:
            raise
        log.warning("Warning: %s, so the day is not scored", error)
        return None


def _written(scored: ScoredRows, wanted: DayRequest) -> ScoredRows:
    """If there is a table of scores, the same rows as it now holds them."""
    if wanted.scores is None:
        return scored
    table = Table.at(scored.frame.sparkSession, wanted.scores)
    return scored.with_frame(write_scores(scored.frame, table, wanted.day))


def _with_alarms(
    row: MonitoringRow, model: Estimate, scored: ScoredRows, spec: Spec
) -> MonitoringRow:
    rows, tail, status = scored.frame, scored.tail, scored.status
    conditions = tail.isNull(), status.isin(*UNKNOWN), tail < row.alarm_level
    sums = (F.sum(F.when(condition, event_count(rows, spec))) for condition in conditions)
    unscored, unknown, alarms = (int(total or 0) for total in rows.select(*sums).collect()[0])
    if 2 * unknown > row.events:
        warn_if_unknown(model, scored, mapped_columns(model.spec, None))
    rate = alarms / (row.events - unscored) if row.events > unscored else None
    return replace(row, unscored=unscored, unknown=unknown, alarms=alarms, alarm_rate=rate)


def _drift(model: Estimate, night: Night) -> Drift | None:
    """A day that cannot be fitted, such as one wholly out of bounds, has no drift."""
    log.info("Fitting %s alone, for its drift", night.wanted.day)
    # The night's rows have passed the filter already, and are all of that day.
    of_day = replace(night.counts.spec, where=None, window=None, forecast=None, horizon_days=None)
    try:
        return retrying_lost_executors(lambda: drift(model, fit_anew(Source(night.rows), of_day)))
    except InputError as error:
        log.warning("Warning: the drift of %s is not measured: %s", night.wanted.day, error)
        return None


def _with_drift(row: MonitoringRow, moved: Drift | None) -> MonitoringRow:
    """A day on which no event could be scored has no drift, like one that has no events."""
    if moved is None or row.alarm_rate is None:
        return row
    return replace(
        row, total_variation=moved.total_variation, noise=moved.noise, p_value=moved.p_value
    )

"""Score one day's events against the stored model, before that model learns from them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.counting.period_scan import until
from lowrank_spark.drift.distance import drift
from lowrank_spark.errors import InputError
from lowrank_spark.fitting.pipeline import fit_anew
from lowrank_spark.inputs.columns.finding import find_if_any
from lowrank_spark.inputs.events import event_count, rows_in_window, select_events
from lowrank_spark.inputs.source import Source
from lowrank_spark.inputs.user_sql import columns_in
from lowrank_spark.lake.spark_errors import retrying_lost_executors
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Table
from lowrank_spark.request import DayRequest
from lowrank_spark.scoring.raw_input import needed_derived
from lowrank_spark.scoring.score_columns import mapped_columns, score
from lowrank_spark.scoring.unknown_labels import UNKNOWN, warn_if_unknown
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.monitoring_table import (
    MonitoringRow,
    check_monitoring,
    read_days,
    write_day,
)
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.scores_table import check_scores, write_scores

log = logging.getLogger("lowrank_spark")


@dataclass(frozen=True)
class DayOutcome:
    row: MonitoringRow
    is_backfill: bool
    """Whether a later day has been monitored already."""


def with_models_derive(spec: Spec, frame: DataFrame, output: Output) -> Spec:
    """A request that derives nothing gets the stored model's derived columns that its input lacks,
    and those that replace a column of the same name.
    """
    if spec.derive or not (runs := output.runs()):
        return spec
    stored = Spec.from_json(runs[-1].options)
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
    check_monitoring(output.root)
    if wanted.scores is not None:
        check_scores(Table.at(output.root.spark, wanted.scores), by_day=True)


def monitor(source: Source, spec: Spec, output: Output, wanted: DayRequest) -> DayOutcome:
    """Score the day, measure its drift, and store both."""
    days, rows = read_days(output.root), rows_in_window(source.frame, spec, wanted.window)
    events = int(rows.select(F.sum(event_count(rows, spec))).collect()[0][0] or 0)
    row = MonitoringRow(day=wanted.day, events=events, alarm_level=wanted.alarm_level)
    if not events:
        log.warning("Warning: the input has no events on %s", wanted.day)

    runs = output.claim(spec.kind).runs
    since = [day for day in days if day.day >= wanted.day and day.events]
    model = _model_before(since, output) if runs else None
    if model and _is_of_other_columns(model.spec, spec):
        log.warning("Warning: the stored model is of other columns, so the day is not scored")
    elif model:
        in_sample = bool(since and since[0].run_id != model.run.run_id) or _has_seen(model, rows)
        row = replace(row, run_id=model.run.run_id, in_sample=in_sample)
        row = _with_alarms(row, _scored(model, rows, wanted), spec)
        if row.alarm_rate is not None:
            row = _with_drift(row, model, source, replace(spec, window=wanted.window))
    write_day(output.root, row)
    return DayOutcome(row, any(day.day > wanted.day for day in since))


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


def _has_seen(model: Estimate, rows: DataFrame) -> bool:
    """Whether the model was fitted on some of these rows, as far as its
    forecast or window shows.
    """
    spec, newest = model.spec, model.run.newest_time
    if newest is None and spec.window is None:
        return False
    events = select_events(rows, replace(spec, where=None))
    return not (events if newest is None else events.where(until(events, newest))).isEmpty()


def _scored(model: Estimate, rows: DataFrame, wanted: DayRequest) -> DataFrame:
    log.info("Scoring %s", wanted.day)
    scored = score(model, rows, "", given="x")
    if wanted.scores is not None:
        scored = write_scores(scored, Table.at(model.spark, wanted.scores), wanted.day)
    warn_if_unknown(model, scored, mapped_columns(model.spec, None))
    return scored


def _with_alarms(row: MonitoringRow, scored: DataFrame, spec: Spec) -> MonitoringRow:
    tail, status = (F.col(quoted(name)) for name in scored.columns[-2:])
    conditions = tail.isNull(), status.isin(*UNKNOWN), tail < row.alarm_level
    sums = (F.sum(F.when(condition, event_count(scored, spec))) for condition in conditions)
    unscored, unknown, alarms = (int(total or 0) for total in scored.select(*sums).collect()[0])
    rate = alarms / (row.events - unscored) if row.events > unscored else None
    return replace(row, unscored=unscored, unknown=unknown, alarms=alarms, alarm_rate=rate)


def _with_drift(row: MonitoringRow, model: Estimate, source: Source, of_day: Spec) -> MonitoringRow:
    log.info("Fitting %s alone, for its drift", row.day)
    source, of_day = replace(source, name=None), replace(of_day, forecast=None)
    moved = retrying_lost_executors(lambda: drift(model, fit_anew(source, of_day)))
    return replace(
        row, total_variation=moved.total_variation, noise=moved.noise, p_value=moved.p_value
    )

"""Score a day with the model that came before it, and measure how far the day has drifted.

A small day is read once, to the driver. If the model is small too, nothing else needs a Spark job.
"""

import datetime
import logging
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import types as T
from threadpoolctl import threadpool_limits

from lowrank_spark.counting.parquet.eligibility import stored_names
from lowrank_spark.counting.parquet.scan import collect_if_small, or_reason
from lowrank_spark.counting.period_counts import EPOCH
from lowrank_spark.counting.period_scan import until
from lowrank_spark.distributed.batches import as_frame
from lowrank_spark.distributed.relational import (
    Rows,
    aggregate,
    case_when,
    column,
    is_null,
    project,
    to_arrow,
    with_constant,
    with_expression,
)
from lowrank_spark.distributed.serverless import persist
from lowrank_spark.drift.distance import MeasuredDistance, measure_distance
from lowrank_spark.errors import InputError
from lowrank_spark.fitting.pipeline import fit_anew
from lowrank_spark.inputs.columns.input_column import TIMES, find, only_columns
from lowrank_spark.inputs.events import event_count, input_types, rows_in_window, select_events
from lowrank_spark.inputs.held_rows import is_field
from lowrank_spark.inputs.source import Source
from lowrank_spark.lake.spark_errors import retrying_lost_executors
from lowrank_spark.lake.table import Table
from lowrank_spark.maths.incidents.seasons import zone_named
from lowrank_spark.monitoring.changed_types import type_findings
from lowrank_spark.monitoring.daily_history import OUTCOME
from lowrank_spark.monitoring.findings import Finding
from lowrank_spark.monitoring.night import Night
from lowrank_spark.precomputed.added_columns import added_names, mapped_columns
from lowrank_spark.request import DayRequest
from lowrank_spark.scoring.held_scores import held_if_small, score_held
from lowrank_spark.scoring.precomputed_frames import PrecomputedFrames
from lowrank_spark.scoring.raw_input import needed_derived
from lowrank_spark.scoring.score_columns import ScoredRows, score
from lowrank_spark.scoring.unknown_labels import UNKNOWN, warn_if_unknown
from lowrank_spark.spec import Spec
from lowrank_spark.storage.dated_tables import MonitoringRow
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.scores_table import write_day_scores

log = logging.getLogger("lowrank_spark")

_EVENTS = "_lowrank_events"


@dataclass(frozen=True)
class ScoredDay:
    rows: Rows
    """With the `_EVENTS` that each stands for."""
    added: Mapping[str, str]
    """The result of `added_names`."""

    def with_outcomes(self, alarm_level: float) -> Rows:
        tail, status = (column(self.rows, self.added[n]) for n in ("tail_probability", "status"))
        cases = (status.isin([*UNKNOWN]), "unknown"), (tail < alarm_level, "alarms")
        return with_expression(self.rows, OUTCOME, case_when(self.rows, *cases))

    def totals(self, alarm_level: float) -> dict[str, int]:
        """The events that are `unscored`, `unknown` and `alarms`. One may be several of those."""
        rows = self.rows
        tail, status = (column(rows, self.added[name]) for name in ("tail_probability", "status"))
        conditions = {
            "unscored": is_null(rows, tail),
            "unknown": status.isin([*UNKNOWN]),
            "alarms": tail < alarm_level,
        }
        events = {n: case_when(rows, (c, column(rows, _EVENTS))) for n, c in conditions.items()}
        sums = aggregate(project(rows, events), [], dict.fromkeys(events, "sum"))
        return dict(to_arrow(sums).to_pylist()[0])


def _is_of_other_columns(stored: Spec, spec: Spec) -> bool:
    names = mapped_columns(spec, None)
    if names != mapped_columns(stored, None):
        return True
    in_both = stored.derive.keys() & needed_derived(spec, names)
    return any(spec.derive[name] != stored.derive[name] for name in in_both)


def model_before(since: Sequence[MonitoringRow], output: Output, spec: Spec) -> Estimate | None:
    """The run that was current on the first of these days, if it is still kept, or the newest."""
    model = None
    if run_id := _first_run(since):
        try:
            model = output.read(run_id)
        except InputError as error:
            log.warning("Warning: %s; the current run is used", error)
    if _is_of_other_columns((model := model or output.read()).spec, spec):
        log.warning("Warning: the stored model is of other columns, so the day is not scored")
        return None
    return held_if_small(model)


def _first_run(since: Sequence[MonitoringRow]) -> str | None:
    """A day that was skipped has no run of its own, and takes that of the night that caught up."""
    return next((row.run_id for row in since if row.run_id or not row.skipped), None)


def score_day(
    source: Source,
    night: Night,
    model: Estimate,
    row: MonitoringRow,
    since: Sequence[MonitoringRow],
) -> tuple[Night, MonitoringRow, list[Finding]]:
    """Add what the model says of the day. The findings are those of changed types."""
    spec, wanted = night.input.spec, night.wanted
    # The day's rows have passed the filter already, and are all of that day.
    of_day = replace(spec, where=None, window=None, forecast=None, horizon_days=None)
    with (
        _rows_of_day(source.frame, night, of_day, model) as day,
        threadpool_limits(1),
        ThreadPoolExecutor(1) as pool,  # for the drift, which then has a core of its own
    ):
        is_later_run = bool(since and _first_run(since) != model.run.run_id)
        in_sample = is_later_run or _has_seen(model, day.frame, night)
        row = replace(row, run_id=model.run.run_id, in_sample=in_sample, unscored=row.events)
        scored = _scored(model, day, wanted)
        findings = type_findings(source.frame, spec, model.run, scored is not None, row.events)
        if scored is None:
            return night, row, findings
        drifting = pool.submit(_drift, model, day, of_day, wanted.day) if row.events else None
        if wanted.scores is not None:
            scored = write_day_scores(scored, Table.at(model.spark, wanted.scores), wanted.day)
        added = added_names(model.spec, wanted.explain, scored.schema.names)
        result = ScoredDay(_with_events(scored, day, spec), added)
        row = _with_alarms(row, model, result)
        night = night.with_outcomes(result.with_outcomes(wanted.alarm_level))
        return night, _with_drift(row, drifting.result() if drifting else None), findings


@contextmanager
def _rows_of_day(frame: DataFrame, night: Night, of_day: Spec, model: Estimate) -> Iterator[Source]:
    """Read the day once for all steps. Only a table of scores needs every column."""
    spec, wanted = night.input.spec, night.wanted
    rows, held = rows_in_window(frame, spec, wanted.window), None
    if wanted.scores is None:
        rows = only_columns(rows, [*spec.columns, wanted.day_column, *model.spec.columns])
    counted = or_reason(partial(stored_names, rows, of_day))
    is_plain = isinstance(counted, dict) and all(is_field(rows.schema, n) for n in counted.values())
    if is_plain and model.is_small and input_types(rows, model.spec) == model.run.input_types:
        held = collect_if_small(rows, night.counts.events[wanted.day], spec.limits)
    with ExitStack() as cached:
        if held is None:
            persist(rows, cached)
        yield Source(rows, held=held)


def _has_seen(model: Estimate, rows: DataFrame, night: Night) -> bool:
    """Whether the model was fitted on some of these rows, as its forecast or window shows."""
    spec, newest = model.spec, model.run.newest_time
    if (newest is None and spec.window is None) or _ends_before_day(model, rows, night):
        return False
    events = select_events(rows, replace(spec, where=None, left_out=None))
    return not (events if newest is None else events.where(until(events, newest))).isEmpty()


def _ends_before_day(model: Estimate, rows: DataFrame, night: Night) -> bool:
    """Whether the run alone shows that, which spares a Spark job."""
    spec, newest, day, name = (
        model.spec,
        model.run.newest_time,
        night.wanted.day,
        night.wanted.day_column,
    )
    if spec.window and spec.window.column == name and spec.window.stop <= day:
        return True
    if newest is None or spec.forecast != name:
        return False
    if isinstance(data_type := find(rows, name).parsed().type, T.DateType):
        return newest < (day - EPOCH).days
    zone = zone_named(night.input.zone) if data_type == T.TimestampType() else datetime.UTC
    start = datetime.datetime.combine(day, datetime.time(), zone)
    return isinstance(data_type, TIMES) and newest < start.timestamp()


def _scored(model: Estimate, day: Source, wanted: DayRequest) -> Rows | None:
    """None if a column has a type that the model's values cannot be matched with."""
    log.info("Scoring %s", wanted.day)
    if day.held:
        return score_held(model, day.held.table, explain=wanted.explain)
    try:
        return score(
            PrecomputedFrames.of(model), day.frame, given="x", explain=wanted.explain
        ).frame
    except InputError as error:
        if input_types(day.frame, model.spec) == model.run.input_types:
            raise
        log.warning("Warning: %s, so the day is not scored", error)
        return None


def _with_events(scored: Rows, day: Source, spec: Spec) -> Rows:
    if day.held is None:
        frame = as_frame(day.frame.sparkSession, scored)
        return frame.withColumn(_EVENTS, event_count(frame, spec))
    if spec.weight is None:
        return with_constant(scored, _EVENTS, 1)
    return to_arrow(scored).append_column(_EVENTS, day.held.column(spec.weight).fill_null(1))


def _with_alarms(row: MonitoringRow, model: Estimate, scored: ScoredDay) -> MonitoringRow:
    totals = scored.totals(row.alarm_level)
    unscored, unknown, alarms = totals["unscored"], totals["unknown"], totals["alarms"]
    if 2 * unknown > row.events:
        rows = ScoredRows(as_frame(model.spark, scored.rows), scored.added)
        warn_if_unknown(model, rows, mapped_columns(model.spec, None))
    rate = alarms / (row.events - unscored) if row.events > unscored else None
    return replace(row, unscored=unscored, unknown=unknown, alarms=alarms, alarm_rate=rate)


def _drift(
    model: Estimate, rows: Source, spec: Spec, day: datetime.date
) -> MeasuredDistance | None:
    """A day that cannot be fitted, such as one wholly out of bounds, has no drift."""
    log.info("Fitting %s alone, for its drift", day)
    try:
        return retrying_lost_executors(lambda: measure_distance(model, fit_anew(rows, spec)))
    except InputError as error:
        log.warning("Warning: the drift of %s is not measured: %s", day, error)
        return None


def _with_drift(row: MonitoringRow, moved: MeasuredDistance | None) -> MonitoringRow:
    """A day on which no event could be scored has no drift, like one that has no events."""
    if moved is None or row.alarm_rate is None:
        return row
    return replace(
        row, total_variation=moved.total_variation, noise=moved.noise, p_value=moved.p_value
    )

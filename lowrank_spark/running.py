"""Open a fit's input and output, and then make the fit, or check a day before it."""

import datetime
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from lowrank_spark.errors import InputError, LowRankError
from lowrank_spark.fitting.incremental import update
from lowrank_spark.fitting.pipeline import fit_anew
from lowrank_spark.inputs.changed_rows import InputHistory
from lowrank_spark.inputs.events import select_events
from lowrank_spark.inputs.preparing import prepared, with_date_format, with_dated_bounds
from lowrank_spark.inputs.source import Events, Source, as_source
from lowrank_spark.lake.snapshot import ATTEMPTS
from lowrank_spark.lake.spark_errors import retrying_lost_executors, translating_errors
from lowrank_spark.lake.table import Place
from lowrank_spark.model import Model
from lowrank_spark.monitoring.changed_types import with_text_as_before
from lowrank_spark.monitoring.daily_check import check_monitor, monitor, with_models_derive
from lowrank_spark.monitoring.holding import as_checked, check_before_fit, with_days_left_out
from lowrank_spark.monitoring.last_check import LastCheck, as_day
from lowrank_spark.monitoring.notifying import Notifier, monitored_periods
from lowrank_spark.monitoring.recounting import TimedInput
from lowrank_spark.request import DayRequest, Request, WatchRequest
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.records import Run
from lowrank_spark.storage.watch_tables import WatchOutput, start_of
from lowrank_spark.watching.watch_page import watch_report
from lowrank_spark.watching.watch_result import WatchResult
from lowrank_spark.watching.watch_run import WatchRun

log = logging.getLogger("lowrank_spark")


@dataclass(frozen=True)
class OpenFit:
    raw: Source
    source: Source
    """With the columns that the spec derives."""
    spec: Spec
    """With what only the input and the output can tell."""
    output: Output | None
    runs: Sequence[Run]
    check: LastCheck | None
    """That of the monitor, if this fit completes its night."""

    def is_outdated(self, request: Request) -> bool:
        """Whether other days are left out by now than when it was opened."""
        if self.output is None:
            return False
        now = with_days_left_out(request.spec, self.raw.frame, self.output, self.check)
        return (now.window, now.left_out) != (self.spec.window, self.spec.left_out)

    def yields_to(self, other: Run) -> bool:
        """Whether a run has been published meanwhile that is of a later day or version."""
        if other.run_id in (run.run_id for run in self.runs):
            return False
        versions = self.source.version or 0, other.source_version or 0
        return (_days_named(self.spec), versions[0]) < (
            _days_named(Spec.from_json(other.options)),
            versions[1],
        )


@translating_errors()
def open_input(df: Events | Source, request: Request) -> Source:
    """Steps that are handed the result read the same files, or the same version of a table."""
    source = as_source(df, request.spec.columns, request.files)
    if source.frame.isStreaming:
        raise InputError("cannot fit a streaming DataFrame; fit the table that it is written to")
    return source


def open_fit(df: Events | Source, request: Request, day_column: str | None = None) -> OpenFit:
    """Raise any error that can be found before the scan. A monitor gives its `day_column`."""
    spec, raw, check = request.spec, open_input(df, request), None
    output = None if request.output is None else Output.at(raw.frame.sparkSession, request.output)
    runs = output.check(spec.kind).runs if output else []
    if runs and day_column:
        spec = with_models_derive(spec, raw.frame, runs[-1])
    if output and not day_column:
        raw = as_checked(raw, check := check_before_fit(output, runs))
        spec = with_days_left_out(spec, raw.frame, output, check)
    spec = with_date_format(spec, raw.frame, request.files.date_format, day_column)
    if runs:
        spec = with_text_as_before(spec, raw.frame, runs[-1])
    source = replace(raw, frame=prepared(raw.frame, spec, day_column))
    spec = with_dated_bounds(spec, source.frame, request.dated_bounds)
    select_events(source.frame, spec)
    return OpenFit(raw, source, spec, output, runs, check)


@translating_errors()
def fit(df: Events | Source, request: Request) -> Model:
    """A day that is held while the fit runs makes it start again."""
    for _ in range(ATTEMPTS):
        opened = open_fit(df, request)
        if estimate := retrying_lost_executors(partial(_fit_and_publish, opened, request)):
            return Model(estimate)
        df = opened.raw
        log.info("Fitting again, since other days are left out by now")
    raise LowRankError(f"the decisions of {request.output} kept changing; run one night at a time")


@translating_errors()
def check_day(
    df: Events | Source,
    request: Request,
    wanted: DayRequest,
    *,
    dry_run: bool = False,
    tell: Callable[[Mapping[str, Any]], None] = lambda _: None,
) -> Mapping[str, Any]:
    """As `monitor_day`. `tell` gets the result before the steps that may yet fail.

    Those are scoring, if the counts show an incident, and sending messages.
    """
    opened = open_fit(df, request, wanted.day_column)
    if opened.output is None:
        raise InputError("give the output whose model the day is to be compared with")
    check_monitor(opened.source, opened.spec, opened.output, wanted)
    notifier = Notifier.of(opened.output.root, wanted.notify, opened.raw.name)
    if dry_run:
        return {}
    input = TimedInput(InputHistory(opened.raw), opened.spec, wanted.day_column)
    opened.output.claim(opened.spec.kind)
    notifier.subscribe(partial(monitored_periods, opened.output.root))
    night = monitor(
        opened.source, input, wanted, opened.output, lambda each: tell(each.as_mapping())
    ).as_mapping()
    tell(night)
    notifier.deliver(
        partial(monitored_periods, opened.output.root),
        [start_of(f["day"], 0) for f in night["findings"]],
    )
    return night


@translating_errors()
def run_watch(
    events: Events,
    request: WatchRequest,
    *,
    dry_run: bool = False,
    tell: Callable[[WatchResult], None] = lambda _: None,
) -> WatchResult:
    """As `watch`. `tell` gets the result before any message is sent, which may fail."""
    run = WatchRun.open(events, request)
    notifier = Notifier.of(run.output.root, request.notify, run.input.history.source.name)
    if dry_run:
        return WatchResult(period=request.period)
    if request.notify:
        run.output.claim()
    notifier.subscribe(run.told_periods)
    tell(
        result := replace(
            run.catch_up(), _page=translating_errors()(partial(watch_report, run.output))
        )
    )
    notifier.deliver(run.told_periods, result.alerts)
    return result


@translating_errors()
def report_of(spark: SparkSession, place: Place, run_id: str | None) -> str:
    """The page of a watch or of a model."""
    if not (watched := WatchOutput.at(spark, place)).is_claimed:
        return Model(Output.at(spark, place).read(run_id)).report()
    if run_id is not None:
        raise InputError(f"{place} holds a watch, which has no runs; leave the run id out")
    return watch_report(watched)


def _fit_and_publish(opened: OpenFit, request: Request) -> Estimate | None:
    """None if it must be made again."""
    source, spec, output = opened.source, opened.spec, opened.output
    estimate = (
        update(source, spec, output) if output and request.incremental else fit_anew(source, spec)
    )
    # A stored run that is not current is written again, which repairs its tables.
    if output is None or estimate.current:
        return estimate
    if opened.is_outdated(request):
        return None
    log.info("Writing the tables")
    written = output.write(estimate, request.keep_runs, opened.yields_to)
    if written.run.run_id != estimate.run.run_id:
        log.warning("Warning: a later run has been published meanwhile, and it stands")
        return written
    return None if opened.is_outdated(request) else written


def _days_named(spec: Spec) -> list[datetime.date]:
    """The last day of its window, and the run dates among its parameters."""
    return [
        *filter(None, map(as_day, [spec.window and spec.window.as_of, *spec.parameters.values()]))
    ]

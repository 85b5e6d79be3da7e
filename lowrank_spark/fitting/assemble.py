"""Complete the fits of a run's groups to its tables and its row of `runs`."""

import datetime
import uuid
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.fitting.kind import Fitted
from lowrank_spark.fitting.marginals import Marginals
from lowrank_spark.lake.rows import Rows
from lowrank_spark.sources.source import Source
from lowrank_spark.stages.events import input_types, time_zone
from lowrank_spark.stages.labels import with_labels
from lowrank_spark.stages.periods import Periods
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.stability import filter_settings
from lowrank_spark.stages.tally import Tally
from lowrank_spark.storage import format
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.rows import GroupRow
from lowrank_spark.storage.run import Run


def assemble(
    source: Source,
    spec: Spec,
    totals: Tally,
    marginals: Marginals,
    fitted: Fitted,
    periods: Periods | None,
) -> Estimate:
    spark, groups = source.frame.sparkSession, [result.row for result in fitted.results]
    run = _run(source, spec, totals, groups)
    if periods:
        run = _as_forecast(run, groups, periods)

    # The tables that people read get the labels and the group columns.
    tables = {
        name: with_labels(rows, marginals.labels, spec.label_axes)
        for name, rows in fitted.listed.items()
    }
    tables["groups"] = _groups_table(totals, groups)
    if spec.group_by:
        tables = {name: _with_keys(rows, totals) for name, rows in tables.items()}
    tables |= {"counts": fitted.counts, "marginals": marginals.table(fitted.results)}

    names = list(zip(spec.group_keys, run.group_columns, spec.group_by, strict=True))
    stored = {
        name: format.conform(name, _of_run(rows, run), names) for name, rows in tables.items()
    }
    return Estimate(spark, run, stored)


def _with_keys(rows: pa.Table, totals: Tally) -> pa.Table:
    for key in totals.keys:
        rows = rows.append_column(key, totals.groups[key].take(rows["group_id"]))
    return rows


def _of_run(rows: Rows, run: Run) -> Rows:
    if isinstance(rows, DataFrame):
        return rows.withColumn("run_id", F.lit(run.run_id))
    return rows.append_column("run_id", pa.repeat(run.run_id, len(rows)))


def _groups_table(totals: Tally, groups: Sequence[GroupRow]) -> pa.Table:
    """A group whose events were all dropped has no estimate, but still a row."""
    fitted = {group.group_id: group.as_row() for group in groups}
    rows = [
        {"group_id": group, "events": 0, "dropped": int(dropped)} | fitted.get(group, {})
        for group, dropped in enumerate(totals.dropped)
    ]
    return format.records("groups", rows).drop_columns("run_id")


def _run(source: Source, spec: Spec, totals: Tally, groups: Sequence[GroupRow]) -> Run:
    events, held_out = [g.events for g in groups], [g.held_out_events for g in groups]
    return Run(
        run_id=str(uuid.uuid4()),
        time=datetime.datetime.now(datetime.UTC),
        kind=spec.kind,
        method=spec.options.method,
        groups=len(groups),
        events=sum(events),
        dropped=int(totals.dropped.sum()),
        rows=max(group.rows for group in groups),
        columns=max(group.columns for group in groups),
        rank=max((int(group.rank) for group in groups if group.rank), default=None),
        complete=all(group.complete for group in groups),
        listed_cells=sum(group.listed_cells for group in groups),
        listed_mass=float(np.average([group.listed_mass for group in groups], weights=events)),
        held_out_events=sum(held_out),
        held_out_error=_mean_error([group.held_out_error for group in groups], held_out),
        histogram_error=_mean_error([group.histogram_error for group in groups], held_out),
        smoothed_error=_mean_error([group.smoothed_error for group in groups], held_out),
        rank_limited=any(group.rank_limited for group in groups),
        source=source.name,
        source_version=source.version,
        rows_read=totals.rows_read,
        options=spec.to_json(),
        input_types=input_types(source.frame, spec),
        group_columns=format.group_columns(spec.kind, spec.group_by),
        time_zone=time_zone(source.frame),
        filter_settings=filter_settings(source.frame.sparkSession),
    )


def _as_forecast(run: Run, groups: Sequence[GroupRow], periods: Periods) -> Run:
    """Where some groups are forecast, the errors are theirs: the others' are of another kind."""
    run = replace(run, period_starts=list(periods.starts), newest_time=periods.newest)
    tried = [(group, group.forecast_trials) for group in groups if group.forecast_trials]
    if not tried:
        return replace(run, forecast_groups=0)
    events = [group.held_out_events for group, _ in tried]
    return replace(
        run,
        forecast_groups=len(tried),
        held_out_events=sum(events),
        held_out_error=_mean_error([group.held_out_error for group, _ in tried], events),
        histogram_error=_mean_error([group.histogram_error for group, _ in tried], events),
        smoothed_error=None,
        decayed_error=_mean_error([trials.decayed_error for _, trials in tried], events),
    )


def _mean_error(errors: Sequence[float | None], events: Sequence[int]) -> float | None:
    """A group without held-out events has no error, and no weight."""
    if all(error is None for error in errors):
        return None
    return float(np.average([error or 0.0 for error in errors], weights=events))

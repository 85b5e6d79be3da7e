"""Assemble the groups' fits into a run's tables and its row of `runs`."""

import datetime
import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.counting.group_totals import GroupTotals
from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.distributed.batches import DistributedTable
from lowrank_spark.distributed.relational import with_constant
from lowrank_spark.errors import LowRankError
from lowrank_spark.fitting.context import INPUT_CHANGED, FitContext, Tables
from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.inputs.events import input_types, time_zone
from lowrank_spark.inputs.source import Source
from lowrank_spark.inputs.user_sql import filter_settings
from lowrank_spark.spec import Spec
from lowrank_spark.storage import format
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.records import Run

_FIGURES = (
    *("events", "rows", "columns", "rank", "rank_limited", "complete", "listed_cells"),
    *("listed_mass", "held_out_events", "held_out_error", "histogram_error", "smoothed_error"),
    *("weekly_rhythm", "stray_place", "hidden_ridge", "paper_constants"),
)
_OF_BACKTESTS = "decayed_error", "new_x"


def assemble(
    source: Source, context: FitContext, totals: GroupTotals, pieces: Sequence[Tables]
) -> Estimate:
    spark, spec = source.frame.sparkSession, context.spec
    tables = {name: DistributedTable.joined(*(part[name] for part in pieces)) for name in pieces[0]}
    groups = tables["groups"].then(_figures).collected().to_pandas()
    if groups["events"].sum() != totals.events.sum():
        raise LowRankError(INPUT_CHANGED.format("while it was counted"))
    run = _with_diagnostics(_run(source, spec, totals, groups), groups)
    if context.periods:
        run = _as_forecast(run, groups, context.periods)

    if empty := np.flatnonzero(totals.events == 0).tolist():
        tables["groups"] = DistributedTable.joined(
            tables["groups"], context.groups_table([], empty)
        )
    columns = list(zip(spec.group_keys, run.group_columns, spec.group_by, strict=True))
    stored = {
        name: tables[name].then(partial(_as_stored, name, run.run_id, totals.groups, columns))
        for name in format.data_tables(spec.kind)
    }
    rows = {name: part if part.on_executors else part.on_driver for name, part in stored.items()}
    return Estimate(spark, run, rows, limits=spec.limits)


def _as_stored(
    name: str, run_id: str, keys: pa.Table, columns: Sequence[format.GroupColumn], rows: pa.Table
) -> pa.Table:
    """Add the run's id, and the group columns to the tables that people query."""
    for key, _, _ in () if name in ("counts", "marginals") else columns:
        rows = rows.append_column(key, keys[key].take(rows["group_id"]))
    return format.conform(name, with_constant(rows, "run_id", run_id), columns)


def _figures(groups: pa.Table) -> pa.Table:
    """The figures of each group that the run's are computed from. Only a forecast has `new_x`."""
    of_backtests = {n: pc.struct_field(groups["forecast_trials"], n) for n in _OF_BACKTESTS}
    return pa.table({name: groups[name] for name in _FIGURES} | of_backtests)


def _run(source: Source, spec: Spec, totals: GroupTotals, groups: pd.DataFrame) -> Run:
    return Run(
        run_id=str(uuid.uuid4()),
        time=datetime.datetime.now(datetime.UTC),
        kind=spec.kind,
        method=spec.options.method,
        groups=len(groups),
        events=int(groups["events"].sum()),
        dropped=int(totals.dropped.sum()),
        rows=int(groups["rows"].max()),
        columns=int(groups["columns"].max()),
        rank=int(groups["rank"].fillna(0).max()) or None,
        complete=bool(groups["complete"].all()),
        listed_cells=int(groups["listed_cells"].sum()),
        listed_mass=float(np.average(groups["listed_mass"], weights=groups["events"])),
        held_out_events=int(groups["held_out_events"].sum()),
        held_out_error=_mean_error(groups, "held_out_error"),
        histogram_error=_mean_error(groups, "histogram_error"),
        smoothed_error=_mean_error(groups, "smoothed_error"),
        rank_limited=bool(groups["rank_limited"].any()),
        source=source.name,
        source_version=source.version,
        rows_read=totals.rows_read,
        options=spec.to_json(),
        input_types=input_types(source.frame, spec),
        padded_inputs=[find(source.frame, n).is_padded for n in (spec.x, spec.y, *spec.group_by)],
        group_columns=format.group_columns(spec.kind, spec.group_by),
        time_zone=time_zone(source.frame),
        filter_settings=filter_settings(source.frame.sparkSession),
        format_version=spec.format_version,
    )


def _with_diagnostics(run: Run, groups: pd.DataFrame) -> Run:
    """Add the paper's constants, and what a summary must point out of any group."""
    if used := groups.sort_values("events", kind="stable")["paper_constants"].dropna().tolist():
        alpha, N, K, beta = (used[-1][name] for name in ("alpha", "N", "K", "beta"))
        fallbacks = sum(each["fell_back"] for each in used) if run.method == "paper" else None
        run = replace(run, alpha=alpha, N=N, K=K and int(K), beta=beta, fallback_groups=fallbacks)
    if stray := max(groups["stray_place"].dropna(), key=lambda at: at["events"], default=None):
        run = replace(run, stray_place=stray | {"events": int(stray["events"])})
    ridges = groups["hidden_ridge"].dropna()
    return replace(run, ridge_groups=int(ridges.sum()) if len(ridges) else None)


def _as_forecast(run: Run, groups: pd.DataFrame, periods: Periods) -> Run:
    """Add a forecast's figures. Its losses cover only the groups that were backtested."""
    run = replace(run, period_starts=list(periods.starts), newest_time=periods.newest)
    run = replace(run, future_events=periods.future_events, future_start=periods.future_start)
    if periods.future_events:
        # The release of format 2 would update its periods wrongly.
        run = replace(run, format_version=max(run.format_version, 3))
    backtested = groups[groups["new_x"].notna()]
    if backtested.empty:
        return replace(run, forecast_groups=0)
    weekly = int(backtested["weekly_rhythm"].sum())
    return replace(
        run,
        weekly_groups=weekly,
        horizon_days=periods.horizon_days if weekly else None,
        forecast_groups=len(backtested),
        held_out_events=int(backtested["held_out_events"].sum()),
        held_out_error=_mean_error(backtested, "held_out_error"),
        histogram_error=_mean_error(backtested, "histogram_error"),
        smoothed_error=None,
        decayed_error=_mean_error(backtested, "decayed_error"),
    )


def _mean_error(groups: pd.DataFrame, name: str) -> float | None:
    """The mean loss over all held-out events. A group without any has no loss, and no weight."""
    if groups[name].isna().all():
        return None
    return float(np.average(groups[name].fillna(0), weights=groups["held_out_events"]))

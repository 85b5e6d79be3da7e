"""The public functions that fit and load models in Spark."""

import datetime
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Unpack

from pyspark.sql import SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.fitting.incremental import update
from lowrank_spark.fitting.pipeline import fit_anew
from lowrank_spark.inputs.events import select_events
from lowrank_spark.inputs.preparing import prepared, with_date_format
from lowrank_spark.inputs.source import Events, Source, as_source
from lowrank_spark.lake.spark_errors import naming_causes, outliving_executors
from lowrank_spark.lake.table import Place
from lowrank_spark.model import Model
from lowrank_spark.monitoring.daily_check import check_monitor, monitor, with_models_derive
from lowrank_spark.request import ALARM_LEVEL, Request, RunKeywords, make_monitoring, make_request
from lowrank_spark.spec import DRIVER_CELLS, Spec
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.output import Output

log = logging.getLogger("lowrank_spark")


def fit_joint(
    df: Events,
    x: str,
    y: str,
    *,
    weight: str | None = None,
    importance: str | None = None,
    group_by: str | Iterable[str] = (),
    method: str = "auto",
    seed: int = 0,
    where: str | None = None,
    unit: str | None = None,
    keep_nulls: bool = False,
    alpha: float | None = None,
    N: float | None = None,
    max_rank: int | None = None,
    denoise_on: str = "auto",
    driver_cells: int = DRIVER_CELLS,
    **run: Unpack[RunKeywords],
) -> Model:
    """Estimate the joint distribution of two categorical columns, in one scan.

    The session's settings are left alone, and only counts reach the driver.

    Args:
        df: a Spark, pandas, Polars or Arrow table, a path to a Delta table or to files, or a
            `Catalog` table.
        x, y: column names; dots reach into structs, maps and arrays of structs.
        weight: a column of whole event counts, for rows that stand for several events.
        importance: a column of survey weights or amounts, from 0 up. The estimate is of their
            shares, and each row is still one event. Rows without any are dropped and counted.
        group_by: columns whose groups each get their own estimate.
        method: "auto", "localized", "paper" or "histogram".
        seed: fixes the sample split.
        where: a SQL filter.
        unit: a user or session column, if events come in bursts. Each unit stays on one side of the
            split, so that held-out events are independent of the rest.
        keep_nulls: treat null as a label, rather than dropping and counting such events.
        alpha, N: the constants of the paper's Algorithm 1, for method "paper".
        max_rank: the highest rank to try, in place of what a budget of time and memory allows. The
            summary says where either binds.
        denoise_on: "driver" or "executors", to overrule the choice by size.
        driver_cells: the most non-zero cells that one process fits, at about 400 bytes each.
            Beyond it they stay on the executors, and a larger group is fitted in bands.
        run: any of the following.
        output: a path or `Catalog` schema, which is checked before the scan and saved to after it.
        incremental: count only what changed in a Delta input since the run that `output` holds. If
            nothing has, that run comes back, and its `run["sequence"]` is set.
        keep_runs: how many of the last runs stay in `output` for `load`: at least 2, and 10 at
            first. It holds until it is given again.
        derive: more columns by name, each as SQL, such as `{"hour": "hour(ts)"}`. Any other
            argument may name them. They are kept with the model, so `score` takes the raw table.
        parameters: values for the `:name` markers in `where` and `derive`.
        time_column: each event's date or time, for `forecast` and `window_days`.
        forecast: estimate the next events, and learn from the newest ones how fast the rest age.
            It adds a scan of the time column. Too short a history gives the ordinary estimate.
        window_days, as_of: use only so many days, up to that date or today in UTC.
        format, encoding, delimiter, quote, decimal: overrule what is detected of files.
        date_format: the pattern of dates that any input holds as text or as whole numbers.
        header: the names of the columns, for CSV files that have none.
    """
    request = make_request(
        "joint",
        x,
        y,
        weight=weight,
        importance=importance,
        group_by=group_by,
        method=method,
        seed=seed,
        where=where,
        unit=unit,
        keep_nulls=keep_nulls,
        alpha=alpha,
        N=N,
        max_rank=max_rank,
        denoise_on=denoise_on,
        driver_cells=driver_cells,
        **run,
    )
    return _fit(df, request)


def fit_density(
    df: Events,
    x: str,
    y: str,
    *,
    weight: str | None = None,
    importance: str | None = None,
    group_by: str | Iterable[str] = (),
    method: str = "auto",
    seed: int = 0,
    where: str | None = None,
    unit: str | None = None,
    x_bounds: Sequence[Any] | None = None,
    y_bounds: Sequence[Any] | None = None,
    K: int | None = None,
    beta: float | None = None,
    alpha: float | None = None,
    denoise_on: str = "auto",
    **run: Unpack[RunKeywords],
) -> Model:
    """Estimate the density of two numeric, date or timestamp columns, in two scans.

    Null, NaN and infinite values, and those outside given bounds, are dropped and counted. The
    arguments are those of `fit_joint` and `estimate_density`.
    """
    request = make_request(
        "density",
        x,
        y,
        weight=weight,
        importance=importance,
        group_by=group_by,
        method=method,
        seed=seed,
        where=where,
        unit=unit,
        x_bounds=x_bounds,
        y_bounds=y_bounds,
        K=K,
        beta=beta,
        alpha=alpha,
        denoise_on=denoise_on,
        **run,
    )
    return _fit(df, request)


def fit_mixed(
    df: Events,
    x: str,
    y: str,
    *,
    weight: str | None = None,
    importance: str | None = None,
    group_by: str | Iterable[str] = (),
    method: str = "auto",
    seed: int = 0,
    where: str | None = None,
    unit: str | None = None,
    keep_nulls: bool = False,
    y_bounds: Sequence[Any] | None = None,
    alpha: float | None = None,
    N: float | None = None,
    denoise_on: str = "auto",
    driver_cells: int = DRIVER_CELLS,
    **run: Unpack[RunKeywords],
) -> Model:
    """Estimate the distribution of a number, date or time `y` for each label `x`, in two scans.

    `Model.percentiles` then has a row for each label. The arguments are those of `fit_joint` for
    the label and of `fit_density` for the number.
    """
    request = make_request(
        "mixed",
        x,
        y,
        weight=weight,
        importance=importance,
        group_by=group_by,
        method=method,
        seed=seed,
        where=where,
        unit=unit,
        keep_nulls=keep_nulls,
        y_bounds=y_bounds,
        alpha=alpha,
        N=N,
        denoise_on=denoise_on,
        driver_cells=driver_cells,
        **run,
    )
    return _fit(df, request)


FITS: Mapping[str, Callable[..., Model]] = {
    "joint": fit_joint,
    "density": fit_density,
    "mixed": fit_mixed,
}
"""The public function for each kind of estimate."""


@naming_causes()
def check_fit(kind: str, df: Events, x: str, y: str, **options: Any) -> Mapping[str, Any]:
    """Check the options, input, columns and output of a fit, and count and write nothing.

    `kind` names the function whose arguments follow, as "joint" does `fit_joint`. The result has
    the `source` and `source_version` that it would read.
    """
    source, _, _ = _open(df, make_request(kind, x, y, **options))
    return {"source": source.name, "source_version": source.version}


@naming_causes()
def monitor_day(
    kind: str,
    df: Events,
    x: str,
    y: str,
    *,
    day: datetime.date | str,
    day_column: str | None = None,
    scores: Place | None = None,
    alarm_level: float = ALARM_LEVEL,
    dry_run: bool = False,
    **options: Any,
) -> Mapping[str, Any]:
    """Score one day against the model in a fit's `output`, and measure the day's drift.

    Call it before the fit, with the same arguments as `check_fit`. The result is the day's row of
    the output's `monitoring` table, and `backfill`: whether a later day has been monitored. A rerun
    or a backfill uses the run that came before its day, for as long as that is kept. Without
    `derive`, the derived columns are those of the stored model.

    Args:
        day: its events are those that pass the fit's `where`.
        day_column: each event's date or time, if not the fit's `time_column`.
        scores: a Delta table for the day's rows with their scores given x, which replace only
            that day's.
        alarm_level: a tail probability under it counts as an alarm.
        dry_run: only check the arguments; the result is then empty.
    """
    request = make_request(kind, x, y, **options)
    wanted = make_monitoring(request.spec, day, day_column, scores, alarm_level)
    source, output, spec = _open(df, request, wanted.column)
    if output is None:
        raise InputError("give the output whose model the day is to be held against")
    check_monitor(source, spec, output, wanted)
    if dry_run:
        return {}
    monitored = monitor(source, spec, output, wanted)
    return {**asdict(monitored.row), "backfill": monitored.is_backfill}


@naming_causes()
def load(spark: SparkSession, output: Place, *, run_id: str | None = None) -> Model:
    """The current estimate in an output, or an earlier run that is kept.

    The `run_id` "previous" is the run before the current one. To go back to a run, save it to its
    own output.
    """
    return Model(Output.at(spark, output).read(run_id))


@naming_causes()
def load_detached(spark: SparkSession, output: Place) -> Model:
    """As `load`, for a model that must outlive its files."""
    return Model(Output.at(spark, output).read().detached())


@naming_causes()
def _fit(df: Events, request: Request) -> Model:
    source, output, spec = _open(df, request)
    return Model(outliving_executors(lambda: _run(source, output, replace(request, spec=spec))))


def _run(source: Source, output: Output | None, request: Request) -> Estimate:
    if output and request.incremental:
        estimate = update(source, request.spec, output)
    else:
        estimate = fit_anew(source, request.spec)
    # A stored run that is not current has tables that need mending.
    if output is None or estimate.current:
        return estimate
    log.info("Writing the tables")
    return output.write(estimate, request.keep_runs)


def _open(
    df: Events, request: Request, day_column: str | None = None
) -> tuple[Source, Output | None, Spec]:
    """Both ends of a fit, with all that can be found wrong before the scan.

    The spec gains what only the input can tell. A monitor gives its `day_column`.
    """
    spec = request.spec
    source = as_source(df, spec.columns, request.files)
    if source.frame.isStreaming:
        raise InputError("cannot fit a streaming DataFrame; fit the table that it is written to")
    spark = source.frame.sparkSession
    output = None if request.output is None else Output.at(spark, request.output)
    if output and day_column:
        spec = with_models_derive(spec, source.frame, output)
    spec = with_date_format(spec, source.frame, request.files.date_format, day_column)
    source = replace(source, frame=prepared(source.frame, spec, day_column))
    select_events(source.frame, spec)
    if output:
        output.check(spec.kind)
    return source, output, spec

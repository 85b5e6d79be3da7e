"""The public functions that fit, load and monitor models, and that watch tables."""

import datetime
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Unpack

from pyspark.sql import SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.file_options import FileKeywords
from lowrank_spark.inputs.source import Events
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.spark_errors import translating_errors
from lowrank_spark.lake.table import Place
from lowrank_spark.model import Model
from lowrank_spark.monitoring.holding import record_decision
from lowrank_spark.option import OptionSpec, declared, documented
from lowrank_spark.request import (
    ALARM_LEVEL,
    FALSE_ALERT_RATE,
    FIT_OPTIONS,
    WATCH_OPTIONS,
    DayRequest,
    day_range,
    fit_options,
    make_day_request,
    make_request,
    make_watch_request,
)
from lowrank_spark.running import check_day, fit, open_fit, run_watch
from lowrank_spark.spec import DRIVER_CELLS
from lowrank_spark.storage.dated_tables import ACCEPTED, EXCLUDED
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.watch_tables import WatchOutput
from lowrank_spark.watching.watch_result import WatchResult
from lowrank_spark.watching.watch_run import record_period_decision

log = logging.getLogger("lowrank_spark")

_DAY_OPTIONS = {each.name: each for each in declared(DayRequest)}
_EVENTS_HELP = (
    "the events: a Spark, pandas, Polars or Arrow table, a path to a Delta table or to files, or "
    "a `Catalog` table. Any but a Spark table needs an active session"
)


class RunKeywords(FileKeywords, total=False):
    """The part of the signature that every kind of fit shares."""

    output: Place | None
    incremental: bool
    keep_runs: int | None
    derive: Mapping[str, str] | None
    parameters: Mapping[str, object] | None
    time_column: str | None
    forecast: bool
    horizon_days: int | None
    window_days: int | None
    as_of: datetime.date | str | None


def _arguments(kind: str | None = None) -> list[OptionSpec]:
    """For the docstring of one kind of fit, or of a function that takes any."""
    x, y = (
        KINDS[kind].axis_help if kind else ("the column for the first axis", "that for the second")
    )
    first = (
        OptionSpec(name, None, "", text)
        for name, text in (("df", _EVENTS_HELP), ("x", x), ("y", y))
    )
    return [*first, *(fit_options(kind) if kind else FIT_OPTIONS)]


@documented(options=_arguments("joint"))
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
    """Estimate the joint distribution of two columns of labels, in one scan.

    The session's settings are left alone, and only counts reach the driver. Dots in a column's
    name reach into structs, maps and arrays of structs.

    Args:
        {options}

    Returns:
        The model, whose `cells()` have the probability of each pair, seen or not.

    Raises:
        InputError: if an option, a column, the data or the output is wrong.
        LowRankError: if Spark fails for another reason.

    >>> import pandas as pd
    >>> events = pd.DataFrame({"user": [*"aab"] * 20, "item": [*"pqq"] * 20})
    >>> model = fit_joint(events, "user", "item")
    >>> round(model.cells().where("x = 'a' AND y = 'p'").first().probability, 1)
    0.3
    """
    return _fit_keywords("joint", **locals())


@documented(options=_arguments("density"))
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
    """Estimate the density of two columns of numbers, dates or timestamps, in two scans.

    Null, NaN and infinite values are dropped and counted. Dates are measured in days, and
    timestamps and durations in seconds.

    Args:
        {options}

    Returns:
        The model, whose `cells()` have the density on each cell of a grid.

    Raises:
        InputError: if an option, a column, the data or the output is wrong.
        LowRankError: if Spark fails for another reason.

    >>> points = spark.range(500).selectExpr("randn(1) AS lon", "randn(2) AS lat")
    >>> model = fit_density(points, "lon", "lat")
    >>> round(model.cells().selectExpr("sum(probability)").first()[0], 6)
    1.0
    """
    return _fit_keywords("density", **locals())


@documented(options=_arguments("mixed"))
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

    A label with few events borrows its shape from labels that are like it. Null, NaN and infinite
    values are dropped and counted.

    Args:
        {options}

    Returns:
        The model, whose `percentiles()` have a row for each label.

    Raises:
        InputError: if an option, a column, the data or the output is wrong.
        LowRankError: if Spark fails for another reason.

    >>> calls = spark.range(1000).selectExpr("'/home' AS page", "id % 100 AS ms")
    >>> round(fit_mixed(calls, "page", "ms").percentiles().first().p90, -1)
    90.0
    """
    return _fit_keywords("mixed", **locals())


FITS: Mapping[str, Callable[..., Model]] = {
    "joint": fit_joint,
    "density": fit_density,
    "mixed": fit_mixed,
}
"""The public function for each kind of estimate."""


@documented(options=_arguments())
@translating_errors()
def check_fit(kind: str, df: Events, x: str, y: str, **options: Any) -> Mapping[str, Any]:
    """Check the options, input, columns and output of a fit, without counting or writing.

    Args:
        kind: "joint", "density" or "mixed". Some of the options apply to one kind only.
        {options}

    Returns:
        A mapping with the `source` and the Delta `source_version` that the fit would read. Both
        are None for a table in memory.

    Raises:
        InputError: if an option, a column, the data or the output is wrong.
        LowRankError: if Spark fails for another reason.

    >>> check_fit("joint", spark.range(3), "id", "idd")
    Traceback (most recent call last):
    lowrank_spark.errors.InputError: the input has no column 'idd'; did you mean 'id'?
    """
    source = open_fit(df, make_request(kind, x, y, **options)).source
    return {"source": source.name, "source_version": source.version}


@documented(options=_arguments(), day=_DAY_OPTIONS.values())
@translating_errors()
def monitor_day(
    kind: str,
    df: Events,
    x: str,
    y: str,
    *,
    day: datetime.date | str,
    day_column: str | None = None,
    scores: Place | None = None,
    explain: bool = False,
    alarm_level: float = ALARM_LEVEL,
    on_incident: str = "report",
    false_alert_rate: float = FALSE_ALERT_RATE,
    max_alarm_rate: float | None = None,
    max_drift: float | None = None,
    notify: str | Iterable[str] = (),
    dry_run: bool = False,
    **options: Any,
) -> Mapping[str, Any]:
    """Say whether one day is an incident and what broke, and score it against the stored model.

    The limits are learnt from the 98 days before it, which the first call counts from the input.
    Days that were skipped since the last call are judged too, as are those whose rows have changed.

    Call it before the nightly fit, with the fit's own options. A rerun or a backfill uses the run
    that came before its day, for as long as that is kept. Without `derive`, the derived columns
    are those of the stored model.

    Args:
        kind: "joint", "density" or "mixed". Some of the options apply to one kind only.
        {options}
        {day}
        dry_run: only check the arguments.

    Returns:
        The day's row of the output's `monitoring` table, in which `incident` is also true for a
        new incident on an earlier day; the `findings`, gravest first and then those of earlier
        days, each with its `day`, `kind`, `group`, `x`, `y`, `observed`, `expected`, `since`,
        `message` and `query`; the `days` that were judged, each with its own `incident` and
        `decision`; `past_limits`, a sentence for each limit of your own that is passed; the
        `decision` that stands for the day, such as "held"; a `note` if the history is too short;
        and `backfill`, whether a later day has been monitored. After a dry run it is empty.

    Raises:
        InputError: if an option, a column, the data or the output is wrong.
        LowRankError: if Spark fails for another reason.

    >>> import tempfile
    >>> events = spark.range(60).selectExpr("id % 3 AS a", "id % 2 AS b", "DATE '2026-03-01' AS d")
    >>> options = {"day": "2026-03-01", "day_column": "d", "output": tempfile.mkdtemp()}
    >>> first_night = monitor_day("joint", events, "a", "b", **options)
    >>> first_night["events"], first_night["run_id"]
    (60, None)
    """
    of_day = {name: value for name, value in locals().items() if name in _DAY_OPTIONS}
    request = make_request(kind, x, y, **options)
    return check_day(df, request, make_day_request(request.spec, **of_day), dry_run=dry_run)


@documented(options=WATCH_OPTIONS)
@translating_errors()
def watch(
    events: Events,
    time_column: str,
    *,
    output: Place,
    period: str = "day",
    through: datetime.date | str | None = None,
    wait_hours: float = 0.0,
    columns: str | Iterable[str] = (),
    ignore: str | Iterable[str] = (),
    false_alert_rate: float = FALSE_ALERT_RATE,
    notify: str | Iterable[str] = (),
    where: str | None = None,
    derive: Mapping[str, str] | None = None,
    parameters: Mapping[str, object] | None = None,
    weight: str | None = None,
    unit: str | None = None,
    **files: Unpack[FileKeywords],
) -> WatchResult:
    """Check every column of a table, day by day or hour by hour, and name what broke.

    The first call learns which columns go together, and replays the last months. Each later one
    checks the periods that have ended since, and those whose rows have changed.

    Args:
        events: any input that a fit takes.
        time_column: the column with each event's date or time.
        output: a path or `Catalog` schema for the tables.
        {options}

    Returns:
        The periods that this call has checked, with their `incidents` and `findings`.

    Raises:
        InputError: if an option, a column, the data or the output is wrong.
        LowRankError: if Spark fails for another reason.

    >>> import tempfile
    >>> day = "DATE '2026-03-01' + int(id DIV 100) AS day"
    >>> events = spark.range(3000).selectExpr(day, "IF(id < 2950, id % 3, NULL) AS shop")
    >>> result = watch(events, "day", output=tempfile.mkdtemp(), through="2026-03-30")
    >>> result.findings[0]["message"]
    'shop was null in 50 of 100 events, where none was expected.'
    """
    options = {name: value for name, value in locals().items() if name not in ("events", "files")}
    return run_watch(events, make_watch_request(**options, **files))


@translating_errors()
def accept_day(
    spark: SparkSession,
    output: Place,
    day: datetime.date | str,
    *,
    through: datetime.date | str | None = None,
) -> None:
    """Declare a day normal. The next fit learns it, and days like it are no longer incidents.

    Args:
        spark: a session with Delta.
        output: the path or `Catalog` schema of a monitored model, or of a watch.
        day: the date, or an hour of a watch by the hour. It may be still to come.
        through: the last date, if there are several.

    Raises:
        InputError: if a date is wrong, or the output holds no model.
        LowRankError: if Spark fails for another reason.

    >>> import tempfile
    >>> output = tempfile.mkdtemp()
    >>> _ = fit_joint(spark.range(10), "id", "id", output=output)
    >>> accept_day(spark, output, "2026-03-01")
    """
    _decide(spark, output, ACCEPTED, day, through, None)


@translating_errors()
def exclude_day(
    spark: SparkSession,
    output: Place,
    day: datetime.date | str,
    *,
    through: datetime.date | str | None = None,
    day_column: str | None = None,
) -> None:
    """Take a day out of an output's later fits and limits, even if it has been learnt.

    Args:
        spark: a session with Delta.
        output: the path or `Catalog` schema of a model, or of a watch.
        day: the date, or an hour of a watch by the hour. It stays out until it is accepted.
        through: the last date, if there are several.
        day_column: each event's date or time; by default that of the monitor, or `time_column`.

    Raises:
        InputError: if a date is wrong, the output holds no model, or no day column is known.
        LowRankError: if Spark fails for another reason.

    >>> import tempfile
    >>> output = tempfile.mkdtemp()
    >>> events = spark.range(10).selectExpr("id", "DATE '2026-03-01' + int(id % 2) AS d")
    >>> _ = fit_joint(events, "id", "id", output=output)
    >>> exclude_day(spark, output, "2026-03-01", day_column="d")
    >>> fit_joint(events, "id", "id", output=output)
    Model(joint of 'id' and 'id', 5 events)
    """
    _decide(spark, output, EXCLUDED, day, through, day_column)


@translating_errors()
def load(spark: SparkSession, output: Place, *, run_id: str | None = None) -> Model:
    """Read the current model of an output, or an earlier one that is still kept.

    To go back to an earlier run, load it and save it to the same output.

    Args:
        spark: a session with Delta.
        output: the path or `Catalog` schema that a model was saved to.
        run_id: an id from the output's `runs` table, or "previous" for the run before the
            current one.

    Returns:
        The model. A warning is logged if a published table no longer holds its rows.

    Raises:
        InputError: if the output has no such run, or is in a newer format.
        LowRankError: if Spark fails for another reason.

    >>> import tempfile
    >>> output = tempfile.mkdtemp()
    >>> _ = fit_joint(spark.range(10), "id", "id", output=output)
    >>> load(spark, output)
    Model(joint of 'id' and 'id', 10 events)
    """
    return Model(Output.at(spark, output).read(run_id))


@translating_errors()
def load_detached(spark: SparkSession, output: Place) -> Model:
    """As `load`, but the model stays usable after its files are deleted."""
    return Model(Output.at(spark, output).read().detached())


def _decide(
    spark: SparkSession,
    output: Place,
    decision: str,
    day: datetime.date | str,
    through: datetime.date | str | None,
    day_column: str | None,
) -> None:
    days, watched = day_range(day, through), WatchOutput.at(spark, output)
    if not watched.is_claimed:
        record_decision(Output.at(spark, output), decision, days, day_column)
    elif day_column is not None:
        raise InputError("the periods of a watch are told by its time column; leave day_column out")
    else:
        record_period_decision(watched, decision, day, through)


def _fit_keywords(kind: str, df: Events, run: RunKeywords, **named: Any) -> Model:
    """Fit with the arguments of a public function, as `locals()` has them at its start."""
    return fit(df, make_request(kind, **named, **run))

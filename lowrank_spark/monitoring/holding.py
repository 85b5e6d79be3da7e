"""Decide which days an output learns from, and keep the others out of its fits."""

import datetime
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import find_if_any
from lowrank_spark.inputs.events import event_times, on_days
from lowrank_spark.inputs.source import Source
from lowrank_spark.lake.table import Table
from lowrank_spark.monitoring.last_check import LastCheck
from lowrank_spark.request import DayRequest
from lowrank_spark.spec import DaySet, Spec, Window
from lowrank_spark.storage.dated_tables import (
    ACCEPTED,
    EXCLUDED,
    HELD,
    RELEASED,
    DatedTable,
    Decisions,
    read_days,
)
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.records import Run

log = logging.getLogger("lowrank_spark")

_FRESH = datetime.timedelta(days=1)  # after that, a fit is no longer taken to belong to a check


def decide_days(
    output: Table, wanted: DayRequest, is_unusual: Mapping[datetime.date, bool]
) -> Mapping[datetime.date, str]:
    """Hold the unusual days, and release those that are mended. Gives the decisions that stand.

    They are read afresh, since a person may have decided while the days were counted.
    """
    decisions = Decisions.of(output)
    for decision, before in ((HELD, (None, RELEASED)), (RELEASED, (HELD,))):
        days = [day for day, unusual in is_unusual.items() if unusual == (decision == HELD)]
        days = [day for day in days if decisions.standing.get(day) in before]
        if days and (decision == RELEASED or wanted.on_incident == "hold"):
            decisions.add(decision, days, wanted.day_column)
            decisions = Decisions.of(output)
    return decisions.standing


def check_same_days(frame: DataFrame, decisions: Decisions, day_column: str) -> None:
    """Refuse another day column while it would let rows back in that are left out."""
    earlier, days = decisions.day_column, decisions.left_out
    if not days or earlier in (None, day_column) or find_if_any(frame, str(earlier)) is None:
        return
    old, new = (event_times(frame, name).cast("date") for name in (str(earlier), day_column))
    if not frame.where(on_days(frame, DaySet.of(str(earlier), days)) & (old != new)).isEmpty():
        raise InputError(
            f"{days[-1]} is left out by the column {earlier!r}, and {day_column!r} tells other "
            "days; keep that day_column, or accept the days that are left out"
        )


def record_decision(
    output: Output, decision: str, days: Sequence[datetime.date], day_column: str | None
) -> None:
    """A person's decision, on an output that has a run or a monitored day."""
    runs, monitored = output.runs(), read_days(output.root)
    DatedTable(output.root, "decisions").check()
    decisions = Decisions.of(output.root)
    if not (runs or monitored or decisions.standing):
        raise InputError(f"{output.root.place} holds no estimate and no monitored day")
    in_use = [decisions.day_column if decisions.left_out else None]
    in_use += [row.day_column for row in reversed(monitored)]
    known = next(filter(None, in_use), None)
    if day_column and known and day_column.casefold() != known.casefold():
        raise InputError(
            f"the days of {output.root.place} are told by the column {known!r}, so none can be "
            f"excluded by {day_column!r}; leave day_column out, or filter those rows with where"
        )
    day_column = (
        known or day_column or (Spec.from_json(runs[-1].options).time_column if runs else None)
    )
    if day_column is None and decision == EXCLUDED:
        raise InputError("give day_column, the date or time that tells which events are the day's")
    decisions.add(decision, days, day_column)


def check_before_fit(output: Output, runs: Sequence[Run]) -> LastCheck | None:
    """The check that a fit completes: a recent one, after which there has been no run."""
    check = LastCheck.of(output.root)
    if check is None or datetime.datetime.now(datetime.UTC) - check.time > _FRESH:
        return None
    return None if runs and runs[-1].time.replace(tzinfo=datetime.UTC) > check.time else check


def as_checked(source: Source, check: LastCheck | None) -> Source:
    """The version of a Delta input that the monitor has read, if rows have landed since."""
    table, version = source.delta, check and check.version
    if not (table and version and version.number < (source.version or 0)):
        return source
    if table.detail().id != version.id:
        return source
    log.warning(
        "Warning: %s has changed since the monitor checked it, so its version %d is fitted",
        *(source.name, version.number),
    )
    frame = table.read_whole(version.number)
    return replace(source, frame=frame, version=version.number, stored_schema=frame.schema)


def with_days_left_out(
    spec: Spec, frame: DataFrame, output: Output, check: LastCheck | None
) -> Spec:
    """The spec of a fit that follows the output's decisions. `frame` is the raw input."""
    decisions = Decisions.of(output.root)
    unchecked = check.unchecked_days if check else ()
    days = sorted(
        {*decisions.left_out, *(d for d in unchecked if decisions.standing.get(d) != ACCEPTED)}
    )
    if not days:
        return spec
    column = (decisions.day_column if decisions.left_out or not check else check.day_column) or ""
    if column not in spec.derive and find_if_any(frame, column) is None:
        if spec.time_column is None:
            raise InputError(
                f"{output.root.place} leaves out {days[-1]} by the column {column!r}, which the "
                "input lacks; add that column, or accept the days that are left out"
            )
        column = spec.time_column
    window = spec.window and _before_long_hold(spec.window, decisions)
    if window and window.column == column:
        days = [day for day in days if window.start <= day < window.stop]
    return replace(spec, window=window, left_out=DaySet.of(column, days) if days else None)


def _before_long_hold(window: Window, decisions: Decisions) -> Window:
    """If most of a window's days are held, the last window of which most are not."""
    held = [day for day, word in decisions.standing.items() if word == HELD]

    def is_drained(window: Window) -> bool:
        return 2 * sum(window.start <= day < window.stop for day in held) > window.days

    if not is_drained(window):
        return window
    last, one_day = window.stop, datetime.timedelta(days=1)
    while is_drained(window) or last in held:
        window = replace(window, as_of=(last := last - one_day).isoformat())
    return window

"""Decide which days an output learns from, and keep the others out of its fits."""

import datetime
from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import find_if_any
from lowrank_spark.request import DayRequest
from lowrank_spark.spec import DaySet, Spec
from lowrank_spark.storage.dated_tables import (
    EXCLUDED,
    HELD,
    RELEASED,
    DatedTable,
    Decisions,
    read_days,
)
from lowrank_spark.storage.output import Output


def decide_night(decisions: Decisions, wanted: DayRequest, is_incident: bool) -> str | None:
    """Hold the day, or release it if a rerun finds it mended. Gives the decision that stands."""
    standing = decisions.standing.get(wanted.day)
    if standing in (None, RELEASED) and is_incident and wanted.on_incident == "hold":
        decisions.add(standing := HELD, [wanted.day], wanted.day_column)
    elif standing == HELD and not is_incident:
        decisions.add(standing := RELEASED, [wanted.day], wanted.day_column)
    return standing


def record_decision(
    output: Output, decision: str, days: Sequence[datetime.date], day_column: str | None
) -> None:
    """A person's decision, on an output that has a run or a monitored day."""
    runs, monitored = output.runs(), read_days(output.root)
    if not (runs or monitored):
        raise InputError(f"{output.root.place} holds no estimate and no monitored day")
    known = [day_column, *(row.day_column for row in reversed(monitored))]
    known += [Spec.from_json(run.options).time_column for run in runs[-1:]]
    day_column = next(filter(None, known), None)
    if day_column is None and decision == EXCLUDED:
        raise InputError("give day_column, the date or time that tells which events are the day's")
    DatedTable(output.root, "decisions").check()
    Decisions.of(output.root).add(decision, days, day_column)


def with_days_left_out(spec: Spec, frame: DataFrame, output: Output) -> Spec:
    """The spec of a fit that follows the output's decisions. `frame` is the raw input."""
    decisions = Decisions.of(output.root)
    if not (days := decisions.left_out):
        return spec
    column = decisions.day_column or ""
    if column not in spec.derive and find_if_any(frame, column) is None:
        if spec.time_column is None:
            raise InputError(
                f"{output.root.place} leaves out {days[-1]} by the column {column!r}, which the "
                "input lacks; add that column, or accept the days that are left out"
            )
        column = spec.time_column
    if spec.window and spec.window.column == column:
        days = [day for day in days if spec.window.start <= day < spec.window.stop]
    return replace(spec, left_out=DaySet(column, tuple(map(str, days)))) if days else spec

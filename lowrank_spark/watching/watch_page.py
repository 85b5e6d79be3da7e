"""One HTML page about a watch: its verdict, its calendar, its columns, and which go together."""

import datetime
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from lowrank_spark.counting.keys import FIRST_LABEL
from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats, ratio
from lowrank_spark.maths.incidents.seasons import zone_named
from lowrank_spark.maths.incidents.series import NULL
from lowrank_spark.printable import (
    decision_command,
    escaped,
    labels_apart,
    period_text,
    short_label,
)
from lowrank_spark.report.incident_calendar import (
    MOST_FINDINGS,
    STATES,
    IncidentCalendar,
    ShownPeriod,
    shown_finding,
)
from lowrank_spark.report.page import ReportText, whole_page
from lowrank_spark.storage.dated_tables import Decisions
from lowrank_spark.storage.watch_tables import PeriodRow, WatchOutput, WatchState, start_of
from lowrank_spark.templating import TextTable
from lowrank_spark.watching.key_layout import KeyLayout, Part
from lowrank_spark.watching.watched_counts import WatchedAxis, WatchedCounts, hours_of

_LINES = 5  # labels in the chart of a column
_IN_THE_MATRIX = 24  # columns; more could not be read
_PERCENTS = 50, 10, 90


def watch_report(output: WatchOutput) -> ReportText:
    state, rows = output.state(), output.periods()
    if state is None or not rows:
        raise InputError(f"{output.root.place} has no checked period as yet")
    periods, pairs = _shown_periods(output, state, [*rows.values()]), output.read_whole("pairs")
    columns = output.read_whole("columns")
    return whole_page(
        "watch.html",
        source=short_label(state.source or "A table"),
        state=state,
        states=STATES,
        last=periods[-1],
        events=rows[max(rows)].events,
        periods=len(periods),
        incidents=sum(each.state == "incident" for each in periods),
        calendar=IncidentCalendar.of(periods),
        volume=_volume_chart([*rows.values()]),
        charts=_column_charts(output, state),
        columns=TextTable(
            "What is followed",
            "",
            ("column", "type", "role", "followed"),
            [[*map(short_label, column.values())] for column in columns],
            range(4),
        ),
        matrix=_matrix(pairs, state, output),
    )


def _shown_periods(
    output: WatchOutput, state: WatchState, rows: Sequence[PeriodRow]
) -> list[ShownPeriod]:
    """A decision shows at once, although `periods` has it only after the next run."""
    decisions, zone = Decisions.of(output.root), zone_named(state.time_zone)

    def state_of(row: PeriodRow) -> str:
        return decisions.on_period(row.start) or (
            "incident" if row.incident else "unchecked" if row.expected is None else "ordinary"
        )

    states = {period_text(row.start, state.period): state_of(row) for row in rows}
    findings = defaultdict(list)
    for finding in (each for each in output.findings() if each["rank"] <= MOST_FINDINGS):
        recent = {
            period_text(each["period"].astimezone(zone), state.period): each
            for each in finding["recent"]
        }
        findings[start_of(finding["day"], finding["hour"])].append(
            shown_finding(finding, recent, states)
        )
    return [
        ShownPeriod(
            row.day,
            name,
            states[name],
            findings[row.start],
            row.findings,
            decision_command("accept", output.root.place, name)
            if states[name] == "incident"
            else None,
        )
        for row in rows
        for name in [period_text(row.start, state.period)]
    ]


def _volume_chart(rows: Sequence[PeriodRow]) -> dict[str, Any]:
    events = defaultdict[datetime.date, int](int)
    for row in rows:
        events[row.day] += row.events
    return {
        "type": "days",
        "title": "Events a day",
        "days": [*map(str, events)],
        "lines": [["events", [*events.values()]]],
    }


def _column_charts(output: WatchOutput, state: WatchState) -> list[dict[str, Any]]:
    """For each column, its charts by the day."""
    layouts = {each: KeyLayout.from_definition(text) for each, text in output.layouts().items()}
    rows = output.table("period_counts").read().filter(pc.field("basis") == state.basis)
    counts = WatchedCounts(rows.take(np.argsort(hours_of(rows))), layouts, layouts[state.layout])
    days, of_period = np.unique(counts.rows["day"].to_numpy(), return_inverse=True)
    entries = []
    for column in counts.layout.columns:
        axis, tally = counts.axes[Part(column.name)], counts.tally((Part(column.name),))
        events = np.zeros((len(days), axis.dimension.size))
        np.add.at(events, (of_period[tally.period], tally.codes[0]), tally.events)
        shares = 100 * ratio(events, events.sum(1, keepdims=True))
        shares[events.sum(1) == 0] = np.nan
        lines = {"Nulls (% of the day)": {"null": shares[:, NULL]}} | _value_lines(
            axis, events, shares
        )
        charts = [
            {
                "type": "days",
                "title": title,
                "days": [*map(str, days)],
                "lines": [[name, _as_json(line)] for name, line in own.items()],
            }
            for title, own in lines.items()
        ]
        entries.append({"name": short_label(column.name), "charts": charts[::-1]})
    return entries


def _value_lines(axis: WatchedAxis, events: Floats, shares: Floats) -> dict[str, dict[str, Floats]]:
    if axis.key.labels:
        codes = np.argsort(-events[:, FIRST_LABEL:].sum(0), kind="stable")[:_LINES]
        names = labels_apart([short_label(axis.key.labels[code]) for code in codes], 24)
        return {
            "The commonest labels (% of the day)": dict(
                zip(names, shares[:, codes + FIRST_LABEL].T, strict=True)
            )
        }
    if axis.key.edges is None or len(axis.key.edges) == 2:
        return {}
    ranks = ratio(np.cumsum(events[:, 1:], 1), events[:, 1:].sum(1, keepdims=True))
    lower_edges = np.append(
        axis.key.edges[1], axis.key.edges[1:-1]
    )  # the lowest bin has no such edge
    lines = {
        f"p{p}": np.where(ranks[:, -1] > 0, lower_edges[(ranks >= p / 100).argmax(1)], np.nan)
        for p in _PERCENTS
    }
    what = {"length": "the length", "lag": "the lag in seconds"}.get(axis.key.measure, "the values")
    return {f"Percentiles of {what}, rounded down to a bin's edge": lines}


def _as_json(line: Floats) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.4g}") for value in line]


def _matrix(
    pairs: Sequence[Mapping[str, Any]], state: WatchState, output: WatchOutput
) -> dict[str, Any]:
    """Of the columns that have the strongest pairs."""
    ordered = sorted(pairs, key=lambda pair: -pair["strength"])
    names = [*dict.fromkeys(pair[axis] for pair in ordered for axis in "xy")]
    shown, cells = {name: place for place, name in enumerate(names[:_IN_THE_MATRIX])}, []
    for number, pair in enumerate(ordered, 1):
        if {pair["x"], pair["y"]} <= shown.keys():
            words = [
                "lowrank-spark",
                pair["kind"],
                *state.input_flags,
                "--x",
                pair["x"],
                "--y",
                pair["y"],
            ]
            command = escaped(shlex.join([*words, "--output", f"output/pair_{number}"]))
            cells.append(
                {
                    "x": shown[pair["x"]],
                    "y": shown[pair["y"]],
                    "strength": round(pair["strength"], 2),
                    "command": command,
                }
            )
    return {
        "type": "matrix",
        "names": [*map(short_label, shown)],
        "more": len(names) - len(shown),
        "cells": cells,
    }

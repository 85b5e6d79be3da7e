"""The page's tables of runs and of groups, and its evidence on how good the estimate is."""

import math
from typing import Any

from pyspark.sql import functions as F

from lowrank_spark.inputs.columns.label_text import with_times_as_text
from lowrank_spark.kinds import KINDS
from lowrank_spark.printable import number, short_label
from lowrank_spark.report.summary import baselines
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.group_row import GroupRow
from lowrank_spark.storage.run_row import Run
from lowrank_spark.templating import TextTable

_ROWS = 10
_GAIN = "gain over counting"
_GAIN_NOTE = "The gain is how many times as likely a new event is as under plain counts."


def loss_table(run: Run) -> TextTable:
    losses = {}
    if run.held_out_error is not None:
        losses = {"this estimate": run.held_out_error, **baselines(run)}
    note = (
        f"Each method was fitted without {number(run.held_out_events)} of the events, and then "
        "judged on those. A lower log loss is better."
    )
    if KINDS[run.kind].grid_axes == "xy":
        note += " The plain counts are a histogram whose cells are all of one size."
    return TextTable(
        "Predicting events that were held out",
        note,
        ("method", "log loss in nats an event"),
        [[name, f"{loss:.3f}"] for name, loss in losses.items()],
    )


def run_table(estimate: Estimate) -> TextTable:
    """It has no rows after a first run."""
    runs = [*estimate.earlier, estimate.run][::-1][:_ROWS] if estimate.earlier else []
    rows = [
        [
            f"{run.time:%Y-%m-%d %H:%M}",
            *map(number, (run.events, run.dropped)),
            _gain(run.held_out_error, run.histogram_error),
        ]
        for run in runs
    ]
    return TextTable("The last runs", _GAIN_NOTE, ("time (UTC)", "events", "dropped", _GAIN), rows)


def group_table(estimate: Estimate) -> TextTable:
    """It has no rows without groups."""
    names, rows = estimate.spec.group_by, []
    if names:
        largest = estimate.keyed("groups").orderBy(F.desc("events"), "group_id")
        columns = *estimate.spec.group_keys, "events", "held_out_error", "histogram_error"
        for *keys, events, ours, counts in with_times_as_text(largest.select(*columns)).head(_ROWS):
            rows.append([*map(short_label, keys), number(events), _gain(ours, counts)])
    headers = *map(short_label, names), "events", _GAIN
    return TextTable("The largest groups", _GAIN_NOTE, headers, rows, range(len(names)))


def spectrum_chart(group: GroupRow) -> dict[str, Any] | None:
    """The singular values of the whole table, or else of its largest block.

    There is no chart unless one of them lies above the noise.
    """
    largest_block = max(group.blocks, key=lambda block: block.events, default=None)
    source = group if group.singular_values else largest_block
    if source is None or not source.threshold:
        return None
    # Values far below the noise say nothing, and would stretch the logarithmic axis.
    values = [value for value in source.singular_values or () if value > source.threshold / 20]
    if max(values, default=0) <= source.threshold:
        return None
    return {"type": "spectrum", "values": values, "threshold": source.threshold}


def _gain(ours: float | None, counts: float | None) -> str:
    if ours is None or counts is None:
        return "too few events"
    return f"{math.exp(min(counts - ours, 700)):,.2f}"

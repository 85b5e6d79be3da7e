"""One HTML page about a run, and the short form of it that a notebook shows."""

import math
from functools import cache
from importlib.resources import files
from typing import Any

from pyspark.sql import functions as F

from lowrank_spark.errors import needed_for
from lowrank_spark.inputs.columns.axis_values import for_showing
from lowrank_spark.kinds import KINDS
from lowrank_spark.printable import number, short_label
from lowrank_spark.report import summary
from lowrank_spark.report.data_section import Views
from lowrank_spark.report.incident_calendar import STATES
from lowrank_spark.report.monitor_section import MonitoredNights
from lowrank_spark.report.summary import baselines
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.records import GroupRow, Run
from lowrank_spark.templating import TextTable, render

_ROWS = 10
_GAIN = "gain over counting"
_GAIN_NOTE = "The gain is how many times as likely a new event is as under plain counts."


class ReportText(str):
    """The text of a page. A notebook shows the page itself."""

    def _repr_html_(self) -> str:
        return render("frame.html", page=str(self))

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """IPython saves this beside the page, and would otherwise save all its text twice."""
        printer.text(f"<an HTML report of {len(self):,} characters>")


def report(estimate: Estimate) -> ReportText:
    """Build the page. It holds its data and its chart library, and loads nothing."""
    run, monitor = estimate.run, MonitoredNights.of(estimate.home) if estimate.home else None
    return whole_page(
        "report.html",
        run=run,
        columns={"x": short_label(estimate.spec.x), "y": short_label(estimate.spec.y)},
        importance=estimate.spec.importance and short_label(estimate.spec.importance),
        subject=summary.subject(run),
        verdict=summary.verdict(run),
        notices=summary.notices(run),
        shape=summary.shape_text(run),
        states=STATES,
        monitor=monitor,
        runs=_run_table(estimate),
        data=_views(estimate).section(
            estimate,
            estimate.limits.page_bytes
            - len(_chart_library().encode())
            - (monitor.size if monitor else 0),
        ),
        losses=_loss_table(run),
        groups=_group_table(estimate),
        spectrum=_spectrum_chart(estimate.largest_group),
    )


def whole_page(template: str, **values: object) -> ReportText:
    names = "report.css", "report.js", "incidents.js"
    style, *scripts = (
        (files("lowrank_spark") / "templates" / n).read_text(encoding="utf-8") for n in names
    )
    return ReportText(render(template, style=style, scripts=[_chart_library(), *scripts], **values))


@cache
def _chart_library() -> str:
    with needed_for("the report"):
        from plotly.offline import get_plotlyjs  # only now, since it takes a while

    return str(get_plotlyjs())


def notebook_html(estimate: Estimate) -> str:
    first, *others = summary.summary(estimate.run).splitlines()
    return render(
        "notebook.html", title=first, lines=others, tables=[_views(estimate).main_table(estimate)]
    )


def _views(estimate: Estimate) -> Views:
    views: Views = KINDS[estimate.spec.kind].load("report")
    return views


def _loss_table(run: Run) -> TextTable:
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


def _run_table(estimate: Estimate) -> TextTable:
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


def _group_table(estimate: Estimate) -> TextTable:
    """It has no rows without groups."""
    names, rows = estimate.spec.group_by, []
    if names:
        largest = estimate.keyed("groups").orderBy(F.desc("events"), "group_id")
        columns = *estimate.spec.group_keys, "events", "held_out_error", "histogram_error"
        for *keys, events, ours, counts in for_showing(largest.select(*columns)).head(_ROWS):
            rows.append([*map(short_label, keys), number(events), _gain(ours, counts)])
    headers = *map(short_label, names), "events", _GAIN
    return TextTable("The largest groups", _GAIN_NOTE, headers, rows, range(len(names)))


def _spectrum_chart(group: GroupRow) -> dict[str, Any] | None:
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

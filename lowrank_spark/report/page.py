"""One HTML page about a run, with its figures inside it."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.inputs.columns.axis_values import as_input
from lowrank_spark.printable import shown
from lowrank_spark.report.daily_chart import nights
from lowrank_spark.report.distributions import distributions
from lowrank_spark.report.heat_maps import density_maps, joint_maps, rare_maps
from lowrank_spark.report.spectra import spectra
from lowrank_spark.report.summary import error_lines, shape_text
from lowrank_spark.sql.joint_functions import DEVIANCE
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.monitoring_table import read_days

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 12  # of each table, which then fits on a screen
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1080px; margin: 2rem auto;
       padding: 0 1rem }
h1 { margin-bottom: 0; overflow-wrap: anywhere } h2 { margin: 2rem 0 0 } p { margin: .3rem 0 .8rem }
img { max-width: 100% } table { border-collapse: collapse; margin-bottom: 1rem }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #dde2e8; text-align: right }
td { font-variant-numeric: tabular-nums; overflow-wrap: anywhere }
.gain { background: #eef5f0; border-left: 4px solid #2e7d4f; padding: .6rem 1rem }
.pair { display: flex; flex-wrap: wrap; gap: 0 3rem } .note { color: #5b6675 }
"""


def report(estimate: Estimate) -> str:
    """Build the page. It loads nothing and runs no script."""
    spec, run = estimate.spec, estimate.run
    title = f"{spec.x} × {spec.y}"
    facts = (
        f"{run.events:,} events used, {run.dropped:,} dropped · {shape_text(run)} · "
        f"method {run.method} · {run.time:%Y-%m-%d %H:%M} UTC"
    )
    lists = _VIEWS[spec.kind].lists(estimate)
    parts = [
        _tag("h1", title),
        _tag("p", facts, "note"),
        _tag("p", " ".join(error_lines(run)), "gain"),
        *_monitored_days(estimate),
        *(_largest_groups(estimate) if spec.group_by else ()),
        _tag("h2", "Observed and estimated"),
        _image(plot(estimate), "The counts beside the estimate"),
        *(_rare_rows(estimate) if spec.kind == "joint" else ()),
        _tag("h2", "Signal and noise"),
        _image(spectra(estimate.largest_group), "Blocks and singular values"),
        '<div class="pair">',
        *(f"<div>{_tag('h2', name)}{_table(rows)}</div>" for name, rows in lists.items()),
        "</div>",
    ]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"{_tag('title', title)}<style>{_STYLE}</style>"
    body = "\n".join(parts)
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


def plot(estimate: Estimate) -> "Figure":
    """The page's main figure."""
    return _VIEWS[estimate.spec.kind].figure(estimate)


def _rare_rows(estimate: Estimate) -> list[str]:
    if (figure := rare_maps(estimate)) is None:
        return []
    return [
        _tag("h2", "Rare rows"),
        _tag("p", "Here counts say least, and the estimate differs from them most.", "note"),
        _image(figure, "The counts of rare rows beside their estimate"),
    ]


def _monitored_days(estimate: Estimate) -> list[str]:
    days = [day for day in read_days(estimate.home) if day.run_id] if estimate.home else []
    if not days:
        return []
    names = "day", "events", "unknown", "alarm_rate", "total_variation", "noise", "p_value"
    newest = [[getattr(day, name) for name in names] for day in reversed(days[-_ROWS:])]
    return [
        _tag("h2", "Day by day"),
        _image(nights(days), "The alarm rate and the drift of each day"),
        _rows_table(names, newest),
    ]


def _largest_groups(estimate: Estimate) -> list[str]:
    columns = *estimate.group_columns, "events", "rank", "held_out_error", "histogram_error"
    largest = estimate.tables["groups"].orderBy(F.desc("events"), "group_id").select(*columns)
    return [
        _tag("h2", "The largest groups"),
        _tag("p", "The rest of the page shows the first.", "note"),
        _table(largest),
    ]


def _pairs(estimate: Estimate) -> dict[str, DataFrame]:
    cells = estimate.of_group("joint", estimate.largest_group.group_id)
    pair = F.col("x").alias(estimate.spec.x), F.col("y").alias(estimate.spec.y)
    # A pair's share of the mutual information, since lift alone favours flukes.
    strongest = cells.where("lift > 1").orderBy(F.desc(F.col("probability") * F.log("lift")))
    surprising = cells.withColumn("z", F.expr(DEVIANCE)).orderBy(F.abs("z").desc())
    return {
        "The strongest pairs": strongest.select(*pair, "observed", "lift", "p_y_given_x"),
        "Furthest from the low-rank part": surprising.select(*pair, "observed", "expected", "z"),
    }


def _densest(estimate: Estimate) -> dict[str, DataFrame]:
    cells = estimate.of_group("density", estimate.largest_group.group_id)
    columns = "x_low", "x_high", "y_low", "y_high", "density", "observed"
    return {"The densest cells": cells.orderBy(F.desc("density")).select(*columns)}


def _largest_labels(estimate: Estimate) -> dict[str, DataFrame]:
    spec, labels = estimate.spec, estimate.of_group("percentiles", estimate.largest_group.group_id)
    figures = (
        as_input(F.col(name), estimate.input_types[1]).alias(name)
        for name in ("mean", "p50", "p90", "p95", "p99")
    )
    largest = labels.orderBy(F.desc("events"), "x_index")
    return {"The largest labels": largest.select(F.col("x").alias(spec.x), "events", *figures)}


class _View(NamedTuple):
    """What the page shows of one kind of estimate."""

    figure: Callable[[Estimate], "Figure"]
    lists: Callable[[Estimate], dict[str, DataFrame]]


_VIEWS = {
    "joint": _View(joint_maps, _pairs),
    "density": _View(density_maps, _densest),
    "mixed": _View(distributions, _largest_labels),
}


def _tag(name: str, text: str, style: str = "") -> str:
    return (
        f'<{name} class="{style}">{html.escape(text)}</{name}>'
        if style
        else f"<{name}>{html.escape(text)}</{name}>"
    )


def _table(frame: DataFrame) -> str:
    return _rows_table(frame.columns, frame.limit(_ROWS).collect())


def _rows_table(names: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    def row(cell: str, values: Iterable[Any]) -> str:
        return "<tr>" + "".join(_tag(cell, shown(value)) for value in values) + "</tr>"

    return "<table>" + row("th", names) + "".join(row("td", r) for r in rows) + "</table>"


def _image(figure: "Figure", description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'

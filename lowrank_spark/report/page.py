"""One HTML page about a run, and the short form of it that a notebook shows."""

from importlib.resources import files
from typing import Any

from lowrank_spark.kinds import KINDS
from lowrank_spark.printable import short_label
from lowrank_spark.report import quality_section, summary
from lowrank_spark.report.data_section import Views
from lowrank_spark.report.monitor_section import STATES, MonitoredNights
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import render


class ReportText(str):
    """The text of a page. A notebook shows the page itself."""

    def _repr_html_(self) -> str:
        return render("frame.html", page=str(self))

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """IPython saves this beside the page, and would otherwise save all its text twice."""
        printer.text(f"<an HTML report of {len(self):,} characters>")


def report(estimate: Estimate) -> ReportText:
    """Build the page. It holds its data and its chart library, and loads nothing."""
    from plotly.offline import get_plotlyjs  # only now, since it takes a while

    run, templates = estimate.run, files("lowrank_spark") / "templates"
    chart_library = get_plotlyjs()
    page = render(
        "report.html",
        run=run,
        columns={"x": short_label(estimate.spec.x), "y": short_label(estimate.spec.y)},
        importance=estimate.spec.importance and short_label(estimate.spec.importance),
        subject=summary.subject(run),
        verdict=summary.verdict(run),
        notices=summary.notices(run),
        shape=summary.shape_text(run),
        states=STATES,
        monitor=MonitoredNights.of(estimate.home) if estimate.home else None,
        runs=quality_section.run_table(estimate),
        data=_views(estimate).section(
            estimate, estimate.limits.page_bytes - len(chart_library.encode())
        ),
        losses=quality_section.loss_table(run),
        groups=quality_section.group_table(estimate),
        spectrum=quality_section.spectrum_chart(estimate.largest_group),
        style=(templates / "report.css").read_text(encoding="utf-8"),
        scripts=[chart_library, (templates / "report.js").read_text(encoding="utf-8")],
    )
    return ReportText(page)


def notebook_html(estimate: Estimate) -> str:
    first, *others = summary.summary(estimate.run).splitlines()
    return render(
        "notebook.html", title=first, lines=others, tables=[_views(estimate).main_table(estimate)]
    )


def _views(estimate: Estimate) -> Views:
    views: Views = KINDS[estimate.spec.kind].load("report")
    return views

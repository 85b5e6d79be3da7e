"""Run the estimates and watches of a job file, and tell what each has found."""

import json
import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from lowrank_spark import WatchResult, check_fit
from lowrank_spark.cli.commands import outcome, run_text
from lowrank_spark.cli.estimate_job import EstimateJob
from lowrank_spark.cli.job_file import JobFile
from lowrank_spark.cli.nightly import MonitorSection, figure_lines, verdict_lines
from lowrank_spark.cli.watch_job import WatchJob, watch_alerts
from lowrank_spark.errors import DeliveryFailed
from lowrank_spark.printable import as_text
from lowrank_spark.running import check_day, fit, open_input, run_watch

DONE, FAILED, WRONG_INPUT, ALERT = 0, 1, 2, 3

_BACKFILL = (
    "A later day has been monitored, so the estimate stands. If that day was a mistake, exclude it."
)

Figures = dict[str, Any]
"""Some of a job's entry in the JSON summary."""


@dataclass
class JobRun:
    is_dry: bool
    is_json: bool
    report_error: Callable[[Exception, str], tuple[int, str]]
    """Prints an error after a prefix, and gives its exit status and its message."""
    _statuses: set[int] = field(default_factory=set)
    _verdicts: dict[str, str] = field(default_factory=dict)
    """For each job with an incident, the line that ends the output."""

    def run(self, file: JobFile) -> int:
        """If one job fails, the others still run."""
        summary = {
            "estimates": [
                self._summary(
                    name, job.output, partial(self._run_estimate, job, file.monitors.get(name))
                )
                for name, job in file.jobs.items()
            ]
        }
        if file.watches:
            summary["watches"] = [
                self._summary(name, job.output, partial(self._run_watch, job))
                for name, job in file.watches.items()
            ]
        if self.is_json:
            print(json.dumps(_finite(summary), default=as_text, allow_nan=False))
        self._say(*(f"{name}: {line}" for name, line in self._verdicts.items()))
        for entry in (entry for entries in summary.values() for entry in entries):
            print_alerts(entry.get("alerts", ()), f"{entry['name']}: ")
            self._statuses |= {ALERT} if entry.get("alerts") else set()
        return min(self._statuses, default=DONE)

    def _summary(self, name: str, output: object, run: Callable[[str, Figures], None]) -> Figures:
        """`run` fills it in step by step, so the findings are told even if a later one fails."""
        started, summary = time.monotonic(), Figures(name=name, output=str(output))
        try:
            run(name, summary)
        except Exception as error:
            summary |= {"status": "failed", "error": self._failed(name, error)}
        return summary | {"seconds": round(time.monotonic() - started, 1)}

    def _failed(self, name: str, error: Exception) -> str:
        status, message = self.report_error(error, f"{name}: ")
        self._statuses.add(status)
        return message

    def _run_estimate(
        self, job: EstimateJob, monitor: MonitorSection | None, name: str, summary: Figures
    ) -> None:
        if self.is_dry:
            summary |= {"status": "checked", **check_fit(job.kind, job.input, **job.arguments)}
            if monitor:
                check_day(job.input, job.request, monitor.wanted, dry_run=True)
            return self._say(f"{name}: checked")
        events = open_input(
            job.input, job.request
        )  # once, so that what is checked is what is learnt
        if monitor:
            self._monitor(events, job, monitor, name, summary)
            if summary["monitor"]["backfill"]:
                summary["status"] = "backfilled"
                return self._say(f"{name}: backfilled", _BACKFILL)
        model = fit(events, job.request)
        summary["status"] = outcome(model)
        summary |= {
            key: value for key, value in model.run.items() if key not in ("options", "sequence")
        }
        return self._say(f"{name}: {outcome(model)}", run_text(model, job.output))

    def _monitor(
        self, events: Any, job: EstimateJob, monitor: MonitorSection, name: str, summary: Figures
    ) -> None:
        said = set[str]()

        def tell(day: Mapping[str, Any]) -> None:
            summary.update(monitor=day, alerts=monitor.alerts(day))
            verdict, *lines = verdict_lines(day, monitor.wanted, job.output)
            self._say(*(line for line in (f"{name}: {verdict}", *lines) if line not in said))
            said.update((f"{name}: {verdict}", *lines))
            if day["incident"] or day["past_limits"]:
                self._verdicts[name] = f"{verdict} {lines[0].strip().removeprefix('1. ')}"

        try:
            check_day(events, job.request, monitor.wanted, tell=tell)
        except DeliveryFailed as error:  # the fit need not wait for that
            summary["error"] = self._failed(name, error)
        self._say(*figure_lines(summary["monitor"]))

    def _run_watch(self, job: WatchJob, name: str, summary: Figures) -> None:
        def tell(result: WatchResult) -> None:
            self._say(f"{name}: done", str(result))
            summary.update(
                {key: getattr(result, key) for key in ("incidents", "findings", "notes")}
            )
            summary.update(periods=len(result.periods), alerts=(alerts := watch_alerts(result)))
            self._verdicts |= {name: alerts[0]} if alerts else {}

        run_watch(job.input, job.request, dry_run=self.is_dry, tell=tell)
        summary["status"] = "checked" if self.is_dry else "done"
        self._say(*[f"{name}: checked"] * self.is_dry)

    def _say(self, *lines: str) -> None:
        if lines and not self.is_json:
            print("\n".join(lines), flush=True)


def print_alerts(alerts: Sequence[str], prefix: str = "") -> None:
    """On standard error, which is what a pager shows."""
    sys.stdout.flush()
    for alert in alerts:
        print(f"lowrank-spark: {prefix}{alert}", file=sys.stderr)


def _finite(value: object) -> object:
    """JSON has no NaN or infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_finite, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value

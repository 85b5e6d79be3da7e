"""A job file's `[estimate.monitor]` table: its keys, its limits, and what it prints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lowrank_spark import InputError, monitor_day
from lowrank_spark.cli.commands import drift_text
from lowrank_spark.cli.estimate_job import EstimateJob, place
from lowrank_spark.option import OptionSpec, declared
from lowrank_spark.request import DayRequest, make_day_request

MONITOR_OPTIONS = (
    *declared(DayRequest),
    OptionSpec("scores_table", str, "", "a catalog table, in place of scores"),
)
_MOST_ALERTS = 5  # findings on standard error, which is what a pager shows


@dataclass(frozen=True)
class MonitorSection:
    arguments: Mapping[str, Any]
    """The arguments that `monitor_day` takes besides those of the fit."""

    def run(self, job: EstimateJob, dry_run: bool) -> Mapping[str, Any]:
        return monitor_day(job.kind, job.input, **job.arguments, **self.arguments, dry_run=dry_run)

    def alerts(self, day: Mapping[str, Any]) -> list[str]:
        """A sentence for each reason to exit with the status of an alert."""
        if day["decision"] == "accepted":
            return []
        is_alerting = day["incident"] and self.arguments.get("on_incident", "report") != "report"
        findings = [f for f in day["findings"] if is_alerting and f["severity"] >= 1]
        alerts = [f"incident on {day['day']}: {f['message']}" for f in findings[:_MOST_ALERTS]]
        return [*alerts, *day["past_limits"]]


def make_monitor(job: EstimateJob, given: Mapping[str, Any]) -> MonitorSection:
    """Check the keys in `given`, which has no entry for those left out."""
    if "day" not in given:
        raise InputError('monitor needs its day, such as day = "{run_date}"')
    arguments = {key: value for key, value in given.items() if key != "scores_table"}
    if given.keys() & {"scores", "scores_table"}:
        arguments["scores"] = place(given, "scores", "scores_table")
    make_day_request(job.spec, **arguments)
    return MonitorSection(arguments)


def day_lines(day: Mapping[str, Any]) -> list[str]:
    """The lines that describe a result of `monitor_day`: the verdict, and then its figures."""
    verdict = "INCIDENT" if day["incident"] else "no incident"
    decision = {
        "held": "; it is held out of the model until it is accepted",
        "excluded": "; it is excluded from the model",
        "accepted": "; it has been accepted as normal",
    }
    return [
        f"Day {day['day']}: {verdict}{decision.get(day['decision'], '')}",
        *(f"  {rank}. {f['message']}" for rank, f in enumerate(day["findings"], 1)),
        *filter(None, [day["note"]]),
        *_score_lines(day),
    ]


def _score_lines(day: Mapping[str, Any]) -> list[str]:
    head = f"The day has {day['events']:,} events"
    if day["run_id"] is None:
        return [f"{head}, and no earlier model to score them with"]
    if day["alarm_rate"] is None:
        return [f"{head}, none of which could be scored"]
    lines = [
        f"{head} ({day['unknown']:,} unknown, {day['unscored']:,} unscored), "
        f"{day['alarms']:,} alarms under {day['alarm_level']:g} ({day['alarm_rate']:.2%})"
    ]
    if day["noise"] is not None:
        lines.append(drift_text(day["total_variation"], day["noise"], day["p_value"]))
    if day["in_sample"]:
        lines.append("The model may have seen this day, so its scores look too ordinary.")
    return lines

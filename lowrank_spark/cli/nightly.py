"""A job file's `[estimate.monitor]` table: its keys, its limits, and what it prints."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lowrank_spark import Catalog, InputError
from lowrank_spark.cli.commands import drift_text
from lowrank_spark.cli.estimate_job import EstimateJob, place
from lowrank_spark.option import OptionSpec, declared
from lowrank_spark.printable import decision_command
from lowrank_spark.request import DayRequest, make_day_request

MONITOR_OPTIONS = (
    *declared(DayRequest),
    OptionSpec("scores_table", str, "", "a catalog table, in place of scores"),
)
MOST_ALERTS = 5
"""The findings on standard error, which is what a pager shows."""


@dataclass(frozen=True)
class MonitorSection:
    wanted: DayRequest

    def alerts(self, day: Mapping[str, Any]) -> list[str]:
        """A sentence for each reason to exit with the status of an alert."""
        is_alerting = self.wanted.on_incident != "report"
        days = {each["day"] for each in day["days"] if each["incident"] and is_alerting}
        findings = [f for f in day["findings"] if f["day"] in days and f["severity"] >= 1]
        said = ((f["day"], f["message"].removeprefix(f"On {f['day']}: ")) for f in findings)
        alerts = [f"incident on {date}: {message}" for date, message in said][:MOST_ALERTS]
        return [*alerts, *(() if day["decision"] == "accepted" else day["past_limits"])]


def with_notify(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The environment is the safer place for a URL, and holds where no other is given."""
    return {"notify": os.environ.get("LOWRANK_SPARK_NOTIFY", "")} | dict(given)


def make_monitor(job: EstimateJob, given: Mapping[str, Any]) -> MonitorSection:
    """Check the keys in `given`, which has no entry for those left out."""
    if "day" not in given:
        raise InputError('monitor needs its day, such as day = "{run_date}"')
    arguments = {key: value for key, value in with_notify(given).items() if key != "scores_table"}
    if given.keys() & {"scores", "scores_table"}:
        arguments["scores"] = place(given, "scores", "scores_table")
    return MonitorSection(make_day_request(job.request.spec, **arguments))


def verdict_lines(day: Mapping[str, Any], wanted: DayRequest, output: str | Catalog) -> list[str]:
    """For a result of `monitor_day`: whether anything is wrong, what, and what follows from it."""
    *earlier, today = day["days"]
    missed = sorted({str(finding["day"]) for finding in day["findings"]} - {str(day["day"])})
    verdict = f"INCIDENT on {day['day']}" if today["incident"] else f"no incident on {day['day']}"
    if missed:
        verdict += (
            f", {'and' if today['incident'] else 'but an INCIDENT'} on {', '.join(missed[-3:])}"
        )
        verdict += f" and {len(missed) - 3} more" * (len(missed) > 3)
    lines = [
        f"{verdict}.",
        *(f"  {rank}. {f['message']}" for rank, f in enumerate(day["findings"], 1)),
    ]
    lines += [f"  {sentence[0].upper()}{sentence[1:]}." for sentence in day["past_limits"]]
    if held := [each["day"] for each in day["days"] if each["decision"] == "held"]:
        command = decision_command("accept", output, held[-1])
        lines.append(f"Left out of the model. If this change is intended, run: {command}")
    elif day["decision"] in ("accepted", "excluded"):
        lines.append(f"The day has been {day['decision']}.")
    elif day["incident"]:
        status = "the exit status is 0 and " * (wanted.on_incident == "report")
        lines.append(
            f'With on_incident = "{wanted.on_incident}", {status}the model learns the day. After '
            'three nights a fault counts as normal. "hold" prevents that.'
        )
    if earlier:
        lines.append(
            f"Earlier days that were skipped or have changed were judged too: {len(earlier)}."
        )
    return [*lines, *filter(None, [day["note"]])]


def figure_lines(day: Mapping[str, Any]) -> list[str]:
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

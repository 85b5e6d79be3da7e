"""A job file's `[estimate.monitor]` table: its keys, its limits, and what it prints."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lowrank_spark import InputError, monitor_day
from lowrank_spark.cli.option_table import CliOption, EstimateJob, place
from lowrank_spark.cli.printing import drift_text
from lowrank_spark.request import make_day_request

MONITOR_OPTIONS = (
    CliOption("day", datetime.date, "DATE", "the day to score and compare"),
    CliOption("day_column", str, "COL", "its date or timestamp, if not the estimate's time_column"),
    CliOption("scores", str, "PATH", "a Delta table for the scores, by day"),
    CliOption("scores_table", str, "NAME", "a catalog table, in place of scores"),
    CliOption("alarm_level", float, "P", "a tail probability under it is an alarm"),
    CliOption("max_alarm_rate", float, "SHARE", "the most alarms for each scored event"),
    CliOption("max_drift", float, "DISTANCE", "the most total variation beyond the noise"),
)


@dataclass(frozen=True)
class MonitorSection:
    arguments: Mapping[str, Any]
    """The arguments that `monitor_day` takes besides those of the fit."""
    max_alarm_rate: float | None
    max_drift: float | None

    def run(self, job: EstimateJob, dry_run: bool) -> Mapping[str, Any]:
        return monitor_day(job.kind, job.input, **job.arguments, **self.arguments, dry_run=dry_run)

    def alerts(self, day: Mapping[str, Any]) -> list[str]:
        """A sentence for each limit that the day exceeds."""
        if day["alarm_rate"] is None:
            return []
        figures = (
            ("the alarm rate", day["alarm_rate"], "max_alarm_rate", self.max_alarm_rate),
            ("the drift", day["total_variation"] - day["noise"], "max_drift", self.max_drift),
        )
        return [
            f"{what} of {day['day']} is {value:.3g}, above {key} ({limit:g})"
            for what, value, key, limit in figures
            if limit is not None and value > limit
        ]


def make_monitor(job: EstimateJob, given: Mapping[str, Any]) -> MonitorSection:
    """Check the keys in `given`, which has no entry for those left out."""
    if "day" not in given:
        raise InputError('monitor needs its day, such as day = "{run_date}"')
    arguments = {key: given[key] for key in ("day", "day_column", "alarm_level") if key in given}
    if given.keys() & {"scores", "scores_table"}:
        arguments["scores"] = place(given, "scores", "scores_table")
    make_day_request(job.spec, **arguments)
    for key in ("max_alarm_rate", "max_drift"):
        if not 0 <= given.get(key, 0) <= 1:
            raise InputError(f"{key} must be from 0 to 1, not {given[key]!r}")
    return MonitorSection(arguments, given.get("max_alarm_rate"), given.get("max_drift"))


def day_lines(day: Mapping[str, Any]) -> list[str]:
    """The lines that describe a result of `monitor_day`."""
    head = f"Day {day['day']}: {day['events']:,} events"
    if day["run_id"] is None:
        return [f"{head}, and no earlier model to hold them against"]
    if day["alarm_rate"] is None:
        return [f"{head}, none of which could be scored"]
    lines = [
        f"{head} ({day['unknown']:,} unknown, {day['unscored']:,} unscored), "
        f"{day['alarms']:,} alarms under {day['alarm_level']:g} ({day['alarm_rate']:.2%})",
        drift_text(day["total_variation"], day["noise"], day["p_value"]),
    ]
    if day["in_sample"]:
        lines.append("The model may have seen this day, which then looks too ordinary.")
    return lines

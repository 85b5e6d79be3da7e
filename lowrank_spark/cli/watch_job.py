"""Turn flags, or a job file's `[[watch]]` table, into a call of `watch`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lowrank_spark import Catalog, InputError, WatchResult
from lowrank_spark.cli.estimate_job import INPUT_OPTIONS, file_keywords, place
from lowrank_spark.cli.nightly import MOST_ALERTS, with_notify
from lowrank_spark.option import OptionSpec
from lowrank_spark.printable import period_text
from lowrank_spark.request import WATCH_OPTIONS, WatchRequest, make_watch_request

_SHARED = [each for each in WATCH_OPTIONS if each.type]
OPTIONS_OF_A_WATCH = [
    *INPUT_OPTIONS,
    OptionSpec("time_column", str, "COL", "the column with each event's date or time"),
    OptionSpec("output", str, "PATH", "a folder for the watch's Delta tables"),
    OptionSpec("output_schema", str, "NAME", "a catalog schema, in place of --output"),
    *_SHARED,
]


@dataclass(frozen=True)
class WatchJob:
    input: str | Catalog
    output: str | Catalog
    request: WatchRequest


def make_watch(given: Mapping[str, Any], parameters: Mapping[str, Any] = {}) -> WatchJob:
    """Check the options in `given`, which has no entry for those left out."""
    source, output = place(given, "input", "input_table"), place(given, "output", "output_schema")
    if "time_column" not in given:
        raise InputError("give time-column, the column with each event's date or time")
    given = with_notify(given)
    names = {"time_column", *(each.name for each in _SHARED)}
    arguments = {name: given[name] for name in names & given.keys()}
    arguments |= {"parameters": parameters, **file_keywords(given)}
    return WatchJob(source, output, make_watch_request(output=output, **arguments))


def watch_alerts(result: WatchResult) -> list[str]:
    """A sentence for the first findings of the periods that alert, the newest first."""
    findings = [each for each in result.findings if each["period"] in result.alerts]
    findings.sort(key=lambda finding: finding["period"], reverse=True)
    said = ((period_text(f["period"], result.period), f["message"]) for f in findings)
    return [f"incident on {period}: {message}" for period, message in said][:MOST_ALERTS]

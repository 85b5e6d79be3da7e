"""The `lowrank-spark` command: parse, start Spark, run, and print any error in one line."""

import io
import json
import logging
import os
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pyspark.logger import PySparkLogger
from pyspark.sql import SparkSession

from lowrank_spark import Catalog, Model, check_fit, load
from lowrank_spark.api import FITS
from lowrank_spark.cli import commands
from lowrank_spark.cli.arguments import parser
from lowrank_spark.cli.commands import outcome, run_text
from lowrank_spark.cli.demo import demo, flights
from lowrank_spark.cli.estimate_job import (
    EstimateJob,
    file_keywords,
    make_job,
    on_this_machine,
    place,
)
from lowrank_spark.cli.job_file import read_job_file
from lowrank_spark.cli.nightly import MonitorSection, day_lines
from lowrank_spark.cli.printing import print_table
from lowrank_spark.cli.progress import Progress
from lowrank_spark.cli.session import start_session
from lowrank_spark.errors import InputError
from lowrank_spark.lake.spark_errors import first_line, wrong_input
from lowrank_spark.printable import escaped
from lowrank_spark.request import day_range

log = logging.getLogger("lowrank_spark")

DONE, FAILED, WRONG_INPUT, ALERT = 0, 1, 2, 3

_Say = Callable[[str], None]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status."""
    descriptor, name = tempfile.mkstemp(prefix="lowrank-spark-", suffix=".log")
    os.close(descriptor)
    log_file, progress, status = Path(name), Progress(), FAILED
    log.addHandler(progress)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # cron's locale may be ASCII
    try:
        given = vars(parser().parse_args(arguments))
        log.setLevel(logging.WARNING if given.get("quiet") else logging.INFO)
        if not given.get("quiet"):
            progress.watch()
        for noisy in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            PySparkLogger.getLogger(noisy).disabled = True  # they repeat each error as JSON
        status = _run(given, log_file)
    except SystemExit:  # after --help
        status = DONE
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = DONE
    except (Exception, KeyboardInterrupt) as error:
        status, _ = _report(error, log_file)
    finally:
        log.removeHandler(progress)
        progress.close()
        log.setLevel(logging.NOTSET)
        if status != FAILED:
            log_file.unlink()
    return status


def _run(given: Mapping[str, Any], log_file: Path) -> int:
    """Everything that can be checked without Spark is checked before it starts."""

    def session(
        *places: object, master: str | None = None, settings: Mapping[str, str] = {}
    ) -> SparkSession:
        log.info("Starting Spark")
        catalog = any(isinstance(location, Catalog) for location in places)
        chosen = {**settings, **dict(given.get("conf", ()))}
        return start_session(given.get("master", master), chosen, log_file, catalog=catalog)

    command = given["command"]
    if command == "run":
        return _run_file(given, session, log_file)
    if command in FITS:
        job = make_job(command, given)
        session(job.input, job.output)
        print(run_text(commands.estimate(job), job.output))
    elif command == "demo":
        table, folder = flights(), on_this_machine("the demo's output", given["output"])
        session()
        demo(table, folder)
    elif command in ("accept", "exclude"):
        stored = place(given, "model", "model_schema")
        days = day_range(given["day"], given.get("through"))
        commands.decide(command, session(stored), stored, days, given.get("day_column"))
    elif command == "drift":
        _compare(given, session)
    else:
        _ask_model(given, session)
    return DONE


def _compare(given: Mapping[str, Any], session: Callable[..., SparkSession]) -> None:
    named = [name for name in ("before", "after", "model") if {name, f"{name}_schema"} & {*given}]
    if named not in (["before", "after"], ["model"]):
        raise InputError("give --before and --after, or --model for an output's last two runs")
    before, after = (place(given, name, f"{name}_schema") for name in (named[0], named[-1]))
    spark = session(before, after)
    earlier = load(spark, before, run_id="previous" if named == ["model"] else None)
    commands.compare(earlier, load(spark, after), must_test=named == ["model"])


def _ask_model(given: Mapping[str, Any], session: Callable[..., SparkSession]) -> None:
    stored = place(given, "model", "model_schema")

    def model(*others: object) -> Model:
        return load(session(stored, *others), stored, run_id=given.get("run_id"))

    if given["command"] == "score":
        _score(given, model)
    elif given["command"] == "sql":
        commands.query(model(), given["query"], given.get("form", "table"))
    elif given["command"] == "restore":
        if "run_id" not in given:
            raise InputError("give --run-id: an id from the runs table, or previous")
        commands.restore(model(), stored)
    else:
        commands.write_report(model(), given["output"])


def _score(given: Mapping[str, Any], load_model: Callable[..., Model]) -> None:
    events = place(given, "input", "input_table")
    reading: dict[str, Any] = {"columns": dict(given.get("column", ())), **file_keywords(given)}
    ranking = {name: given[name] for name in ("by", "time_column") if name in given}
    if ranking and "oddest" not in given:
        raise InputError("--by and --time-column go with --oddest")
    is_written = "oddest" not in given or bool({"output", "output_table"} & given.keys())
    output = place(given, "output", "output_table") if is_written else None
    model = load_model(events, output)
    if output is not None:
        options = {name: given.get(name) for name in ("given", "prefix", "day")}
        options["explain"] = given.get("explain", False)
        commands.score_table(model, events, output, **options, **reading)
    if "oddest" in given:
        print_table(model.oddest(events, given["oddest"], **ranking, **reading))


def _run_file(
    given: Mapping[str, Any], session: Callable[..., SparkSession], log_file: Path
) -> int:
    """Run each estimate of a job file. If one fails, the others still run."""
    path = on_this_machine("a job file", given["file"])  # it says how to start Spark
    file = read_job_file(path, dict(given.get("param", ())))
    places = [location for job in file.jobs.values() for location in (job.input, job.output)]
    places += [monitor.arguments.get("scores", "") for monitor in file.monitors.values()]
    session(*places, master=file.master, settings=file.settings)
    summaries, statuses = [], set()
    say: _Say = (lambda _: None) if given["json"] else print
    for name, job in file.jobs.items():
        started, summary = time.monotonic(), dict[str, Any](name=name, output=str(job.output))
        try:
            run = _check_job if given["dry_run"] else _run_job
            for figures in run(name, job, file.monitors.get(name), say):
                summary |= figures
        except Exception as error:
            status, message = _report(error, log_file, f"{name}: ")
            statuses.add(status)
            summary |= {"status": "failed", "error": message}
        for alert in summary.get("alerts", ()):
            print(f"lowrank-spark: {name}: {alert}", file=sys.stderr)
            statuses.add(ALERT)
        summaries.append(summary | {"seconds": round(time.monotonic() - started, 1)})
    if given["json"]:
        print(json.dumps({"estimates": summaries}, default=str))
    return min(statuses, default=DONE)


def _check_job(
    name: str, job: EstimateJob, monitor: MonitorSection | None, say: _Say
) -> Iterator[dict[str, Any]]:
    source = check_fit(job.kind, job.input, **job.arguments)
    if monitor:
        monitor.run(job, dry_run=True)
    say(f"{name}: checked")
    yield {"status": "checked", **source}


def _run_job(
    name: str, job: EstimateJob, monitor: MonitorSection | None, say: _Say
) -> Iterator[dict[str, Any]]:
    """Monitor and fit one estimate, and give its entry of the JSON summary.

    That comes in parts, so that the findings are told even if the fit fails.
    """
    lines = []
    if monitor:
        day = monitor.run(job, dry_run=False)
        yield {"monitor": day, "alerts": monitor.alerts(day)}
        lines = day_lines(day)
        if day["backfill"]:
            lines.append("A later day has been monitored, so the estimate stands.")
            say("\n".join([f"{name}: backfilled", *lines]))
            yield {"status": "backfilled"}
            return
    try:
        model = commands.estimate(job)
    except Exception:
        if lines:
            say("\n".join([f"{name}: failed", *lines]))
        raise
    say("\n".join([f"{name}: {outcome(model)}", *lines, run_text(model, job.output)]))
    run = {key: value for key, value in model.run.items() if key not in ("options", "sequence")}
    yield {"status": outcome(model), **run}


def _report(error: BaseException, log_file: Path, where: str = "") -> tuple[int, str]:
    """Print an error as one line, and give its exit status and that line."""
    if fault := error if isinstance(error, InputError) else wrong_input(error):
        status, message = WRONG_INPUT, str(fault)
    else:
        with log_file.open("a") as file:
            traceback.print_exception(error, file=file)
        status, message = FAILED, f"{first_line(error)} (details in {log_file})"
    print(escaped(f"lowrank-spark: {where}{' '.join(message.splitlines())}"), file=sys.stderr)
    return status, message

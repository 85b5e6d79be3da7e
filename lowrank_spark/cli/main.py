"""The `lowrank-spark` command: parse, start Spark, run, and print any error in one line."""

import io
import logging
import os
import sys
import tempfile
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pyspark.logger import PySparkLogger
from pyspark.sql import SparkSession

from lowrank_spark import Catalog, Model, WatchResult, load
from lowrank_spark.api import FITS
from lowrank_spark.cli import commands
from lowrank_spark.cli.arguments import parser
from lowrank_spark.cli.commands import run_text
from lowrank_spark.cli.demo import demo, flights
from lowrank_spark.cli.estimate_job import (
    file_keywords,
    make_job,
    on_this_machine,
    place,
)
from lowrank_spark.cli.job_file import read_job_file
from lowrank_spark.cli.job_run import ALERT, DONE, FAILED, WRONG_INPUT, JobRun, print_alerts
from lowrank_spark.cli.printing import print_table
from lowrank_spark.cli.progress import Progress
from lowrank_spark.cli.session import start_session
from lowrank_spark.cli.watch_job import make_watch, watch_alerts
from lowrank_spark.errors import InputError
from lowrank_spark.lake.spark_errors import first_line, wrong_input
from lowrank_spark.printable import escaped
from lowrank_spark.request import day_range
from lowrank_spark.running import report_of, run_watch

log = logging.getLogger("lowrank_spark")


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
    if command == "watch":
        return _watch(given, session)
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
        day_range(given["day"], given.get("through"))
        commands.decide(
            command,
            session(stored),
            stored,
            given["day"],
            given.get("through"),
            given.get("day_column"),
        )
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
        spark = session(stored)
        commands.write_report(spark, report_of(spark, stored, given.get("run_id")), given["output"])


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
    path = on_this_machine("a job file", given["file"])  # it says how to start Spark
    file = read_job_file(path, dict(given.get("param", ())), given.get("notify", ()))
    session(*file.places, master=file.master, settings=file.settings)
    run = JobRun(given["dry_run"], given["json"], lambda error, at: _report(error, log_file, at))
    return run.run(file)


def _watch(given: Mapping[str, Any], session: Callable[..., SparkSession]) -> int:
    job = make_watch(given)
    session(job.input, job.output)

    def tell(result: WatchResult) -> None:
        print(result)
        print_alerts(watch_alerts(result))

    return ALERT if run_watch(job.input, job.request, tell=tell).alerts else DONE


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

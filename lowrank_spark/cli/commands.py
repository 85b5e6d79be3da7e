"""What each command does, once its options are checked and Spark is up."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from lowrank_spark.cli.options import Job
from lowrank_spark.cli.printing import print_rows
from lowrank_spark.errors import InputError
from lowrank_spark.models import incremental, sql
from lowrank_spark.models.estimate import Estimate
from lowrank_spark.models.report import report
from lowrank_spark.models.scoring import free_name, score
from lowrank_spark.sql_text import blaming, quoted
from lowrank_spark.stages.events import select_events
from lowrank_spark.storage.output import Output
from lowrank_spark.storage.scores import write_scores
from lowrank_spark.storage.sniff import FileOptions
from lowrank_spark.storage.source import open_source
from lowrank_spark.storage.table import Place, Table

log = logging.getLogger("lowrank_spark")


def estimate(
    spark: SparkSession, job: Job, *, dry_run: bool = False
) -> tuple[str, Mapping[str, Any]]:
    """Make one estimate. Gives "done", "unchanged" or "checked", and the row of `runs`."""
    log.info("Opening %s", job.input)
    source = open_source(spark, job.input, job.spec.columns, job.files)
    select_events(source.frame, job.spec)
    output = Output.at(spark, job.output)
    output.check(job.spec.kind)
    if dry_run:
        return "checked", {"source": source.name, "source_version": source.version}
    stored = (
        incremental.update(source, job.spec, output)
        if job.incremental
        else incremental.count_anew(source, job.spec)
    )
    # A stored run that is not current has been partly overwritten by a run that did not finish.
    if not stored.current:
        log.info("Writing the tables")
        output.write(stored.run, stored.tables)
    return "done" if stored.run["sequence"] is None else "unchanged", stored.run


def open_model(spark: SparkSession, place: Place, run_id: str | None) -> Estimate:
    return Estimate.of(Output.at(spark, place).read(run_id))


def score_table(
    model: Estimate, events: Place, files: FileOptions, output: Place, prefix: str
) -> None:
    wanted = model.spec.x, model.spec.y, *model.spec.group_by
    frame = open_source(model.spark, events, wanted, files).frame
    table = Table.at(model.spark, output)
    log.info("Scoring")
    scored = score(model, frame, prefix)
    write_scores(scored, table)
    status = quoted(free_name(prefix + "status", frame.columns))
    counts = table.read().groupBy(status).count().orderBy(status).collect()
    print(
        f"Rows: {sum(n for _, n in counts):,} ({', '.join(f'{n:,} {name}' for name, n in counts)})"
    )
    print(f"Added: {', '.join(scored.columns[len(frame.columns) :])}")
    print(f"Table: {table.place}")


def query(model: Estimate, text: str, as_csv: bool) -> None:
    # Creating the functions takes a second or two, so a query that calls none is spared it.
    sql.register(model, "", None, functions=sql.calls_functions(model, text))
    with blaming("the query is wrong"):
        print_rows(model.spark.sql(text), as_csv)


def write_report(model: Estimate, path: Path) -> None:
    page = report(model)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Report: {path}")

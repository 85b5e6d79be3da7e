"""What each command does, once its options are checked and Spark is up."""

import logging
import re
from pathlib import Path

from lowrank_spark import Catalog, InputError, Model
from lowrank_spark.api import FITS
from lowrank_spark.cli.options import Job
from lowrank_spark.cli.printing import print_rows
from lowrank_spark.lake.sql_text import blaming, quoted
from lowrank_spark.request import FileKeywords

log = logging.getLogger("lowrank_spark")


def estimate(job: Job) -> Model:
    return FITS[job.kind](job.input, **job.arguments)


def score_table(
    model: Model,
    events: str | Catalog,
    output: str | Catalog,
    given: str | None,
    prefix: str,
    files: FileKeywords,
) -> None:
    log.info("Scoring")
    scored = model.score(events, given=given, prefix=prefix, output=output, **files)
    added = scored.columns[-4:]
    status = quoted(added[-1])
    counts = scored.groupBy(status).count().orderBy(status).collect()
    shares = ", ".join(f"{rows:,} {name}" for name, rows in counts)
    print(f"Rows: {sum(rows for _, rows in counts):,} ({shares})")
    print(f"Added: {', '.join(added)}")
    print(f"Table: {output}")


def query(model: Model, text: str, as_csv: bool) -> None:
    # Every function of a model has an underscore in its name. Most queries call none.
    model.register(functions=bool(re.search(r"_\w+\W*\(", text)))
    with blaming("the query is wrong"):
        print_rows(model.cells().sparkSession.sql(text), as_csv)


def write_report(model: Model, path: Path) -> None:
    page = model.report()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Report: {path}")

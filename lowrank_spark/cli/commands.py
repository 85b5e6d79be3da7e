"""What each command does once its options are checked and Spark is up, and what it prints."""

import logging
import math
import re
from typing import Any

from pyspark.sql import SparkSession

from lowrank_spark import Catalog, InputError, Model, accept_day, exclude_day
from lowrank_spark.api import FITS
from lowrank_spark.cli.estimate_job import EstimateJob, is_url, on_this_machine
from lowrank_spark.cli.printing import PRINTERS, print_table
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.hadoop_files import write_text
from lowrank_spark.lake.spark_errors import as_input_error
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.precomputed.added_columns import added_names
from lowrank_spark.spec import Spec, why_windows_overlap

log = logging.getLogger("lowrank_spark")

_LISTED = 10  # rows of each list that `drift` prints


def estimate(job: EstimateJob) -> Model:
    return FITS[job.kind](job.input, **job.arguments)


def score_table(model: Model, events: str | Catalog, output: str | Catalog, **options: Any) -> None:
    """`options` are the other keywords of `Model.score`."""
    log.info("Scoring")
    scored = model.score(events, output=output, **options)
    added = added_names(Spec.from_json(model.run["options"]), options["explain"], scored.columns)
    status = quoted(added["status"])
    counts = scored.groupBy(status).count().orderBy(status).collect()
    shares = ", ".join(f"{rows:,} {name}" for name, rows in counts)
    print(f"Rows: {sum(rows for _, rows in counts):,} ({shares})")
    print(f"Added: {', '.join(added.values())}")
    print(f"Table: {output}")


def compare(before: Model, after: Model, *, must_test: bool) -> None:
    """With `must_test`, runs are refused whose difference cannot be tested."""
    specs = (Spec.from_json(model.run["options"]) for model in (before, after))
    if must_test and (overlap := why_windows_overlap(*specs)):
        raise InputError(overlap)
    drift = before.drift(after)
    print(drift_text(drift.total_variation, drift.noise, drift.p_value))
    if drift.dropped_before or drift.dropped_after:
        print(
            f"Events dropped for a null or unusable value: {drift.dropped_before:.2%} before, "
            f"and {drift.dropped_after:.2%} after."
        )
    if not drift.exact:
        print("The joint is too wide to list, so both distances are lower bounds.")
    groups = drift.by_group.orderBy(drift.by_group.columns[-1])
    lists = {
        "The groups with most evidence of change": groups if after.run["group_columns"] else None,
        "The labels that moved most": drift.top_labels,
        "The cells that moved most": drift.top_cells,
    }
    for title, rows in lists.items():
        if rows is not None:
            print(f"\n{title}:")
            print_table(rows.limit(_LISTED))


def query(model: Model, text: str, form: str) -> None:
    # Registering functions takes seconds, and most queries call none. Their names all have an
    # underscore.
    model.register(functions=bool(re.search(r"_\w+\W*\(", text)))
    with as_input_error("the query is wrong"):
        PRINTERS[form](model.cells().sparkSession.sql(text))


def restore(model: Model, output: str | Catalog) -> None:
    model.save(output)
    print(f"Run {model.run['run_id']} of {model.run['time']:%Y-%m-%d %H:%M} UTC is current again.")


def decide(
    command: str,
    spark: SparkSession,
    output: str | Catalog,
    day: str,
    through: str | None,
    day_column: str | None,
) -> None:
    """`command` is "accept" or "exclude"."""
    named = f"{day} is" if through in (None, day) else f"{day} to {through} are"
    if command == "accept":
        accept_day(spark, output, day, through=through)
        print(f"{named} accepted as normal, and will be learnt by the next run.")
    else:
        exclude_day(spark, output, day, through=through, day_column=day_column)
        print(f"{named} excluded, and will be left out by the next run.")


def write_report(spark: SparkSession, page: str, path: str) -> None:
    if is_url(path) and not path.startswith("file:"):
        write_text(spark, path, page)
    else:
        file = on_this_machine("the report", path)
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(page, encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Report: {path}")


def outcome(model: Model) -> str:
    """ "done" or "unchanged". Only an unchanged run was read back, and so has a `sequence`."""
    return "done" if model.run["sequence"] is None else "unchanged"


def run_text(model: Model, output: object) -> str:
    run, lines = model.run, [model.summary()]
    if outcome(model) == "unchanged":
        lines.insert(0, "Nothing is new; the estimate stands.")
    elif run["incremental"]:
        lines.append(f"Updated from {run['rows_read']:,} changed rows.")
    elif run["recount_reason"]:
        lines.append(f"Counted everything, since {run['recount_reason']}.")
    main_tables = ", ".join([*KINDS[run["kind"]].more_tables, run["kind"]])
    return "\n".join([*lines, f"Tables: {output} ({main_tables}, runs, groups, counts, marginals)"])


def drift_text(total_variation: float, noise: float, p_value: float) -> str:
    if math.isnan(p_value):
        return (
            f"Drift: total variation {total_variation:.3f}; the runs overlap, so there is no test"
        )
    return (
        f"Drift: total variation {total_variation:.3f}, where sampling alone gives {noise:.3f}; "
        f"p = {p_value:.2g}"
    )

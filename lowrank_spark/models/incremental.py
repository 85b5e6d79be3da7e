"""Bring a stored estimate up to date from what changed in its Delta source."""

import logging
import re
from dataclasses import replace

import numpy as np
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.split import PARTS
from lowrank_spark.models import density, joint, tables
from lowrank_spark.models.estimate import Estimate
from lowrank_spark.sql_text import first_line
from lowrank_spark.stages.collect import by_group
from lowrank_spark.stages.count import add_counts, count_cells
from lowrank_spark.stages.events import in_window, select_events
from lowrank_spark.stages.spec import DRIVER_CELLS, Spec
from lowrank_spark.stages.split import UNIT_PARTS
from lowrank_spark.storage.changes import RecountNeeded, changes
from lowrank_spark.storage.output import Output, Stored
from lowrank_spark.storage.source import Source

log = logging.getLogger("lowrank_spark")

# A filter that uses one of these may judge an old row differently today.
_UNSTABLE = re.compile(
    r"\b(current_\w+|curdate|now|localtimestamp|rand\w*|uniform|uuid|shuffle|select"
    r"|input_file_\w+|_metadata)\b|\bunix_timestamp\s*\(\s*\)",
    re.IGNORECASE,
)


def count_anew(source: Source, spec: Spec) -> Stored:
    return joint.run(source, spec) if spec.kind == "joint" else density.run(source, spec)


def update(source: Source, spec: Spec, output: Output) -> Stored:
    """A new run, from the stored counts where possible; or the stored run if nothing is new."""
    detail = source.delta.detail() if source.delta else None
    try:
        return _follow(source, spec, output, detail)
    except density.OffGridError:
        reason = "new events lie off the stored grid"
    except RecountNeeded as error:
        reason = str(error)
    except (InputError, PySparkException, Py4JJavaError) as error:
        # A vacuumed feed, or a bad row that was deleted again. A real fault recurs in the recount.
        reason = f"the changes could not be counted ({first_line(error)})"
    log.info("Counting everything, since %s", reason)
    stored = count_anew(source, spec)
    return tables.with_run(stored, recount_reason=reason, source_id=detail and detail.id)


def _follow(source: Source, spec: Spec, output: Output, detail: Row | None) -> Stored:
    if source.delta is None or source.version is None or detail is None:
        raise RecountNeeded("the input is not a Delta table")
    try:
        last = Estimate.of(output.read())
    except InputError as error:
        raise RecountNeeded(str(error)) from error
    _check_alike(last, source, spec, detail.id)
    since = last.run["source_version"]
    added, removed = changes(source.delta, detail, source.frame.schema, since, source.version)
    if not (added or removed) and spec.window == last.spec.window:
        log.info("Nothing is new since version %d", since)
        return last
    log.info("Counting the changes since version %d", since)
    stored = _refit(last, source, spec, added, removed)
    return tables.with_run(stored, incremental=True, source_id=detail.id)


def _check_alike(last: Estimate, source: Source, spec: Spec, source_id: str) -> None:
    def fixed(of: Spec) -> str:
        window = of.window and replace(of.window, days=1, as_of="")
        return replace(of, window=window, denoise_on="auto", driver_cells=DRIVER_CELLS).to_json()

    run = last.run
    if run["source_id"] is None:
        raise RecountNeeded("the last run did not record which Delta table it read")
    if run["source_id"] != source_id or run["source_version"] > source.version:
        raise RecountNeeded("the input is not the table that the last run read")
    if fixed(last.spec) != fixed(spec):
        raise RecountNeeded("the options have changed")
    if run["input_types"] != tables.input_types(source.frame, spec):
        raise RecountNeeded("the columns' types have changed")
    if (spec.where or spec.window) and run["time_zone"] != tables.time_zone(source.frame):
        raise RecountNeeded("the session's time zone has changed")
    if unstable := _UNSTABLE.search(spec.where or ""):
        raise RecountNeeded(f"the filter uses {unstable[0]}, whose value can change between runs")


def _refit(
    last: Estimate, source: Source, spec: Spec, added: list[DataFrame], removed: list[DataFrame]
) -> Stored:
    layout = _layout(last) if spec.kind == "density" else None

    def count(frame: DataFrame, of: Spec) -> DataFrame:
        events = select_events(frame, of)
        return layout.count(events, of) if layout else count_cells(events, of)

    # First bring the old window up to date, then move it along the table as it is now.
    old = last.spec
    plus = [_stored_counts(last), *(count(frame, old) for frame in added)]
    minus = [count(frame, old) for frame in removed]
    if old.window and spec.window and old.window != spec.window:
        plus.append(count(source.frame.where(~in_window(source.frame, old.window)), spec))
        minus.append(count(source.frame.where(~in_window(source.frame, spec.window)), old))
    counts = add_counts(spec, plus, minus)
    if layout:
        return density.from_counts(source, spec, counts, layout)
    return joint.from_counts(source, spec, counts)


def _stored_counts(last: Estimate) -> DataFrame:
    """The stored counts, as `count_cells` gave them."""
    counts = last.tables["counts"]
    if last.spec.kind == "joint":
        counts = joint.with_labels(counts, last.tables["marginals"])
    else:
        counts = counts.withColumnsRenamed({"x_index": "x", "y_index": "y"})
    units = UNIT_PARTS if last.spec.unit is not None else ()
    keys, groups = last.spec.group_keys, last.keyed("groups")
    cells = counts.join(F.broadcast(groups.select("group_id", *keys)), "group_id", "inner").select(
        *keys,
        "x",
        "y",
        sum(map(F.col, PARTS), F.lit(0)).alias("events"),
        *(F.col("by_unit")[part].alias(name) for part, name in enumerate(units)),
    )
    return cells.unionByName(groups.select(*keys, "dropped"), allowMissingColumns=True)


def _layout(last: Estimate) -> density.Layout:
    counted = (
        last.tables["runs"]
        .where("NOT incremental")
        .orderBy(F.desc("sequence"))
        .select("events")
        .take(1)[0]
    )
    if last.run["events"] > 2 * counted.events:
        raise RecountNeeded("the events have doubled since the grid was laid out")
    sides = by_group(last.tables["marginals"].drop("run_id").toArrow(), "index")
    axes = {}
    for row in (
        last.tables["groups"].where("events > 0").select("group_id", "x_core", "y_core").collect()
    ):
        pair = []
        for name, (low, high, extent) in zip("xy", row[1:], strict=True):
            side = {
                key: values[sides[row.group_id]["axis"] == name]
                for key, values in sides[row.group_id].items()
            }
            edges = np.append(side["low"], side["high"][-1])
            pair.append(Axis(edges, (low, high), extent, side["least"], side["greatest"]))
        axes[row.group_id] = pair
    return density.Layout(last.groups, axes)

"""Turn the fits of a run's groups into its tables and its row of `runs`."""

import datetime
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.density.grid import GridFit
from lowrank_spark.maths.held_out import HeldOut
from lowrank_spark.maths.joint.blocks import Fit, Spectrum
from lowrank_spark.maths.split import PARTS
from lowrank_spark.stages.collect import send
from lowrank_spark.stages.columns import find
from lowrank_spark.stages.count import Tally
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.split import UNIT_PARTS
from lowrank_spark.storage import format
from lowrank_spark.storage.output import Run, Stored, runs_frame
from lowrank_spark.storage.source import Source

COUNT_COLUMNS = ("group_id", "x_index", "y_index", *PARTS)
_ERRORS = ("held_out_error", "histogram_error")


@dataclass(frozen=True)
class GroupResult:
    """One group's share of each table, without labels."""

    cells: pa.Table | None
    """None where they are listed on the executors."""
    marginals: pa.Table
    group: dict[str, Any]


def describe(group: int, fit: Fit | GridFit, held_out: HeldOut | None) -> dict[str, Any]:
    """What any fit adds to `groups`."""
    row: dict[str, Any] = {"group_id": group, "rank": fit.rank, "held_out_events": 0} | _spectrum(
        fit.pooled
    )
    if held_out:
        errors = held_out.error, held_out.histogram_error
        row |= dict(zip(_ERRORS, errors, strict=True), held_out_events=held_out.events)
    row["blocks"] = [
        {
            "row_bin": block.row_bin,
            "column_bin": block.column_bin,
            "rows": block.shape[0],
            "columns": block.shape[1],
            "events": block.events,
            "rank": block.spectrum.rank,
        }
        | _spectrum(block.spectrum)
        for block in fit.blocks
    ]
    return row


def joint_cells(
    group: int,
    rows: Integers,
    columns: Integers,
    *,
    probability: Floats,
    p_x: Floats,
    p_y: Floats,
    expected: Floats,
    observed: Integers,
    tails: Floats,
) -> pa.Table:
    """Rows of `joint`. What is conditional on a label without probability is null."""
    p_x, p_y = (np.where(marginal > 0, marginal, np.nan) for marginal in (p_x, p_y))
    cells = {
        "group_id": group,
        "x_index": rows,
        "y_index": columns,
        "probability": probability,
        "p_y_given_x": probability / p_x,
        "p_x_given_y": probability / p_y,
        "lift": probability / p_x / p_y,
        "expected": expected,
        "observed": observed,
        "tail_probability": tails,
    }
    return format.arrow("joint", len(rows), cells)


def counts_table(cells: DataFrame, *extra: str) -> DataFrame:
    """The stored columns of split cells, and any `extra` ones."""
    by_unit = F.array(*UNIT_PARTS) if UNIT_PARTS[0] in cells.columns else F.lit(None)
    return cells.select(*COUNT_COLUMNS, by_unit.cast("array<long>").alias("by_unit"), *extra)


def assemble(
    source: Source,
    spec: Spec,
    totals: Tally,
    results: Sequence[GroupResult],
    frames: Mapping[str, DataFrame],
) -> Stored:
    """Complete `frames`, which are the cells, `counts` and `marginals`, to a whole run."""
    spark = source.frame.sparkSession
    fitted = {result.group["group_id"]: result.group for result in results}
    groups = [
        {"group_id": group, "events": int(events), "dropped": int(dropped)} | fitted.get(group, {})
        for group, (events, dropped) in enumerate(zip(totals.events, totals.dropped, strict=True))
    ]
    tables = {
        **frames,
        "groups": send(spark, format.records("groups", groups)),
    }
    if spec.group_by:
        for name in (spec.kind, "groups"):
            tables[name] = tables[name].join(F.broadcast(totals.groups), "group_id", "inner")

    run = _run(source, spec, groups)
    run["rows_read"] = totals.rows_read
    names = list(zip(spec.group_keys, run["group_columns"], spec.group_by, strict=True))
    for name, frame in tables.items():
        tables[name] = format.conform(name, frame.withColumn("run_id", F.lit(run["run_id"])), names)
    return with_run(Stored(run, tables, current=False))


def with_run(stored: Stored, **changes: Any) -> Stored:
    """The same tables, with these values in the run's row."""
    run: Run = format.records("runs", [{**stored.run, **changes}]).to_pylist()[0]
    runs = runs_frame(stored.tables["groups"].sparkSession, [run])
    return Stored(run, {**stored.tables, "runs": runs}, stored.current)


def input_types(frame: DataFrame, spec: Spec) -> list[str]:
    axes = [find(frame, name) for name in (spec.x, spec.y)]
    axes = [found.parsed() for found in axes] if spec.kind == "density" else axes
    return [
        found.type.simpleString() for found in (*axes, *(find(frame, n) for n in spec.group_by))
    ]


def time_zone(frame: DataFrame) -> str | None:
    return frame.sparkSession.conf.get("spark.sql.session.timeZone")


def _run(source: Source, spec: Spec, groups: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    fitted = [group for group in groups if group["events"]]
    tested = [group for group in fitted if group["held_out_events"]]
    run: dict[str, Any] = {
        "run_id": str(uuid.uuid4()),
        "time": datetime.datetime.now(datetime.UTC),
        "kind": spec.kind,
        "method": spec.options.method,
        "groups": len(fitted),
        "events": sum(group["events"] for group in groups),
        "dropped": sum(group["dropped"] for group in groups),
        "complete": all(group["complete"] for group in fitted),
        "listed_cells": sum(group["listed_cells"] for group in fitted),
        "listed_mass": _mean(fitted, "listed_mass", "events"),
        "held_out_events": sum(group["held_out_events"] for group in tested),
        "source": source.name,
        "source_version": source.version,
        "incremental": False,
        "options": spec.to_json(),
        "input_types": input_types(source.frame, spec),
        "group_columns": format.group_columns(spec.group_by),
        "time_zone": time_zone(source.frame),
        "format_version": format.FORMAT_VERSION,
    }
    for name in ("rows", "columns", "rank"):
        run[name] = max((group[name] for group in fitted if group[name]), default=None)
    return run | {name: _mean(tested, name, "held_out_events") for name in _ERRORS}


def _mean(groups: Sequence[Mapping[str, Any]], name: str, weight: str) -> float | None:
    if not groups:
        return None
    return float(np.average([g[name] for g in groups], weights=[g[weight] for g in groups]))


def _spectrum(spectrum: Spectrum | None) -> dict[str, Any]:
    if spectrum is None:
        return {}
    return {"singular_values": spectrum.values.tolist(), "threshold": spectrum.threshold}

"""The joint job: count, split and bin in Spark, denoise, and list the estimate."""

import logging
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, DoubleType, StructType

from lowrank_spark.errors import InputError, LowRankError
from lowrank_spark.maths.arrays import Floats, Integers, Runner, row_indices
from lowrank_spark.maths.joint import listing
from lowrank_spark.maths.joint.estimate import Factored
from lowrank_spark.maths.joint.fit import fit_and_test
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import EVERYTHING, SplitCounts
from lowrank_spark.models import tables
from lowrank_spark.models.dispatch import fit_groups
from lowrank_spark.stages.collect import by_group, parts_of, send
from lowrank_spark.stages.count import count_cells, kept, tally
from lowrank_spark.stages.events import select_events
from lowrank_spark.stages.labels import index_cells, marginals
from lowrank_spark.stages.spec import Spec
from lowrank_spark.stages.split import split_cells
from lowrank_spark.storage import format
from lowrank_spark.storage.output import Stored
from lowrank_spark.storage.source import Source

log = logging.getLogger("lowrank_spark")

MOST_LISTED = 5_000_000
"""Cells, over all groups, up to which `joint` lists every pair."""

MOST_COLLECTED = 20_000_000
"""Non-zero cells that the driver is asked to hold."""


@dataclass(frozen=True)
class _Task:
    group: int
    split: SplitCounts
    options: Options
    complete: bool


def run(source: Source, spec: Spec) -> Stored:
    log.info("Counting the events")
    return from_counts(source, spec, count_cells(select_events(source.frame, spec), spec))


def from_counts(source: Source, spec: Spec, counts: DataFrame) -> Stored:
    """Estimate from the result of `count_cells`."""
    spark = counts.sparkSession
    with kept(counts):
        totals = tally(counts, spec)
        if totals.cells.sum() > MOST_COLLECTED:
            raise InputError(
                f"{totals.cells.sum():,} distinct pairs are more than the {MOST_COLLECTED:,} that "
                "the driver takes; use coarser labels, or split the job with a filter"
            )
        log.info("Splitting the counts and binning the labels")
        with kept(split_cells(index_cells(totals.occupied(counts)), spec.options.seed)) as cells:
            label_frame = marginals(cells)
            labels = label_frame.toArrow().sort_by(
                [(n, "ascending") for n in ("group_id", "axis", "index")]
            )
            split = tables.counts_table(cells).toArrow()

    groups = by_group(split.select(tables.COUNT_COLUMNS), "x_index", "y_index")
    bins = by_group(labels.select(["group_id", "axis", "bin"]))
    splits = {
        group: SplitCounts(
            cells["x_index"],
            cells["y_index"],
            parts_of(cells),
            bins[group]["bin"][bins[group]["axis"] == "x"],
            bins[group]["bin"][bins[group]["axis"] == "y"],
            by_unit=spec.unit is not None,
        )
        for group, cells in groups.items()
    }
    if any(counted.events != totals.events[group] for group, counted in splits.items()):
        raise LowRankError(
            "the input changed while it was counted; use a Delta table, or run again"
        )
    complete = _listed_whole({group: counted.shape for group, counted in splits.items()})
    tasks = [
        _Task(group, counted, spec.options, group in complete) for group, counted in splits.items()
    ]
    results = fit_groups(spark, spec.denoise_on, _fit, tasks, [task.split.size for task in tasks])

    estimated = pa.concat_tables(result.marginals for result in results)
    schema = (
        StructType(label_frame.schema.fields[:])
        .add("probability", "double")
        .add("factors", ArrayType(DoubleType()))
    )
    listed = pa.concat_tables(result.cells for result in results)
    for name in estimated.column_names:
        labels = labels.append_column(name, estimated[name])
    named = send(spark, labels.select(label_frame.columns), label_frame.schema)
    frames = {
        "joint": with_labels(send(spark, listed), named),
        "counts": send(spark, split),
        "marginals": send(spark, labels, schema),
    }
    return tables.assemble(source, spec, totals, results, frames, len(listed))


def with_labels(cells: DataFrame, labels: DataFrame) -> DataFrame:
    """Add `x` and `y` to cells that have their indices, from rows like those of `marginals`."""
    for axis in "xy":
        side = labels.where(F.col("axis") == axis).select(
            "group_id", F.col("index").alias(f"{axis}_index"), axis
        )
        cells = cells.join(F.broadcast(side), ["group_id", f"{axis}_index"], "inner")
    return cells


def _listed_whole(shapes: dict[int, tuple[int, int]]) -> set[int]:
    """The smallest groups, for as long as all their cells fit."""
    order = sorted(shapes, key=lambda group: shapes[group][0] * shapes[group][1])
    so_far = np.cumsum([shapes[group][0] * shapes[group][1] for group in order])
    return {group for group, cells in zip(order, so_far, strict=True) if cells <= MOST_LISTED}


def _fit(run: Runner, task: _Task) -> tables.GroupResult:
    fit, held_out = fit_and_test(task.split, task.options, run)
    matrix, observed = fit.matrix, Factored.listed(task.split.matrix(*EVERYTHING))
    group, blocks = tables.describe(task.group, fit, held_out)
    rows: Integers
    columns: Integers
    if task.complete:
        rows, columns = np.indices(matrix.shape, dtype=np.int32).reshape(2, -1)
        probability, expected = matrix.dense().ravel(), fit.low_rank.dense().ravel()
        tails = listing.tail_probabilities(probability, probability)
    else:
        extra = listing.likeliest_unobserved(matrix, observed)
        wanted = (
            observed.cells
            + matrix.cells
            + sp.csr_array((np.ones(len(extra[0])), extra), shape=matrix.shape)
        )
        rows, columns = row_indices(wanted), wanted.indices
        probability, expected = matrix.at(rows, columns), fit.low_rank.at(rows, columns)
        curve = listing.tail_curve(matrix, task.options.seed)
        tails, group["tail_curve"] = listing.on_curve(curve, probability), curve.tolist()

    p_x, p_y = matrix.marginals
    split = task.split
    events = sp.csr_array((split.parts.sum(0), (split.rows, split.columns)), shape=split.shape)
    cells = {
        "group_id": task.group,
        "x_index": rows,
        "y_index": columns,
        "probability": probability,
        "p_y_given_x": _over(probability, p_x[rows]),
        "p_x_given_y": _over(probability, p_y[columns]),
        "lift": _over(probability, p_x[rows] * p_y[columns]),
        "expected": split.events * expected,
        "observed": events[rows, columns],
        "tail_probability": tails,
    }
    sides = {"probability": np.append(p_x, p_y), "factors": np.vstack([matrix.left, matrix.right])}
    group |= {
        "rows": len(p_x),
        "columns": len(p_y),
        "complete": task.complete,
        "listed_mass": probability.sum(),
    }
    return tables.GroupResult(
        format.arrow("joint", len(rows), cells),
        format.arrow("marginals", sum(matrix.shape), sides),
        group,
        blocks,
    )


def _over(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient; NaN, which is stored as null, where a label has no probability."""
    return numerator / np.where(denominator > 0, denominator, np.nan)

"""Look up how likely each row's y is for its x, by the estimate's own distribution."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lowrank_spark.counting.spark_sql.bin_expressions import search
from lowrank_spark.distributed.arrow_arrays import as_arrays, as_lists, by_group
from lowrank_spark.maths.arrays import Floats, ratio
from lowrank_spark.maths.joint.row_tails import KNOTS, ColumnSample, tail_knots
from lowrank_spark.maths.row_selection import GOLDEN
from lowrank_spark.scoring.likelihood import (
    Likelihood,
    from_factors,
    listed,
    locate_point,
    locate_value,
    nullable,
)
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.storage.estimate import Estimate

_ROW = ("group_id", "x_index")
# Of a group's y labels; of more, a sample of about twice as many is collected.
_COLLECTED_COLUMNS = 50_000


def likelihood_given_x(estimate: Estimate, rows: WorkingRows) -> Likelihood:
    """As `likelihood_of`, but for y given x."""
    kind, known, cells = estimate.spec.kind, F.lit(True), estimate.cells
    if kind == "mixed":
        known = locate_value(estimate, rows)
        cells = cells.withColumnRenamed("density_given_x", "given_x")
    elif kind == "density":
        locate_point(estimate, rows)
        share = F.try_divide("probability", F.sum("probability").over(Window.partitionBy(*_ROW)))
        density = F.col("share") / (F.col("y_high") - F.col("y_low"))
        cells = _with_tails(cells.withColumn("share", share), density, "share")
    elif estimate.run.complete:
        known = rows["given_x"].isNotNull()
        cells = _with_tails(cells, F.coalesce("p_y_given_x", F.lit(0.0)), "p_y_given_x")
    else:
        return _pair_of_wide_joint(estimate, rows)
    value, tail = listed(estimate, rows, "given_x", "tail_given_x", cells=cells)
    return Likelihood(value, tail, known)


def _with_tails(cells: DataFrame, likelihood: Column, mass: str) -> DataFrame:
    # Cells that tie in theory may differ by rounding.
    tail = F.sum(mass).over(Window.partitionBy(*_ROW).orderBy(F.floor(1e10 * F.log(likelihood))))
    tail = F.least(F.coalesce(tail, F.lit(0.0)), F.lit(1.0))
    return cells.withColumns({"given_x": likelihood, "tail_given_x": tail})


def _pair_of_wide_joint(estimate: Estimate, rows: WorkingRows) -> Likelihood:
    (probability,) = listed(estimate, rows, "probability")
    rows.add("of_pair", F.coalesce(probability, from_factors(estimate, rows)))
    rows.join(_knots(estimate), ["group_id", "x"], nullable(estimate))
    rows.add("given_x", F.coalesce(F.try_divide(rows["of_pair"], rows["p_x"]), rows["of_pair"]))
    value, knot = rows["given_x"], rows.name("knot")

    rows.add("knot", F.lit(0))
    rows.frame = search(rows.frame, value * (1 + 1e-9), knot, rows["knots"], F.lit(True), KNOTS)
    low, high, below, above = (
        F.get(rows[name], F.col(knot) + step) for name in ("knots", "tails") for step in (0, 1)
    )
    way = F.greatest(F.try_divide(value - low, high - low), F.lit(0.0))
    rows.add("tail_given_x", F.coalesce(below + way * (above - below), below))
    return Likelihood(value, rows["tail_given_x"], value.isNotNull())


def _knots(estimate: Estimate) -> DataFrame:
    """For each `group_id` and `x`: `p_x`, and the `knots` and `tails` of `maths.joint.row_tails`.

    They are computed on the executors, since the listed cells may not fit the driver.
    """
    samples = _column_samples(estimate)
    cells = estimate.cells.groupBy("group_id", F.col("x_index").alias("index")).agg(
        F.collect_list("y_index").alias("columns"), F.collect_list("probability").alias("values")
    )
    labels = estimate.marginal("x").withColumnRenamed("probability", "p_x")
    keys = ["group_id", "index"]
    whole_rows = labels.select(*keys, "p_x", "factors").join(cells, keys, "inner")
    schema = "group_id int, index int, knots array<double>, tails array<double>"
    knots = whole_rows.mapInArrow(lambda batches: _of_batches(samples, batches), schema)
    return labels.select(*keys, "x", "p_x").join(knots, keys, "inner").drop("index")


def _column_samples(estimate: Estimate) -> dict[int, ColumnSample]:
    widths = estimate.tables["groups"].select("group_id", "columns")
    chance = F.least(_COLLECTED_COLUMNS * (F.col("probability") + 1 / F.col("columns")), F.lit(1.0))
    columns = estimate.marginal("y").join(F.broadcast(widths), "group_id", "inner")
    picked = columns.where(F.col("index") * GOLDEN % 1 < chance).select(
        "group_id", "index", "probability", "factors", "columns", chance.alias("chance")
    )
    return {
        group: ColumnSample(
            labels["index"], 1 / labels["chance"], labels["factors"], int(labels["columns"][0])
        ).thinned(labels["probability"])
        for group, labels in by_group(picked.toArrow(), "index").items()
    }


def _of_batches(
    samples: Mapping[int, ColumnSample], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for group in batch["group_id"].unique().to_pylist():
            rows = pa.table(batch).filter(pc.field("group_id") == group)
            knots, tails = map(as_lists, _of_rows(rows, samples[group]))
            result = rows.select(["group_id", "index"]).append_column("knots", knots)
            yield from result.append_column("tails", tails).to_batches()


def _of_rows(rows: pa.Table, sample: ColumnSample) -> tuple[Floats, Floats]:
    labels = as_arrays(rows.select(["p_x", "factors"]))
    scale = ratio(np.ones(len(rows)), labels["p_x"])
    starts = np.append(0, np.cumsum(pc.list_value_length(rows["columns"])))
    values, columns = (np.array(pc.list_flatten(rows[name])) for name in ("values", "columns"))
    cells = sp.csr_array((values, columns, starts), shape=(len(rows), sample.width))
    return tail_knots(labels["factors"] * scale[:, None], sp.diags_array(scale) @ cells, sample)

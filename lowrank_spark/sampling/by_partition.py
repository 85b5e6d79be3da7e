"""Draw cells of an estimate on the executors.

The driver only allots the events to row partitions. Each then draws from its own cells.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import as_arrays
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.spec import other_axis
from lowrank_spark.storage.estimate import Estimate

_BATCH = 2**22  # events; a partition that gets more is drawn from in several batches


def draw_cells(estimate: Estimate, size: int, seed: int) -> DataFrame:
    """Draw `group_id`, both indices, a position from 0 to 1 in each grid cell, and a random
    `order`.
    """
    run, grid_axes, long = estimate.run, estimate.spec.grid_axes, estimate.long_axis
    labels = max(
        1, estimate.limits.drawn_cells * max(run.rows, run.columns) // run.listed_cells * run.groups
    )

    def partitioned(rows: DataFrame, index: str) -> DataFrame:
        return rows.withColumn("partition", F.floor(F.col(index) / labels))

    cells = estimate.cells.select("group_id", "x_index", "y_index", "probability")
    cells = partitioned(cells.where("probability > 0"), f"{long}_index")
    of_long = partitioned(estimate.marginal(long), "index")
    masses = cells if run.complete else of_long
    batches = F.broadcast(to_frame(estimate.spark, allot(estimate, masses, size, seed)))

    rows = cells.join(batches, ["group_id", "partition"], "inner")
    if not run.complete:
        for side, keys in ((of_long, ["partition"]), (estimate.marginal(other_axis(long)), [])):
            factors = side.select("group_id", *keys, "axis", "index", "factors")
            factors = factors.join(batches, ["group_id", *keys], "inner")
            rows = rows.unionByName(factors, allowMissingColumns=True)
    positions = [f"{axis}_position" for axis in grid_axes]
    schema = [
        "group_id int, x_index int, y_index int",
        *(f"{n} double" for n in (*positions, "order")),
    ]
    draw = partial(_draw, positions, seed)
    return rows.groupBy("batch").applyInArrow(lambda batch: draw(batch), ", ".join(schema))


def allot(estimate: Estimate, masses: DataFrame, size: int, seed: int) -> pa.Table:
    """Allot the events to partitions: the `group_id`, `partition` and `size` of each `batch`."""
    of_partitions = masses.groupBy("group_id", "partition").agg(F.sum("probability").alias("mass"))
    events = estimate.tables["groups"].select("group_id", "events")
    partitions = (
        of_partitions.join(events, "group_id", "inner").orderBy("group_id", "partition").toArrow()
    )
    # Spark's sums differ in their last digits from run to run.
    shares = (
        partitions["mass"].to_numpy().astype(np.float32).astype(float)
        * partitions["events"].to_numpy()
    )
    sizes = np.random.default_rng(seed).multinomial(size, shares / shares.sum())
    owners = np.repeat(np.arange(len(sizes)), -(-sizes // _BATCH))
    drawn_before = _BATCH * (np.arange(len(owners)) - np.searchsorted(owners, owners))
    batches = partitions.select(["group_id", "partition"]).take(owners)
    batches = batches.append_column("batch", pa.array(np.arange(len(owners))))
    return batches.append_column("size", pa.array(np.minimum(sizes[owners] - drawn_before, _BATCH)))


def _draw(positions: Sequence[str], seed: int, rows: pa.Table) -> pa.Table:
    group, batch, size = (rows[name][0].as_py() for name in ("group_id", "batch", "size"))
    listed = rows.filter(pc.field("probability").is_valid())
    cells = as_arrays(listed.select(["x_index", "y_index", "probability"]))
    (xs, left), (ys, right) = (_side(rows, axis, cells[f"{axis}_index"]) for axis in "xy")
    indices = np.searchsorted(xs, cells["x_index"]), np.searchsorted(ys, cells["y_index"])
    matrix = sp.csr_array((cells["probability"], indices), shape=(len(xs), len(ys)))

    rng = np.random.default_rng([seed, batch])
    x, y = Factored(left, right, matrix).normalised().draw(size, rng)
    drawn = {"group_id": np.full(size, group), "x_index": xs[x], "y_index": ys[y]}
    drawn = {name: values.astype(np.int32) for name, values in drawn.items()}
    return pa.table(drawn | {name: rng.random(size) for name in (*positions, "order")})


def _side(rows: pa.Table, axis: str, listed: Integers) -> tuple[Integers, Floats]:
    """The indices along an axis, and their factors. Where all cells are listed there are none."""
    if "factors" not in rows.column_names:
        return (indices := np.unique(listed)), np.zeros((len(indices), 0))
    labels = rows.filter(pc.field("axis") == axis).select(["index", "factors"]).sort_by("index")
    return labels["index"].to_numpy(), as_arrays(labels)["factors"]

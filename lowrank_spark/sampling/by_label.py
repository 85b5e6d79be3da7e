"""Draw a few cells of a wide estimate on the driver, reading only the labels that are drawn.

The labels of the long axis are drawn first: a block of them, and then one within the block.
"""

import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import as_arrays, slices
from lowrank_spark.distributed.relational import with_keys
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.maths.arrays import Floats, Integers, chunks
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.ragged import run_starts
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS, packed_keys
from lowrank_spark.sampling.by_partition import allot
from lowrank_spark.spec import other_axis
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.excerpt import excerpt

_MOST_EVENTS = 100_000  # their labels' cells are collected
_MOST_VISITED = 10**9  # cells, since each event's whole row is worked out; about ten seconds
_UNREAD = "x", "y", "observed", "p_y_given_x", "tail_probability", "tail_given_x", "density_given_x"


def is_quicker(estimate: Estimate, size: int) -> bool:
    """Whether the estimate is large, and so few events leave nine labels in ten unread."""
    if estimate.is_small or not estimate.spec.label_axes:
        return False
    width = estimate.run.rows if estimate.long_axis == "y" else estimate.run.columns
    return 0 < size <= min(_MOST_EVENTS, estimate.long_size / 10, _MOST_VISITED / width)


def draw_cells(estimate: Estimate, size: int, seed: int) -> tuple[DataFrame, Estimate]:
    """The cells as `by_partition.draw_cells` gives them, and the excerpt that they are in."""
    rng, long = np.random.default_rng([seed, 1]), estimate.long_axis
    labels = _draw_labels(estimate, size, seed, rng)
    groups = labels.group_by("group_id").aggregate([])
    distinct = labels.group_by(["group_id", "index"]).aggregate([])
    part = excerpt(estimate, estimate.run.kind, {long: distinct}, groups, _UNREAD)

    cells = dict(slices(part.cells.select(*CELL_KEYS, "probability").toArrow(), "group_id"))
    names = "group_id", "axis", "index", *([] if estimate.run.complete else ["factors"])
    marginals = dict(slices(part.tables["marginals"].select(*names).toArrow(), "group_id", "index"))
    others = [
        _draw_in_rows(*_matrix(cells[group], marginals[group], long, drawn), rng)
        for group, drawn in slices(labels, "group_id", "index")
    ]
    indices = {long: labels["index"], other_axis(long): np.concatenate(others).astype(np.int32)}
    events = {"group_id": labels["group_id"], "x_index": indices["x"], "y_index": indices["y"]}
    uniforms = [*(f"{axis}_position" for axis in estimate.spec.grid_axes), "order"]
    table = pa.table(events | {name: rng.random(size) for name in uniforms})
    return to_frame(estimate.spark, table), part


def _draw_labels(estimate: Estimate, size: int, seed: int, rng: np.random.Generator) -> pa.Table:
    """Each event's `group_id` and `index` on the long axis, sorted."""
    block = math.isqrt(estimate.long_size // size) + 1  # both steps collect about equally many rows
    labels = estimate.marginal(estimate.long_axis).where("probability > 0")
    labels = labels.withColumn("partition", F.floor(F.col("index") / block))
    blocks = allot(estimate, labels, size, seed)
    in_blocks = with_keys(labels, blocks.select(["group_id", "partition"]))
    found = in_blocks.select("group_id", "partition", "index", "probability").toArrow()
    found = found.sort_by([("group_id", "ascending"), ("index", "ascending")])

    starts = run_starts(packed_keys(found["group_id"], found["partition"]))
    probability, drawn = found["probability"].to_numpy(), []
    for start, stop, events in zip(starts, starts[1:], blocks["size"].to_numpy(), strict=False):
        shares = probability[start:stop] / probability[start:stop].sum()
        drawn.append(np.repeat(np.arange(start, stop), rng.multinomial(events, shares)))
    return found.select(["group_id", "index"]).take(np.concatenate(drawn))


def _matrix(
    cells: pa.Table, marginals: pa.Table, long: str, drawn: pa.Table
) -> tuple[Factored, Integers]:
    """One group's matrix with a row for each drawn label, and the row of each event."""
    labels, rows = np.unique(drawn["index"].to_numpy(), return_inverse=True)
    listed, short = as_arrays(cells), other_axis(long)
    positions = np.searchsorted(labels, listed[f"{long}_index"]), listed[f"{short}_index"].copy()
    if "factors" not in marginals.column_names:
        return Factored.listed(sp.csr_array((listed["probability"], positions))), rows

    def factors(axis: str) -> Floats:
        return as_arrays(marginals.filter(pc.field("axis") == axis).select(["factors"]))["factors"]

    left, right = factors(long), factors(short)
    values = sp.csr_array((listed["probability"], positions), shape=(len(left), len(right)))
    return Factored(left, right, values), rows


def _draw_in_rows(matrix: Factored, rows: Integers, rng: np.random.Generator) -> Integers:
    """A column for each of `rows`, by the row's own distribution."""
    columns = np.empty(len(rows), dtype=np.int64)
    for part in chunks(len(rows), matrix.shape[1]):
        so_far = np.cumsum(matrix.dense(rows[part]), axis=1)
        columns[part] = (so_far <= rng.random((len(so_far), 1)) * so_far[:, -1:]).sum(1)
    return columns

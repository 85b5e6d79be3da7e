"""Draw synthetic events from an estimate: its cells first, and then their labels and numbers."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import as_arrays, slices
from lowrank_spark.distributed.relational import with_keys
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.inputs.columns.axis_values import as_input
from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.arrays import Floats, Integers, chunks
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.ragged import run_starts
from lowrank_spark.option import whole
from lowrank_spark.precomputed.added_columns import free_name
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS, packed_keys
from lowrank_spark.scoring.rounded_values import nearest_value
from lowrank_spark.spec import other_axis
from lowrank_spark.storage.counts_table import with_labels
from lowrank_spark.storage.estimate import Estimate, excerpt

_BATCH = 2**22  # events; a partition that gets more is drawn from in several batches
_MOST_EVENTS = 100_000  # their labels' cells are collected
_MOST_VISITED = 10**9  # cells, since each event's whole row is worked out; about ten seconds
_UNREAD = "x", "y", "observed", "p_y_given_x", "tail_probability", "tail_given_x", "density_given_x"


def sample(estimate: Estimate, size: int, seed: int) -> DataFrame:
    """`size` events in random order, with the group columns, x and y under the input's names."""
    size, seed = whole("size", size), whole("seed", seed)
    if is_quicker_by_label(estimate, size):
        return as_events(*draw_by_label(estimate, size, seed))
    return as_events(_draw_by_partition(estimate, size, seed), estimate)


def as_events(events: DataFrame, estimate: Estimate) -> DataFrame:
    """Give the cells that were drawn their labels and numbers."""
    spec = estimate.spec
    if spec.grid_axes:
        events = _with_numbers(events, estimate)
    events = with_labels(events, estimate.tables["marginals"], spec.label_axes, estimate.is_small)
    if spec.group_by:
        events = events.join(F.broadcast(estimate.groups), "group_id", "inner")
    names: list[str] = []
    for name in (*spec.group_by, spec.x, spec.y):
        names.append(free_name(name, names))
    return events.orderBy("order").select(*spec.group_keys, "x", "y").toDF(*names)


def _with_numbers(events: DataFrame, estimate: Estimate) -> DataFrame:
    """Turn each event's cell, and its position within that, into a value of the input's type."""
    axes, keeps_values = estimate.spec.grid_axes, estimate.run.keeps_values
    has_ties = keeps_values and KINDS[estimate.spec.kind].has_ties
    parts = "low", "high", *(["tie"] if has_ties else [])
    cells = estimate.cells.select(*CELL_KEYS, *(f"{a}_{part}" for a in axes for part in parts))
    events = events.join(estimate.for_joining(cells), CELL_KEYS, "inner")
    if keeps_values:
        roundings = estimate.tables["groups"].select("group_id", *(f"{a}_rounding" for a in axes))
        events = events.join(F.broadcast(roundings), "group_id", "inner")
    for axis in axes:
        low, high, position = (F.col(f"{axis}_{part}") for part in ("low", "high", "position"))
        value = low + (high - low) * position
        inside = F.when(value < high, value).otherwise(low)  # rounding may reach the next cell
        events = events.withColumn(axis, F.coalesce(f"{axis}_tie", inside) if has_ties else inside)
        possible = F.expr(nearest_value(axis, f"{axis}_rounding") if keeps_values else axis)
        events = events.withColumn(axis, as_input(possible, estimate.input_types["xy".index(axis)]))
    return events


def _draw_by_partition(estimate: Estimate, size: int, seed: int) -> DataFrame:
    """Draw `group_id`, both indices, a position from 0 to 1 in each grid cell, and a random
    `order`.

    The driver only allots the events to row partitions. Each then draws from its own cells.
    """
    run, grid_axes, long = estimate.run, estimate.spec.grid_axes, estimate.long_axis
    most = estimate.limits.drawn_cells
    labels = max(1, most * max(run.rows, run.columns) // run.listed_cells * run.groups)

    def partitioned(rows: DataFrame, index: str) -> DataFrame:
        return rows.withColumn("partition", F.floor(F.col(index) / labels))

    cells = estimate.cells.select("group_id", "x_index", "y_index", "probability")
    cells = partitioned(cells.where("probability > 0"), f"{long}_index")
    of_long = partitioned(estimate.marginal(long), "index")
    masses = cells if run.complete else of_long
    batches = F.broadcast(to_frame(estimate.spark, _allot(estimate, masses, size, seed)))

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


def _allot(estimate: Estimate, masses: DataFrame, size: int, seed: int) -> pa.Table:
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


def is_quicker_by_label(estimate: Estimate, size: int) -> bool:
    """Whether the estimate is large, and so few events leave nine labels in ten unread."""
    if estimate.is_small or not estimate.spec.label_axes:
        return False
    width = estimate.run.rows if estimate.long_axis == "y" else estimate.run.columns
    return 0 < size <= min(_MOST_EVENTS, estimate.long_size / 10, _MOST_VISITED / width)


def draw_by_label(estimate: Estimate, size: int, seed: int) -> tuple[DataFrame, Estimate]:
    """The cells as `_draw_by_partition` gives them, and the excerpt that they are in.

    This is for a few events of a wide estimate, and reads only their labels. The labels of the long
    axis are drawn first: a block of them, and then one within the block.
    """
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
    blocks = _allot(estimate, labels, size, seed)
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

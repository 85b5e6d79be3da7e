"""Draw cells of an estimate, and turn them into events with labels and numbers."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.inputs.columns.axis_values import as_input
from lowrank_spark.kinds import KINDS
from lowrank_spark.option import whole
from lowrank_spark.precomputed.added_columns import free_name
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS
from lowrank_spark.sampling import by_label, by_partition
from lowrank_spark.scoring.rounded_values import nearest_value
from lowrank_spark.storage.counts_table import with_labels
from lowrank_spark.storage.estimate import Estimate


def sample(estimate: Estimate, size: int, seed: int) -> DataFrame:
    """`size` events in random order, with the group columns, x and y under the input's names."""
    size, seed = whole("size", size), whole("seed", seed)
    if by_label.is_quicker(estimate, size):
        return events_in(*by_label.draw_cells(estimate, size, seed))
    return events_in(by_partition.draw_cells(estimate, size, seed), estimate)


def events_in(cells: DataFrame, estimate: Estimate) -> DataFrame:
    spec, events = estimate.spec, cells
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

"""Put two estimates on the same cells: give their labels the same types, match them, and cut grids
at all edges.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.counting_grids import GroupAxes
from lowrank_spark.distributed.arrow_arrays import as_arrays, as_flags, dense_ranks, slices
from lowrank_spark.distributed.batches import as_frame, union_by_name
from lowrank_spark.distributed.relational import (
    Expression,
    Rows,
    case_when,
    column,
    distinct,
    project,
    to_arrow,
    with_expression,
)
from lowrank_spark.distributed.serverless import checkpointed
from lowrank_spark.distributed.tasks import (
    NamedOutputs,
    TaskOutputs,
    apply_by_keys,
    tasks_for_groups,
)
from lowrank_spark.drift.label_sample import LabelSample, weighted
from lowrank_spark.drift.pairing import SIDES, PairedEstimates
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import DATED, InputColumn
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.maths.density.merged_grid import MergedGrid
from lowrank_spark.maths.density.piecewise import Edges
from lowrank_spark.maths.effective_events import effective
from lowrank_spark.maths.split import PARTS
from lowrank_spark.maths.two_sample.density_changes import (
    DensityChanges,
    StoredDensity,
    density_changes,
)
from lowrank_spark.maths.two_sample.interval_changes import LabelIntervals, interval_changes
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS
from lowrank_spark.scoring.held_scores import with_probability
from lowrank_spark.scoring.working_rows import WorkingRows, add_label
from lowrank_spark.serving.run_index import sorted_lists
from lowrank_spark.storage.estimate import Estimate

# Each can hold every label of those after it that it is compared with.
_WIDEST_FIRST = (
    *(T.StringType, T.DoubleType, T.DecimalType, T.FloatType, T.IntegralType, T.BooleanType),
    *(T.TimestampType, T.TimestampNTZType, T.DateType, T.BinaryType, T.NullType),
)


@dataclass(frozen=True)
class Overlay:
    cells: Rows
    """The `pair` of groups, the columns that name a cell, and its probability `before` and `after`.

    The cells of a grid have a `residual` too: their `z` times the standard error of a share of 1.
    """
    gaps: Rows
    """The `pair`, and terms that add up to the `signed` and the `absolute` change."""
    sample: LabelSample | None = None
    """The labels that the gaps were estimated from, if not all."""
    sampled_cells: DataFrame | None = None


def overlay(paired: PairedEstimates) -> Overlay:
    of_kind: Callable[[PairedEstimates], Overlay] = KINDS[paired.after.spec.kind].load("drift")
    return of_kind(paired)


def of_joints(paired: PairedEstimates) -> Overlay:
    return _by_label(paired, _overlay_pairs)


def of_mixed(paired: PairedEstimates) -> Overlay:
    return _by_label(paired, _overlay_intervals)


def _by_label(paired: PairedEstimates, cells_of: Callable[[PairedEstimates], Rows]) -> Overlay:
    def gaps(rows: Rows, weight: Expression) -> Rows:
        change = (column(rows, "after") - column(rows, "before")) * weight
        absolute = case_when(rows, (change >= 0, change), (change < 0, change * -1))
        return project(rows, {"pair": column(rows, "pair"), "signed": change, "absolute": absolute})

    cells, spark = cells_of(paired), paired.after.spark
    if (sample := LabelSample.of(*paired.estimates)) is None:
        return Overlay(cells, gaps(cells, 1.0))
    of_sample = replace(paired, before=sample.before, after=sample.after)
    sampled = checkpointed(as_frame(spark, cells_of(of_sample)))
    keyed = as_frame(spark, paired.with_keys(sampled))
    estimated = gaps(weighted(keyed, sample.weights, paired.after.spec), F.col("_weight"))
    return Overlay(cells, estimated, sample, sampled)


def _overlay_pairs(paired: PairedEstimates) -> Rows:
    listed = [each.held("joint").select(["group_id", "x", "y"]) for each in paired.estimates]
    cells = paired.with_keys(distinct(paired.stacked(listed), ["pair", "x", "y"]))
    for side, estimate in zip(SIDES, paired.estimates, strict=True):
        cells = with_probability(estimate, cells, ["x", "y", *estimate.spec.group_keys], side)
    return cells.select(["pair", "x", "y", *SIDES])


def _overlay_intervals(paired: PairedEstimates) -> Rows:
    """Cut each label's axis wherever a cell of either side starts or stops."""
    names = ["group_id", "x", "y_index", "y_low", "y_high", "probability"]
    cells = paired.stacked([each.held("mixed").select(names) for each in paired.estimates])
    edges = paired.stacked([each.held_marginal("x", "x", "edges") for each in paired.estimates])
    both, limits = union_by_name([cells, edges]), paired.after.limits
    if not all(each.is_small for each in paired.estimates):
        calls = math.ceil(
            sum(e.run.listed_cells for e in paired.estimates) / limits.cells_in_a_call
        )
        return apply_by_keys(
            as_frame(paired.after.spark, both), ["pair", "x"], calls, _cut_intervals
        )
    return _cut_intervals(to_arrow(both))


def _cut_intervals(both: pa.Table) -> pa.Table:
    """From the cells of whole labels, and a row with the `edges` for each label and side."""
    labels, sides = dense_ranks(both, ["pair", "x"]), both["side"].to_numpy()
    is_cell = as_flags(both["y_index"].is_valid())
    edges = sorted_lists(both["edges"].filter(~is_cell))
    first_edges = np.zeros((2, labels.max(initial=0) + 1), dtype=np.int64)
    first_edges[sides[~is_cell], labels[~is_cell]] = edges.starts[: np.sum(~is_cell)]

    def intervals(side: int) -> LabelIntervals:
        own = np.flatnonzero(is_cell & (sides == side))
        cells = as_arrays(both.select(["y_index", "y_low", "y_high", "probability"]).take(own))
        first = first_edges[side, labels[own]] + cells.pop("y_index")
        return LabelIntervals(
            labels[own], edges.items[first], edges.items[first + 1], *cells.values()
        )

    pieces = vars(interval_changes(intervals(0), intervals(1)))
    examples = np.unique(labels, return_index=True)[1][pieces.pop("labels")]
    return pa.table({name: both[name].take(examples) for name in ("pair", "x")} | pieces)


def of_densities(paired: PairedEstimates) -> Overlay:
    def cells_and_counts(estimate: Estimate) -> Rows:
        importance = [] if estimate.spec.importance is None else ["importance"]
        counts = estimate.held("counts")
        columns = {name: column(counts, name) for name in (*CELL_KEYS, *importance)}
        events = reduce(operator.add, (column(counts, part) for part in PARTS))
        cells = estimate.held("density").select([*CELL_KEYS, "probability"])
        rows = union_by_name([cells, project(counts, columns | {"events": events})])
        return with_expression(rows, "group", column(rows, "group_id"))

    before, after = paired.estimates
    both = paired.stacked([*map(cells_and_counts, paired.estimates)])
    work = partial(
        _overlay_grids,
        (before.edges, after.edges),
        (before.counting_grids(), after.counting_grids()),
    )
    if before.is_small and after.is_small:
        return Overlay(**dict(work(to_arrow(both))))
    tasks = tasks_for_groups(after.run.groups, before.run.listed_cells + after.run.listed_cells)
    outputs = TaskOutputs.made(as_frame(after.spark, both).repartition(tasks, "pair"), work)
    cells, gaps = (outputs.table(name).frame(after.spark) for name in ("cells", "gaps"))
    return Overlay(cells, gaps)


def _overlay_grids(
    edges: Sequence[Mapping[int, Edges]], counted: Sequence[GroupAxes], both: pa.Table
) -> NamedOutputs:
    """The `cells` and `gaps` of whole pairs of groups."""
    cells, gaps = [], []
    for pair, of_pair in slices(both, "pair"):
        sides = {
            SIDES[side]: _stored_density(rows, edges[side], counted[side])
            for side, rows in slices(of_pair, "side", "x_index", "y_index")
        }
        if len(sides) == len(SIDES):
            changes = density_changes(sides["before"], sides["after"])
        else:
            only, alone = sides.popitem()
            masses = (alone.mass * (side == only) for side in (*SIDES, "residual"))
            changes = DensityChanges(1.0, alone.cells, *masses)
        gaps.append({"pair": pair, "signed": 0.0, "absolute": 2 * changes.distance})
        columns = {"before": changes.before, "after": changes.after, "residual": changes.residual}
        columns["pair"] = pa.repeat(pair, changes.cells.size)
        cells.append(pa.table(changes.cells.ends | columns))
    return [("cells", pa.concat_tables(cells)), ("gaps", pa.Table.from_pylist(gaps))]


def _stored_density(rows: pa.Table, edges: Mapping[int, Edges], grids: GroupAxes) -> StoredDensity:
    """From one group's listed cells, which have a `probability`, and its counts."""
    group, is_listed = rows["group"][0].as_py(), pc.field("probability").is_valid()
    listed = as_arrays(rows.filter(is_listed).select(["x_index", "y_index", "probability"]))
    counts = rows.filter(~is_listed)
    x, y, events = (counts[name].to_numpy() for name in ("x_index", "y_index", "events"))
    if "importance" in counts.column_names and not counts["importance"].null_count:
        events = effective(as_arrays(counts.select(["importance"]))["importance"])
    return StoredDensity(
        MergedGrid.of_cells(edges[group], listed["x_index"], listed["y_index"]),
        listed["probability"],
        (grids[group]["x"], grids[group]["y"]),
        (x, y),
        events,
    )


def with_common_types(before: Estimate, after: Estimate) -> tuple[Estimate, Estimate]:
    """Where a column's types differ, the side with the narrower one takes the other's."""
    is_alike = before.spec.kind == after.spec.kind
    is_alike &= len(before.input_types) == len(after.input_types)
    pairs = list(zip(before.input_types, after.input_types, strict=False))
    on_grid = [position for position, axis in enumerate("xy") if axis in after.spec.grid_axes]
    if not is_alike or not all(_match(*pair, n in on_grid) for n, pair in enumerate(pairs)):
        raise InputError(f"cannot compare {_describe_types(before)} with {_describe_types(after)}")
    for position, (old, new) in enumerate(pairs):
        if position not in on_grid and _width(old) < _width(new):
            before = _retyped(before, after, position)
        elif position not in on_grid and _width(old) > _width(new):
            after = _retyped(after, before, position)
    return before, after


def _match(old: T.DataType, new: T.DataType, on_grid: bool) -> bool:
    if on_grid:
        return old == new or not any(isinstance(side, DATED) for side in (old, new))
    if old == new or any(isinstance(side, T.StringType | T.NullType) for side in (old, new)):
        return True
    families = DATED, (T.NumericType, T.BooleanType)
    return any(isinstance(old, family) and isinstance(new, family) for family in families)


def _width(data_type: T.DataType) -> int:
    return -next(n for n, kind in enumerate(_WIDEST_FIRST) if isinstance(data_type, kind))


def _describe_types(estimate: Estimate) -> str:
    return f"a {estimate.spec.kind} of {', '.join(estimate.run.input_types)}"


def _retyped(estimate: Estimate, other: Estimate, position: int) -> Estimate:
    """The estimate with its x, y or group column at `position` in the type that `other` has."""
    name = ["x", "y", *estimate.run.group_columns][position]
    own, wanted = estimate.input_types[position], other.input_types[position]
    if position < 2:
        labels = other.marginal(name).select(name)
    else:
        labels = other.groups.select(other.spec.group_keys[position - 2])

    def converted(table: DataFrame) -> DataFrame:
        rows = WorkingRows(table)
        add_label(rows, "label", InputColumn(name, F.col(quoted(name)), own), wanted, labels)
        result = rows.finish({"_label": rows["label"].cast(wanted)})
        return result.withColumn(name, F.col("_label")).drop("_label")

    has_column = (
        ("marginals", estimate.spec.kind) if position < 2 else ("groups", estimate.spec.kind)
    )
    tables = {**estimate.rows, **{table: converted(estimate.tables[table]) for table in has_column}}
    types = [*estimate.run.input_types]
    types[position] = other.run.input_types[position]
    return replace(estimate, rows=tables, run=replace(estimate.run, input_types=types))

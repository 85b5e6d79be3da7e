"""Put two estimates on the same cells: give their labels the same types, match them, and cut grids
at all edges.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.counting_grids import GroupAxes
from lowrank_spark.distributed.arrow_arrays import as_arrays, slices
from lowrank_spark.distributed.serverless import checkpointed
from lowrank_spark.distributed.tasks import NamedOutputs, TaskOutputs, tasks_for_groups
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.drift.label_sample import LabelSample, weighted
from lowrank_spark.drift.significance import SIDES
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
from lowrank_spark.precomputed.cells_by_row import CELL_KEYS
from lowrank_spark.scoring.score_columns import with_probability
from lowrank_spark.scoring.working_rows import WorkingRows, add_label
from lowrank_spark.storage.estimate import Estimate

# Each can hold every label of those after it that it is compared with.
_WIDEST_FIRST = (
    *(T.StringType, T.DoubleType, T.DecimalType, T.FloatType, T.IntegralType, T.BooleanType),
    *(T.TimestampType, T.TimestampNTZType, T.DateType, T.BinaryType, T.NullType),
)


@dataclass(frozen=True)
class Overlay:
    cells: DataFrame
    """The group keys, the columns that name a cell, and its probability `before` and `after`.

    The cells of a grid have a `residual` too: their `z` times the standard error of a share of 1.
    """
    gaps: DataFrame
    """The group keys, and terms that add up to the `signed` and the `absolute` change."""
    sample: LabelSample | None = None
    """The labels that the gaps were estimated from, if not all."""
    sampled_cells: DataFrame | None = None


def overlay(before: Estimate, after: Estimate, groups: DataFrame) -> Overlay:
    """`groups` has the group keys, `before_id`, `after_id`, and a `pair` that names each row."""
    of_kind: Callable[[Estimate, Estimate, DataFrame], Overlay] = KINDS[after.spec.kind].load(
        "drift"
    )
    return of_kind(before, after, groups)


def of_joints(before: Estimate, after: Estimate, _: DataFrame) -> Overlay:
    return _by_label(before, after, _overlay_pairs)


def of_mixed(before: Estimate, after: Estimate, _: DataFrame) -> Overlay:
    return _by_label(before, after, _overlay_intervals)


def _by_label(
    before: Estimate, after: Estimate, cells_of: Callable[[Estimate, Estimate], DataFrame]
) -> Overlay:
    cells, change = cells_of(before, after), F.col("after") - F.col("before")

    def gaps(rows: DataFrame, change: Column) -> DataFrame:
        terms = change.alias("signed"), F.abs(change).alias("absolute")
        return rows.select(*after.spec.group_keys, *terms)

    if (sample := LabelSample.of(before, after)) is None:
        return Overlay(cells, gaps(cells, change))
    sampled = checkpointed(cells_of(sample.before, sample.after))
    estimated = gaps(weighted(sampled, sample.weights, after.spec), change * F.col("_weight"))
    return Overlay(cells, estimated, sample, sampled)


def _overlay_pairs(before: Estimate, after: Estimate) -> DataFrame:
    keys = after.spec.group_keys
    pair = [*keys, "x", "y"]
    cells = before.keyed("joint").select(pair).union(after.keyed("joint").select(pair)).distinct()
    for side, estimate in (("before", before), ("after", after)):
        cells = with_probability(estimate, cells, ["x", "y", *keys], side)
    return cells


def _overlay_intervals(before: Estimate, after: Estimate) -> DataFrame:
    """Cut each label's axis wherever a cell of either side starts or stops."""
    label, sides = [*after.spec.group_keys, "x"], ("before", "after")
    cuts = _cuts(before, "before").unionByName(_cuts(after, "after"), allowMissingColumns=True)
    cuts = cuts.groupBy(*label, "y_low").agg(*(F.max(side).alias(side) for side in sides))
    along = Window.partitionBy(*label).orderBy("y_low")
    pieces = cuts.select(
        *label,
        "y_low",
        F.lead("y_low").over(along).alias("y_high"),
        *(F.last(side, ignorenulls=True).over(along).alias(side) for side in sides),
    )
    masses = {side: _mass_in_piece(F.col(side)) for side in sides}
    pieces = pieces.where(F.col("y_high").isNotNull())
    return pieces.withColumns(masses | {"residual": _piece_residual(label, masses)})


def _piece_residual(label: Sequence[str], masses: Mapping[str, Column]) -> Column:
    """That of the piece, or of the wider of its two cells if that is nearer to 0.

    The side with the wider cell does not know where in it the events lie.
    """
    widths, in_cells = {}, {}
    for side in SIDES:
        cell, same_cell = F.col(side), Window.partitionBy(*label, F.col(side)["y_low"])
        widths[side] = F.coalesce(cell["y_high"] - cell["y_low"], F.lit(0.0))
        in_cells[side] = share_residual(*(F.sum(masses[s]).over(same_cell) for s in SIDES))
    own = share_residual(masses["before"], masses["after"])
    wider = F.when(widths["before"] > widths["after"], in_cells["before"]).otherwise(
        in_cells["after"]
    )
    return F.signum(own) * F.least(F.abs(own), F.abs(wider))


def share_residual(before: Column, after: Column) -> Column:
    """The change in a share, on the scale that evens out the noise of a count."""
    return 2 * (F.sqrt(after) - F.sqrt(before))


def _cuts(estimate: Estimate, side: str) -> DataFrame:
    """A row for each end of each cell, as `y_low`.

    That of the lower end has the cell in the column `side`.
    """
    edges = estimate.marginal("x").select("group_id", F.col("index").alias("x_index"), "edges")
    cells = estimate.keyed("mixed").join(
        estimate.for_joining(edges), ["group_id", "x_index"], "inner"
    )
    start, stop = (F.get("edges", F.col("y_index") + step) for step in (0, 1))
    cell = F.struct("y_low", "y_high", "probability")
    ends = F.array(
        F.struct(start.alias("y_low"), cell.alias(side)),
        F.struct(F.greatest(stop, "y_high").alias("y_low"), F.lit(None).alias(side)),
    )
    return cells.select(*estimate.spec.group_keys, "x", F.inline(ends))


def _mass_in_piece(cell: Column) -> Column:
    """A tied value lies wholly in one piece, so two sides that share it do not differ by it."""
    low, high = F.col("y_low"), F.col("y_high")
    overlap = F.least(high, cell["y_high"]) - F.greatest(low, cell["y_low"])
    share = F.greatest(overlap, F.lit(0.0)) / (cell["y_high"] - cell["y_low"])
    return F.coalesce(cell["probability"] * share, F.lit(0.0))


def of_densities(before: Estimate, after: Estimate, groups: DataFrame) -> Overlay:
    def cells_and_counts(side: str, estimate: Estimate) -> DataFrame:
        importance = [] if estimate.spec.importance is None else ["importance"]
        events = F.expr(" + ".join(PARTS)).alias("events")
        counts = estimate.tables["counts"].select(*CELL_KEYS, events, *importance)
        rows = estimate.cells.select(*CELL_KEYS, "probability")
        pairs = F.broadcast(groups.select("pair", F.col(f"{side}_id").alias("group_id")))
        rows = rows.unionByName(counts, allowMissingColumns=True).join(pairs, "group_id")
        return rows.withColumn("side", F.lit(side))

    old, new = cells_and_counts("before", before), cells_and_counts("after", after)
    both = old.unionByName(new, allowMissingColumns=True)
    edges = {"before": before.edges, "after": after.edges}
    counted = {"before": before.counting_grids(), "after": after.counting_grids()}
    work = partial(_overlay_grids, edges, counted)
    if before.is_small and after.is_small:
        tables = {name: to_frame(after.spark, table) for name, table in work(both.toArrow())}
    else:
        tasks = tasks_for_groups(after.run.groups, before.run.listed_cells + after.run.listed_cells)
        outputs = TaskOutputs.made(both.repartition(tasks, "pair"), work)
        tables = {name: outputs.table(name).frame(after.spark) for name in outputs.names}
    keys = F.broadcast(groups.select("pair", *after.spec.group_keys))
    cells, gaps = (keys.join(tables[n], "pair", "inner").drop("pair") for n in ("cells", "gaps"))
    return Overlay(cells, gaps)


def _overlay_grids(
    edges: Mapping[str, Mapping[int, Edges]], counted: Mapping[str, GroupAxes], both: pa.Table
) -> NamedOutputs:
    """The `cells` and `gaps` of whole pairs of groups."""
    cells, gaps = [], []
    for pair, of_pair in slices(both, "pair"):
        sides = {
            side: _stored_density(rows, edges[side], counted[side])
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
    group, is_listed = rows["group_id"][0].as_py(), pc.field("probability").is_valid()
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

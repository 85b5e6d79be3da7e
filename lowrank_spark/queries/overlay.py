"""Put two estimates on the same cells: labels are matched, and grids are cut at both's edges."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lowrank_spark.lake.rows import send
from lowrank_spark.maths.density.grid import Edges, Grid, on_all_edges
from lowrank_spark.queries.scoring import score
from lowrank_spark.storage.estimate import Estimate


@dataclass(frozen=True)
class Overlay:
    cells: DataFrame
    """The group keys, the columns that name a cell, and its probability `before` and `after`."""
    gaps: DataFrame
    """The group keys, and terms that add up to the `signed` and the `absolute` change."""


def overlay(before: Estimate, after: Estimate, groups: DataFrame) -> Overlay:
    """`groups` has the group keys, `before_id`, `after_id`, and a `pair` that names each row."""
    if after.spec.kind == "density":
        return _of_densities(before, after, groups)
    cells = (_of_pairs if after.spec.kind == "joint" else _of_labels)(before, after)
    change = F.col("after") - F.col("before")
    terms = change.alias("signed"), F.abs(change).alias("absolute")
    return Overlay(cells, cells.select(*after.spec.group_keys, *terms))


def _of_pairs(before: Estimate, after: Estimate) -> DataFrame:
    keys = after.spec.group_keys
    pair = [*keys, "x", "y"]
    cells = before.keyed("joint").select(pair).union(after.keyed("joint").select(pair)).distinct()
    for side, estimate in (("before", before), ("after", after)):
        scored = score(estimate, cells, "", columns=["x", "y", *keys])
        cells = scored.select(*cells.columns, F.coalesce("probability", F.lit(0.0)).alias(side))
    return cells


def _of_labels(before: Estimate, after: Estimate) -> DataFrame:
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
    return pieces.where(F.col("y_high").isNotNull()).withColumns(masses)


def _cuts(estimate: Estimate, side: str) -> DataFrame:
    """As `y_low`, both ends of what each cell answers for; at the first, the cell as `side`."""
    edges = estimate.marginal("x").select("group_id", F.col("index").alias("x_index"), "edges")
    cells = estimate.keyed("mixed").join(F.broadcast(edges), ["group_id", "x_index"], "inner")
    start, stop = (F.get("edges", F.col("y_index") + step) for step in (0, 1))
    cell = F.struct("y_low", "y_high", "probability")
    ends = F.array(
        F.struct(start.alias("y_low"), cell.alias(side)),
        F.struct(F.greatest(stop, "y_high").alias("y_low"), F.lit(None).alias(side)),
    )
    return cells.select(*estimate.spec.group_keys, "x", F.inline(ends))


def _mass_in_piece(cell: Column) -> Column:
    """A tie lies in one piece whole, so that two sides which share it do not differ by it."""
    low, high = F.col("y_low"), F.col("y_high")
    overlap = F.least(high, cell["y_high"]) - F.greatest(low, cell["y_low"])
    share = F.greatest(overlap, F.lit(0.0)) / (cell["y_high"] - cell["y_low"])
    return F.coalesce(cell["probability"] * share, F.lit(0.0))


def _of_densities(before: Estimate, after: Estimate, groups: DataFrame) -> Overlay:
    old, new = _grids(before), _grids(after)
    cells, gaps = [], []
    for pair, old_id, new_id in groups.select("pair", "before_id", "after_id").collect():
        first, second = on_all_edges(old.get(old_id), new.get(new_id))
        absolute = float(np.abs(second.mass - first.mass).sum())
        gaps.append({"pair": pair, "signed": 0.0, "absolute": absolute})
        # The overlay is full of slivers, so changes are reported on the later grid.
        later = new[new_id] if new_id in new else old[old_id]
        listed = _listed(first, second, later.edges)
        cells.append(listed.append_column("pair", pa.repeat(pair, len(listed))))

    def keyed(table: pa.Table) -> DataFrame:
        keys = F.broadcast(groups.select("pair", *after.spec.group_keys))
        return keys.join(send(after.spark, table), "pair", "inner").drop("pair")

    return Overlay(keyed(pa.concat_tables(cells)), keyed(pa.Table.from_pylist(gaps)))


def _grids(estimate: Estimate) -> dict[int, Grid]:
    matrices = estimate.matrices()
    return {group: Grid(estimate.edges[group], matrices[group].dense()) for group in matrices}


def _listed(before: Grid, after: Grid, edges: Edges) -> pa.Table:
    """Two grids on the same edges, brought to coarser `edges` that are extended to hold them."""
    x, y = (np.union1d(own, every[[0, -1]]) for own, every in zip(edges, after.edges, strict=True))
    rows, columns = np.indices((len(x) - 1, len(y) - 1)).reshape(2, -1)
    return pa.table(
        {
            "x_low": x[rows],
            "x_high": x[rows + 1],
            "y_low": y[columns],
            "y_high": y[columns + 1],
            "before": before.on((x, y)).mass.ravel(),
            "after": after.on((x, y)).mass.ravel(),
        }
    )

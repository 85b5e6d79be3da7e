"""Put two estimates on the same cells: labels are matched, and grids are cut at both's edges."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.maths.density.grid import Edges, Grid
from lowrank_spark.queries.scoring import score
from lowrank_spark.stages.collect import send
from lowrank_spark.storage.estimate import Estimate


@dataclass(frozen=True)
class Overlay:
    cells: DataFrame
    """The group keys, the columns that name a cell, and its probability `before` and `after`."""
    gaps: DataFrame
    """The group keys, and terms that add up to the `signed` and the `absolute` change."""


def overlay(before: Estimate, after: Estimate, groups: DataFrame) -> Overlay:
    """`groups` has the group keys, `before_id` and `after_id`."""
    if after.spec.kind == "density":
        return _of_densities(before, after, groups)
    cells = _of_pairs(before, after)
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


def _of_densities(before: Estimate, after: Estimate, groups: DataFrame) -> Overlay:
    old, new = _grids(before), _grids(after)
    ids = (F.coalesce(F.col(name), F.lit(-1)) for name in ("before_id", "after_id"))
    groups = groups.withColumn("pair", F.concat_ws("/", *ids))
    cells, gaps = [], []
    for pair, old_id, new_id in groups.select("pair", "before_id", "after_id").collect():
        first, second = _on_all_edges(old.get(old_id), new.get(new_id))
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


def _on_all_edges(*grids: Grid | None) -> list[Grid]:
    """A grid that is missing has no mass."""
    x, y = (np.unique(np.concatenate([g.edges[axis] for g in grids if g])) for axis in (0, 1))
    nothing = Grid((x, y), np.zeros((len(x) - 1, len(y) - 1)))
    return [grid.on((x, y)) if grid else nothing for grid in grids]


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

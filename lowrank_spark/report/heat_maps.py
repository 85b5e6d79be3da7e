"""A joint or a density as observed and as estimated, on one logarithmic colour scale."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from lowrank_spark.distributed.arrow_arrays import by_group
from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.maths.density.merged_grid import MergedGrid
from lowrank_spark.maths.density.piecewise import Grid
from lowrank_spark.printable import shown
from lowrank_spark.report.canvas import as_drawn, canvas
from lowrank_spark.storage.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = 40  # on each axis; more could not be read
_DECADES = 3.5  # that the colour scale spans below the peak


def joint_maps(estimate: Estimate) -> "Figure":
    """Heat maps of the heaviest labels of both axes."""
    return _pair_maps(estimate, *(_heaviest(_labels(estimate, axis)) for axis in "xy"))


def rare_maps(estimate: Estimate) -> "Figure | None":
    """Heat maps of some rare labels of x, and of their commonest y. None if x has few labels."""
    group = estimate.largest_group
    if group.rows <= _LABELS:
        return None
    rarest = _labels(estimate, "x").orderBy("events", "index")
    # The very rarest have one event each, which shows little; these end the rarest quarter.
    xs = rarest.offset(max(group.rows // 4 - _LABELS, 0)).head(min(_LABELS, group.rows - _LABELS))
    cells = estimate.of_group("joint", group.group_id)
    cells = cells.where(F.col("x_index").isin(*(label["index"] for label in xs)))
    theirs = cells.groupBy(F.col("y_index").alias("index")).agg(
        F.sum("probability").alias("events")
    )
    ys = _heaviest(_labels(estimate, "y").drop("events").join(theirs, "index", "inner"))
    return _pair_maps(estimate, xs, ys)


def _pair_maps(estimate: Estimate, xs: Sequence[Row], ys: Sequence[Row]) -> "Figure":
    figure, panels = canvas(height=6.2)
    observed, estimated = _events_between(estimate, xs, ys)
    down, across = _similar_together(estimated), _similar_together(estimated.T)
    x_names = [shown(xs[i].x)[:20] for i in down]
    y_names = [shown(ys[i].y)[:20] for i in across]
    norm = _scale(max(observed.max(), estimated.max()))
    for panel, matrix in zip(panels, (observed, estimated), strict=True):
        mesh = panel.imshow(matrix[np.ix_(down, across)], norm=norm, cmap="YlGnBu", aspect="auto")
        panel.set_yticks(range(len(xs)), x_names, size=7, parse_math=False)
        panel.set_xticks(range(len(ys)), y_names, size=7, rotation=90, parse_math=False)
    _name(panels, across=estimate.spec.y, up=estimate.spec.x)
    figure.colorbar(mesh, ax=panels, label="events", shrink=0.8, extend="min")
    return figure


def density_maps(estimate: Estimate) -> "Figure":
    figure, panels = canvas(height=4.8)
    group = estimate.largest_group
    cells = estimate.of_group("density", group.group_id)
    table = cells.select("group_id", "x_index", "y_index", "observed", "probability").toArrow()
    listed = by_group(table, "x_index", "y_index")[group.group_id]
    merged_grid = MergedGrid.of_cells(
        estimate.edges[group.group_id], listed["x_index"], listed["y_index"]
    )
    observed, mass = (merged_grid.spread(listed[name]).mass for name in ("observed", "probability"))
    (x, y), (x_type, y_type, *_) = estimate.edges[group.group_id], estimate.input_types
    area = Grid((x, y), mass).area
    # Scale by the peak of the bulk: a point mass may be denser by any factor.
    norm = _scale(np.quantile(mass / area, 0.99, weights=mass, method="inverted_cdf"))
    edges = as_drawn(x, x_type), as_drawn(y, y_type)
    for panel, share in zip(panels, (observed / group.events, mass), strict=True):
        mesh = panel.pcolormesh(*edges, (share / area).T, norm=norm, cmap="YlGnBu", rasterized=True)
        panel.set_xlim(*as_drawn(_bulk(x, mass.sum(1)), x_type))
        panel.set_ylim(*as_drawn(_bulk(y, mass.sum(0)), y_type))
    _name(panels, across=estimate.spec.x, up=estimate.spec.y)
    figure.colorbar(mesh, ax=panels, label="density", shrink=0.8, extend="min")
    return figure


def _labels(estimate: Estimate, axis: str) -> DataFrame:
    labels = estimate.marginal(axis).where(F.col("group_id") == estimate.largest_group.group_id)
    return labels.select("index", axis, "factors", "events")


def _heaviest(labels: DataFrame) -> list[Row]:
    return labels.orderBy(F.desc("events"), "index").head(_LABELS)


def _events_between(
    estimate: Estimate, xs: Sequence[Row], ys: Sequence[Row]
) -> tuple[Floats, Floats]:
    """The observed and the estimated events of every pair of these labels."""
    group = estimate.largest_group
    rows, columns = ({label["index"]: i for i, label in enumerate(side)} for side in (xs, ys))
    left, right = (np.array([label.factors for label in side]) for side in (xs, ys))
    estimated = np.maximum(left @ right.T, 0)
    observed = np.zeros_like(estimated)
    cells = estimate.of_group("joint", group.group_id)
    cells = cells.where(F.col("x_index").isin(*rows) & F.col("y_index").isin(*columns))
    for cell in cells.select("x_index", "y_index", "observed", "probability").collect():
        position = rows[cell.x_index], columns[cell.y_index]
        observed[position], estimated[position] = cell.observed, cell.probability
    return observed, estimated * group.events


def _similar_together(matrix: Floats) -> Integers:
    """An order of the rows in which neighbours have like profiles (by Hellinger distance)."""
    if len(matrix) < 3:
        return np.arange(len(matrix))
    profiles = np.sqrt(ratio(matrix, matrix.sum(1, keepdims=True)))
    tree = hierarchy.linkage(pdist(profiles), "average", optimal_ordering=True)
    return np.asarray(hierarchy.leaves_list(tree))


def _bulk(edges: Floats, mass: Floats) -> Floats:
    """The range that holds nearly all of the mass, with a margin."""
    low, high = np.interp([0.004, 0.996], np.append(0, np.cumsum(mass)), edges)
    margin = 0.05 * (high - low)
    return np.asarray(np.clip([low - margin, high + margin], edges[0], edges[-1]))


def _name(panels: Sequence["Axes"], across: str, up: str) -> None:
    for panel, title in zip(panels, ("Observed", "Estimated"), strict=True):
        panel.set_title(title)
        panel.set_xlabel(shown(across), parse_math=False)
    panels[0].set_ylabel(shown(up), parse_math=False)


def _scale(peak: float) -> Any:
    from matplotlib.colors import LogNorm

    return LogNorm((peak or 1) / 10**_DECADES, peak or 1)

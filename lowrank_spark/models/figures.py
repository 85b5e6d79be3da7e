"""Matplotlib figures of one group of a run. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Floats, Integers, ratio
from lowrank_spark.maths.density.grid import Grid
from lowrank_spark.models.estimate import Estimate
from lowrank_spark.stages.columns import TIMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = 40
_DECADES = 3.5


def largest_group(estimate: Estimate) -> Row:
    return estimate.tables["groups"].orderBy(F.desc("events"), "group_id").limit(1).collect()[0]


def shown(value: Any) -> str:
    """A label or number as short, printable text."""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"
    text = (
        "null"
        if value is None
        else value.hex()
        if isinstance(value, bytes | bytearray)
        else str(value)
    )
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def heat_maps(estimate: Estimate, group: Row) -> "Figure":
    """Observed beside estimated, on one logarithmic colour scale."""
    figure, panels = _figure(height=6.2 if estimate.spec.kind == "joint" else 4.8)
    draw = _joint_maps if estimate.spec.kind == "joint" else _density_maps
    mesh, unit = draw(estimate, group, panels)
    for panel, title in zip(panels, ("Observed", "Estimated"), strict=True):
        panel.set_title(title)
    figure.colorbar(mesh, ax=panels, label=unit, shrink=0.8, extend="min")
    return figure


def spectra(estimate: Estimate, group: Row) -> "Figure":
    """The blocks' ranks, and the singular values against the threshold."""
    figure, (ranks, values) = _figure(height=3.8)
    blocks = group.blocks
    ranks.set_title("Rank of each denoised block")
    if blocks:
        grid = np.full(
            (max(b.row_bin for b in blocks) + 1, max(b.column_bin for b in blocks) + 1), np.nan
        )
        for block in blocks:
            grid[block.row_bin, block.column_bin] = block.rank
            ranks.text(
                block.column_bin, block.row_bin, block.rank, ha="center", va="center", size=8
            )
        ranks.imshow(grid, cmap="Blues", aspect="auto", vmin=0, vmax=2 * np.nanmax(grid) + 1)
        ranks.set(xlabel="column bin (heaviest first)", ylabel="row bin")
        ranks.set(
            xlim=(min(b.column_bin for b in blocks) - 0.5, None),
            ylim=(None, min(b.row_bin for b in blocks) - 0.5),
        )
        ranks.locator_params(integer=True, min_n_ticks=1)
    else:
        _nothing(ranks, "No block was decomposed on its own")

    source = group if group.singular_values else max(blocks, key=lambda b: b.events, default=None)
    values.set_title(
        "Singular values of " + ("the whole table" if source is group else "the heaviest block")
    )
    if source and max(source.singular_values, default=0) > 0:
        values.semilogy(
            range(1, len(source.singular_values) + 1), source.singular_values, "o", ms=4
        )
        values.axhline(source.threshold, color="firebrick", linestyle="--", label="threshold")
        values.locator_params("x", integer=True)
        values.legend()
    else:
        _nothing(values, "The estimate has no low-rank part")
    return figure


def _joint_maps(estimate: Estimate, group: Row, panels: list["Axes"]) -> tuple[Any, str]:
    labels = _of_group(estimate.tables["marginals"], group)
    xs, ys = (
        labels.where(F.col("axis") == axis)
        .orderBy(F.desc("events"), "index")
        .select("index", axis, "factors")
        .head(_LABELS)
        for axis in "xy"
    )
    rows, columns = ({label[0]: place for place, label in enumerate(side)} for side in (xs, ys))
    estimated = np.maximum(
        np.array([x.factors for x in xs]) @ np.array([y.factors for y in ys]).T, 0
    )
    observed = np.zeros_like(estimated)
    cells = _of_group(estimate.cells, group).where(
        F.col("x_index").isin(*rows) & F.col("y_index").isin(*columns)
    )
    for x, y, count, probability in cells.select(
        "x_index", "y_index", "observed", "probability"
    ).collect():
        observed[rows[x], columns[y]], estimated[rows[x], columns[y]] = count, probability
    estimated *= group.events

    down, across = _similar_together(estimated), _similar_together(estimated.T)
    norm = _scale(max(observed.max(), estimated.max()))
    for panel, matrix in zip(panels, (observed, estimated), strict=True):
        mesh = panel.imshow(matrix[np.ix_(down, across)], norm=norm, cmap="YlGnBu", aspect="auto")
        panel.set_yticks(
            range(len(xs)), [shown(xs[i][1])[:20] for i in down], size=7, parse_math=False
        )
        panel.set_xticks(
            range(len(ys)),
            [shown(ys[i][1])[:20] for i in across],
            size=7,
            rotation=90,
            parse_math=False,
        )
        panel.set_xlabel(shown(estimate.spec.y), parse_math=False)
    panels[0].set_ylabel(shown(estimate.spec.x), parse_math=False)
    return mesh, "events"


def _density_maps(estimate: Estimate, group: Row, panels: list["Axes"]) -> tuple[Any, str]:
    cells = (
        _of_group(estimate.cells, group)
        .select("x_index", "y_index", "observed", "probability")
        .toArrow()
    )
    cells = cells.sort_by([("x_index", "ascending"), ("y_index", "ascending")])
    edges = estimate.edges[group.group_id]
    observed, mass = (
        cells[n].to_numpy().reshape(group.rows, group["columns"])
        for n in ("observed", "probability")
    )
    area = Grid(edges, mass).area
    # Scale by the peak of the bulk: a point mass may be denser by any factor.
    norm = _scale(np.quantile(mass / area, 0.99, weights=mass, method="inverted_cdf"))
    drawn, views = [], []
    for axis, (cuts, kind) in enumerate(zip(edges, estimate.input_types, strict=False)):
        low, high = np.interp([0.004, 0.996], np.append(0, np.cumsum(mass.sum(1 - axis))), cuts)
        view = np.clip([1.05 * low - 0.05 * high, 1.05 * high - 0.05 * low], cuts[0], cuts[-1])
        micros = 1e6 if isinstance(kind, TIMES) else 86400e6 if kind.typeName() == "date" else None
        drawn.append((cuts * micros).astype("datetime64[us]") if micros else cuts)
        views.append((view * micros).astype("datetime64[us]") if micros else view)
    for panel, share in zip(panels, (observed / group.events, mass), strict=True):
        mesh = panel.pcolormesh(*drawn, (share / area).T, norm=norm, cmap="YlGnBu", rasterized=True)
        panel.set(xlim=tuple(views[0]), ylim=tuple(views[1]))
        panel.set_xlabel(shown(estimate.spec.x), parse_math=False)
    panels[0].set_ylabel(shown(estimate.spec.y), parse_math=False)
    return mesh, "density"


def _similar_together(matrix: Floats) -> Integers:
    """An order of the rows in which neighbours have like profiles (by Hellinger distance)."""
    if len(matrix) < 3:
        return np.arange(len(matrix))
    profiles = np.sqrt(ratio(matrix, matrix.sum(1, keepdims=True)))
    tree = hierarchy.linkage(pdist(profiles), "average", optimal_ordering=True)
    return np.asarray(hierarchy.leaves_list(tree))


def _figure(height: float) -> tuple["Figure", list["Axes"]]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("figures need Matplotlib: pip install matplotlib") from None
    figure = Figure(figsize=(11, height), layout="constrained")
    return figure, list(figure.subplots(1, 2))


def _scale(peak: float) -> Any:
    from matplotlib.colors import LogNorm

    return LogNorm((peak or 1) / 10**_DECADES, peak or 1)


def _nothing(panel: "Axes", why: str) -> None:
    panel.text(0.5, 0.5, why, ha="center", color="grey", transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])


def _of_group(table: DataFrame, group: Row) -> DataFrame:
    return table.where(F.col("group_id") == group.group_id)

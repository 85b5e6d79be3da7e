"""The distributions of a mixed estimate's largest labels, each over its raw counts."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.printable import shown
from lowrank_spark.report.canvas import as_drawn, canvas
from lowrank_spark.storage.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS, _ACROSS = 9, 3  # a grid of three by three panels
_BARS = 40  # enough to show a shape in a panel of that width
_LOGARITHMIC = 100  # values whose ends differ by this factor


@dataclass(frozen=True)
class _Histogram:
    """Masses that are each spread evenly between two values.

    They are in order and do not overlap.
    """

    low: Floats
    high: Floats
    mass: Floats

    @classmethod
    def of(cls, table: pa.Table, label: int) -> "_Histogram":
        rows = table.filter(pc.field("x_index") == label).sort_by("low")
        return cls(*(rows[name].to_numpy().astype(float) for name in ("low", "high", "mass")))

    def quantiles(self, levels: list[float]) -> Floats:
        steps = np.repeat(np.append(0, np.cumsum(self.mass)), 2)[1:-1] / self.mass.sum()
        return np.interp(levels, steps, np.column_stack([self.low, self.high]).ravel())

    def between(self, edges: Floats) -> Floats:
        width = self.high - self.low
        inside = np.clip(edges[:, None] - self.low, 0, width) / np.where(width > 0, width, 1)
        return np.diff(np.where(width > 0, inside, edges[:, None] > self.low) @ self.mass)


def distributions(estimate: Estimate) -> "Figure":
    group = estimate.largest_group.group_id
    labels = estimate.of_group("percentiles", group).orderBy(F.desc("events"), "x_index")
    largest = labels.select("x_index", "x", "events", "p99").head(_LABELS)
    counted, estimated = (
        cells.where(F.col("x_index").isin([label.x_index for label in largest])).toArrow()
        for cells in (_counted(estimate, group), _estimated(estimate, group))
    )
    rows = math.ceil(len(largest) / _ACROSS)
    figure, panels = canvas(0.6 + 2.3 * rows, rows, min(len(largest), _ACROSS))
    for panel, label in zip(panels, largest, strict=False):
        spreads = _Histogram.of(counted, label.x_index), _Histogram.of(estimated, label.x_index)
        _draw(panel, label, *spreads, estimate.input_types[1])
    for panel in panels[len(largest) :]:
        panel.remove()
    panels[0].legend(fontsize=8)
    figure.supxlabel(shown(estimate.spec.y), parse_math=False, size=10)
    figure.supylabel("events", size=10)
    return figure


def _counted(estimate: Estimate, group: int) -> DataFrame:
    intervals = estimate.marginal("y").where(F.col("group_id") == group)
    ends = intervals.selectExpr("index AS y_index", "least AS low", "greatest AS high")
    cells = estimate.of_group("counts", group).join(F.broadcast(ends), "y_index", "inner")
    return cells.selectExpr("x_index", "low", "high", "first + second + validation + test AS mass")


def _estimated(estimate: Estimate, group: int) -> DataFrame:
    return estimate.of_group("mixed", group).selectExpr(
        "x_index", "y_low AS low", "if(tied, y_low, y_high) AS high", "p_y_given_x AS mass"
    )


def _draw(
    panel: "Axes", label: Row, counted: _Histogram, estimated: _Histogram, fitted: T.DataType
) -> None:
    # A small label's far tail would squeeze all its events into one bar.
    ends = np.append(counted.quantiles([0.002, 0.998]), estimated.quantiles([0.25, 0.75]))
    low, high = ends.min(), ends.max()
    logarithmic = 0 < _LOGARITHMIC * low < high and isinstance(fitted, T.NumericType)
    edges = _bars(low, high, logarithmic, counted)
    drawn = as_drawn(edges, fitted)
    panel.stairs(counted.between(edges), drawn, fill=True, color="#c5d3e2", label="counted")
    panel.stairs(label.events * estimated.between(edges), drawn, color="#17497a", label="estimated")
    p99 = as_drawn(np.array([label.p99]), fitted)[0]
    if label.p99 <= edges[-1]:
        panel.axvline(p99, color="firebrick", linestyle="--", linewidth=1, label="p99")
    panel.set_title(f"{shown(label.x)[:24]} ({label.events:,} events)", size=10, parse_math=False)
    panel.tick_params(labelsize=8)
    if logarithmic:
        panel.set_xscale("log")
    elif not isinstance(fitted, T.NumericType):
        panel.tick_params("x", rotation=30)


def _bars(low: float, high: float, logarithmic: bool, counted: _Histogram) -> Floats:
    """Edges that hold both ends. Whole numbers get bars of a whole width, or they show a comb."""
    if logarithmic:
        return np.geomspace(0.99 * low, 1.01 * high, _BARS + 1)
    if low == high or not np.any(np.append(counted.low, counted.high) % 1):
        width = max(math.ceil((high - low) / _BARS), 1, 4 * float(np.spacing(abs(high))))
        return math.floor(low) - 0.5 + width * np.arange((high - low) // width + 3, dtype=float)
    margin = (high - low) / 100
    return np.linspace(low - margin, high + margin, _BARS + 1)

"""What is drawn of a density: each group's counted and estimated events, on cells of one size."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.arrow_arrays import Columns, by_group
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.merged_grid import MergedGrid
from lowrank_spark.printable import number, range_texts, short_label
from lowrank_spark.report.choosing import counted_events, group_names
from lowrank_spark.report.data_section import DataSection, Views, within_size
from lowrank_spark.report.scales import Histogram, Scale, rounded
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.templating import TextTable

_FEWEST_BARS, _MOST_BARS = 30, 140  # on each axis; between these, the root of the events
_ROWS = 10
_MOST_DENSITIES, _MOST_CELLS = 100, 2_000_000  # that a page collects, and offers in its search
_LONGITUDE, _LATITUDE = {"lon", "lng", "long", "longitude"}, {"lat", "latitude"}


@dataclass(frozen=True)
class DensityMap:
    group: str
    events: int
    names: Sequence[str]
    """Like `scales`, of the horizontal axis and then of the vertical one."""
    scales: Sequence[Scale]
    counted: Floats
    estimated: Floats
    """Like `counted`, the events of each cell, with a row for each bar of the vertical axis."""
    aspect: float | None
    """For longitude and latitude, how many times as long a degree of latitude is."""

    @property
    def relative_areas(self) -> Floats:
        return np.outer(self.scales[1].relative_widths, self.scales[0].relative_widths)

    def as_json(self) -> dict[str, Any]:
        return {
            "type": "density",
            "names": self.names,
            "scales": [scale.as_json() for scale in self.scales],
            "counted": rounded(self.counted),
            "estimated": rounded(self.estimated),
            "aspect": self.aspect,
        }

    def fullest_cells(self) -> TextTable:
        fullest = np.argsort(-self.counted, axis=None, kind="stable")[:_ROWS]
        rows, columns = np.unravel_index(fullest, self.estimated.shape)
        ranges = [
            range_texts(
                [(scale.edges[bar], scale.edges[bar + 1]) for bar in bars],
                scale.seconds,
                exact=True,
            )
            for scale, bars in zip(self.scales, (columns, rows), strict=True)
        ]
        sides = self.counted.round(), self.estimated
        events = ([*map(number, side[rows, columns])] for side in sides)
        return TextTable(
            "The fullest cells" + (f", for {self.group}" if self.group else ""),
            "The events in each cell of the picture. A range does not include its upper end.",
            (*self.names, "counted", "estimated"),
            list(zip(*ranges, *events, strict=True)),
            text_columns=(0, 1),
        )


def density_maps(estimate: Estimate, groups: Sequence[int]) -> list[DensityMap]:
    def rows(table: str) -> DataFrame:
        return estimate.tables[table].where(F.col("group_id").isin(*groups))

    def of_groups(table: str, *columns: str, order: Sequence[str] = ()) -> dict[int, Columns]:
        return by_group(rows(table).select("group_id", *columns).toArrow(), *order)

    counts = by_group(counted_events(estimate, rows("counts"), by_label=False).toArrow())
    marginals = of_groups("marginals", "axis", "index", "least", "greatest", "events")
    cells = of_groups("density", "x_index", "y_index", "probability", order=("x_index", "y_index"))
    grids = rows("groups").select("group_id", "x_edges", "y_edges").collect()
    edges = {group: (x, y) for group, x, y in grids}
    names = group_names(estimate, groups)
    return [
        _density_map(
            estimate,
            names[g],
            counts[g],
            marginals[g],
            _merged_grid(cells[g], *edges[g]),
            cells[g]["probability"],
        )
        for g in groups
    ]


def _merged_grid(cells: Columns, x_edges: Sequence[float], y_edges: Sequence[float]) -> MergedGrid:
    edges = np.array(x_edges), np.array(y_edges)
    return MergedGrid.of_cells(edges, cells["x_index"], cells["y_index"])


def _density_map(
    estimate: Estimate,
    group: str,
    counts: Columns,
    marginals: Columns,
    grid: MergedGrid,
    mass: Floats,
) -> DensityMap:
    events = round(counts["events"].sum())
    bars = min(max(math.isqrt(events), _FEWEST_BARS), _MOST_BARS)
    seen, expected, positions = [], [], []
    for side, axis in enumerate("xy"):
        occupied = np.flatnonzero((marginals["axis"] == axis) & (marginals["events"] > 0))
        occupied = occupied[np.argsort(marginals["index"][occupied])]
        positions.append(np.searchsorted(marginals["index"][occupied], counts[f"{axis}_index"]))
        seen.append(Histogram(*(marginals[n][occupied] for n in ("least", "greatest", "events"))))
        edges = grid.edges[side]
        expected.append(Histogram(edges[:-1], edges[1:], grid.marginal(mass, side)))

    axes = list(zip(seen, expected, (bars, bars), estimate.input_types, strict=False))
    is_skewed = any(Scale.of(*axis).linear_width for axis in axes)
    scales = [Scale.of(*axis, beside_logarithmic=is_skewed) for axis in axes]
    x, y = (histogram.shares(scale.edges) for histogram, scale in zip(seen, scales, strict=True))
    counted = y @ (x @ sp.csr_array((counts["events"], tuple(positions)))).T
    drawn = MergedGrid((scales[0].edges, scales[1].edges), np.ones(counted.T.shape, dtype=bool))
    drawn_mass = drawn.overlaps(grid.ends).mass_in_cells(mass, drawn.size)
    estimated = events * drawn_mass.reshape(drawn.begins.shape).T

    names = [short_label(estimate.spec.x), short_label(estimate.spec.y)]
    if _aspect(names[::-1], scales[::-1]):  # a map has its longitude along the bottom
        names, scales, counted, estimated = names[::-1], scales[::-1], counted.T, estimated.T
    return DensityMap(group, events, names, scales, counted, estimated, _aspect(names, scales))


def _aspect(names: Sequence[str], scales: Sequence[Scale]) -> float | None:
    """None unless the axes are longitude and latitude, by their names and their ranges."""
    across, up = (
        {*re.findall("[a-z]+", re.sub("(?<=[a-z])([A-Z])", r" \1", n).lower())} for n in names
    )
    latitude = float(scales[1].edges.mean())
    is_linear = not any(scale.linear_width or scale.seconds for scale in scales)
    is_map = across & _LONGITUDE and up & _LATITUDE and is_linear and abs(latitude) < 85
    return 1 / math.cos(math.radians(latitude)) if is_map else None


def _section(estimate: Estimate, most_bytes: int) -> DataSection:
    groups = estimate.tables["groups"].where("events > 0").orderBy(F.desc("events"), "group_id")
    largest = groups.select("group_id", "listed_cells").head(_MOST_DENSITIES)
    cells = accumulate(row.listed_cells for row in largest)
    affordable = max(sum(so_far <= _MOST_CELLS for so_far in cells), 1)
    densities = density_maps(estimate, [row.group_id for row in largest[:affordable]])
    entries = (
        {"name": each.group, "group": "", "events": each.events, **each.as_json()}
        for each in densities
    )
    tables = [densities[0].fullest_cells()]
    return DataSection(within_size(entries, most_bytes), estimate.run.groups, tables)


def _main_table(estimate: Estimate) -> TextTable:
    return density_maps(estimate, [estimate.largest_group.group_id])[0].fullest_cells()


VIEWS = Views(_section, _main_table)

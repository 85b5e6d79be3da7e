"""From the first scan's sketches to the grid that the second scan counts on."""

import math
from collections.abc import Sequence

import numpy as np

from lowrank_spark.maths.density import resolutions
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.edges import adaptive_edges, even_edges
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.options import Bounds, Options


def lay_out(
    sketches: Sequence[Sketch], options: Options, *, one_column: bool = False
) -> list[Axis]:
    """Two axes fine enough for every candidate that the method will compare."""
    n = int(sketches[0].events.sum())
    bounds = options.x_bounds, options.y_bounds
    supports, cores, extents = zip(
        *(_ranges(*pair, options.method) for pair in zip(sketches, bounds, strict=True)),
        strict=True,
    )
    if options.method == "auto":
        edges = [
            adaptive_edges(sketch, support[0], support[1], fine_cells(n) if extent else 1)
            for sketch, support, extent in zip(sketches, supports, extents, strict=True)
        ]
    else:
        candidates = resolutions.candidate_resolutions(options, n, extents, one_column=one_column)
        sizes = [math.lcm(*(plan.cells[axis] for plan in candidates)) for axis in (0, 1)]
        edges = [
            np.union1d(even_edges(core[0], core[1], size), support)
            for core, size, support in zip(cores, sizes, supports, strict=True)
        ]
    return [Axis.empty(*parts) for parts in zip(edges, cores, extents, strict=True)]


def fine_cells(n: int) -> int:
    """The cells on each axis for `auto`: far narrower than any useful bandwidth, and bounded for
    speed.
    """
    return int(np.clip(n ** (2 / 3), 8, 640))


def _ranges(sketch: Sketch, bounds: Bounds | None, method: str) -> tuple[Bounds, Bounds, float]:
    """The support, its core, and the core's share of the domain."""
    low, high = sketch.low + 0.0, sketch.high + 0.0  # adding 0.0 turns -0.0 into 0.0
    if bounds and (method != "paper" or low == high):
        return bounds, bounds, 1.0
    if low == high:
        half = max(0.5, math.ulp(low))
        return (low - half, low + half), (low - half, low + half), 0.0
    start, stop = sketch.quantile(0.01), sketch.quantile(0.99)
    reach = (stop - start) or math.inf
    core = max(low, start - reach), min(high, stop + reach)
    return (low, high), core, (core[1] - core[0]) / (bounds[1] - bounds[0]) if bounds else 1.0

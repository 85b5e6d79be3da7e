"""The scan that comes before counting on a grid: a sketch of each axis that holds numbers."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.counting_grids import Grids, GroupAxes
from lowrank_spark.counting.event_counter import Counting
from lowrank_spark.counting.group_totals import tally
from lowrank_spark.distributed.arrow_arrays import Columns, by_group
from lowrank_spark.distributed.relational import column, with_constant
from lowrank_spark.distributed.tables import united
from lowrank_spark.distributed.tasks import notes_of_groups
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.sketch import PRECISIONS, Sketch, bucket
from lowrank_spark.maths.density.units import check_size
from lowrank_spark.spec import Spec

log = logging.getLogger("lowrank_spark")

_COLUMNS = "value_least", "value_greatest", "events"

LayOut = Callable[[Mapping[str, Sketch]], Mapping[str, Axis]]
"""From the sketches of one group's grid axes to those axes, both by name."""


@dataclass(frozen=True)
class _Look:
    """What the scans so far show of some groups."""

    axes: GroupAxes
    crowded: Mapping[int, Floats]
    """For each later scan, the buckets of the precision before it that it would cut."""


def lay_out_grids(counting: Counting, lay_out: LayOut) -> Grids:
    """One scan, and one more for each precision that some crowded bucket needs."""
    buckets = counting.buckets(PRECISIONS[:1])
    totals, scans, scan = tally(buckets.filter(column(buckets, "axis") == 0), counting.spec), [], 0
    while True:
        occupied = totals.occupied(buckets).select(["group_id", "axis", *_COLUMNS])
        scans.append(with_constant(occupied, "scan", scan))
        later = range(scan + 1, len(PRECISIONS))
        look = partial(_look, counting.spec, lay_out, later)
        looks = notes_of_groups(united(scans), "group_id", totals.tasks, look)
        crowded = {n: np.unique(np.concatenate([own.crowded[n] for own in looks])) for n in later}
        if not (scan := next((n for n in later if len(crowded[n])), 0)):
            return Grids(totals.groups, {g: axes for own in looks for g, axes in own.axes.items()})
        log.info("Looking closer at %s crowded ranges", f"{len(crowded[scan]):,}")
        buckets = counting.buckets(PRECISIONS[: scan + 1], crowded[scan])


def _look(spec: Spec, lay_out: LayOut, later: Sequence[int], buckets: pa.Table) -> list[_Look]:
    groups = by_group(buckets, "axis", "value_least")
    sketches = {group: _sketches(own, spec) for group, own in groups.items()}
    every = [sketch for axes in sketches.values() for sketch in axes.values()]

    def crowded(scan: int) -> Floats:
        lows = np.concatenate([own.lows[own.crowded(PRECISIONS[scan])] for own in every])
        return np.unique(bucket(lows, PRECISIONS[scan - 1]))

    axes = {group: lay_out(own) for group, own in sketches.items()}
    return [_Look(axes, {scan: crowded(scan) for scan in later})]


def _sketches(buckets: Columns, spec: Spec) -> dict[str, Sketch]:
    def found(place: int, scan: int) -> Sketch:
        own = (buckets["axis"] == place) & (buckets["scan"] == scan)
        return Sketch(*(buckets[name][own] for name in _COLUMNS))

    sketches = {}
    for place, axis in enumerate(spec.grid_axes):
        sketch = found(place, 0)
        check_size(f"column {spec.column(axis)!r}", sketch.low, sketch.high)
        for scan in np.unique(buckets["scan"])[1:]:
            sketch = sketch.refined(PRECISIONS[scan], found(place, scan))
        sketches[axis] = sketch
    return sketches

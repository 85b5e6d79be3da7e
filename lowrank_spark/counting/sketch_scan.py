"""Sketch each numeric axis in a scan of its own, and lay out the counting grids."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.counting_grids import CountingGrids, GroupAxes
from lowrank_spark.counting.event_counter import EventCounter
from lowrank_spark.counting.group_totals import total_by_group
from lowrank_spark.distributed.arrow_arrays import Columns, by_group
from lowrank_spark.distributed.batches import union_by_name
from lowrank_spark.distributed.relational import column, with_constant
from lowrank_spark.distributed.tasks import map_groups
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.density.sketch import PRECISIONS, Sketch, bucket
from lowrank_spark.maths.density.units import check_size
from lowrank_spark.spec import Spec

log = logging.getLogger("lowrank_spark")

_COLUMNS = "value_least", "value_greatest", "events"

LayOut = Callable[[int, Mapping[str, Sketch]], Mapping[str, Axis]]
"""Turns the sketches of one of so many groups into its grid axes. Both are by axis name."""


@dataclass(frozen=True)
class _SketchResult:
    """The grids that the scans so far give for some groups, and what a further
    scan should refine.
    """

    axes: GroupAxes
    heavy: Mapping[int, Floats]
    """For each later scan, the heavy buckets of the previous precision that it would divide."""


def lay_out_grids(counting: EventCounter, lay_out: LayOut) -> CountingGrids:
    """This takes one scan, and one more for each precision that some heavy bucket needs."""
    buckets = counting.buckets(PRECISIONS[:1])
    totals, scans, scan = (
        total_by_group(buckets.filter(column(buckets, "axis") == 0), counting.spec),
        [],
        0,
    )
    while True:
        occupied = totals.occupied(buckets).select(["group_id", "axis", *_COLUMNS])
        scans.append(with_constant(occupied, "scan", scan))
        later = range(scan + 1, len(PRECISIONS))
        evaluate = partial(
            _evaluate_sketches, counting.spec, partial(lay_out, len(totals.groups)), later
        )
        results = map_groups(union_by_name(scans), "group_id", totals.tasks, evaluate)
        heavy = {
            n: np.unique(np.concatenate([result.heavy[n] for result in results])) for n in later
        }
        if not (scan := next((n for n in later if len(heavy[n])), 0)):
            return CountingGrids(
                totals.groups, {g: axes for result in results for g, axes in result.axes.items()}
            )
        log.info("Scanning %s dense ranges of values more finely", f"{len(heavy[scan]):,}")
        buckets = counting.buckets(PRECISIONS[: scan + 1], heavy[scan])


def _evaluate_sketches(
    spec: Spec,
    lay_out: Callable[[Mapping[str, Sketch]], Mapping[str, Axis]],
    later: Sequence[int],
    buckets: pa.Table,
) -> list[_SketchResult]:
    groups = by_group(buckets, "axis", "value_least")
    sketches = {group: _sketches(item, spec) for group, item in groups.items()}
    every = [sketch for axes in sketches.values() for sketch in axes.values()]

    def heavy(scan: int) -> Floats:
        lows = np.concatenate([item.lows[item.heavy(PRECISIONS[scan])] for item in every])
        return np.unique(bucket(lows, PRECISIONS[scan - 1]))

    axes = {group: lay_out(item) for group, item in sketches.items()}
    return [_SketchResult(axes, {scan: heavy(scan) for scan in later})]


def _sketches(buckets: Columns, spec: Spec) -> dict[str, Sketch]:
    def sketch_of(position: int, scan: int) -> Sketch:
        is_wanted = (buckets["axis"] == position) & (buckets["scan"] == scan)
        return Sketch(*(buckets[name][is_wanted] for name in _COLUMNS))

    sketches = {}
    for position, axis in enumerate(spec.grid_axes):
        sketch = sketch_of(position, 0)
        check_size(f"column {spec.column(axis)!r}", sketch.low, sketch.high)
        for scan in np.unique(buckets["scan"])[1:]:
            sketch = sketch.refined(PRECISIONS[scan], sketch_of(position, scan))
        sketches[axis] = sketch
    return sketches

"""Count days as the `daily_counts` table holds them: by each subset of the group, x and y.

However wide the input, a day has at most `Limits.daily_series` rows. A level with more has a floor,
and keeps only its rows above that.
"""

import datetime
import json
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from lowrank_spark.counting.keys import Key
from lowrank_spark.counting.period_counts import (
    EPOCH,
    CountPlan,
    PeriodCounts,
    Stream,
    count_held_day,
    count_periods,
    shape_of,
)
from lowrank_spark.distributed.arrow_arrays import dense_ranks
from lowrank_spark.inputs.events import requirements
from lowrank_spark.inputs.held_rows import HeldRows
from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.incidents.bins import (
    CROWDED,
    edge_probabilities,
    fullest_bin,
    lasting_edges,
    merged_edges,
)
from lowrank_spark.maths.incidents.series import FEWEST_EVENTS, NULL
from lowrank_spark.spec import Spec
from lowrank_spark.storage import format

log = logging.getLogger("lowrank_spark")

AXIS_BITS = {"group": 4, "x": 2, "y": 1}
"""A row's `level` has the bits of the axes that it does not sum over."""

OUTCOME = "_lowrank_outcome"

_HAS_IMPORTANCE = "_lowrank_has_importance"

# Even steps, and steps in each doubling. Both axes of a density are coarse, so that its cells fill.
_BINS = {"mixed": (64, 4.0), "density": (16, 0.5)}
_MOST_EDGES = 1500
_NEGLIGIBLE = 1e-5  # of a day's events; as many may lie within rounding of an edge


def axes_of(level: int) -> list[str]:
    return [axis for axis, bit in AXIS_BITS.items() if level & bit]


@dataclass(frozen=True)
class DailyCounts:
    """Rows of `daily_counts` that can be compared, since they have one basis."""

    spec: Spec
    basis: str
    rows: pa.Table
    is_of_outcomes: bool = False
    """Whether the column `OUTCOME` takes the place of y."""

    @property
    def levels(self) -> range:
        return range(8 if self.spec.group_by else 4)

    @property
    def binned(self) -> list[str]:
        return [axis for axis in self.spec.grid_axes if axis == "x" or not self.is_of_outcomes]

    @cached_property
    def totals(self) -> pa.Table:
        """A row for each day that has been counted, in order."""
        return self.rows.filter(pc.field("level") == 0).sort_by("day")

    @cached_property
    def events(self) -> dict[datetime.date, int]:
        totals = self.totals.select(["day", "events"]).to_pydict()
        return dict(zip(totals["day"], totals["events"], strict=True))

    def edges_by_day(self, axis: str) -> dict[datetime.date, tuple[float, ...]]:
        edges = zip(self.events, self.totals[f"{axis}_edges"].to_pylist(), strict=True)
        return {day: tuple(ends) for day, ends in edges if ends}

    @property
    def edges(self) -> dict[str, Floats]:
        """For each numeric axis, those of the last day."""
        by_axis = {axis: [*self.edges_by_day(axis).values()] for axis in self.binned}
        return {axis: np.array(each[-1]) for axis, each in by_axis.items() if each}

    def on(self, days: Collection[datetime.date]) -> "DailyCounts":
        is_wanted = pc.is_in(self.rows["day"], pa.array(list(days), pa.date32()))
        return replace(self, rows=self.rows.filter(is_wanted))

    def updated(self, new: "DailyCounts") -> "DailyCounts":
        kept = self.on(self.events.keys() - new.events.keys())
        return replace(self, rows=pa.concat_tables([kept.rows, new.rows]))

    def differences(self, new: "DailyCounts") -> dict[datetime.date, bool]:
        """For each day whose rows differ, whether enough events have moved to judge it again."""
        both = self.events.keys() & new.events.keys()
        rebinned = {
            day
            for axis in self.binned
            for day, edges in new.edges_by_day(axis).items()
            if self.edges_by_day(axis).get(day) != edges
        }
        pieces = self.on(both).rows, new.on(both).rows
        rows = pa.concat_tables(pieces).select(["day", "level", *AXIS_BITS, "events"])
        signs = np.repeat([-1, 1], [len(piece) for piece in pieces])
        cells = dense_ranks(rows, ["day", "level", *AXIS_BITS])
        changes = np.bincount(cells, signs * rows["events"].to_numpy())[cells]
        moved = rows.append_column("moved", [abs(changes)]).filter(changes != 0).to_pandas()
        has_bins = moved["level"] & sum(AXIS_BITS[axis] for axis in self.binned) > 0
        moved.loc[has_bins & moved["day"].isin(rebinned), "moved"] = 0
        return {
            day: bool(most >= max(FEWEST_EVENTS, _NEGLIGIBLE * new.events[day]))
            for day, most in moved.groupby("day")["moved"].max().items()
        }

    def keys(self, edges: Mapping[str, Floats], needs: Sequence[str] = ()) -> dict[str, list[Key]]:
        """For each axis. An event that is unusable in one of `needs` has a null y."""
        spec, keys = self.spec, {"group": [*map(Key, self.spec.group_by)]}
        for axis in "xy":
            key = Key(spec.column(axis), needs=needs if axis == "y" else ())
            bounds = spec.options.bounds(axis)
            is_binned = axis in self.binned
            binned = replace(key, measure="value", edges=edges.get(axis), bounds=bounds)
            keys[axis] = [binned if is_binned else key]
        return keys | ({"y": [Key(OUTCOME)]} if self.is_of_outcomes else {})

    def count(self, stream: Stream, days: Collection[datetime.date]) -> "DailyCounts":
        """The counts of these days alone. Bins are added where the last day's values crowd."""
        log.info("Counting %s", f"{len(days)} days" if len(days) > 1 else min(days))
        edges = self.edges
        if missing := [axis for axis in self.binned if axis not in edges]:
            edges |= self._laid_out(stream.on(days), missing)
        new, last = self.count_in_bins(stream, days, edges), max(days)
        if crowded := [axis for axis in self.binned if self.updated(new)._is_crowded(axis, last)]:
            for axis, more in self._laid_out(stream.on([last]), crowded).items():
                merged = merged_edges(edges[axis], more)
                edges[axis] = merged if len(merged) <= _MOST_EDGES else more
            new = new.updated(self.count_in_bins(stream, [last], edges))
        return new

    def count_labels(self, stream: Stream, labels: Mapping[str, object]) -> int:
        """The events that have these texts, on axes of labels."""
        stream, needs = _with_needs(stream, self.spec)
        for axis, label in labels.items():
            texts: list[Any] = json.loads(str(label)) if axis == "group" else [label]
            for key, text in zip(self.keys({}, needs)[axis], texts, strict=True):
                stream = stream.where(key.values(stream.frame, stream.time).eqNullSafe(text))
        return int(stream.frame.select(F.sum(stream.events)).collect()[0][0] or 0)

    def _laid_out(self, stream: Stream, axes: Sequence[str]) -> dict[str, Floats]:
        (bins, per_octave), keys = _BINS[self.spec.kind], self.keys({})
        values = (keys[axis][0].values(stream.frame, stream.time) for axis in axes)
        probabilities = edge_probabilities(bins).tolist()
        rows = stream.frame.where(stream.events > 0)
        quantiles = rows.select([F.percentile_approx(v, probabilities) for v in values]).collect()[
            0
        ]
        return {
            axis: lasting_edges(np.array(found or [0.0]), per_octave)
            for axis, found in zip(axes, quantiles, strict=True)
        }

    def _is_crowded(self, axis: str, day: datetime.date) -> bool:
        """Whether one bin holds far more than it did when the day's edges were new."""

        def fullest(day: datetime.date) -> float:
            is_bin = (pc.field("level") == AXIS_BITS[axis]) & pc.field(axis).is_valid()
            bins = self.on([day]).rows.filter(is_bin)
            return fullest_bin(*(bins[name].to_numpy() for name in ("events", "least", "greatest")))

        edges = self.edges_by_day(axis)
        first = min((d for d in edges if edges[d] == edges[day] and self.events[d]), default=day)
        return fullest(day) > max(CROWDED, 2 * fullest(first))

    def count_in_bins(
        self, stream: Stream, days: Collection[datetime.date], edges: Mapping[str, Floats]
    ) -> "DailyCounts":
        stream, needs = _with_needs(stream, self.spec)
        return self._counted(partial(count_periods, stream, days), days, edges, needs)

    def count_held(
        self, held: HeldRows, day: datetime.date, edges: Mapping[str, Floats]
    ) -> "DailyCounts":
        """As `count_in_bins`, for the outcomes of a day that the driver holds."""
        count = partial(count_held_day, held, day, self.spec.weight, limits=self.spec.limits)
        return self._counted(count, [day], edges, ())

    def _counted(
        self,
        count: Callable[[CountPlan], PeriodCounts],
        days: Collection[datetime.date],
        edges: Mapping[str, Floats],
        needs: Sequence[str],
    ) -> "DailyCounts":
        keys = self.keys(edges, needs)
        key_sets = [[key for axis in axes_of(level) for key in keys[axis]] for level in self.levels]
        most_rows = self.spec.limits.daily_series // (len(key_sets) - 1)
        plan = CountPlan(key_sets, has_extremes=bool(self.binned), most_rows=most_rows)
        counts = count(plan)
        pieces = [_totals(counts, days, self.levels, edges)]
        pieces += [_level(counts.rows, level, keys) for level in self.levels[1:]]
        rows = pa.concat_tables(pieces, promote_options="permissive").cast(self.rows.schema)
        return replace(self, rows=rows.set_column(1, "basis", pa.repeat(self.basis, len(rows))))


def group_text(labels: Sequence[str | None]) -> str:
    return json.dumps(labels, ensure_ascii=False, separators=(",", ":"))


def _with_needs(stream: Stream, spec: Spec) -> tuple[Stream, list[str]]:
    """The columns besides x and y without which a fit drops an event."""
    needs = [
        name for name in (spec.weight, spec.time_column) if name not in (None, stream.time_column)
    ]
    for need in requirements(stream.frame, spec, with_labels=False)[-1:] if spec.importance else ():
        frame = stream.frame.withColumn(_HAS_IMPORTANCE, F.when(need.is_met, 1))
        stream, needs = replace(stream, frame=frame), [*needs, _HAS_IMPORTANCE]
    return stream, [*filter(None, needs)]


def _totals(
    counts: PeriodCounts,
    days: Collection[datetime.date],
    levels: range,
    edges: Mapping[str, Floats],
) -> pa.Table:
    sums = counts.rows.filter(pc.field("key_set") == 0).to_pydict()
    events = dict(zip(sums["period"], sums["events"], strict=True))
    floors = counts.floors.set_index(["period", "key_set"])["floor"].to_dict()
    rows = [
        {"day": day, "level": 0, "events": events.get(period, 0)}
        | {"floors": [floors.get((period, level), 0) for level in levels]}
        | {f"{axis}_edges": ends for axis, ends in edges.items()}
        for day in days
        for period in [24 * (day - EPOCH).days]
    ]
    return format.records("daily_counts", rows)


def _level(counted: pa.Table, level: int, keys: Mapping[str, Sequence[Key]]) -> pa.Table:
    """With labels as text, and bins as their numbers from 0."""
    rows, axes = counted.filter(pc.field("key_set") == level), axes_of(level)
    shape = shape_of([key for axis in axes for key in keys[axis]])
    bins = iter(np.unravel_index(rows["cell"].to_numpy(), shape or [1]))
    labels = (rows[name] for name in rows.column_names if name.startswith("label_"))
    columns = {
        "day": pa.array((rows["period"].to_numpy() // 24).astype(np.int32)).cast(pa.date32()),
        "level": pa.repeat(pa.scalar(level, pa.int32()), len(rows)),
        "events": rows["events"],
    }
    for axis in axes:
        if axis == "group":
            columns[axis] = _groups(
                pa.table({str(n): next(labels) for n in range(len(keys[axis]))})
            )
        elif keys[axis][0].size:
            codes = next(bins)
            columns[axis] = pa.array(codes - 1, mask=codes == NULL).cast(pa.string())
        else:
            columns[axis] = next(labels)
    if "value_least" in rows.column_names:
        columns |= {name: rows[f"value_{name}"] for name in ("least", "greatest")}
    return pa.table(columns)


def _groups(labels: pa.Table) -> pa.Array:
    _, examples, numbers = np.unique(dense_ranks(labels, labels.column_names), True, True)
    texts = [group_text([*row.values()]) for row in labels.take(examples).to_pylist()]
    return pa.array(texts, pa.string()).take(numbers)

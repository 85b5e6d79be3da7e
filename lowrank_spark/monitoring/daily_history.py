"""Keep the counts of past days, so that a night scans only the days that it has not seen."""

import datetime
import hashlib
import json
import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame

from lowrank_spark.counting.daily_scan import BinEdges, count_days, daily_events, lay_out_bins
from lowrank_spark.inputs.events import on_days, time_zone
from lowrank_spark.maths.incidents.cube import levels_of
from lowrank_spark.spec import DaySet, Spec
from lowrank_spark.storage import format

log = logging.getLogger("lowrank_spark")

REFERENCE_DAYS = 98
"""Fourteen of each weekday, and three month ends."""


def reference_days(day: datetime.date, left_out: Collection[datetime.date]) -> list[datetime.date]:
    """The days that set the limits for `day`, oldest first. A hold does not make them fewer."""
    steps = range(min(REFERENCE_DAYS + len(left_out), day.toordinal() - 1), 0, -1)
    earlier = (day - datetime.timedelta(days=step) for step in steps)
    return [other for other in earlier if other not in left_out][-REFERENCE_DAYS:]


def basis_of(frame: DataFrame, spec: Spec, day_column: str) -> str:
    """A digest of all that a day's counts depend on. A run date among the parameters is not."""
    parameters = {name: value for name, value in spec.parameters.items() if not _is_date(value)}
    counted = spec.kind, spec.x, spec.y, spec.group_by, spec.weight, spec.importance
    selected = spec.where, parameters, spec.derive, day_column, time_zone(frame)
    bounds = [spec.options.bounds(axis) for axis in spec.grid_axes]
    text = json.dumps([counted, selected, bounds], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _is_date(value: object) -> bool:
    try:
        datetime.datetime.fromisoformat(str(value))
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class DailyCounts:
    """Rows of `daily_counts` that can be compared: they have one basis, and the same bins."""

    spec: Spec
    day_column: str
    basis: str
    rows: pa.Table
    edges: BinEdges

    @classmethod
    def among(cls, stored: pa.Table, spec: Spec, day_column: str, basis: str) -> "DailyCounts":
        rows = stored.filter(pc.field("basis") == basis)
        totals = rows.filter(pc.field("level") == 0).sort_by("day").to_pylist()
        edges = {a: ends for a in spec.grid_axes for row in totals if (ends := row[f"{a}_edges"])}
        # Two first nights that ran side by side may each have laid out bins.
        alike = [
            row["day"]
            for row in totals
            if all(row[f"{axis}_edges"] in (None, ends) for axis, ends in edges.items())
        ]
        as_arrays = {axis: np.array(ends) for axis, ends in edges.items()}
        return cls(spec, day_column, basis, _rows_on_days(rows, alike), as_arrays)

    @property
    def events(self) -> dict[datetime.date, int]:
        """For each day that has been counted."""
        totals = self.rows.filter(pc.field("level") == 0)
        return dict(zip(totals["day"].to_pylist(), totals["events"].to_pylist(), strict=True))

    def of_days(self, days: Collection[datetime.date]) -> pa.Table:
        return _rows_on_days(self.rows, days)

    def with_input(
        self, rows: DataFrame, days: Sequence[datetime.date], wanted: Collection[str] = ()
    ) -> "DailyCounts":
        """Count these days of the filtered input, in place of any earlier counts of them."""
        log.info("Counting %s", f"{len(days)} days" if len(days) > 1 else days[0])
        rows = rows.where(on_days(rows, self._day_set(days)))
        events = daily_events(rows, self.spec, self._day_set(days))
        edges = self.edges
        if len(edges) < len(self.spec.grid_axes):
            edges = {**lay_out_bins(events, self.spec), **edges}
        return replace(self, edges=edges)._with_events(events, days, wanted)

    def with_scores(self, scored: DataFrame, day: datetime.date, outcome: Column) -> "DailyCounts":
        """Count one day's scored rows, with each one's `outcome` in place of its y."""
        events = daily_events(scored, self.spec, self._day_set([day]), outcome)
        return self._with_events(events, [day], ())

    def _day_set(self, days: Sequence[datetime.date]) -> DaySet:
        return DaySet(self.day_column, tuple(day.isoformat() for day in sorted(days)))

    def _with_events(
        self, events: DataFrame, days: Sequence[datetime.date], wanted: Collection[str]
    ) -> "DailyCounts":
        counted, floors = count_days(events, self.spec, self.edges, wanted)
        sums = counted.filter(pc.field("level") == 0).to_pydict()
        events_on = dict(zip(sums["day"], sums["events"], strict=True))
        floor_of = floors.set_index(["day", "level"])["floor"].to_dict()
        levels = levels_of(bool(self.spec.group_by))
        totals = [
            {"day": day, "level": 0, "events": events_on.get(day, 0)}
            | {"floors": [floor_of.get((day, level), 0) for level in levels]}
            | {f"{axis}_edges": ends for axis, ends in self.edges.items()}
            for day in days
        ]
        pieces = format.records("daily_counts", totals), counted.filter(pc.field("level") > 0)
        new = pa.concat_tables(pieces, promote_options="permissive").cast(self.rows.schema)
        new = new.set_column(1, "basis", pa.repeat(self.basis, len(new)))
        others = self.of_days(self.events.keys() - set(days))
        return replace(self, rows=pa.concat_tables([others, new]))


def _rows_on_days(rows: pa.Table, days: Collection[datetime.date]) -> pa.Table:
    return rows.filter(pc.is_in(rows["day"], pa.array(list(days), pa.date32())))

"""Lay out a watch from a sample of its input, and revise that as the input changes."""

import datetime
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import functions as F

from lowrank_spark.counting.keys import Key
from lowrank_spark.counting.period_counts import Stream, events_by_day
from lowrank_spark.errors import InputError
from lowrank_spark.printable import shown
from lowrank_spark.request import WatchRequest
from lowrank_spark.watching.event_rows import EventRows
from lowrank_spark.watching.input_fields import InputField, field_named, map_keys
from lowrank_spark.watching.key_layout import KeyLayout, pair_strengths, with_pairs
from lowrank_spark.watching.messages import WatchFinding
from lowrank_spark.watching.replay import HISTORY_DAYS, Day
from lowrank_spark.watching.roles import profiled, revised

log = logging.getLogger("lowrank_spark")

_SAMPLE_ROWS, _SAMPLE_VALUES = 200_000, 4_000_000
_SCANNED_ROWS, _LEAST_SAMPLED_DAYS = 5_000_000, 15  # of a larger table, only some days are sampled
_MINUTE = Key("", "minute")


@dataclass(frozen=True)
class LaidOut:
    layout: KeyLayout
    sample: EventRows | None = None
    """What it was made from, if it is new."""

    def pairs(self) -> list[dict[str, object]]:
        """The rows of the `pairs` table, if the layout is new."""
        return [] if self.sample is None else pair_strengths(self.layout, self.sample)


@dataclass(frozen=True)
class Planner:
    stream: Stream
    request: WatchRequest
    fields: Sequence[InputField]

    def first(self, events: Mapping[Day, int]) -> LaidOut:
        """`events` are those of each day of the history."""
        fields = [*self._watched, *map_keys(self.stream.frame, self.fields, self.request)]
        sample, period_rows = self._sample(fields, events)
        has_times = bool(
            np.nanmax(sample.numbers(_MINUTE), initial=0)
            > np.nanmin(sample.numbers(_MINUTE), initial=np.inf)
        )
        if (
            self.request.is_hourly
            and not np.nanmax(sample.numbers(_MINUTE), initial=0)
            and len(sample)
        ):
            raise InputError(
                f"column {self.request.time_column!r} has no times of day; watch it by the day"
            )
        empty = KeyLayout((), (), 0, self.request.is_hourly, has_times)
        return LaidOut(self._with_fields(empty, fields, sample, period_rows), sample)

    def changes(self, layout: KeyLayout) -> tuple[list[InputField], list[str]]:
        """The fields that are new or have another type, and the names of those that are gone."""
        known = layout.by_name
        maps = tuple(f"{f.name}." for f in self._watched if f.type.startswith("map<"))
        # A column that a file has no value of has no type of its own.
        new = [
            f
            for f in self._watched
            if f.name not in known or f.type not in (known[f.name].type, "void")
        ]
        names = {field.name for field in self._watched}
        return new, [name for name in known if name not in names and not name.startswith(maps)]

    def for_schema(self, layout: KeyLayout, events: Mapping[Day, int]) -> LaidOut:
        """With the input's present columns. `events` are those of the days that are new."""
        new, gone = self.changes(layout)
        new += map_keys(self.stream.frame, new, self.request)
        kept = [c for c in layout.columns if c.name not in {*gone, *(field.name for field in new)}]
        fields = [*(field_named(self.stream.frame, column.name) for column in kept), *new]
        sample, period_rows = self._sample(fields, events)
        layout = self._with_fields(replace(layout, columns=tuple(kept)), new, sample, period_rows)
        return LaidOut(layout, sample)

    def revised(self, layout: KeyLayout, events: Mapping[Day, int]) -> KeyLayout:
        """With the labels and bins of these days, which must be ordinary or accepted."""
        sample, _ = self._sample(
            [field_named(self.stream.frame, c.name) for c in layout.columns], events
        )
        return replace(layout, columns=tuple(revised(column, sample) for column in layout.columns))

    def column_rows(self, layout: KeyLayout) -> list[dict[str, str]]:
        """Those of the `columns` table."""
        rows = [
            {"name": c.name, "type": c.type, "role": str(c.role), "followed": c.followed}
            for c in layout.columns
        ]
        left_out = (field for field in self.fields if field.why_left_out)
        return rows + [
            {"name": f.name, "type": f.type, "role": "left out", "followed": str(f.why_left_out)}
            for f in left_out
        ]

    def schema_findings(self, layout: KeyLayout, period: datetime.datetime) -> list[WatchFinding]:
        (new, gone), said = self.changes(layout), []
        for field in new:
            if (old := layout.by_name.get(field.name)) is None:
                said.append(
                    ("column_added", field.name, f"is a new column, of type {shown(field.type)}")
                )
            elif old.type != "void":
                said.append(
                    (
                        "type_changed",
                        field.name,
                        f"has changed its type from {shown(old.type)} to {shown(field.type)}",
                    )
                )
        said += [("column_removed", name, "is gone from the table") for name in gone]
        return [
            WatchFinding(
                period=period,
                kind=kind,
                column=name,
                observed=0,
                expected=0,
                since=period,
                message=f"{shown(name)} {text}.",
            )
            for kind, name, text in said
        ]

    @property
    def _watched(self) -> list[InputField]:
        return [field for field in self.fields if not field.why_left_out]

    def _with_fields(
        self, layout: KeyLayout, fields: Sequence[InputField], sample: EventRows, period_rows: float
    ) -> KeyLayout:
        spec = self.request.spec
        periods = HISTORY_DAYS[self.request.period] * (24 if layout.is_hourly else 1)
        with_ids = 0 if spec.weight else period_rows  # a weight would look like repeats
        columns = (profiled(field, sample, with_ids, field.name == spec.unit) for field in fields)
        return with_pairs(
            replace(layout, columns=(*layout.columns, *columns)), sample, period_rows, periods
        )

    def _sample(
        self, fields: Sequence[InputField], events: Mapping[Day, int]
    ) -> tuple[EventRows, float]:
        """Some rows of these days, and the rows of a busy period."""
        log.info("Sampling the columns")
        stream, rows = self.stream, {day: count for day, count in events.items() if count}
        if stream.weight and rows:
            counted = events_by_day(replace(stream.on(rows), weight=None))
            rows = {day: counted.get(day, 0) for day in rows}
        days = sorted(rows)
        wanted = max(
            int(len(days) * _SCANNED_ROWS / max(sum(rows.values()), 1)), _LEAST_SAMPLED_DAYS
        )
        if wanted < len(days):  # the last week, and others at random so as to meet all weekdays
            earlier = np.random.default_rng(0).choice(len(days) - 7, wanted - 7, replace=False)
            days = [*(days[position] for position in earlier), *days[-7:]]
        size = min(_SAMPLE_ROWS, _SAMPLE_VALUES / max(len(fields), 1))
        scanned = sum(rows[day] for day in days)
        keys = [_MINUTE, *(key for field in fields for key in field.keys)]
        chosen = stream.on(days) if days else stream.where(F.lit(False))
        sample = EventRows.read(chosen, keys, size / max(scanned, 1), self.request.spec.unit)
        periods = sample.hours if self.request.is_hourly else sample.hours // 24
        counts = np.unique(periods, return_counts=True)[1] if len(sample) else np.zeros(1)
        return sample, float(np.quantile(counts, 0.75) / sample.fraction)

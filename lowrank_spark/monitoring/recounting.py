"""Decide which past days must be counted again, and whether the input still holds them."""

import datetime
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyspark.sql import DataFrame

from lowrank_spark.counting.period_counts import Stream, events_by_day
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.changed_rows import InputHistory, InputVersion
from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.inputs.events import time_zone
from lowrank_spark.inputs.preparing import prepared
from lowrank_spark.inputs.user_sql import filtered, unstable_part
from lowrank_spark.lake.spark_errors import SPARK_ERRORS
from lowrank_spark.printable import short_label
from lowrank_spark.spec import Spec

ByDay = Mapping[datetime.date, int]

_WEEK = [datetime.timedelta(days=step) for step in range(1, 8)]


@dataclass(frozen=True)
class TimedInput:
    """An input, and what is needed to read any of its rows as events in time."""

    history: InputHistory
    spec: Spec
    time_column: str

    @cached_property
    def stream(self) -> Stream:
        return self._stream_of(self.history.source.frame)

    @cached_property
    def zone(self) -> str:
        return time_zone(self.stream.frame)

    def changed_days(self, earlier: InputVersion | None) -> Counter[datetime.date | None] | None:
        """The days whose rows may have changed, each with the events that it has gained.

        None if any may have. That is so whenever the user's SQL is not known to be stable.
        """
        spec = self.spec
        names = [*self.history.source.frame.columns, *spec.derive]
        if any(unstable_part(sql, spec.parameters, names) for sql in spec.expressions):
            return None
        if (rows := self.history.since(earlier)) is None:
            return None
        try:
            added, removed = (
                [events_by_day(self._stream_of(frame)) for frame in frames]
                for frames in (rows.added, rows.removed)
            )
        except (InputError, *SPARK_ERRORS):  # a vacuumed file, or a bad row that is gone again
            return None
        days = sum(map(Counter, added), Counter[datetime.date | None]())
        if thinned := [day for by_day in removed for day in by_day if day and day.year > 1]:
            # The week before shows whether the rows have merely expired; see `still_held`.
            days.update(dict.fromkeys([*thinned, *(min(thinned) - step for step in _WEEK)], 0))
        return days

    def _stream_of(self, raw: DataFrame) -> Stream:
        spec = self.spec
        frame = filtered(prepared(raw, spec, self.time_column), spec.where, spec.parameters)
        return Stream(frame, self.time_column, spec.weight, spec.limits)


def still_held(counted: ByDay, stored: ByDay, last: datetime.date) -> set[datetime.date]:
    """The `counted` days whose new counts are to be kept. The `last` one always is.

    An input may hold only its newest days, and a few late events of earlier ones. So where a day
    has lost most of its events and no day before it is intact, it has expired, and not changed.
    """
    usual = np.median([events for events in stored.values() if events] or [0])
    intact = (d for d, events in counted.items() if events >= max(stored.get(d, 0) / 2, usual / 10))
    first = min([*intact, last])
    if not any(stored.get(day) for day in counted if day < first):
        return set(counted)
    is_cut = first != last and counted[first] < stored.get(first, 0)
    return {day for day in counted if day > first or (day == first and not is_cut)}


def check_some_time_is_read(stream: Stream) -> None:
    """Call it where events seem to be missing, since they may only lack a readable time."""
    frame, name = stream.frame, stream.time_column
    if not frame.where(stream.time.isNotNull()).isEmpty() or frame.isEmpty():
        return
    values = frame.select(find(frame, name).column.cast("string").alias("text")).dropna().head(1)
    held = f"values such as '{short_label(values[0][0], 80)}'" if values else "only nulls"
    raise InputError(
        f"no event has a readable time: column {name!r} holds {held}. It needs dates, timestamps, "
        "or epoch seconds or milliseconds; for other text, give date_format"
    )

"""Bring a watch's counts up to date: choose the days, lay out the keys, and count what is new."""

import datetime
import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from lowrank_spark.counting.period_counts import EPOCH, events_by_day
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.changed_rows import InputVersion
from lowrank_spark.monitoring.last_check import digest_of
from lowrank_spark.monitoring.recounting import TimedInput, check_some_time_is_read, still_held
from lowrank_spark.request import WatchRequest
from lowrank_spark.storage.watch_tables import PeriodRow, WatchOutput, WatchState
from lowrank_spark.watching.key_layout import MOST_CELLS, KeyLayout
from lowrank_spark.watching.replay import HISTORY_DAYS, Day, days_worth_checking, history_days
from lowrank_spark.watching.watched_counts import WatchedCounts, count_rows, digests, hours_of

log = logging.getLogger("lowrank_spark")

_CELLS_AT_A_TIME = 8_000_000  # that one scan gives; they take about 1 GB
_KEPT_LONGER = 28  # days by which the stored counts may outgrow the history, before they are pruned


def basis_of(input: TimedInput, request: WatchRequest) -> str:
    """A digest of the options that the counts depend on."""
    spec = input.spec
    rows = spec.where, spec.derive, spec.parameters, spec.weight, spec.date_formats
    options = rows, request.time_column, input.zone, sorted(request.columns), sorted(request.ignore)
    return digest_of(options)


@dataclass(frozen=True)
class Scope:
    """The days that one step of a run looks at."""

    days: Sequence[Day]
    """All that are judged together, in order."""
    last: datetime.datetime
    """The last period. A step of a long catch-up stops short of the run's own."""
    events: Mapping[Day, int]
    """As far as they are known before the count."""
    changed: Collection[Day] | None
    """The days whose rows may have changed; None if any may have."""
    events_without_time: int

    @classmethod
    def of(
        cls,
        input: TimedInput,
        output: WatchOutput,
        state: WatchState | None,
        checked: Mapping[datetime.datetime, PeriodRow],
        period: str,
        last: datetime.datetime,
    ) -> "Scope":
        """The `state` is None unless the stored counts have the present basis."""
        is_known = state and state.source_id and state.source_version is not None
        version = (
            InputVersion(str(state.source_id), state.source_version or 0)
            if state and is_known
            else None
        )
        changed, newest = input.changed_days(version), max(checked, default=None)
        events = Counter[Day | None](
            {None: state.events_without_time} if state and changed is not None else {}
        )
        for row in checked.values() if state else ():
            events[row.day] += row.events
        if changed is None:
            log.info("Finding the input's days")
            events |= Counter(events_by_day(input.stream))
        else:
            events.update(changed)
            if newest and (last - newest).days > 7:  # those days may have had their rows all along
                events |= Counter(
                    events_by_day(input.stream.where(input.stream.time >= F.lit(newest.date())))
                )
        by_day = {day: count for day, count in events.items() if day}
        if not (days := days_worth_checking(by_day, last.date())):
            check_some_time_is_read(input.stream)
            later = f"; its first are of {min(by_day)}" if by_day else ""
            raise InputError(f"the input has no events up to {last.date()}{later}")
        new = [day for day in days if newest and day > newest.date()]
        step = HISTORY_DAYS[period] // 2
        if len(new) > step:
            last = datetime.datetime.combine(new[step - 1], datetime.time(23 * (period == "hour")))
        days = history_days(
            [day for day in days if day <= last.date()],
            by_day,
            period,
            _open_since(output, checked),
        )
        return cls(
            days, last, by_day, None if changed is None else {*filter(None, changed)}, events[None]
        )


def _open_since(output: WatchOutput, checked: Mapping[datetime.datetime, PeriodRow]) -> Day | None:
    """When the oldest fault began that has shown in the last week."""
    newest = max(checked, default=datetime.datetime.min)
    days = {row.day for start, row in checked.items() if row.incident and (newest - start).days < 7}
    return (
        min((finding["since"].date() for finding in output.findings(days)), default=None)
        if days
        else None
    )


@dataclass(frozen=True)
class CountedScope:
    counts: WatchedCounts
    """Of all the scope's periods."""
    rebinned: Collection[int]
    """The hours of the periods that were counted again only for a newer layout."""

    @classmethod
    def count(
        cls, input: TimedInput, output: WatchOutput, scope: Scope, layout: KeyLayout, basis: str
    ) -> "CountedScope":
        """Count the days that are new or have changed, and store them."""
        table, last = output.table("period_counts"), int(np.datetime64(scope.last, "h").astype(int))
        every = table.read()
        stored = _on(every.filter(pc.field("basis") == basis), scope.days)
        events, hours = _events_by_day(stored), hours_of(stored)
        periods_of = Counter(stored["day"].to_pylist())
        whole = {day for day, count in periods_of.items() if count == 24 or not layout.is_hourly}
        whole |= {scope.last.date()} if last in hours else set()
        days = {
            d for d in scope.days if d not in whole or scope.changed is None or d in scope.changed
        }
        if (
            len(days - events.keys()) > 1
        ):  # the day before shows whether the input holds earlier days
            days |= {*sorted(day for day in events if events[day])[-1:]}
        new = _counted(input, layout, basis, sorted(days), scope.events) if days else stored[:0]
        new = new.filter(hours_of(new) <= last)
        new = _on(new, still_held(_events_by_day(new), events, scope.last.date()))

        old = dict(
            zip(
                hours.tolist(),
                zip(
                    digests(stored),
                    stored["layout"].to_pylist(),
                    stored["events"].to_pylist(),
                    strict=True,
                ),
                strict=True,
            )
        )
        now = zip(hours_of(new).tolist(), digests(new), new["events"].to_pylist(), strict=True)
        differing = {
            hour: count
            for hour, digest, count in now
            if old.get(hour, ("",))[:2] != (digest, layout.id)
        }
        rebinned = {
            h
            for h, count in differing.items()
            if scope.changed is None and h in old and old[h][1] != layout.id and old[h][2] == count
        }
        replaced = {EPOCH + datetime.timedelta(days=hour // 24) for hour in differing}
        expired = {*every["day"].to_pylist()} - {*scope.days}
        expired = (
            {day for day in expired if day < scope.last.date()}
            if len(expired) > _KEPT_LONGER
            else set()
        )
        if replaced or expired:
            table.replace(replaced | expired, _on(new, replaced))
        rows = pa.concat_tables([_on(stored, events.keys() - replaced), _on(new, replaced)])
        rows = rows.take(np.argsort(hours_of(rows)))
        used, definitions = {*rows["layout"].to_pylist()} - {layout.id}, output.layouts()
        layouts = {each: KeyLayout.from_definition(definitions[each]) for each in used}
        return cls(WatchedCounts(rows, layouts | {layout.id: layout}, layout), rebinned)


def _counted(
    input: TimedInput, layout: KeyLayout, basis: str, days: Sequence[Day], events: Mapping[Day, int]
) -> pa.Table:
    log.info("Counting %s", f"{len(days)} days" if len(days) > 1 else days[0])
    scans = _into_scans(layout, days, events)
    return pa.concat_tables(count_rows(input.stream, layout, basis, some) for some in scans)


def _into_scans(
    layout: KeyLayout, days: Sequence[Day], events: Mapping[Day, int]
) -> list[list[Day]]:
    """As few as the driver's memory allows, since each may have to read the whole input."""
    sizes = np.array(
        [np.prod([layout.keys[part].size or 1e4 for part in parts]) for parts in layout.sets]
    )
    most = [
        np.minimum(sizes * (24 if layout.is_hourly else 1), events.get(day, 0)).sum()
        for day in days
    ]
    planned = MOST_CELLS / HISTORY_DAYS["hour" if layout.is_hourly else "day"]  # by the layout
    scans = np.cumsum(np.minimum(most, planned)) // _CELLS_AT_A_TIME
    return [
        [day for day, own in zip(days, scans, strict=True) if own == scan]
        for scan in np.unique(scans)
    ]


def _on(rows: pa.Table, days: Collection[Day]) -> pa.Table:
    is_wanted = pc.is_in(rows["day"], pa.array(list(days), pa.date32()))
    return rows if pc.all(is_wanted).as_py() else rows.filter(is_wanted)


def _events_by_day(rows: pa.Table) -> dict[Day, int]:
    sums = rows.select(["day", "events"]).group_by("day").aggregate([("events", "sum")]).to_pydict()
    return dict(zip(sums["day"], sums["events_sum"], strict=True))

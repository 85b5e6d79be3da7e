"""Count periods as the `period_counts` table holds them, and turn those rows into series."""

import datetime
import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.counting.keys import FIRST_LABEL, OTHER, Key
from lowrank_spark.counting.period_counts import EPOCH, CountPlan, Stream, count_periods
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.maths.incidents.series import (
    MOST_IN_A_BLOCK,
    NULL,
    Dimension,
    Series,
    SeriesBlock,
    Tally,
    blocks_of,
)
from lowrank_spark.storage import format
from lowrank_spark.watching.key_layout import KeyLayout, Part
from lowrank_spark.watching.roles import WatchedColumn

ONCE, REPEATED = 1, 2
"""The codes of an event whose id is alone in its period, and of one whose id is not."""

_FEWEST_EVENTS = 12  # among all the pairs of a table, some always change by fewer
_MOST_SERIES_PERIODS = 16_000_000  # of one block, which is added up in 64-bit floats


def hours_of(rows: pa.Table) -> Integers:
    """The starts of the periods of a table's rows on the wall clock, in hours since 1970."""
    return np.asarray(
        24 * rows["day"].cast(pa.int32()).to_numpy().astype(np.int64) + rows["hour"].to_numpy()
    )


def count_rows(
    stream: Stream, layout: KeyLayout, basis: str, days: Collection[datetime.date]
) -> pa.Table:
    """A row for each period of these days, with or without events."""
    plan = CountPlan(
        [[layout.keys[part] for part in parts] for parts in layout.sets], layout.is_hourly
    )
    counted = count_periods(stream, days, plan).rows
    if plan.labels:
        counted = _with_repeats(
            counted,
            [n for n, parts in enumerate(layout.sets) if parts and parts[0].form == "repeats"],
        )
    period, key_set, cell, events = (
        counted[name].to_numpy() for name in (*plan.columns[:3], "events")
    )
    numbers = np.array(sorted((day - EPOCH).days for day in days))
    starts = (24 * numbers[:, None] + np.arange(24 if layout.is_hourly else 1)).ravel()
    places = np.searchsorted(starts, period) * len(layout.sets) + key_set
    order = np.argsort(places << 31 | cell)
    sizes = np.bincount(places, minlength=len(starts) * len(layout.sets)).reshape(len(starts), -1)
    offsets = np.append(0, np.cumsum(sizes.sum(1))).astype(np.int32)
    totals = np.zeros(len(starts), int)
    totals[places[key_set == 0] // len(layout.sets)] = events[key_set == 0]
    return format.arrow(
        "period_counts",
        day=(starts // 24).astype("datetime64[D]"),
        hour=starts % 24,
        basis=basis,
        layout=layout.id,
        events=totals,
        sizes=sizes,
        cells=pa.ListArray.from_arrays(offsets, cell[order].astype(np.int32)),
        counts=pa.ListArray.from_arrays(offsets, events[order]),
    )


def _with_repeats(counted: pa.Table, of_ids: Sequence[int]) -> pa.Table:
    """The sampled ids are not kept, but only how many events share theirs with another."""
    is_id = pc.field("key_set").isin(of_ids)
    ids = counted.filter(is_id & pc.field("label_0").is_valid())
    cells = np.where(ids["events"].to_numpy() > 1, REPEATED, ONCE)
    keys = ["period", "key_set", "cell"]
    sums = (
        ids.set_column(ids.column_names.index("cell"), "cell", [cells])
        .group_by(keys)
        .aggregate([("events", "sum")])
    )
    sums = sums.rename_columns({"events_sum": "events"}).select([*keys, "events"])
    return pa.concat_tables(
        [counted.filter(~is_id).select([*keys, "events"]), sums], promote_options="permissive"
    )


def digests(rows: pa.Table) -> list[str]:
    """Of each period's counts."""
    lists = zip(rows["cells"], rows["counts"], strict=True)
    data = (b"".join(each.values.to_numpy().tobytes() for each in both) for both in lists)
    return [hashlib.sha256(each).hexdigest()[:16] for each in data]


@dataclass(frozen=True)
class WatchedAxis:
    """One part of the sets, with the labels or edges of all the layouts together."""

    part: Part
    column: WatchedColumn | None
    key: Key
    dimension: Dimension
    recoded: Mapping[str, Integers]
    """For the id of each layout that has it, this axis's code for each of that layout's."""


@dataclass(frozen=True)
class WatchedCounts:
    rows: pa.Table
    """Of `period_counts`, in order."""
    layouts: Mapping[str, KeyLayout]
    layout: KeyLayout
    """The newest. What it no longer has is not followed."""

    @cached_property
    def axes(self) -> dict[Part, WatchedAxis]:
        return {part: self._axis(part) for part in self.layout.keys}

    @cached_property
    def _ids(self) -> tuple[list[str], Integers]:
        """The layouts that are in use, and each period's position among them."""
        coded = self.rows["layout"].combine_chunks().dictionary_encode()
        return coded.dictionary.to_pylist(), coded.indices.to_numpy()

    def _axis(self, part: Part) -> WatchedAxis:
        (ids, which), own = self._ids, self.layout.keys[part]
        column = self.layout.by_name.get(part.column)
        number = [*self.layout.by_name, ""].index(part.column)
        each = (self.layouts[layout].keys.get(part) for layout in ids)
        keys = {i: k for i, k in zip(ids, each, strict=True) if k and k.measure == own.measure}
        if own.size is None:
            dimension = Dimension(number, REPEATED + 1, can_slice=False)
            return WatchedAxis(
                part, column, own, dimension, dict.fromkeys(keys, np.arange(REPEATED + 1))
            )
        if part.form == "minute":
            dimension = Dimension(number, own.size, can_slice=False, shows_gaps_only=True)
            return WatchedAxis(
                part, column, own, dimension, dict.fromkeys(keys, np.arange(own.size))
            )
        if own.edges is not None:
            used = [np.asarray(keys.get(layout, own).edges) for layout in ids]
            edges = np.unique(np.concatenate(used))
            recoded = {
                i: np.append(NULL, np.searchsorted(edges, np.asarray(k.edges)[:-1]) + 1)
                for i, k in keys.items()
            }
            dimension = replace(Dimension.of_bins(number, edges, used, which), can_slice=False)
            return WatchedAxis(part, column, replace(own, edges=edges), dimension, recoded)
        # A label has the same code in the pairs as in its own column.
        in_pairs = (self.layouts[each].keys.get(Part(part.column, "common")) for each in ids)
        ordered = [*filter(None, in_pairs), *keys.values()]
        labels = [*dict.fromkeys(label for key in ordered for label in key.labels or ())]
        codes = {label: code for code, label in enumerate(labels, FIRST_LABEL)}
        recoded = {
            i: np.array([NULL, OTHER, *map(codes.get, k.labels or ())]) for i, k in keys.items()
        }
        size = FIRST_LABEL + len(labels)
        is_known = np.array(
            [np.isin(np.arange(size), recoded.get(layout, np.arange(size))) for layout in ids]
        )
        dimension = Dimension(
            number,
            size,
            first_label=FIRST_LABEL,
            is_known=None if is_known.all() else is_known[which],
        )
        return WatchedAxis(part, column, replace(own, labels=labels), dimension, recoded)

    @cached_property
    def series(self) -> Series:
        periods, blocks = len(self.rows), list[SeriesBlock]()
        most = min(MOST_IN_A_BLOCK, _MOST_SERIES_PERIODS // periods)
        for parts in self.layout.sets[1:]:
            tally = self.tally(parts)
            blocks += blocks_of(tally, periods, most=most)
            if len(parts) == 2 and tally.dimensions[1].can_slice:
                blocks += blocks_of(tally.transposed(), periods, most=most)
        return Series(
            self.rows["events"].to_numpy().astype(float),
            [b for b in blocks if len(b.slices)],
            _FEWEST_EVENTS,
        )

    @cached_property
    def _stored(self) -> "_StoredCells":
        return _StoredCells(self.rows)

    def tally(self, parts: tuple[Part, ...]) -> Tally:
        (ids, which), axes = self._ids, [self.axes[part] for part in parts]
        pieces = [np.zeros((2 + len(parts), 0), dtype=np.int64)]
        for position, layout in enumerate(ids):
            sets = self.layouts[layout].sets
            if parts in sets and all(layout in axis.recoded for axis in axes):
                period, cells, events = self._stored.of_set(
                    np.flatnonzero(which == position), sets.index(parts)
                )
                recoded = [axis.recoded[layout] for axis in axes]
                codes = np.unravel_index(cells, [*map(len, recoded)])
                pieces.append(np.array([period, events, *map(np.take, recoded, codes)]))
        rows = np.hstack(pieces)
        return Tally(
            tuple(axis.dimension for axis in axes), rows[0], rows[2:], rows[1].astype(float)
        )


class _StoredCells:
    """The lists of all rows end to end."""

    def __init__(self, rows: pa.Table) -> None:
        self._sizes, self._cells, self._events = (
            pc.list_flatten(rows[name]).to_numpy() for name in ("sizes", "cells", "counts")
        )
        self._starts = np.cumsum(self._sizes, dtype=np.int64) - self._sizes
        sets = pc.list_value_length(rows["sizes"]).to_numpy()
        self._first_sets = np.cumsum(sets) - sets

    def of_set(self, periods: Integers, key_set: int) -> tuple[Integers, Integers, Integers]:
        """The period, the cell and the events of each of its rows in these periods."""
        places = self._first_sets[periods] + key_set
        sizes = self._sizes[places]
        rows = np.repeat(self._starts[places] - (np.cumsum(sizes) - sizes), sizes) + np.arange(
            sizes.sum()
        )
        return np.repeat(periods, sizes), self._cells[rows], self._events[rows]

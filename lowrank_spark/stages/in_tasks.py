"""What `select_events` and `count_by` do in Spark, done to the batches that a task has read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal
from functools import cached_property

import numpy as np
import pyarrow as pa

from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.density.ruler import OFF_GRID, Ruler
from lowrank_spark.maths.density.sketch import bucket
from lowrank_spark.maths.split import spark_hash
from lowrank_spark.scan.counter import Coder, Counter, Indices
from lowrank_spark.scan.reading import Batch, Unsure
from lowrank_spark.stages.grids import UNUSABLE, Grids
from lowrank_spark.stages.spec import Spec

_MOST_WEIGHT = 2**24  # so that no sum can overflow


@dataclass(frozen=True)
class CellCounter:
    """Gives the rows of `count_cells`, some of them in several parts."""

    spec: Spec
    grids: Grids | None
    starts: Mapping[str, float]

    def __call__(self, batches: Iterable[Batch]) -> Iterator[pa.Table]:
        counter = Counter()
        for batch in batches:
            yield from map(self._finish, counter.add(*self._keys_and_values(batch)))
        yield from map(self._finish, counter.flush())

    def _keys_and_values(
        self, batch: Batch
    ) -> tuple[dict[str, pa.Array | Indices], dict[str, Floats]]:
        spec = self.spec
        keys = {name: batch[name] for name in (*_shared_keys(spec), *spec.label_axes)}
        numbers, usable = _numbers(batch, spec)
        if "time" in batch:
            keys["period"] = self._periods(batch["time"])
        if self.grids:
            for axis, cells in self._locate(batch, numbers, self.grids).items():
                cells[~usable] = UNUSABLE
                keys[axis] = Indices(cells - UNUSABLE, self.grids.longest(axis) - UNUSABLE)
        return keys, {f"{axis}_value": values for axis, values in numbers.items()}

    def _periods(self, time: pa.Array) -> Indices:
        """0 without a time, and otherwise one more than the starts that it has reached."""
        valid = _flags(time.is_valid())
        periods = valid.astype(np.int8)
        if self.starts:
            ticks, scale = _ticks(time), 1e6 if pa.types.is_timestamp(time.type) else 1
            for start in self.starts.values():
                periods += ticks >= _rounded(start * scale)
            periods *= valid
        return Indices(periods, len(self.starts) + 2)

    def _locate(
        self, batch: Batch, numbers: Mapping[str, Floats], grids: Grids
    ) -> dict[str, Integers]:
        cells = {axis: np.full(len(values), OFF_GRID) for axis, values in numbers.items()}
        for key, rows in _rows_by_group(batch, self.spec.group_keys):
            if (group := grids.ids.get(key)) in grids.axes:
                for axis, values in numbers.items():
                    cells[axis][rows] = self._rulers[group][axis].locate(values[rows])
        return cells

    @cached_property
    def _rulers(self) -> dict[int | None, dict[str, Ruler]]:
        axes = self.grids.axes if self.grids else {}
        return {
            g: {name: Ruler.of(own.edges) for name, own in both.items()} for g, both in axes.items()
        }

    def _finish(self, counted: pa.Table) -> pa.Table:
        spec, usable = self.spec, np.ones(len(counted), dtype=bool)
        keys = {name: counted[name] for name in (*spec.group_keys, "x", "y")}
        for axis in spec.grid_axes:
            keys[axis] = (counted[axis].to_numpy() + UNUSABLE).astype(np.int32)
            usable &= keys[axis] != UNUSABLE
        for axis in () if spec.keep_nulls else spec.label_axes:
            usable &= _flags(counted[axis].is_valid())
        if "period" in counted.column_names:
            usable &= counted["period"].to_numpy() > 0
        sums = _sums(counted, usable)
        for rank, name in enumerate(sorted(self.starts, key=self.starts.__getitem__), 2):
            sums[name] = sums["events"] * (counted["period"].to_numpy() >= rank)
        return pa.table(keys | sums | _extremes(counted))


@dataclass(frozen=True)
class BucketCounter:
    """Gives a sketch's counts: a row for each group, `axis` and `key`, or several."""

    spec: Spec
    precisions: Sequence[int]
    crowded: Floats | None
    """If given, only usable values in these buckets of the last precision but one are counted."""

    def __call__(self, batches: Iterable[Batch]) -> Iterator[pa.Table]:
        counters = [Counter() for _ in self.spec.grid_axes]
        for batch in batches:
            numbers, usable = _numbers(batch, self.spec)
            for place, values in enumerate(numbers.values()):
                for counted in counters[place].add(*self._keys_and_values(batch, values, usable)):
                    yield self._finish(counted, place)
        for place, counter in enumerate(counters):
            yield from (self._finish(counted, place) for counted in counter.flush())

    def _keys_and_values(
        self, batch: Batch, values: Floats, usable: Flags
    ) -> tuple[dict[str, pa.Array], dict[str, Floats]]:
        keys = {name: batch[name] for name in _shared_keys(self.spec)}
        with np.errstate(over="ignore", invalid="ignore"):  # such sizes are refused later
            if self.crowded is not None:
                usable = usable & np.isin(bucket(values, self.precisions[-2]), self.crowded)
                wanted = np.append(True, usable[1:])  # a counter needs a row, if only to drop it
                keys = {name: key.filter(wanted) for name, key in keys.items()}
                values, usable = values[wanted], usable[wanted]
            first, *finer = (bucket(values, bits).view(np.int64) for bits in self.precisions)
        key = first >> (53 - self.precisions[0])  # its other bits are 0
        if finer:
            key = spark_hash(first, *finer).view(np.int64)
        keys["key"] = pa.array(key, mask=None if usable.all() else ~usable)
        return keys, {"value": values}

    def _finish(self, counted: pa.Table, place: int) -> pa.Table:
        keys = {name: counted[name] for name in (*self.spec.group_keys, "key")}
        keys["axis"] = np.full(len(counted), place, dtype=np.int64)
        return pa.table(
            keys | _sums(counted, _flags(counted["key"].is_valid())) | _extremes(counted)
        )


def count_days(batches: Iterable[Batch]) -> Iterator[pa.Table]:
    """The events of each `time`, for a time column of dates."""
    counter = Counter()
    parts = [
        counted
        for batch in batches
        for counted in counter.add({n: batch[n] for n in ("time", "weight") if n in batch}, {})
    ]
    for counted in (*parts, *counter.flush()):
        yield pa.table(
            {"time": counted["time"]} | _sums(counted, np.ones(len(counted), dtype=bool))
        )


def _shared_keys(spec: Spec) -> list[str]:
    """As a key, a weight needs no sums of its own."""
    return [*spec.group_keys, *(["weight"] if spec.weight is not None else [])]


def _numbers(batch: Batch, spec: Spec) -> tuple[dict[str, Floats], Flags]:
    """The grid axes in their units, with 0 in the rows that are not usable; and which rows are."""
    usable = np.ones(len(batch["x"]), dtype=bool)
    numbers = {axis: _in_units(batch[axis]) for axis in spec.grid_axes}
    for axis, values in numbers.items():
        bounds = spec.options.bounds(axis)
        usable &= (values >= bounds[0]) & (values <= bounds[1]) if bounds else np.isfinite(values)
    needed = [*(() if spec.keep_nulls else spec.label_axes), *({"time"} & {*batch})]
    for name in needed if numbers else ():
        if batch[name].null_count:
            usable &= _flags(batch[name].is_valid())
    if not usable.all():
        numbers = {axis: np.where(usable, values, 0.0) for axis, values in numbers.items()}
    return numbers, usable


def _in_units(values: pa.Array) -> Floats:
    """As `GridAxis.values`, with NaN for null. Adding 0.0 turns -0.0 into 0.0."""
    if not pa.types.is_temporal(values.type):
        return np.asarray(np.add(values.to_numpy(zero_copy_only=False), 0.0, dtype=np.float64))
    numbers = _ticks(values) / (1e6 if pa.types.is_timestamp(values.type) else 1)
    return np.where(_flags(values.is_valid()), numbers, np.nan)


def _ticks(times: pa.Array) -> Integers:
    whole = times.view(pa.int32() if times.type.bit_width == 32 else pa.int64())
    return np.asarray(whole.fill_null(0) if whole.null_count else whole)


def _rounded(value: float) -> int:
    """As Spark rounds: a half goes away from 0."""
    return int(Decimal(repr(value)).to_integral_value(ROUND_HALF_UP))


def _rows_by_group(
    batch: Batch, names: Sequence[str]
) -> Iterator[tuple[tuple[object, ...], Integers | slice]]:
    if not names:
        yield (), slice(None)
        return
    ids, count = np.zeros(len(batch["x"]), dtype=np.int64), 1
    for name in names:
        coded = Coder(getattr(batch[name].type, "value_type", batch[name].type)).code(batch[name])
        ids, count = ids * coded.size + coded.codes, count * coded.size
        if count >= 2**31:
            raise Unsure("the group columns have too many values together")
    order = np.argsort(ids.astype(np.min_scalar_type(count)), kind="stable")
    starts = np.flatnonzero(np.diff(ids[order], prepend=-1))
    keys = zip(*(batch[name].take(order[starts]).to_pylist() for name in names), strict=True)
    yield from zip(keys, np.split(order, starts[1:]), strict=True)


def _sums(counted: pa.Table, usable: Flags) -> dict[str, Integers]:
    """A row whose count is null is dropped as one event."""
    rows = total = counted["rows"].to_numpy()
    unweighted = np.zeros_like(rows)
    if "weight" in counted.column_names:
        weights = counted["weight"].cast(pa.int64()).fill_null(0).to_numpy()
        if len(weights) and not 0 <= weights.min() <= weights.max() <= _MOST_WEIGHT:
            raise Unsure("some counts are negative or huge")
        total, unweighted = rows * weights, rows * _flags(counted["weight"].is_null())
    return {"events": total * usable, "dropped": total * ~usable + unweighted, "rows_read": rows}


def _extremes(counted: pa.Table) -> dict[str, pa.ChunkedArray]:
    return {n: counted[n] for n in counted.column_names if n.endswith(("_least", "_greatest"))}


def _flags(values: pa.Array | pa.ChunkedArray) -> Flags:
    return np.asarray(values.to_numpy(zero_copy_only=False))

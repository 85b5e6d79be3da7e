"""Count the batches that a task has read, as `select_events` and `count_cells` do in Spark SQL."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from lowrank_spark.counting.count_columns import UNIT_PARTS, Y_SUM
from lowrank_spark.counting.counting_grids import UNUSABLE, CountingGrids
from lowrank_spark.counting.parquet.arrow_calls import Batch, UnsupportedScan
from lowrank_spark.counting.parquet.group_by import Codes, DictionaryEncoder, GroupBy
from lowrank_spark.counting.period_scan import PeriodColumns
from lowrank_spark.distributed.arrow_arrays import as_flags, as_keys, as_ticks
from lowrank_spark.kinds import KINDS
from lowrank_spark.limits import LIMITS
from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.density.axis import OFF_GRID, BinLookup
from lowrank_spark.maths.density.sketch import bucket
from lowrank_spark.maths.method_options import finite_range
from lowrank_spark.maths.split import PARTS, spark_hash
from lowrank_spark.spec import Spec

MOST_WEIGHT = 2**24
"""So that no sum can overflow."""

_PART_OF_EIGHTH = np.array([0, 0, 0, 0, 1, 1, 2, 3])


class GridCoder:
    """A code is a bin's index minus `UNUSABLE`, so that no code is negative.

    Extremes are tracked for each bin rather than for each cell. Only those are needed, and they fit
    in the processor's cache.
    """

    def __init__(self, grids: CountingGrids, spec: Spec) -> None:
        self._grids, self._spec = grids, spec
        self._sizes = {axis: grids.longest(axis) - UNUSABLE for axis in spec.grid_axes}
        self._axes: dict[int, dict[str, _AxisCoder]] = {}

    def cells(self, batch: Batch, numbers: Mapping[str, Floats], usable: Flags) -> dict[str, Codes]:
        codes = {axis: np.full(len(usable), OFF_GRID - UNUSABLE) for axis in numbers}
        has_events = usable
        if "weight" in batch:
            has_events = usable & (batch["weight"].fill_null(0).to_numpy() > 0)
        for axes, rows in self._by_group(batch, len(usable)):
            for axis, values in numbers.items():
                codes[axis][rows] = axes[axis].codes(values[rows], has_events[rows])
        if not usable.all():
            codes = {axis: axis_codes * usable for axis, axis_codes in codes.items()}
        return {axis: Codes(axis_codes, self._sizes[axis]) for axis, axis_codes in codes.items()}

    def extremes(self, counted: pa.Table) -> dict[str, pa.Array]:
        """For rows with group keys and codes, the extreme values seen so far in their bins."""
        keys = {name: counted[name].combine_chunks() for name in self._spec.group_keys}
        ends = {axis: np.full((2, len(counted)), np.inf) for axis in self._sizes}
        for axes, rows in self._by_group(keys, len(counted)):
            for axis, axis_coder in axes.items():
                ends[axis][:, rows] = axis_coder.extremes[:, counted[axis].to_numpy()[rows]]
        return {
            f"{axis}_value_{end}": pa.array(values, mask=np.isinf(values))
            for axis, both in ends.items()
            for end, values in zip(("least", "greatest"), both, strict=True)
        }

    def _by_group(
        self, batch: Batch, length: int
    ) -> Iterator[tuple[Mapping[str, "_AxisCoder"], Integers | slice]]:
        """The axes and the rows of each group that has a grid."""
        for key, rows in _rows_by_key([batch[name] for name in self._spec.group_keys], length):
            if (group := self._grids.ids.get(key, -1)) in self._grids.axes:
                if group not in self._axes:
                    laid_out = self._grids.axes[group].items()
                    self._axes[group] = {name: _AxisCoder(axis.edges) for name, axis in laid_out}
                yield self._axes[group], rows


@dataclass(frozen=True)
class CellCounter:
    """Gives the rows of `count_cells`. One cell may be spread over several of them."""

    spec: Spec
    grids: CountingGrids | None
    periods: PeriodColumns

    def __call__(self, batches: Iterable[Batch]) -> Iterator[pa.Table]:
        counter = GroupBy(
            self.spec.limits, across="period" if self.spec.time_column is not None else None
        )
        coder = GridCoder(self.grids, self.spec) if self.grids else None
        for batch in batches:
            for counted in counter.add(*self._keys_and_values(batch, coder)):
                yield self._finish(counted, coder)
        yield from (self._finish(counted, coder) for counted in counter.flush())

    def _keys_and_values(
        self, batch: Batch, coder: GridCoder | None
    ) -> tuple[dict[str, pa.Array | Codes], dict[str, Floats]]:
        spec, values = self.spec, {}
        keys = {name: batch[name] for name in (*_shared_keys(spec), *spec.label_axes)}
        if coder:
            numbers, usable = _numbers(batch, spec)
            keys |= coder.cells(batch, numbers, usable)
            values = {Y_SUM: numbers["y"]} if KINDS[spec.kind].counts_y_sums else {}
        if spec.unit is not None:
            keys["part"] = _unit_parts(batch["unit"], spec.options.seed)
        if "time" in batch:
            keys["period"] = self._periods(batch["time"])
        return keys, values

    def _periods(self, time: pa.Array) -> Codes:
        """Each event's period: 0 without a time, and otherwise 1 plus the number of starts up to
        it. An event from the future is in the first.
        """
        valid = as_flags(time.is_valid())
        periods = valid.astype(np.int8)
        if self.periods.starts:
            ticks, scale = as_ticks(time), 1e6 if pa.types.is_timestamp(time.type) else 1
            for start in self.periods.starts.values():
                periods += ticks >= _rounded(start * scale)
            if self.periods.stop is not None:
                periods[ticks >= _rounded(self.periods.stop * scale)] = 1
            periods *= valid
        return Codes(periods, len(self.periods.starts) + 2)

    def _finish(self, counted: pa.Table, coder: GridCoder | None) -> pa.Table:
        spec, usable = self.spec, np.ones(len(counted), dtype=bool)
        cells = {name: counted[name] for name in (*spec.group_keys, "x", "y")}
        for axis in spec.grid_axes:
            cells[axis] = (counted[axis].to_numpy() + UNUSABLE).astype(np.int32)
            usable &= cells[axis] != UNUSABLE
        for axis in () if spec.keep_nulls else spec.label_axes:
            usable &= as_flags(counted[axis].is_valid())
        rows, since = counted["rows"].to_numpy(), {}
        if "period" in counted.column_names:
            by_period = pc.list_flatten(counted["period"]).to_numpy().reshape(len(counted), -1)
            rows, *later = np.cumsum(by_period.T[:0:-1], axis=0)[::-1]
            names = sorted(self.periods.starts, key=self.periods.starts.__getitem__)
            weights = _weights(counted)
            since = {
                name: rows_since * usable * weights
                for name, rows_since in zip(names, later, strict=True)
            }
        extremes = coder.extremes(counted) if coder else {}
        if KINDS[spec.kind].counts_y_sums:
            cells[Y_SUM] = counted[Y_SUM].to_numpy() * _weights(counted)
        sums = _sums(counted, rows * usable)
        for part, name in enumerate(UNIT_PARTS if spec.unit is not None else ()):
            sums[name] = sums["events"] * (counted["part"].to_numpy() == part)
        return pa.table(cells | sums | since | extremes)


@dataclass(frozen=True)
class BucketCounter:
    """Gives a sketch's counts: a row for each group, `axis` and `key`, or several."""

    spec: Spec
    precisions: Sequence[int]
    heavy: Floats | None
    """If given, only usable values in these buckets of the last precision but one are counted."""

    def __call__(self, batches: Iterable[Batch]) -> Iterator[pa.Table]:
        counters = [GroupBy(self.spec.limits) for _ in self.spec.grid_axes]
        for batch in batches:
            numbers, usable = _numbers(batch, self.spec)
            for position, values in enumerate(numbers.values()):
                for counted in counters[position].add(
                    *self._keys_and_values(batch, values, usable)
                ):
                    yield self._finish(counted, position)
        for position, counter in enumerate(counters):
            yield from (self._finish(counted, position) for counted in counter.flush())

    def _keys_and_values(
        self, batch: Batch, values: Floats, usable: Flags
    ) -> tuple[dict[str, pa.Array], dict[str, Floats]]:
        keys = {name: batch[name] for name in _shared_keys(self.spec)}
        with np.errstate(over="ignore", invalid="ignore"):  # such sizes are refused later
            if self.heavy is not None:
                usable = usable & np.isin(bucket(values, self.precisions[-2]), self.heavy)
                wanted = np.append(True, usable[1:])  # an empty batch cannot be counted
                keys = {name: key.filter(wanted) for name, key in keys.items()}
                values, usable = values[wanted], usable[wanted]
            first, *finer = (bucket(values, bits).view(np.int64) for bits in self.precisions)
        key = first >> (53 - self.precisions[0])  # its other bits are 0
        if finer:
            key = spark_hash(first, *finer).view(np.int64)
        keys["key"] = pa.array(key, mask=None if usable.all() else ~usable)
        return keys, dict.fromkeys(("value_least", "value_greatest"), values)

    def _finish(self, counted: pa.Table, position: int) -> pa.Table:
        keys = {name: counted[name] for name in (*self.spec.group_keys, "key")}
        keys["axis"] = np.full(len(counted), position, dtype=np.int64)
        sums = _sums(counted, counted["rows"].to_numpy() * as_flags(counted["key"].is_valid()))
        extremes = {
            name: pa.array(counted[name].to_numpy(), mask=sums["events"] == 0)
            for name in ("value_least", "value_greatest")
        }
        return pa.table(keys | sums | extremes)


def count_days(batches: Iterable[Batch]) -> Iterator[pa.Table]:
    """The events of each `time`, for a time column of dates."""
    counter = GroupBy(LIMITS)
    parts = [
        counted
        for batch in batches
        for counted in counter.add({n: batch[n] for n in ("time", "weight") if n in batch}, {})
    ]
    for counted in (*parts, *counter.flush()):
        yield pa.table({"time": counted["time"]} | _sums(counted, counted["rows"].to_numpy()))


def _shared_keys(spec: Spec) -> list[str]:
    """The group keys and any weight. Grouping by the weight is quicker than summing it."""
    return [*spec.group_keys, *(["weight"] if spec.weight is not None else [])]


def _numbers(batch: Batch, spec: Spec) -> tuple[dict[str, Floats], Flags]:
    """The values of the grid axes, with 0 in unusable rows; and whether each row is usable."""
    usable = np.ones(len(batch["x"]), dtype=bool)
    numbers = {axis: in_units(batch[axis]) for axis in spec.grid_axes}
    for axis, values in numbers.items():
        low, high = finite_range(spec.options.bounds(axis))
        usable &= (values >= low) & (values <= high)
    needed = [*(() if spec.keep_nulls else spec.label_axes), *({"time"} & {*batch})]
    for name in needed if numbers else ():
        if batch[name].null_count:
            usable &= as_flags(batch[name].is_valid())
    if not usable.all():
        numbers = {axis: np.where(usable, values, 0.0) for axis, values in numbers.items()}
    return numbers, usable


def in_units(values: pa.Array) -> Floats:
    """As `in_grid_units`, with NaN for null. Adding 0.0 turns -0.0 into 0.0."""
    if not pa.types.is_temporal(values.type):
        return np.asarray(np.add(values.to_numpy(zero_copy_only=False), 0.0, dtype=np.float64))
    numbers = as_ticks(values) / (1e6 if pa.types.is_timestamp(values.type) else 1)
    return np.where(as_flags(values.is_valid()), numbers, np.nan)


def _rounded(value: float) -> int:
    """As Spark rounds: a half goes away from 0."""
    return int(Decimal(repr(value)).to_integral_value(ROUND_HALF_UP))


def _sums(counted: pa.Table, usable_rows: Integers) -> dict[str, Integers]:
    """The columns `events`, `dropped` and `rows_read`.

    A row with a null weight is one dropped event.
    """
    rows, weights = counted["rows"].to_numpy(), _weights(counted)
    dropped = (rows - usable_rows) * weights
    if "weight" in counted.column_names:
        dropped += rows * as_flags(counted["weight"].is_null())
    return {"events": usable_rows * weights, "dropped": dropped, "rows_read": rows}


def _weights(counted: pa.Table) -> Integers | int:
    if "weight" not in counted.column_names:
        return 1
    weights: Integers = counted["weight"].cast(pa.int64()).fill_null(0).to_numpy()
    if not 0 <= weights.min() <= weights.max() <= MOST_WEIGHT:
        raise UnsupportedScan("some counts are negative or huge")
    return weights


class _AxisCoder:
    def __init__(self, edges: Floats) -> None:
        self._lookup = BinLookup.of(edges)
        self.extremes = np.full((2, len(edges) - 1 - UNUSABLE), [[np.inf], [-np.inf]])

    def codes(self, values: Floats, has_events: Flags) -> Integers:
        codes = self._lookup.locate(values)
        codes -= UNUSABLE
        tracked = slice(None) if has_events.all() else has_events
        np.minimum.at(self.extremes[0], codes[tracked], values[tracked])
        np.maximum.at(self.extremes[1], codes[tracked], values[tracked])
        return codes


def _rows_by_key(
    columns: list[pa.Array], length: int
) -> Iterator[tuple[tuple[object, ...], Integers | slice]]:
    if not columns:
        yield (), slice(None)
        return
    ids, count = np.zeros(length, dtype=np.int64), 1
    for column in columns:
        coded = DictionaryEncoder(getattr(column.type, "value_type", column.type)).code(column)
        ids, count = ids * coded.size + coded.codes, count * coded.size
        if count >= 2**31:
            raise UnsupportedScan("the group columns have too many values together")
    order = np.argsort(ids.astype(np.min_scalar_type(count)), kind="stable")
    starts = np.flatnonzero(np.diff(ids[order], prepend=-1))
    keys = zip(*(as_keys(column.take(order[starts])) for column in columns), strict=True)
    yield from zip(keys, np.split(order, starts[1:]), strict=True)


def _unit_parts(units: pa.Array, seed: int) -> Codes:
    """The code of an event without a unit comes after those of the parts."""
    coded = units if pa.types.is_dictionary(units.type) else units.dictionary_encode()
    distinct = coded.dictionary
    if distinct.type == pa.int64():
        hashes = spark_hash(seed, distinct.to_numpy())
    else:  # Spark hashes each argument's bytes, with the hash so far as the seed
        so_far = int(spark_hash(seed)[0])
        each = (xxhash.xxh64_intdigest(data, so_far) for data in _as_bytes(distinct))
        hashes = np.fromiter(each, np.uint64, len(distinct))
    parts = np.append(_PART_OF_EIGHTH[hashes % np.uint64(8)], len(PARTS))
    return Codes(parts.take(coded.indices.fill_null(len(distinct)).to_numpy()), len(PARTS) + 1)


def _as_bytes(units: pa.Array) -> list[bytes]:
    """Text as UTF-8, and any narrower whole number as four bytes."""
    if units.type != pa.string():
        units = units.cast(pa.int32()).view(pa.binary(4))
    data: list[bytes] = units.cast(pa.binary()).to_pylist()
    return data

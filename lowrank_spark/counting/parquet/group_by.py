"""`GROUP BY` on integer codes in bounded memory. A key may appear in more than one result table."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.counting.count_columns import aggregate_function
from lowrank_spark.counting.parquet.arrow_calls import UnsupportedScan
from lowrank_spark.distributed.arrow_arrays import as_ticks
from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import Floats, Integers

_MOST_SPAN = 2**22  # of integers that are encoded through an array, which then takes up to 64 MB
_HEADROOM = 1.125  # in the dense array, for labels that later batches bring


@dataclass(frozen=True)
class Codes:
    """A key that is already encoded as integers from 0 to below `size`."""

    codes: Integers
    size: int


class DictionaryEncoder:
    """Gives each value the same code in every batch. Null is 0."""

    def __init__(self, data_type: pa.DataType) -> None:
        self.labels = pa.nulls(1, data_type)
        self._low, self._by_offset = 0, np.zeros(0, dtype=np.intp)

    def code(self, values: pa.Array) -> Codes:
        is_whole = pa.types.is_integer(values.type) or pa.types.is_date32(values.type)
        if not is_whole or values.null_count:
            return self._hashed(values)
        # Whole numbers that lie close together are looked up in an array, at a third of the cost.
        numbers, stop = _as_numbers(values), self._low + len(self._by_offset)
        if not self._low <= int(numbers.min()) <= int(numbers.max()) < stop:
            coded = self._hashed(values)
            self._index()
            return coded
        offsets = numbers - self._low
        codes = self._by_offset.take(offsets)
        if len(new := np.flatnonzero(codes == 0)):
            codes[new] = self._by_offset[offsets[new]] = self._hashed(values.take(new)).codes
        return Codes(codes, len(self.labels))

    def _index(self) -> None:
        known = _as_numbers(self.labels[1:])
        low, high = int(known.min()), int(known.max())
        if high - low < _MOST_SPAN and -(2**62) < low <= high < 2**62:
            margin = (high - low) // 2
            self._low = low - margin
            self._by_offset = np.zeros(high + margin + 1 - self._low, dtype=np.intp)
            self._by_offset[known - self._low] = np.arange(1, len(self.labels))

    def _hashed(self, values: pa.Array) -> Codes:
        if not pa.types.is_dictionary(values.type):
            values = values.dictionary_encode()
        dictionary = values.dictionary
        positions = pc.index_in(dictionary, value_set=self.labels)
        if positions.null_count:
            self.labels = pa.concat_arrays(
                [self.labels, dictionary.filter(positions.is_null()).unique()]
            )
            positions = pc.index_in(dictionary, value_set=self.labels)
        local = values.indices.fill_null(len(dictionary)) if values.null_count else values.indices
        codes = np.append(positions.to_numpy(), 0).take(local.to_numpy())
        return Codes(codes, len(self.labels))


def _as_numbers(values: pa.Array) -> Integers:
    return np.asarray(as_ticks(values), dtype=np.int64)


class GroupBy:
    """Counts rows by some keys, and aggregates some values.

    Its tables have the keys, `rows`, and each value. A value is aggregated by the
    `aggregate_function` of its name. If the last key is `across`, a cell has one row for
    all its codes, and that column lists how many rows had each.
    """

    def __init__(self, limits: Limits, across: str | None = None) -> None:
        self._limits, self._across = limits, across
        self._coders: dict[str, DictionaryEncoder] = {}
        self._shape: dict[str, int] = {}
        self._totals: _DenseTotals | _SparseTotals | None = None

    def add(
        self, keys: Mapping[str, pa.Array | Codes], values: Mapping[str, Floats]
    ) -> Iterator[pa.Table]:
        """Add a batch. If the totals so far have no room for it, they are yielded first."""
        if any(
            len(coder.labels) > self._limits.dictionary_labels for coder in self._coders.values()
        ):
            yield from self.flush()
            self._coders = {}
        coded = {name: self._coded(name, key) for name, key in keys.items()}
        if self._totals and (
            self._totals.is_full or any(key.size > self._shape[n] for n, key in coded.items())
        ):
            yield from self.flush()
        if self._totals is None:
            self._totals = self._start(coded)
        first, *others = coded
        cells = coded[first].codes.astype(np.int64)
        for name in others:
            cells *= self._shape[name]
            cells += coded[name].codes
        self._totals.add(cells, values)

    def flush(self) -> Iterator[pa.Table]:
        if self._totals is None:
            return
        (cells, totals), self._totals = self._totals.result(), None
        for start in range(0, len(cells), self._limits.dictionary_labels):
            part = slice(start, start + self._limits.dictionary_labels)
            yield self._table(cells[part], {name: values[part] for name, values in totals.items()})

    def _table(self, cells: Integers, totals: Mapping[str, Integers | Floats]) -> pa.Table:
        shape, columns = dict(self._shape), dict[str, Any](totals)
        if self._across is not None:
            cells, codes = np.divmod(cells, size := shape.pop(self._across))
            is_first = np.diff(cells, prepend=-1) > 0
            cells, rows = cells[is_first], np.zeros((is_first.sum(), size), dtype=np.int64)
            rows[np.cumsum(is_first) - 1, codes] = totals["rows"]
            lists = pa.FixedSizeListArray.from_arrays(rows.ravel(), size)
            columns = {
                name: _aggregation(name)[0].reduceat(values, np.flatnonzero(is_first))
                for name, values in totals.items()
            } | {self._across: lists}
        keys = {
            name: self._coders[name].labels.take(key_codes) if name in self._coders else key_codes
            for name, key_codes in zip(
                shape, np.unravel_index(cells, [*shape.values()]), strict=True
            )
        }
        return pa.table(keys | columns)

    def _coded(self, name: str, key: pa.Array | Codes) -> Codes:
        if isinstance(key, Codes):
            return key
        data_type = key.type.value_type if pa.types.is_dictionary(key.type) else key.type
        return self._coders.setdefault(name, DictionaryEncoder(data_type)).code(key)

    def _start(self, coded: Mapping[str, Codes]) -> "_DenseTotals | _SparseTotals":
        self._shape = {
            name: int(key.size * _HEADROOM) if name in self._coders else key.size
            for name, key in coded.items()
        }
        if (size := math.prod(self._shape.values())) <= self._limits.dense_counts:
            return _DenseTotals(size)
        self._shape |= {name: 16 * coded[name].size for name in self._coders}
        if math.prod(self._shape.values()) >= 2**63:
            raise UnsupportedScan("the keys have too many values together")
        return _SparseTotals(self._limits.buffered_rows)


def _aggregation(name: str) -> tuple[np.ufunc, float]:
    """The function that aggregates a column, and its value for no rows."""
    functions = {"min": (np.minimum, np.inf), "max": (np.maximum, -np.inf), "sum": (np.add, 0.0)}
    return functions[aggregate_function(name)]


class _DenseTotals:
    is_full = False

    def __init__(self, size: int) -> None:
        self._rows = np.zeros(size, dtype=np.int64)
        self._aggregates: dict[str, Floats] = {}

    def add(self, cells: Integers, values: Mapping[str, Floats]) -> None:
        np.add.at(self._rows, cells, 1)
        for name, numbers in values.items():
            function, start = _aggregation(name)
            if name not in self._aggregates:
                self._aggregates[name] = np.full(len(self._rows), start)
            function.at(self._aggregates[name], cells, numbers)

    def result(self) -> tuple[Integers, dict[str, Integers | Floats]]:
        cells = np.flatnonzero(self._rows)
        return cells, {"rows": self._rows[cells]} | {
            n: a[cells] for n, a in self._aggregates.items()
        }


class _SparseTotals:
    def __init__(self, most_rows: int) -> None:
        self._most_rows = most_rows
        self._cells: list[Integers] = []
        self._values: list[Mapping[str, Floats]] = []

    @property
    def is_full(self) -> bool:
        return sum(map(len, self._cells)) >= self._most_rows

    def add(self, cells: Integers, values: Mapping[str, Floats]) -> None:
        self._cells.append(cells)
        self._values.append(values)

    def result(self) -> tuple[Integers, dict[str, Integers | Floats]]:
        if not self._values[0]:
            cells, rows = np.unique(np.concatenate(self._cells), return_counts=True)
            return cells, {"rows": rows}
        cells, positions = np.unique(np.concatenate(self._cells), return_inverse=True)
        dense = _DenseTotals(len(cells))
        dense.add(
            positions, {n: np.concatenate([v[n] for v in self._values]) for n in self._values[0]}
        )
        return cells, dense.result()[1]

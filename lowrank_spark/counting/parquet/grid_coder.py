"""Find the grid cells of a task's values, and track the least and greatest value in each bin."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.counting_grids import UNUSABLE, CountingGrids
from lowrank_spark.counting.parquet.arrow_calls import Batch, UnsupportedScan
from lowrank_spark.counting.parquet.group_by import Codes, DictionaryEncoder
from lowrank_spark.distributed.arrow_arrays import as_keys
from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.density.bin_lookup import OFF_GRID, BinLookup
from lowrank_spark.spec import Spec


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

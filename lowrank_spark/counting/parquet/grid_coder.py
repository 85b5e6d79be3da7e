"""What `Grids.locate` does in Spark, done in a task, which notes the extremes as it goes."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

from lowrank_spark.counting.counting_grids import UNUSABLE, Grids
from lowrank_spark.counting.parquet.group_by import Coder, Indices
from lowrank_spark.counting.parquet.reader import Batch, Unsure
from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.density.bin_lookup import OFF_GRID, Ruler
from lowrank_spark.spec import Spec


class Locator:
    """A code is an interval's index less `UNUSABLE`, so that none is negative.

    Only each interval's extremes are ever used. Those stay in the cache, as each cell's would not.
    """

    def __init__(self, grids: Grids, spec: Spec) -> None:
        self._grids, self._spec = grids, spec
        self._sizes = {axis: grids.longest(axis) - UNUSABLE for axis in spec.grid_axes}
        self._axes: dict[int, dict[str, _Axis]] = {}

    def cells(
        self, batch: Batch, numbers: Mapping[str, Floats], usable: Flags
    ) -> dict[str, Indices]:
        codes = {axis: np.full(len(usable), OFF_GRID - UNUSABLE) for axis in numbers}
        has_events = usable
        if "weight" in batch:
            has_events = usable & (batch["weight"].fill_null(0).to_numpy() > 0)
        for axes, rows in self._by_group(batch, len(usable)):
            for axis, values in numbers.items():
                codes[axis][rows] = axes[axis].codes(values[rows], has_events[rows])
        if not usable.all():
            codes = {axis: own * usable for axis, own in codes.items()}
        return {axis: Indices(own, self._sizes[axis]) for axis, own in codes.items()}

    def extremes(self, counted: pa.Table) -> dict[str, pa.Array]:
        """For rows with the group keys and the codes: those seen so far in their intervals."""
        keys = {name: counted[name].combine_chunks() for name in self._spec.group_keys}
        ends = {axis: np.full((2, len(counted)), np.inf) for axis in self._sizes}
        for axes, rows in self._by_group(keys, len(counted)):
            for axis, own in axes.items():
                ends[axis][:, rows] = own.extremes[:, counted[axis].to_numpy()[rows]]
        return {
            f"{axis}_value_{end}": pa.array(values, mask=np.isinf(values))
            for axis, both in ends.items()
            for end, values in zip(("least", "greatest"), both, strict=True)
        }

    def _by_group(
        self, batch: Batch, length: int
    ) -> Iterator[tuple[Mapping[str, "_Axis"], Integers | slice]]:
        """The axes and the rows of each group that has a grid."""
        for key, rows in _rows_by_key([batch[name] for name in self._spec.group_keys], length):
            if (group := self._grids.ids.get(key, -1)) in self._grids.axes:
                if group not in self._axes:
                    laid_out = self._grids.axes[group].items()
                    self._axes[group] = {name: _Axis(axis.edges) for name, axis in laid_out}
                yield self._axes[group], rows


class _Axis:
    def __init__(self, edges: Floats) -> None:
        self._ruler = Ruler.of(edges)
        self.extremes = np.full((2, len(edges) - 1 - UNUSABLE), [[np.inf], [-np.inf]])

    def codes(self, values: Floats, has_events: Flags) -> Integers:
        codes = self._ruler.locate(values)
        codes -= UNUSABLE
        noted = slice(None) if has_events.all() else has_events
        np.minimum.at(self.extremes[0], codes[noted], values[noted])
        np.maximum.at(self.extremes[1], codes[noted], values[noted])
        return codes


def _rows_by_key(
    columns: list[pa.Array], length: int
) -> Iterator[tuple[tuple[object, ...], Integers | slice]]:
    if not columns:
        yield (), slice(None)
        return
    ids, count = np.zeros(length, dtype=np.int64), 1
    for column in columns:
        coded = Coder(getattr(column.type, "value_type", column.type)).code(column)
        ids, count = ids * coded.size + coded.codes, count * coded.size
        if count >= 2**31:
            raise Unsure("the group columns have too many values together")
    order = np.argsort(ids.astype(np.min_scalar_type(count)), kind="stable")
    starts = np.flatnonzero(np.diff(ids[order], prepend=-1))
    keys = zip(*(column.take(order[starts]).to_pylist() for column in columns), strict=True)
    yield from zip(keys, np.split(order, starts[1:]), strict=True)

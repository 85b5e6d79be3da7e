"""Sort one group's cells into ranges of whole rows on the executors.

A *row* is a label of the long axis, and a *column* a label or interval of the other. The ends of
the ranges are chance.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.counting.sums import PartialCounts, dealt, shares_for, summed
from lowrank_spark.distributed.arrow_arrays import ranks
from lowrank_spark.distributed.relational import to_arrow
from lowrank_spark.distributed.tables import Packed
from lowrank_spark.distributed.tasks import Named, Parcels, opened
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.spec import Spec, other_axis

_CELLS_IN_A_RANGE = 1_000_000
_SAMPLED_IN_A_RANGE = 200
_MOST_RANGES_OF_A_LABEL = 4  # a task must hold all of a label's cells before they are summed
_MARGIN = "margin"
_TOTALS = "dropped", "rows_read"
_NOT_SPLIT = *_TOTALS, "bad", "y_value_least", "y_value_greatest"


@dataclass(frozen=True)
class Ranges:
    long: str
    parcels: DataFrame
    """The cells that have events, named by their range."""
    sizes: Mapping[str, tuple[int, int]]
    """The rows and cells of each range, in order."""
    margin: DataFrame
    """Counts that have the same totals as the group's, for each column."""
    frame: DataFrame
    """The parcels' cells as Spark's own rows."""

    @classmethod
    def of_cells(cls, cells: DataFrame, long: str, size: int) -> "Ranges":
        """Spark sorts them. `size` is their number."""
        count = max(math.ceil(size / _CELLS_IN_A_RANGE), 2)
        ordered = cells.drop(*_NOT_SPLIT).repartitionByRange(count, long)
        numbered = ordered.withColumn("range", F.spark_partition_id())
        made = Parcels.made(numbered, partial(_of_partition, long))
        return cls(long, made.frame, _sizes(made), cells, cells)

    @classmethod
    def of_pieces(cls, pieces: PartialCounts, spec: Spec) -> "Ranges | None":
        """Sum and sort the tasks' counts in one shuffle, if a sample shows an axis to cut evenly.

        No single cell enters the JVM, which would take several times as long.
        """
        if spec.group_by or not spec.label_axes or not (count := shares_for(pieces)):
            return None
        sample = _sample(pieces, spec, count * _SAMPLED_IN_A_RANGE)
        places = ranks(sample, [long := _likely_long(sample, spec)])
        if np.bincount(places).max() > _MOST_RANGES_OF_A_LABEL * _SAMPLED_IN_A_RANGE:
            return None
        firsts = np.argsort(places)[np.arange(1, count) * len(places) // count]
        range_of = partial(_range_of, sample.select([long]).take(firsts))
        made = Parcels.made(dealt(pieces, range_of, count), partial(_of_pieces, long))

        parcels = made.frame.where((F.col("name") != _MARGIN) & F.col("data").isNotNull())
        cells = Packed(parcels).unpacked(_occupied(summed([pieces.table.here], ["x", "y"])))
        margin = made.table(_MARGIN).frame(parcels.sparkSession)
        return cls(long, parcels, _sizes(made), margin, cells)

    @property
    def size(self) -> tuple[int, int]:
        """All rows and cells."""
        rows, cells = zip(*self.sizes.values(), strict=True)
        return sum(rows), sum(cells)


def to_split(parcels: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """The ranges in a partition of parcels, with the columns that the split needs."""
    for name, cells in opened(parcels):
        yield name, cells.select([own for own in cells.column_names if own not in _NOT_SPLIT])


def _sample(pieces: PartialCounts, spec: Spec, size: int) -> pa.Table:
    axes, step = spec.label_axes, max(pieces.rows // size, 1)
    picked = pieces.table.then(
        lambda table: table.select(axes).take(np.arange(0, len(table), step))
    )
    return picked.collected()


def _likely_long(sample: pa.Table, spec: Spec) -> str:
    """A wrong guess costs only time, since the cells are then sorted again."""
    if spec.forecast is not None or "y" not in spec.label_axes:
        return "x"
    return "y" if len(sample["y"].unique()) > 2 * len(sample["x"].unique()) else "x"


def _range_of(firsts: pa.Table, cells: pa.Table) -> Integers:
    """`firsts` has the label that starts each range but the first."""
    long = firsts.column_names
    places = ranks(pa.concat_tables([firsts, cells.select(long)]), long)
    return np.searchsorted(places[: len(firsts)], places[len(firsts) :], side="right")


def _of_partition(long: str, cells: pa.Table) -> Named:
    return _measured(str(cells["range"][0]), long, cells.drop_columns("range"))


def _of_pieces(long: str, parcels: pa.Table) -> Named:
    for name, pieces in opened(parcels):
        counts = to_arrow(summed([pieces], ["x", "y"]))
        has_events = pc.greater(counts["events"], 0)
        for own in counts.filter(has_events), counts.filter(pc.invert(has_events)):
            yield _MARGIN, summed([own.drop_columns(long)], [other_axis(long)])
        yield from _measured(name, long, _occupied(counts))


def _occupied(counts: pa.Table) -> pa.Table:
    cells = counts.drop_columns(_TOTALS).filter(pc.greater(counts["events"], 0))
    return cells.append_column("group_id", pa.array(np.zeros(len(cells), dtype=np.int32)))


def _measured(name: str, long: str, cells: pa.Table) -> Named:
    return [(name, cells), (name, (len(cells[long].unique()), len(cells)))]


def _sizes(made: Parcels) -> dict[str, tuple[int, int]]:
    return {name: made.notes[name][0] for name in sorted({*made.notes} - {_MARGIN}, key=int)}

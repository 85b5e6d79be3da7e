"""Range-partition one large group's cells on the executors, keeping each row whole.

A row is a label of the long axis, and a column is a label or interval of the other. Partition
boundaries are sampled, so they vary between runs.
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

from lowrank_spark.counting.sums import PartialCounts, shuffle_counts, shuffle_partitions, summed
from lowrank_spark.distributed.arrow_arrays import dense_ranks
from lowrank_spark.distributed.batches import ArrowBatches
from lowrank_spark.distributed.relational import to_arrow
from lowrank_spark.distributed.tasks import NamedOutputs, TaskOutputs, named_tables
from lowrank_spark.maths.arrays import Integers
from lowrank_spark.spec import Spec, other_axis

_CELLS_IN_A_RANGE = 1_000_000  # a task sorts them in about 100 MB
_SAMPLED_IN_A_RANGE = 200  # enough to make the ranges even to within about 10%
_MOST_RANGES_OF_A_LABEL = 4  # a task must hold all of a label's cells before they are summed
_MARGIN = "margin"
_TOTALS = "dropped", "rows_read"
_NOT_SPLIT = *_TOTALS, "bad", "y_value_least", "y_value_greatest"


@dataclass(frozen=True)
class SortedRanges:
    long: str
    batches: DataFrame
    """The non-zero cells as Arrow batches, each named by its range."""
    sizes: Mapping[str, tuple[int, int]]
    """The number of rows and of cells in each range, in order."""
    margin: DataFrame
    """Counts whose totals for each column are those of the group."""
    frame: DataFrame
    """The same cells as ordinary rows of a DataFrame."""

    @classmethod
    def of_cells(cls, cells: DataFrame, long: str, size: int) -> "SortedRanges":
        """Let Spark range-partition the cells. `size` is their number."""
        count = max(math.ceil(size / _CELLS_IN_A_RANGE), 2)
        ordered = cells.drop(*_NOT_SPLIT).repartitionByRange(count, long)
        numbered = ordered.withColumn("range", F.spark_partition_id())
        made = TaskOutputs.made(numbered, partial(_name_range, long))
        return cls(long, made.frame, _sizes(made), cells, cells)

    @classmethod
    def of_partial_counts(cls, counted: PartialCounts, spec: Spec) -> "SortedRanges | None":
        """Sum and sort the tasks' counts in one shuffle. None unless a sample shows that an axis
        divides evenly.

        No single cell becomes a row in the JVM, which would take several times as long.
        """
        if (
            spec.group_by
            or not spec.label_axes
            or not (count := shuffle_partitions(counted, spec.limits))
        ):
            return None
        sample = _sample(counted, spec, count * _SAMPLED_IN_A_RANGE)
        positions = dense_ranks(sample, [long := _likely_long(sample, spec)])
        if np.bincount(positions).max() > _MOST_RANGES_OF_A_LABEL * _SAMPLED_IN_A_RANGE:
            return None
        firsts = np.argsort(positions)[np.arange(1, count) * len(positions) // count]
        range_of = partial(_range_of, sample.select([long]).take(firsts))
        made = TaskOutputs.made(shuffle_counts(counted, range_of, count), partial(_sum_range, long))

        batches = made.frame.where((F.col("name") != _MARGIN) & F.col("data").isNotNull())
        cells = ArrowBatches(batches).to_rows(
            _occupied(summed([counted.table.on_driver], ["x", "y"]))
        )
        margin = made.table(_MARGIN).frame(batches.sparkSession)
        return cls(long, batches, _sizes(made), margin, cells)

    @property
    def size(self) -> tuple[int, int]:
        """The number of rows and of cells in all ranges."""
        rows, cells = zip(*self.sizes.values(), strict=True)
        return sum(rows), sum(cells)


def cells_by_range(batches: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """The ranges in one partition of `batches`, with only the columns that the
    sample split needs.
    """
    for name, cells in named_tables(batches):
        yield (
            name,
            cells.select(
                [column_name for column_name in cells.column_names if column_name not in _NOT_SPLIT]
            ),
        )


def _sample(counted: PartialCounts, spec: Spec, size: int) -> pa.Table:
    axes, step = spec.label_axes, max(counted.rows // size, 1)
    picked = counted.table.then(
        lambda table: table.select(axes).take(np.arange(0, len(table), step))
    )
    return picked.collected()


def _likely_long(sample: pa.Table, spec: Spec) -> str:
    """Guess which axis has more labels. After a wrong guess the cells are sorted again."""
    if spec.forecast is not None or "y" not in spec.label_axes:
        return "x"
    return "y" if len(sample["y"].unique()) > 2 * len(sample["x"].unique()) else "x"


def _range_of(firsts: pa.Table, cells: pa.Table) -> Integers:
    """The range of each cell. `firsts` has the label that starts each range but the first."""
    long = firsts.column_names
    positions = dense_ranks(pa.concat_tables([firsts, cells.select(long)]), long)
    return np.searchsorted(positions[: len(firsts)], positions[len(firsts) :], side="right")


def _name_range(long: str, cells: pa.Table) -> NamedOutputs:
    return _with_size(str(cells["range"][0]), long, cells.drop_columns("range"))


def _sum_range(long: str, batches: pa.Table) -> NamedOutputs:
    for name, parts in named_tables(batches):
        counts = to_arrow(summed([parts], ["x", "y"]))
        has_events = pc.greater(counts["events"], 0)
        for subset in counts.filter(has_events), counts.filter(pc.invert(has_events)):
            yield _MARGIN, summed([subset.drop_columns(long)], [other_axis(long)])
        yield from _with_size(name, long, _occupied(counts))


def _occupied(counts: pa.Table) -> pa.Table:
    cells = counts.drop_columns(_TOTALS).filter(pc.greater(counts["events"], 0))
    return cells.append_column("group_id", pa.array(np.zeros(len(cells), dtype=np.int32)))


def _with_size(name: str, long: str, cells: pa.Table) -> NamedOutputs:
    return [(name, cells), (name, (len(cells[long].unique()), len(cells)))]


def _sizes(made: TaskOutputs) -> dict[str, tuple[int, int]]:
    return {name: made.results[name][0] for name in sorted({*made.results} - {_MARGIN}, key=int)}

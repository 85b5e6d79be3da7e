"""The tables that people query. Each holds one run, and anyone may have changed it since."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.batches import Storable
from lowrank_spark.lake.snapshot import Snapshot, committing
from lowrank_spark.lake.spark_errors import SPARK_ERRORS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Table
from lowrank_spark.storage import format
from lowrank_spark.storage.run_row import Run
from lowrank_spark.storage.whole_run import (
    RunTotals,
    recover,
)

_Result = TypeVar("_Result")


def publish(output: Table, run: Run, tables: Mapping[str, Storable]) -> None:
    # Statistics cost time for every row, and only the leading columns are filtered on.
    indexed = {"delta.dataSkippingNumIndexedCols": len(run.group_columns) + 2}

    def overwrite(name: str) -> None:
        first = Snapshot.of(output.child(name))
        committing(first, lambda last: last.overwrite(tables[name], run.mark, **indexed))

    _in_threads(overwrite, tables)


def disagreeing(output: Table, run: Run, tables: Mapping[str, DataFrame]) -> list[str]:
    """The names of the published tables whose rows differ from the run's own `tables`."""

    def agrees(name: str) -> bool:
        last = Snapshot.of(output.child(name))
        if last.version is None:
            return False
        if last.is_as_left_by(run.mark):
            return True
        columns = tables[name].columns
        try:
            return _digest(last.frame, columns) == _digest(tables[name], columns)
        except SPARK_ERRORS:  # it has lost columns or files
            return False

    return [name for name, same in _in_threads(agrees, tables).items() if not same]


def from_history(output: Table, run: Run) -> dict[str, DataFrame]:
    """A run that has no copy in `kept_runs`."""
    tables = {name: _SparkHistory(output.child(name)) for name in format.data_tables(run.kind)}
    return recover(run, tables, output.place)


@dataclass(frozen=True)
class _SparkHistory:
    table: Table

    def last_version(self) -> int | None:
        return self.table.version()

    def commits(self) -> list[tuple[int, str | None]]:
        return [(commit.version, commit.userMetadata) for commit in self.table.history()]

    def read(self, version: int, summed: Sequence[str]) -> tuple[DataFrame, RunTotals] | None:
        try:
            frame = self.table.read(versionAsOf=version)
            totals = frame.groupBy("run_id").agg(F.count("*"), F.sum(F.expr(" + ".join(summed))))
            return frame, [(run_id, size, total) for run_id, size, total in totals.collect()]
        except SPARK_ERRORS:
            return None


def _digest(frame: DataFrame, columns: Iterable[str]) -> object:
    hashes = F.xxhash64(*map(quoted, columns)).cast("decimal(38)")
    return frame.select(F.sum(hashes)).collect()[0][0]


def _in_threads(work: Callable[[str], _Result], names: Iterable[str]) -> dict[str, _Result]:
    names = list(names)
    with ThreadPoolExecutor(len(names)) as pool:
        return dict(zip(names, pool.map(work, names), strict=True))

"""The tables that people query. Each holds one run, and anyone may have changed it since."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.batches import Storable
from lowrank_spark.lake.snapshot import Snapshot, committing
from lowrank_spark.lake.spark_errors import SPARK_ERRORS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Table
from lowrank_spark.maths.split import PARTS
from lowrank_spark.storage import format
from lowrank_spark.storage.run_row import MARK, Run, lost_run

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


def recover(output: Table, run: Run) -> dict[str, DataFrame]:
    """Find a run that has no copy in `kept_runs`, in the published tables or in their history."""

    def find(name: str) -> DataFrame | None:
        table = output.child(name)
        frames = (_if_whole(table, version, name, run) for version in _likely_versions(table, run))
        return next((frame for frame in frames if frame is not None), None)

    recovered = _in_threads(find, format.data_tables(run.kind))
    if lost := [name for name, frame in recovered.items() if frame is None]:
        raise lost_run(run, output.place, lost)
    return {name: frame for name, frame in recovered.items() if frame is not None}


def _likely_versions(table: Table, run: Run) -> Iterator[int]:
    """The versions that may hold a run: the newest, the last before the next run, and the run's
    own.
    """
    if (last := table.version()) is None:
        return
    yield last
    following = None
    for commit in table.history():
        if commit.userMetadata == run.mark:
            yield from sorted({(following or last + 1) - 1, commit.version} - {last}, reverse=True)
            return
        if (commit.userMetadata or "").startswith(MARK):
            following = commit.version
    if following:  # as in a clone, whose history starts with the run in place
        yield following - 1


def _if_whole(table: Table, version: int, name: str, run: Run) -> DataFrame | None:
    """The version, if it can be read, holds this run alone, and adds up to what the run says."""
    totals: dict[str, tuple[Column, int]] = {
        run.kind: (F.lit(1), run.listed_cells),
        "counts": (sum(map(F.col, PARTS), F.lit(0)), run.events),
        "marginals": (F.col("events"), 2 * run.events),
    }
    column, total = totals.get(name, (F.col("events"), run.events))
    try:
        frame = table.read(versionAsOf=version)
        sums = frame.groupBy("run_id").agg(F.sum(column)).collect()
    except SPARK_ERRORS:  # too old for time travel, or vacuumed
        return None
    return frame if list(map(tuple, sums)) == [(run.run_id, total)] else None


def _digest(frame: DataFrame, columns: Iterable[str]) -> object:
    hashes = F.xxhash64(*map(quoted, columns)).cast("decimal(38)")
    return frame.select(F.sum(hashes)).collect()[0][0]


def _in_threads(work: Callable[[str], _Result], names: Iterable[str]) -> dict[str, _Result]:
    names = list(names)
    with ThreadPoolExecutor(len(names)) as pool:
        return dict(zip(names, pool.map(work, names), strict=True))

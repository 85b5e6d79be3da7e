"""Write a run to an output and read it back, whatever else happens to its tables meanwhile.

Delta has no commit across tables. So a run is copied whole into `kept_runs` and published table by
table, and exists only once its row is in `runs`. Readers take the row and the copy.

A copy is one partition of that table, written in one commit and never changed. The runs' tables
differ in their columns and types, so each lies in a struct whose name has a digest of them.
"""

import hashlib
import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lowrank_spark.distributed.batches import Storable, is_in_arrow, is_on_driver, nested, schema_of
from lowrank_spark.errors import InputError, LowRankError
from lowrank_spark.lake.data_files import read_file
from lowrank_spark.lake.s3_access import NoAccess
from lowrank_spark.lake.snapshot import ATTEMPTS, Partition, Snapshot, committing
from lowrank_spark.lake.spark_errors import SPARK_ERRORS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Catalog, Place, Table, require_delta
from lowrank_spark.storage import format
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.records import Run, runs_table
from lowrank_spark.storage.whole_run import (
    KEPT_RUNS,
    RunTotals,
    copy_of,
    find_run,
    is_runs_table,
    recover,
    runs_of,
    struct_column,
)

log = logging.getLogger("lowrank_spark")

_KEEP_RUNS = 10  # the default: more than a week of nightly runs

_KEYS = "sequence", "run_id", "layout"

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class RunHistory:
    snapshot: Snapshot

    @classmethod
    def of(cls, output: Table) -> "RunHistory":
        return cls(Snapshot.of(output.child("runs")))

    @cached_property
    def is_claimed(self) -> bool:
        return self.snapshot.version is not None and is_runs_table(self.snapshot.schema.names)

    @cached_property
    def runs(self) -> list[Run]:
        """Oldest first."""
        if not self.is_claimed:
            return []
        return runs_of(self.snapshot.rows(runs_table([]).schema), self.snapshot.table.place)

    def claim(self) -> None:
        committing(self.snapshot, lambda last: last.create(runs_table([]), "lowrank_spark output"))

    def add(self, run: Run) -> bool:
        """Append a run. False if a concurrent run has taken its number."""
        row, mark = runs_table([run]), f"{run.mark} as {run.sequence}"
        committing(self.snapshot, lambda last: last.append_unless_reached(row, "sequence", mark))
        now = RunHistory(Snapshot.of(self.snapshot.table)).runs
        return any((stored.run_id, stored.sequence) == (run.run_id, run.sequence) for stored in now)


@dataclass(frozen=True)
class KeptRuns:
    snapshot: Snapshot

    @classmethod
    def of(cls, output: Table) -> "KeptRuns":
        return cls(Snapshot.of(output.child(KEPT_RUNS)))

    @cached_property
    def _copies(self) -> list[Partition]:
        if self.snapshot.version is not None and not {*_KEYS} <= {*self.snapshot.schema.names}:
            raise InputError(f"{self.snapshot.table.place} holds something else; rename that table")
        return self.snapshot.partitions(_KEYS)

    def has(self, run: Run) -> bool:
        return copy_of(run, self._copies) is not None

    def read(self, run: Run) -> dict[str, DataFrame]:
        copy = self._copy_of(run)
        rows = self.snapshot.partition(copy)
        return {
            name: rows.where(F.col("part") == name).select(f"{struct_column(name, copy)}.*")
            for name in format.data_tables(run.kind)
        }

    def read_here(self, run: Run, columns: Mapping[str, Sequence[str]]) -> dict[str, pa.Table]:
        """Read these columns of some of a run's tables without a Spark job.

        There are none unless a driver wrote them to a file that Arrow reaches.
        """
        if not self.has(run):
            return {}
        copy = self._copy_of(run)

        def read(file: pa.NativeFile, name: str) -> pa.Table:
            fields = {each: pc.field(struct_column(name, copy), each) for each in columns[name]}
            return read_file(file, columns=fields, filters=pc.field("part") == name)

        with suppress(NoAccess), self.snapshot.own_file(copy, run.mark) as file:
            return {name: read(file, name) for name in columns} if file else {}
        return {}

    def _copy_of(self, run: Run) -> Partition:
        return copy_of(run, self._copies) or {}

    def add(self, run: Run, tables: Mapping[str, Storable], others: Sequence[Run] | None) -> None:
        """Copy a numbered run, and drop the finished runs but `others`.

        If that is None, all stay.
        """
        schemas = "".join(schema_of(tables[name]).json() for name in sorted(tables))
        layout = hashlib.sha256(schemas.encode()).hexdigest()[:8]
        copy = dict(zip(_KEYS, (str(run.sequence), run.run_id, layout), strict=True))
        pieces = [
            nested(rows, struct_column(name, copy), {"part": name}) for name, rows in tables.items()
        ]
        dropped = [] if others is None else self._expired(run, others)
        committing(
            self.snapshot, lambda last: last.replace_partitions(pieces, copy, dropped, run.mark)
        )

    def _expired(self, run: Run, others: Sequence[Run]) -> list[Partition]:
        """The copies to drop.

        One with this run's number stays: it may be of a concurrent run that wins.
        """
        wanted = {other.run_id for other in others}
        earlier = (copy for copy in self._copies if int(copy["sequence"]) < (run.sequence or 0))
        return [copy for copy in earlier if copy["run_id"] not in wanted]


@dataclass(frozen=True)
class Output:
    root: Table

    @classmethod
    def at(cls, spark: SparkSession, place: Place) -> "Output":
        require_delta(spark)
        return cls(Table.at(spark, place))

    def runs(self) -> list[Run]:
        """The finished runs, oldest first."""
        return RunHistory.of(self.root).runs

    def check(self, kind: str) -> RunHistory:
        """The output's runs, if an estimate of this kind may be written here."""
        history = RunHistory.of(self.root)
        if not history.is_claimed and (foreign := self._find_foreign_content(kind)):
            history = RunHistory.of(
                self.root
            )  # another run may have claimed it between the two looks
            if not history.is_claimed:
                raise InputError(
                    f"{self.root.place} holds something else ({foreign}); "
                    "choose a new or empty output"
                )
        if history.runs and (held := history.runs[-1].kind) != kind:
            raise InputError(f"{self.root.place} holds a {held} estimate; choose another output")
        return history

    def claim(self, kind: str) -> RunHistory:
        """As `check`, and create `runs`. That marks the place as ours, should the run be killed."""
        if (history := self.check(kind)).is_claimed:
            return history
        self.root.create_schema()
        history.claim()
        return self.check(kind)

    def write(
        self,
        estimate: Estimate,
        keep_runs: int | None = None,
        yields_to: Callable[[Run], bool] = lambda _: False,
    ) -> Estimate:
        """Make the estimate's run the current one. The result needs no executor's memory.

        If it `yields_to` the current run, that one stays, and is the result.
        """
        for _ in range(ATTEMPTS):
            history = self.claim(estimate.run.kind)
            if history.runs and yields_to(history.runs[-1]) and (estimate := self.read()).current:
                return estimate
            is_new = not history.runs or history.runs[-1].run_id != estimate.run.run_id
            run = _number_run(estimate.run, history.runs, keep_runs) if is_new else history.runs[-1]
            rows = self._store(run, estimate.rows, history.runs)
            if not is_new or history.add(run):
                earlier = history.runs if is_new else history.runs[:-1]
                return replace(estimate, rows=rows, earlier=earlier, current=True, home=self.root)
            # A concurrent run took that number, and our writes may have interleaved. Write
            # everything again.
        raise LowRankError(f"other runs kept writing to {self.root.place}; run one at a time")

    def read(self, run_id: str | None = None) -> Estimate:
        """The current run, or an earlier one."""
        runs, copies = self.runs(), KeptRuns.of(self.root)
        run = find_run(runs, run_id, self.root.place)
        tables = copies.read(run) if copies.has(run) else _from_history(self.root, run)
        stale = _disagreeing(self.root, run, tables) if run is runs[-1] else list(tables)
        if stale and run is runs[-1]:
            log.warning(
                "Warning: in %s, the tables %s differ from the last finished run, which is used. "
                "Another is being written or was killed, or they were changed; the next run mends "
                "them.",
                self.root.place,
                ", ".join(stale),
            )
        earlier = runs[: runs.index(run)]
        return Estimate(self.root.spark, run, tables, earlier, not stale, self.root)

    def _store(
        self, run: Run, rows: Mapping[str, Storable], runs: Sequence[Run]
    ) -> Mapping[str, Storable]:
        """Copy and publish a run, and give the rows that were published."""
        copies = self._with_current_run(runs)

        def copy() -> None:
            if not copies.has(run):
                copies.add(run, rows, runs[1 - (run.keep_runs or _KEEP_RUNS) :])

        if not all(map(is_in_arrow, rows.values())):
            copy()  # first, since they may be read from the tables that are now overwritten
            rows = KeptRuns.of(self.root).read(run)
            _publish(self.root, run, rows)
            return rows
        with ThreadPoolExecutor(1) as pool:
            copying = pool.submit(copy)
            _publish(self.root, run, rows)
            copying.result()
        return rows if all(map(is_on_driver, rows.values())) else KeptRuns.of(self.root).read(run)

    def _with_current_run(self, runs: Sequence[Run]) -> KeptRuns:
        """Copy the current run if it has no copy, as in format 1 or in a clone."""
        copies = KeptRuns.of(self.root)
        if not runs or copies.has(runs[-1]):
            return copies
        with suppress(InputError):  # if it is lost already, there is nothing to protect
            copies.add(runs[-1], _from_history(self.root, runs[-1]), None)
        return KeptRuns.of(self.root)

    def _find_foreign_content(self, kind: str) -> str | None:
        """The name of anything in an unclaimed place that is not ours."""
        if isinstance(self.root.place, Catalog):
            tables = map(self.root.child, ("runs", KEPT_RUNS, *format.data_tables(kind)))
            return next((f"table {table.place}" for table in tables if table.is_taken()), None)
        files = set(self.root.files())
        runs = self.root.child("runs")
        if files and files == set(runs.files()) and runs.is_debris():
            return None  # a claim that was killed before its commit
        if files:
            return unquote(min(files).rsplit("/", 1)[-1])
        return None if self.root.version() is None else "a Delta table"


def on_driver(estimate: Estimate, names: Iterable[str], unread: Collection[str] = ()) -> Estimate:
    """The same run, with these of its stored tables in Arrow if that takes no Spark job.

    They then lack the `unread` columns, unless a group column has such a name.
    """
    skipped = {*unread} - {*estimate.run.group_columns}
    columns = {
        name: [column for column in estimate.tables[name].columns if column not in skipped]
        for name in names
        if not is_in_arrow(estimate.rows[name])
    }
    if estimate.home is None or not columns:
        return estimate
    tables = KeptRuns.of(estimate.home).read_here(estimate.run, columns)
    return replace(estimate, rows={**estimate.rows, **tables})


def _number_run(run: Run, runs: Sequence[Run], keep_runs: int | None) -> Run:
    """Give a run the next number. `keep_runs` is inherited unless it is given."""
    last, inherited = (runs[-1].sequence, runs[-1].keep_runs) if runs else (None, None)
    return replace(run, sequence=(last or 0) + 1, keep_runs=keep_runs or inherited or _KEEP_RUNS)


def _publish(output: Table, run: Run, tables: Mapping[str, Storable]) -> None:
    # Statistics cost time for every row, and only the leading columns are filtered on.
    indexed = {"delta.dataSkippingNumIndexedCols": len(run.group_columns) + 2}

    def overwrite(name: str) -> None:
        first = Snapshot.of(output.child(name))
        committing(first, lambda last: last.overwrite(tables[name], run.mark, **indexed))

    _in_threads(overwrite, tables)


def _disagreeing(output: Table, run: Run, tables: Mapping[str, DataFrame]) -> list[str]:
    """The names of the published tables whose rows differ from the run's own `tables`."""

    def agrees(name: str) -> bool:
        last = Snapshot.of(output.child(name))
        if last.version is None:
            return False
        if last.is_unchanged_since(run.mark):
            return True
        columns = tables[name].columns
        try:
            return _digest(last.frame, columns) == _digest(tables[name], columns)
        except SPARK_ERRORS:  # it has lost columns or files
            return False

    return [name for name, same in _in_threads(agrees, tables).items() if not same]


def _from_history(output: Table, run: Run) -> dict[str, DataFrame]:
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

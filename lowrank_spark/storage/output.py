"""Write a run to an output and read it back, whatever else happens to its tables meanwhile.

Delta has no commit across tables. So a run is copied whole into `kept_runs` and published table by
table, and exists only once its row is in `runs`. Readers take the row and the copy.
"""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from urllib.parse import unquote

from pyspark.sql import SparkSession

from lowrank_spark.distributed.batches import Storable, is_in_arrow, is_on_driver
from lowrank_spark.errors import InputError, LowRankError
from lowrank_spark.lake.snapshot import ATTEMPTS
from lowrank_spark.lake.spark_errors import as_input_error
from lowrank_spark.lake.table import Catalog, Place, Table, require_delta, sql_name
from lowrank_spark.storage import format
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.kept_runs import KeptRuns
from lowrank_spark.storage.published_tables import disagreeing, from_history, publish
from lowrank_spark.storage.run_history import RunHistory
from lowrank_spark.storage.run_row import Run
from lowrank_spark.storage.whole_run import KEPT_RUNS, find_run

log = logging.getLogger("lowrank_spark")

KEEP_RUNS = 10  # the default: more than a week of nightly runs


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
        if not history.is_claimed and (stranger := self._stranger(kind)):
            history = RunHistory.of(
                self.root
            )  # another run may have claimed it between the two looks
            if not history.is_claimed:
                raise InputError(
                    f"{self.root.place} holds something else ({stranger}); "
                    "choose a new or empty output"
                )
        if history.runs and (held := history.runs[-1].kind) != kind:
            raise InputError(f"{self.root.place} holds a {held} estimate; choose another output")
        return history

    def claim(self, kind: str) -> RunHistory:
        """As `check`, and create `runs`. That marks the place as ours, should the run be killed."""
        if (history := self.check(kind)).is_claimed:
            return history
        if isinstance(self.root.place, Catalog):
            with as_input_error(f"cannot create schema {self.root.place}"):
                self.root.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {sql_name(self.root.place)}")
        history.claim()
        return self.check(kind)

    def write(self, estimate: Estimate, keep_runs: int | None = None) -> Estimate:
        """Make the estimate's run the current one. The result needs no executor's memory."""
        for _ in range(ATTEMPTS):
            history = self.claim(estimate.run.kind)
            is_new = not history.runs or history.runs[-1].run_id != estimate.run.run_id
            run = _numbered(estimate.run, history.runs, keep_runs) if is_new else history.runs[-1]
            rows = self._store(run, estimate.rows, history.runs)
            if not is_new or history.add(run):
                return replace(estimate, rows=rows, current=True, home=self.root)
            # A concurrent run took that number, and our writes may have interleaved. Write
            # everything again.
        raise LowRankError(f"other runs kept writing to {self.root.place}; run one at a time")

    def read(self, run_id: str | None = None) -> Estimate:
        """The current run, or an earlier one."""
        runs, copies = self.runs(), KeptRuns.of(self.root)
        run = find_run(runs, run_id, self.root.place)
        tables = copies.read(run) if copies.has(run) else from_history(self.root, run)
        stale = disagreeing(self.root, run, tables) if run is runs[-1] else list(tables)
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

    def on_driver(self, estimate: Estimate, names: Sequence[str]) -> Estimate:
        """The same stored run, with these tables in Arrow if that takes no Spark job."""
        tables = KeptRuns.of(self.root).read_here(estimate.run, names) or {}
        return replace(estimate, rows={**estimate.rows, **tables})

    def _store(
        self, run: Run, rows: Mapping[str, Storable], runs: Sequence[Run]
    ) -> Mapping[str, Storable]:
        """Copy and publish a run, and give the rows that were published."""
        copies = self._with_current_run(runs)

        def copy() -> None:
            if not copies.has(run):
                copies.add(run, rows, runs[1 - (run.keep_runs or KEEP_RUNS) :])

        if not all(map(is_in_arrow, rows.values())):
            copy()  # first, since they may be read from the tables that are now overwritten
            rows = KeptRuns.of(self.root).read(run)
            publish(self.root, run, rows)
            return rows
        with ThreadPoolExecutor(1) as pool:
            copying = pool.submit(copy)
            publish(self.root, run, rows)
            copying.result()
        return rows if all(map(is_on_driver, rows.values())) else KeptRuns.of(self.root).read(run)

    def _with_current_run(self, runs: Sequence[Run]) -> KeptRuns:
        """Copy the current run if it has no copy, as in format 1 or in a clone."""
        copies = KeptRuns.of(self.root)
        if not runs or copies.has(runs[-1]):
            return copies
        with suppress(InputError):  # if it is lost already, there is nothing to protect
            copies.add(runs[-1], from_history(self.root, runs[-1]), None)
        return KeptRuns.of(self.root)

    def _stranger(self, kind: str) -> str | None:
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


def _numbered(run: Run, runs: Sequence[Run], keep_runs: int | None) -> Run:
    """Give a run the next number. `keep_runs` is inherited unless it is given."""
    last, inherited = (runs[-1].sequence, runs[-1].keep_runs) if runs else (None, None)
    return replace(run, sequence=(last or 0) + 1, keep_runs=keep_runs or inherited or KEEP_RUNS)

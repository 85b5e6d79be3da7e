"""Write a run to its tables and read it back, whatever else happens to them meanwhile.

Delta has no commit across tables. So each data table is overwritten in one commit that is marked
with the run's id, and the run exists only once its row is in `runs`. A reader takes each table at
the version that belongs to that run.
"""

import random
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.errors import InputError, LowRankError
from lowrank_spark.lake.faults import blaming, first_line
from lowrank_spark.lake.table import Catalog, Place, Table, require_delta, sql_name
from lowrank_spark.storage import format
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.run import Run, runs_frame

_MARK = "lowrank_spark run "
_ATTEMPTS = 5
_CONFLICTS = ("DELTA_CONCURRENT", "DELTA_METADATA_CHANGED", "DELTA_PROTOCOL_CHANGED")


@dataclass(frozen=True)
class Output:
    root: Table

    @classmethod
    def at(cls, spark: SparkSession, place: Place) -> "Output":
        require_delta(spark)
        return cls(Table.at(spark, place))

    def runs(self) -> list[Run] | None:
        """The finished runs, oldest first; None if no estimate has claimed this place."""
        try:
            frame = self.root.child("runs").read()
            if not {"run_id", "sequence", "format_version"} <= set(frame.columns):
                return None
        except AnalysisException:
            return None
        rows = frame.toArrow().sort_by("sequence").to_pylist()
        newest = max((row["format_version"] for row in rows), default=0)
        if newest > format.FORMAT_VERSION:
            raise InputError(
                f"{self.root.place} is in format {newest}, but this release reads up to format "
                f"{format.FORMAT_VERSION}; upgrade lowrank-spark"
            )
        return [Run.from_row(row) for row in rows]

    def check(self, kind: str) -> list[Run] | None:
        """The result of `runs`, if an estimate of this kind may be written here."""
        runs = self.runs()
        if runs and runs[-1].kind != kind:
            raise InputError(
                f"{self.root.place} holds a {runs[-1].kind} estimate; choose another output"
            )
        stranger = self._stranger(kind) if runs is None else None
        # Another run may have claimed the place between the two looks.
        if stranger and (runs := self.runs()) is None:
            raise InputError(
                f"{self.root.place} holds something else ({stranger}); choose a new or empty output"
            )
        return runs

    def claim(self) -> None:
        """Create `runs` first, so that what a killed run leaves is known to be ours."""
        if isinstance(self.root.place, Catalog):
            with blaming(f"cannot create schema {self.root.place}"):
                self.root.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {sql_name(self.root.place)}")
        self._commit("runs", runs_frame(self.root.spark, []), "append")

    def write(self, estimate: Estimate) -> None:
        """Make the estimate's run the current one."""
        run, tables = estimate.run, estimate.tables
        runs = self.check(run.kind)
        if runs is None:
            self.claim()
        for _ in range(_ATTEMPTS):
            self._overwrite(run, tables)
            if runs and runs[-1].run_id == run.run_id:
                return  # it was saved before, and its tables only needed mending
            last = runs[-1].sequence if runs else None
            if self._publish(run, (last or 0) + 1):
                return
            # A rival won that number, and our writes may have crossed: write everything again.
            runs = self.runs()
        raise LowRankError(f"other runs kept writing to {self.root.place}; run one at a time")

    def read(self, run_id: str | None = None) -> Estimate:
        """The newest run, or an earlier one for as long as Delta keeps its versions."""
        runs = self.runs()
        if not runs:
            raise InputError(f"{self.root.place} holds no finished estimate")
        if run_id == "previous":
            if len(runs) < 2:
                raise InputError(f"{self.root.place} has had one run only")
            run_id = runs[-2].run_id
        run = next((r for r in reversed(runs) if run_id in (None, r.run_id)), None)
        if run is None:
            raise InputError(f"{self.root.place} has no run {run_id!r}; its runs table lists them")
        names = format.data_tables(run.kind)
        with ThreadPoolExecutor(len(names)) as pool:
            frames, current = zip(
                *pool.map(lambda n: self._of_run(n, run, runs[-1]), names), strict=True
            )
        tables = dict(zip(names, frames, strict=True))
        tables["runs"] = runs_frame(self.root.spark, runs[: runs.index(run) + 1])
        return Estimate(run, tables, all(current), self.root)

    def _of_run(self, name: str, run: Run, newest: Run) -> tuple[DataFrame, bool]:
        table = self.root.child(name)
        commits = table.history()
        gone = f"table {name} of {self.root.place} no longer holds run {run.run_id}"
        # Take the last version before another run's write: after OPTIMIZE and VACUUM, the files
        # of the run's own commit are gone.
        version, found = commits[0].version if commits else None, False
        for commit in commits:
            found = commit.userMetadata == _MARK + run.run_id
            if found:
                break
            if (commit.userMetadata or "").startswith(_MARK):
                version = commit.version - 1
        current = bool(commits) and version == commits[0].version
        # With no marked commit in sight, the log of the newest run's own has expired.
        if not (found or (current and run is newest)):
            raise InputError(gone)
        with blaming(gone):
            frame = table.read(versionAsOf=version)
            _ = frame.schema
        if not current and not table.still_has(frame):
            raise InputError(f"{gone}: VACUUM has removed its files")
        return frame, current

    def _stranger(self, kind: str) -> str | None:
        """Something in an unclaimed place that is not ours."""
        if isinstance(self.root.place, Catalog):
            tables = map(self.root.child, ("runs", *format.data_tables(kind)))
            return next((f"table {table.place}" for table in tables if table.is_taken()), None)
        files = set(self.root.files())
        runs = self.root.child("runs")
        if files and files == set(runs.files()) and runs.is_debris():
            return None  # a claim that was killed before its commit
        if files:
            return unquote(min(files).rsplit("/", 1)[-1])
        return "a Delta table" if self.root.history(1) else None

    def _overwrite(self, run: Run, tables: Mapping[str, DataFrame]) -> None:
        def one(name: str) -> None:
            mark = _MARK + run.run_id
            # Statistics cost time for every row, and only the leading columns are filtered on.
            indexed = {"delta.dataSkippingNumIndexedCols": len(run.group_columns) + 2}
            self._commit(
                name, tables[name], "overwrite", overwriteSchema=True, userMetadata=mark, **indexed
            )

        names = format.data_tables(run.kind)
        with ThreadPoolExecutor(len(names)) as pool:
            list(pool.map(one, names))

    def _publish(self, run: Run, sequence: int) -> bool:
        """Add the run's row, unless another run has taken this number."""
        row = runs_frame(self.root.spark, [replace(run, sequence=sequence)])
        mark = f"{_MARK}{run.run_id} as {sequence}"
        # Delta takes one append for each transaction version, and silently skips any other.
        once = {"txnAppId": "lowrank_spark", "txnVersion": sequence}
        self._commit("runs", row, "append", userMetadata=mark, mergeSchema=True, **once)
        return any(
            commit.userMetadata == mark for commit in self.root.child("runs").history(_ATTEMPTS)
        )

    def _commit(self, name: str, frame: DataFrame, mode: str, **options: Any) -> None:
        table = self.root.child(name)
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return table.write(frame, mode, **options)
            except Exception as error:  # Delta's conflicts come as several unrelated classes
                if not any(word in str(error)[:1000] for word in _CONFLICTS):
                    raise
                if attempt == _ATTEMPTS:
                    raise LowRankError(
                        f"other runs kept writing to {table.place}: {first_line(error)}"
                    ) from error
                time.sleep(random.uniform(0, attempt))
        return None

"""The `runs` table, which alone says which runs have finished and which is current."""

from dataclasses import dataclass
from functools import cached_property

from lowrank_spark.lake.snapshot import Snapshot, committing
from lowrank_spark.lake.table import Table
from lowrank_spark.storage.run_row import Run, runs_table
from lowrank_spark.storage.whole_run import is_runs_table, runs_of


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

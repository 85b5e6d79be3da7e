"""The `kept_runs` table: a whole copy of each of the last runs, which `load` reads.

A copy is one partition, written in one commit and never changed. The runs' tables differ in their
columns and types, so each lies in a struct column whose name has a digest of them.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.batches import Storable, nested, schema_of
from lowrank_spark.errors import InputError
from lowrank_spark.lake.data_files import read_file
from lowrank_spark.lake.snapshot import Partition, Snapshot, committing
from lowrank_spark.lake.table import Table
from lowrank_spark.storage import format
from lowrank_spark.storage.run_row import Run
from lowrank_spark.storage.whole_run import KEPT_RUNS, copy_of, struct_column

_KEYS = "sequence", "run_id", "layout"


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

    def read_here(self, run: Run, names: Sequence[str]) -> dict[str, pa.Table] | None:
        """Read some of a run's tables without a Spark job.

        None unless a driver wrote them to a local file.
        """
        if not self.has(run):
            return None
        if (file := self.snapshot.own_file(copy := self._copy_of(run), run.mark)) is None:
            return None

        def read(name: str) -> pa.Table:
            column, is_part = struct_column(name, copy), pc.field("part") == name
            rows = read_file(file, columns=[column], filters=is_part)
            return pa.Table.from_struct_array(rows[column])

        return {name: read(name) for name in names}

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

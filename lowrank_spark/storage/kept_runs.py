"""The `kept_runs` table: a whole copy of each of the last runs, which `load` reads.

A copy is one partition, written in one commit and never changed. The runs' tables differ in their
columns and types, so each lies in a struct column whose name has a digest of them.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.batches import DistributedTable, Storable, schema_of
from lowrank_spark.errors import InputError
from lowrank_spark.lake.data_files import read_file
from lowrank_spark.lake.snapshot import Partition, Snapshot, committing
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Table
from lowrank_spark.storage import format
from lowrank_spark.storage.run_row import Run

NAME = "kept_runs"
_KEYS = "sequence", "run_id", "layout"


@dataclass(frozen=True)
class KeptRuns:
    snapshot: Snapshot

    @classmethod
    def of(cls, output: Table) -> "KeptRuns":
        return cls(Snapshot.of(output.child(NAME)))

    @cached_property
    def _copies(self) -> list[Partition]:
        if self.snapshot.version is not None and not {*_KEYS} <= {*self.snapshot.schema.names}:
            raise InputError(f"{self.snapshot.table.place} holds something else; rename that table")
        return self.snapshot.partitions(_KEYS)

    def has(self, run: Run) -> bool:
        return any(copy["run_id"] == run.run_id for copy in self._copies)

    def read(self, run: Run) -> dict[str, DataFrame]:
        copy = self._copy_of(run)
        rows = self.snapshot.partition(copy)
        return {
            name: rows.where(F.col("part") == name).select(f"{name}_{copy['layout']}.*")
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
            column, is_part = f"{name}_{copy['layout']}", pc.field("part") == name
            rows = read_file(file, columns=[column], filters=is_part)
            return pa.Table.from_struct_array(rows[column])

        return {name: read(name) for name in names}

    def _copy_of(self, run: Run) -> Partition:
        return next(copy for copy in self._copies if copy["run_id"] == run.run_id)

    def add(self, run: Run, tables: Mapping[str, Storable], others: Sequence[Run] | None) -> None:
        """Copy a numbered run, and drop the finished runs but `others`.

        If that is None, all stay.
        """
        schemas = "".join(schema_of(tables[name]).json() for name in sorted(tables))
        layout = hashlib.sha256(schemas.encode()).hexdigest()[:8]
        copy = dict(zip(_KEYS, (str(run.sequence), run.run_id, layout), strict=True))
        pieces = [_nested(name, f"{name}_{layout}", rows) for name, rows in tables.items()]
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


def _nested(name: str, column: str, rows: Storable) -> Storable:
    if isinstance(rows, DataFrame):
        fields = F.struct(*map(quoted, rows.columns))
        return rows.select(F.lit(name).alias("part"), fields.alias(column))
    if isinstance(rows, DistributedTable):
        return rows.then(partial(_nested, name, column))
    structs = [batch.to_struct_array() for batch in rows.to_batches()]
    nested = pa.chunked_array(structs, pa.struct(rows.schema))
    return pa.table({"part": pa.repeat(name, len(rows)), column: nested})

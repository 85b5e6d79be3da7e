"""The tables of an output that the monitor keeps by day."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from lowrank_spark.errors import InputError
from lowrank_spark.lake.dated_rows import Dates, replace_days, rows_of_days
from lowrank_spark.lake.snapshot import Snapshot
from lowrank_spark.lake.table import Table
from lowrank_spark.storage import format

NAMES = "monitoring", "findings", "decisions", "daily_counts"

_SINCE_FORMAT_3 = {
    "monitoring": {"incident", "history_days", "day_column", "max_alarm_rate", "max_drift"},
    "findings": {"recent_days"},
}


@dataclass(frozen=True)
class DatedTable:
    output: Table
    name: str
    """One of `NAMES`."""

    def check(self) -> None:
        """Refuse a place that holds something else."""
        table = self.output.child(self.name)
        if not self._is_ours(Snapshot.of(table)) and table.is_taken() and not self._is_debris():
            raise InputError(f"{table.place} holds something else; choose another output")

    def read(self, days: Dates | None = None) -> pa.Table:
        """The rows of these days, or all. There are none if the table is missing or not ours."""
        snapshot, empty = Snapshot.of(self.output.child(self.name)), format.records(self.name, [])
        return rows_of_days(snapshot, empty.schema, days) if self._is_ours(snapshot) else empty

    def replace(self, days: Dates, rows: pa.Table | Sequence[dict[str, Any]]) -> None:
        """Put `rows` in place of those of `days`."""
        rows = rows if isinstance(rows, pa.Table) else format.records(self.name, rows)
        table, mark = self.output.child(self.name), f"lowrank_spark {self.name}"
        replace_days(table, format.conform(self.name, rows), days, mark)

    def _is_ours(self, snapshot: Snapshot) -> bool:
        needed = format.COLUMNS[self.name].keys() - _SINCE_FORMAT_3.get(self.name, set())
        return snapshot.version is not None and needed <= {*snapshot.schema.names}

    def _is_debris(self) -> bool:
        """Whether it holds only the files of a first write that was killed before its commit."""
        table = self.output.child(self.name)
        if not isinstance(table.place, str) or table.version() is not None:
            return False
        names = (file.rpartition("/")[2] for file in table.files())
        return all(name.startswith(f"lowrank_spark-{self.name}.") for name in names)

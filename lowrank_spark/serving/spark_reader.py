"""Collect a fitted or loaded model's tables for a scorer."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from lowrank_spark.distributed.relational import Rows, to_arrow, with_keys
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.lake.table import Catalog
from lowrank_spark.serving.delta_reader import address_of
from lowrank_spark.serving.run_reader import Among, OutputAddress, arrow_filter
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.run_row import Run

# A session may be set to hand over these larger types, in which no event's label would be found.
_USUAL = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}


@dataclass(frozen=True)
class SparkReader:
    estimate: Estimate

    @property
    def run(self) -> Run:
        return self.estimate.run

    @property
    def address(self) -> OutputAddress | None:
        """None if the model was never saved, or is in a catalog."""
        home = self.estimate.home
        if home is None or isinstance(home.place, Catalog):
            return None
        return address_of(home.place, None)

    def read(
        self, table: str, columns: Sequence[str], among: Among, most: int | None = None
    ) -> pa.Table:
        rows = self._rows(table, among)
        names = columns if isinstance(rows, pa.Table) else map(quoted, columns)
        found = to_arrow(rows.select(list(names)), most)
        return found.cast(pa.schema(f.with_type(_USUAL.get(f.type, f.type)) for f in found.schema))

    def count(self, table: str, among: Among) -> int:
        rows = self._rows(table, among)
        return len(rows) if isinstance(rows, pa.Table) else rows.count()

    def _rows(self, table: str, among: Among) -> Rows:
        if isinstance(rows := self.estimate.held(table), pa.Table):
            return rows.filter(arrow_filter(among)) if among else rows
        for name, values in among.items():
            rows = with_keys(rows, pa.table({name: values}))
        return rows

"""Collect a fitted or loaded model's tables for a scorer."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from lowrank_spark.distributed.relational import (
    Rows,
    count_bytes,
    count_rows,
    select,
    to_arrow,
    with_values,
)
from lowrank_spark.lake.s3_access import storage_options
from lowrank_spark.lake.table import Catalog
from lowrank_spark.serving.delta_reader import address_of
from lowrank_spark.serving.loaded_run import Among, OutputAddress
from lowrank_spark.storage.estimate import Estimate
from lowrank_spark.storage.records import Run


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
        return address_of(home.place, storage_options(home.spark, home.place))

    def read(
        self, table: str, columns: Sequence[str], among: Among, most: int | None = None
    ) -> pa.Table:
        return to_arrow(select(self._rows(table, among), columns), most)

    def has_column(self, table: str, name: str) -> bool:
        return self.estimate.has_column(table, name)

    def count(self, table: str, among: Among) -> int:
        return count_rows(self._rows(table, among))

    def size(self, table: str, column: str, among: Among) -> int:
        return count_bytes(self._rows(table, among), column)

    def _rows(self, table: str, among: Among) -> Rows:
        rows = self.estimate.held(table)
        for name, values in among.items():
            rows = with_values(rows, name, values)
        return rows

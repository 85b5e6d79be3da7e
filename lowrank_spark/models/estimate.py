"""A stored run as the queries on it need it: its options, its groups, its grids, its matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DataType

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.density.grid import Edges
from lowrank_spark.maths.joint.estimate import Factored
from lowrank_spark.sql_text import quoted
from lowrank_spark.stages.collect import by_group
from lowrank_spark.stages.spec import Spec
from lowrank_spark.storage.output import Stored


@dataclass(frozen=True)
class Estimate(Stored):
    @classmethod
    def of(cls, stored: Stored) -> "Estimate":
        return cls(stored.run, stored.tables, stored.current)

    @property
    def spark(self) -> SparkSession:
        return self.cells.sparkSession

    @cached_property
    def spec(self) -> Spec:
        return Spec.from_json(self.run["options"])

    @property
    def cells(self) -> DataFrame:
        return self.tables[self.run["kind"]]

    @cached_property
    def input_types(self) -> list[DataType]:
        """The types of x, y and the group columns in the input."""
        return [DataType.fromDDL(name) for name in self.run["input_types"]]

    def keyed(self, table: str) -> DataFrame:
        """A table with its group columns under the names `spec.group_keys`."""
        names = zip(self.run["group_columns"], self.spec.group_keys, strict=True)
        return self.tables[table].withColumnsRenamed(dict(names))

    @property
    def groups(self) -> DataFrame:
        """The group keys and `group_id` of the groups that have an estimate."""
        return self.keyed("groups").where("events > 0").select(*self.spec.group_keys, "group_id")

    @property
    def group_columns(self) -> list[str]:
        """The stored group columns, quoted."""
        return [quoted(name) for name in self.run["group_columns"]]

    @cached_property
    def edges(self) -> dict[int, Edges]:
        """The edges of each group's density."""
        rows = self.tables["groups"].where("events > 0").select("group_id", "x_edges", "y_edges")
        return {group: (np.array(x), np.array(y)) for group, x, y in rows.collect()}

    def matrices(self) -> dict[int, Factored]:
        """Each group's probability matrix, brought to the driver."""
        groups = (
            self.tables["groups"]
            .where("events > 0")
            .select("group_id", "rows", "columns", "complete")
        )
        listed = self.cells.where("probability > 0").select(
            "group_id", "x_index", "y_index", "probability"
        )
        cells = by_group(listed.toArrow())
        matrices = {}
        for group, rows, columns, complete in groups.collect():
            found = cells[group]
            matrix = sp.csr_array(
                (found["probability"], (found["x_index"], found["y_index"])), shape=(rows, columns)
            )
            matrices[group] = (
                Factored.listed(matrix)
                if complete
                else Factored(self._factors(group, "x"), self._factors(group, "y"), matrix)
            )
        return matrices

    def _factors(self, group: int, axis: str) -> Floats:
        side = self.tables["marginals"].where(
            (F.col("group_id") == group) & (F.col("axis") == axis)
        )
        table = side.select("index", "factors").toArrow().sort_by("index")
        values = table["factors"].combine_chunks().flatten().to_numpy()
        return np.asarray(values.reshape(len(table), len(values) // len(table)))

"""A user's frame, with working columns whose names cannot clash with theirs."""

import uuid
from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.distributed.relational import same_key
from lowrank_spark.precomputed.added_columns import free_name


class WorkingRows:
    def __init__(self, frame: DataFrame) -> None:
        self.frame, self._mark = frame, f"_{uuid.uuid4().hex[:12]}_"

    def name(self, name: str) -> str:
        return self._mark + name

    def __getitem__(self, name: str) -> Column:
        return F.col(self.name(name))

    def __contains__(self, name: str) -> bool:
        return self.name(name) in self.frame.columns

    def add(self, name: str, column: Column) -> None:
        self.frame = self.frame.select("*", column.alias(self.name(name)))

    def join(self, other: DataFrame, keys: Sequence[str], nullable: Sequence[str] = ()) -> None:
        """A left join on the working columns `keys`, which adds the other columns of `other`.

        In the keys that are `nullable`, null matches null.
        """
        other = other.toDF(*(self.name(f"other_{n}" if n in keys else n) for n in other.columns))
        same = [same_key(self.name(k), self.name(f"other_{k}"), k in nullable) for k in keys]
        joined = self.frame.join(other, same, "left")
        self.frame = joined.drop(*(self.name(f"other_{key}") for key in keys))

    def finish(self, added: Mapping[str, Column]) -> DataFrame:
        """The user's own columns, and then these."""
        working = [name for name in self.frame.columns if name.startswith(self._mark)]
        users = [name for name in self.frame.columns if name not in working]
        columns = (column.alias(free_name(name, users)) for name, column in added.items())
        return self.frame.select("*", *columns).drop(*working)

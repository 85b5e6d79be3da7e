"""The rows of an input that the driver holds, so that several steps need not read them again."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.input_column import DATED, resolve

_PLAIN = T.BooleanType, T.IntegralType, T.FloatType, T.DoubleType, *DATED


def can_hold(schema: T.StructType) -> bool:
    """Whether its columns are the same in Arrow as in Spark, and their names tell them apart."""
    is_plain = (isinstance(f.dataType, _PLAIN) or f.dataType == T.StringType() for f in schema)
    return all(is_plain) and len({name.lower() for name in schema.names}) == len(schema)


@dataclass(frozen=True)
class HeldRows:
    schema: T.StructType
    table: pa.Table

    def column(self, name: str) -> pa.ChunkedArray:
        """By a name as the user has spelt it."""
        path = resolve(self.schema, name)
        return self.table[path[0].field.name if path else name]

    def batches(self, names: Mapping[str, str], rows: int) -> Iterator[dict[str, pa.Array]]:
        """As a scan gives them. `names` has the column for each of a batch's own names."""
        table = pa.table({own: self.column(name) for own, name in names.items()})
        for batch in table.to_batches(rows):
            if len(batch):
                yield dict(zip(names, batch.columns, strict=True))

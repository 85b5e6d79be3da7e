"""The rows of an input that the driver holds, so that several steps need not read them again."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.input_column import DATED, resolve

_PLAIN = T.BooleanType, T.NumericType, T.BinaryType, *DATED


def can_hold(data_type: T.DataType) -> bool:
    """Whether its values are the same in Arrow as in Spark, and names tell its fields apart."""
    if isinstance(data_type, T.StructType):
        is_distinct = 0 < len(data_type) == len({name.lower() for name in data_type.names})
        return is_distinct and all(can_hold(field.dataType) for field in data_type)
    if isinstance(data_type, T.ArrayType):
        return can_hold(data_type.elementType)
    if isinstance(data_type, T.MapType):
        return can_hold(data_type.keyType) and can_hold(data_type.valueType)
    return isinstance(data_type, _PLAIN) or data_type == T.StringType()


def is_field(schema: T.StructType, name: str) -> bool:
    """Whether `HeldRows` finds it: as a column, or within structs, but not under a map's key."""
    return all(isinstance(step.within, T.StructType) for step in resolve(schema, name) or ())


@dataclass(frozen=True)
class HeldRows:
    schema: T.StructType
    table: pa.Table

    def column(self, name: str) -> pa.ChunkedArray:
        """By a name as the user has spelt it. Decimals become doubles, as a count takes them."""
        first, *inner = [step.field.name for step in resolve(self.schema, name) or ()] or [name]
        values = pc.struct_field(self.table[first], inner) if inner else self.table[first]
        if pa.types.is_decimal(values.type):  # Arrow's own cast may be off in the last digit
            return values.cast(pa.string()).cast(pa.float64())
        return values

    def batches(self, names: Mapping[str, str], rows: int) -> Iterator[dict[str, pa.Array]]:
        """As a scan gives them. `names` has the column for each of a batch's own names."""
        table = pa.table({own: self.column(name) for own, name in names.items()})
        for batch in table.to_batches(rows):
            if len(batch):
                yield dict(zip(names, batch.columns, strict=True))

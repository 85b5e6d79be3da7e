"""Follow a dotted name into a table's structs, arrays of structs, maps and variants."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.names import position_of
from lowrank_spark.lake.sql_text import quoted


@dataclass(frozen=True)
class PathStep:
    """From a value to one of its fields, or to what it holds under a key."""

    field: T.StructField
    within: T.DataType

    @property
    def is_key(self) -> bool:
        return isinstance(self.within, T.MapType | T.VariantType)


def resolve(data_type: T.DataType, name: str) -> list[PathStep] | None:
    """A name is taken whole before it is split at a dot, and as it is before in another case."""
    if isinstance(data_type, T.ArrayType):
        return resolve(data_type.elementType, name)
    if isinstance(data_type, T.VariantType):
        return [PathStep(T.StructField(name, T.StringType()), data_type)]
    dots = [position for position, letter in enumerate(name) if letter == "."]
    if isinstance(data_type, T.MapType):  # any name may be a key, so a split is tried first
        return _split(data_type, name, dots) or [
            PathStep(T.StructField(name, data_type.valueType), data_type)
        ]
    step = _step(data_type, name)
    return [step] if step else _split(data_type, name, dots)


def column_of(path: list[PathStep]) -> Column:
    """The values at the end of a path. A key that is absent gives null."""
    column = F.col(quoted(path[0].field.name))
    for step in path[1:]:
        name, within = step.field.name, step.within
        if isinstance(within, T.MapType):
            column = F.try_element_at(column, F.lit(name).try_cast(within.keyType))
        elif isinstance(within, T.VariantType):
            keys = "".join(f"['{key}']" if '"' in key else f'["{key}"]' for key in name.split("."))
            column = F.try_variant_get(column, f"${keys}", "string")
        else:
            column = column[name]
    return column


def dotted_names(data_type: T.DataType) -> Iterator[str]:
    """Of the fields at every depth."""
    if isinstance(data_type, T.ArrayType):
        yield from dotted_names(data_type.elementType)
    elif isinstance(data_type, T.StructType):
        for field in data_type:
            yield field.name
            yield from (f"{field.name}.{rest}" for rest in dotted_names(field.dataType))


def _split(data_type: T.DataType, name: str, dots: list[int]) -> list[PathStep] | None:
    for dot in dots:
        step = _step(data_type, name[:dot])
        if step and (rest := resolve(step.field.dataType, name[dot + 1 :])):
            return [step, *rest]
    return None


def _step(data_type: T.DataType, name: str) -> PathStep | None:
    if isinstance(data_type, T.MapType):
        return PathStep(T.StructField(name, data_type.valueType), data_type)
    if not isinstance(data_type, T.StructType):
        return None
    position = position_of(name, data_type.names)
    return None if position is None else PathStep(data_type[position], data_type)

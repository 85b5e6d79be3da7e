"""Follow a dotted name into a table's structs, arrays of structs, maps and variants."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import plain
from lowrank_spark.lake.sql_text import quoted


@dataclass(frozen=True)
class Step:
    """From a value to one of its fields, or to what it holds under a key."""

    field: T.StructField
    within: T.DataType

    @property
    def is_key(self) -> bool:
        return isinstance(self.within, T.MapType | T.VariantType)


def resolve(kind: T.DataType, name: str) -> list[Step] | None:
    """A name is taken whole before it is split at a dot, and as it is before in another case."""
    if isinstance(kind, T.ArrayType):
        return resolve(kind.elementType, name)
    if isinstance(kind, T.VariantType):
        return [Step(T.StructField(name, T.StringType()), kind)]
    dots = [place for place, letter in enumerate(name) if letter == "."]
    if isinstance(kind, T.MapType):  # any name may be a key, so a split is tried first
        return _split(kind, name, dots) or [Step(T.StructField(name, kind.valueType), kind)]
    step = _step(kind, name)
    return [step] if step else _split(kind, name, dots)


def column_of(path: list[Step]) -> Column:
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


def dotted_names(kind: T.DataType) -> Iterator[str]:
    """Of the fields at every depth."""
    if isinstance(kind, T.ArrayType):
        yield from dotted_names(kind.elementType)
    elif isinstance(kind, T.StructType):
        for field in kind:
            yield field.name
            yield from (f"{field.name}.{rest}" for rest in dotted_names(field.dataType))


def _split(kind: T.DataType, name: str, dots: list[int]) -> list[Step] | None:
    for dot in dots:
        step = _step(kind, name[:dot])
        if step and (rest := resolve(step.field.dataType, name[dot + 1 :])):
            return [step, *rest]
    return None


def _step(kind: T.DataType, name: str) -> Step | None:
    if isinstance(kind, T.MapType):
        return Step(T.StructField(name, kind.valueType), kind)
    if not isinstance(kind, T.StructType):
        return None
    matches = [field for field in kind if field.name == name] or [
        field for field in kind if plain(field.name) == plain(name)
    ]
    if len(matches) > 1:
        raise InputError(f"the input has {len(matches)} columns that are called {name!r}")
    return Step(matches[0], kind) if matches else None

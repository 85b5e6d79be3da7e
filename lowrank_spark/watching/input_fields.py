"""List the columns and nested fields of an input that can be watched."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.counting.keys import Key, Measure
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import DATED, find, resolve
from lowrank_spark.request import WatchRequest

Family = Literal["text", "flag", "whole", "fraction", "time", "nested"]

MOST_FIELDS = 500
"""With more, the sample that tells their roles would have too few rows."""

_MOST_MAP_KEYS, _ROWS_FOR_MAP_KEYS = 20, 10_000
_FAMILIES: dict[Family, tuple[type, ...]] = {
    "text": (T.StringType, T.BinaryType, T.NullType),
    "flag": (T.BooleanType,),
    "whole": (T.IntegralType,),
    "fraction": (T.NumericType,),
    "time": DATED,
    "nested": (T.ArrayType, T.MapType, T.VariantType),
}
_MEASURES: dict[Family, tuple[Measure, ...]] = {
    "text": ("label", "length"),
    "flag": ("label",),
    "whole": ("label", "value"),
    "fraction": ("label", "value"),
    "time": ("value", "lag"),
    "nested": ("length",),
}


@dataclass(frozen=True)
class InputField:
    name: str
    type: str
    family: Family | None
    """What its values are, once any text has been read as numbers or dates. None if unknown."""
    why_left_out: str | None = None

    @property
    def keys(self) -> list[Key]:
        """All that might be followed of it."""
        return [Key(self.name, each) for each in _MEASURES[self.family or "nested"]]


def fields_of(frame: DataFrame, request: WatchRequest) -> list[InputField]:
    """A map is one field; see `map_keys`."""
    chosen, ignored = (
        [_spelt(frame, n) for n in names] for names in (request.columns, request.ignore)
    )
    used = {_spelt(frame, request.time_column): "it is the time column"}
    if request.spec.weight:
        used[_spelt(frame, request.spec.weight)] = "it is the weight"

    def why_left_out(name: str) -> str | None:
        if name in used or _is_within(name, ignored):
            return used.get(name, "it is to be ignored")
        return None if _is_within(name, chosen) or not chosen else "it is not among the columns"

    leaves = [*_leaves(frame.schema)]
    names = dict.fromkeys(
        [*leaves, *(n for n in chosen if not any(_is_within(a, [n]) for a in leaves))]
    )
    fields = [field_named(frame, name, why_left_out(name)) for name in names]
    if (count := sum(not field.why_left_out for field in fields)) > MOST_FIELDS:
        raise InputError(
            f"the input has {count:,} columns and nested fields, and at most {MOST_FIELDS} can be "
            "watched; choose some with columns, or leave some out with ignore"
        )
    return fields


def field_named(frame: DataFrame, name: str, why_left_out: str | None = None) -> InputField:
    column = find(frame, name)
    is_parsed = column.text_format is not None and column.text_format.is_quantity
    read_as = column.parsed().type if is_parsed else column.type
    family = next((each for each, types in _FAMILIES.items() if isinstance(read_as, types)), None)
    reason = why_left_out or (None if family else "its type cannot be followed")
    return InputField(name, column.type.simpleString(), family, reason)


def map_keys(
    frame: DataFrame, fields: Sequence[InputField], request: WatchRequest
) -> list[InputField]:
    """A field for each of the commonest keys of each map."""
    names = []
    for field in (f for f in fields if f.type.startswith("map<") and not f.why_left_out):
        keys = F.explode(F.map_keys(find(frame, field.name).column)).alias("key")
        counts = (
            frame.limit(_ROWS_FOR_MAP_KEYS)
            .select(keys)
            .groupBy(F.col("key").cast("string"))
            .count()
        )
        commonest = counts.toDF("key", "rows").orderBy(F.desc("rows"), "key").head(_MOST_MAP_KEYS)
        names += [
            f"{field.name}.{key}" for key, rows in commonest if 100 * rows > commonest[0].rows
        ]
    known = {field.name for field in fields} | {_spelt(frame, name) for name in request.ignore}
    return [field_named(frame, name) for name in names if name not in known]


def _leaves(struct: T.StructType) -> Iterator[str]:
    for field in struct:
        if isinstance(field.dataType, T.StructType):
            yield from (f"{field.name}.{rest}" for rest in _leaves(field.dataType))
        else:
            yield field.name


def _spelt(frame: DataFrame, name: str) -> str:
    """As the input spells it. A column that it lacks is an error."""
    find(frame, name)
    return ".".join(step.field.name for step in resolve(frame.schema, name) or ())


def _is_within(name: str, others: Sequence[str]) -> bool:
    return any(name == other or name.startswith(f"{other}.") for other in others)

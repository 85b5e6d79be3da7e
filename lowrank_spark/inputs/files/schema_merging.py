"""Join the frames of files that differ in their columns."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.names import plain
from lowrank_spark.lake.sql_text import quoted

log = logging.getLogger("lowrank_spark")

# Within each of these, Spark widens one type to another without changing a value.
_FAMILIES = (T.NumericType, (T.DateType, T.TimestampType, T.TimestampNTZType))


@dataclass(frozen=True)
class Piece:
    """Files that are alike, read as one frame."""

    frame: DataFrame
    name: str
    """Of the first file."""
    samples: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The first values of each column or nested field that a text file holds as text."""
    delimiter: str = ""


def text_paths(kind: T.DataType, path: str = "") -> Iterator[str]:
    """The dotted and `plain` names of the strings at every depth of structs and arrays."""
    if isinstance(kind, T.StringType):
        yield path.removeprefix(".")
    elif isinstance(kind, T.ArrayType):
        yield from text_paths(kind.elementType, path)
    elif isinstance(kind, T.StructType):
        for own in kind:
            yield from text_paths(own.dataType, f"{path}.{plain(own.name)}")


def union(pieces: Sequence[Piece], wanted: Sequence[str]) -> DataFrame:
    """All rows, with null in the columns that their files lack."""
    if len(pieces) == 1:
        return pieces[0].frame
    names, types = dict[str, str](), defaultdict(set)
    for piece in pieces:
        for column in piece.frame.schema:
            names.setdefault(plain(column.name), column.name)
            types[plain(column.name)].add(column.dataType)
    roots = (name if plain(name) in names else name.partition(".")[0] for name in wanted)
    _warn_of_gaps(pieces, [name for name in dict.fromkeys(roots) if plain(name) in names])

    def common(column: T.StructField) -> Column:
        key = plain(column.name)
        return widened(F.col(quoted(column.name)), column.dataType, types[key]).alias(names[key])

    frames = [piece.frame.select([*map(common, piece.frame.schema)]) for piece in pieces]
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)


def as_text(value: Column, kind: T.DataType) -> Column:
    """A whole number is spelt as one, whatever its type."""
    if isinstance(kind, T.StructType | T.ArrayType | T.MapType):
        return F.to_json(value)
    if not isinstance(kind, T.FractionalType):
        return value.cast("string")
    whole = F.when(value.try_cast("long") == value, value.try_cast("long").cast("string"))
    return F.when(~F.isnan(value), F.coalesce(whole, value.cast("string")))


def widened(value: Column, own: T.DataType, types: set[T.DataType]) -> Column:
    """A value of its `own` type, such that Spark joins it rightly with others of these `types`."""
    types = types - {T.NullType()}
    if len(types) <= 1:
        return value
    if isinstance(own, T.NullType):
        return value
    if isinstance(own, T.StructType) and all(isinstance(kind, T.StructType) for kind in types):
        return _widened_struct(value, own, types)
    if isinstance(own, T.ArrayType) and all(isinstance(kind, T.ArrayType) for kind in types):
        element = own.elementType
        elements = {kind.elementType for kind in types if isinstance(kind, T.ArrayType)}
        return F.transform(value, lambda item: widened(item, element, elements))
    if not any(all(isinstance(kind, family) for kind in types) for family in _FAMILIES):
        return as_text(value, own)
    if isinstance(own, T.FloatType):
        return value.cast("string").cast("double")  # 0.1 stays 0.1
    return value


def _widened_struct(value: Column, own: T.StructType, types: set[T.DataType]) -> Column:
    """Its fields are matched by name and widened, as columns are."""
    alike = defaultdict(list)
    for other in (other for kind in types if isinstance(kind, T.StructType) for other in kind):
        alike[plain(other.name)].append(other)
    columns = []
    for inner in own:
        same = alike[plain(inner.name)]
        column = widened(value[inner.name], inner.dataType, {other.dataType for other in same})
        columns.append(column.alias(max(other.name for other in same)))
    return F.when(value.isNotNull(), F.struct(*columns))


def _warn_of_gaps(pieces: Sequence[Piece], wanted: Sequence[str]) -> None:
    columns = [{plain(name): name for name in piece.frame.columns} for piece in pieces]
    for name in wanted:
        lacking = [place for place, own in enumerate(columns) if plain(name) not in own]
        if lacking:
            beside = set[str]().union(*(own for own in columns if plain(name) in own))
            instead = [other for key, other in columns[lacking[0]].items() if key not in beside]
            log.warning(
                "Warning: %s and any files like it have no column %r, which is null there%s",
                pieces[lacking[0]].name,
                name,
                f"; if it is {instead[0]!r} there, read them apart with a glob" if instead else "",
            )

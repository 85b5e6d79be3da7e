"""Join the frames of files that differ in their columns."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.lake.sql_text import quoted

log = logging.getLogger("lowrank_spark")

# Within each of these, Spark widens one type to another without changing a value.
_FAMILIES = (T.NumericType, (T.DateType, T.TimestampType, T.TimestampNTZType), T.StructType)


@dataclass(frozen=True)
class Piece:
    """Files that are alike, read as one frame."""

    frame: DataFrame
    name: str
    """Of the first file."""
    samples: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The first values of each column that a text file holds as text."""
    delimiter: str = ""


def plain(name: str) -> str:
    """Names that agree in this are one column."""
    return name.strip().casefold()


def union(pieces: Sequence[Piece], wanted: Sequence[str]) -> DataFrame:
    """All rows, with null in the columns that their files lack."""
    if len(pieces) == 1:
        return pieces[0].frame
    names, types = dict[str, str](), defaultdict(set)
    for piece in pieces:
        for column in piece.frame.schema:
            names.setdefault(plain(column.name), column.name)
            types[plain(column.name)].add(column.dataType)
    _warn_of_gaps(pieces, [name for name in wanted if plain(name) in names])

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
    if not any(all(isinstance(kind, family) for kind in types) for family in _FAMILIES):
        return as_text(value, own)
    if isinstance(own, T.FloatType):
        return value.cast("string").cast("double")  # 0.1 stays 0.1
    return value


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

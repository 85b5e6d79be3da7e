"""Unite the DataFrames of files whose columns differ."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.names import normalized
from lowrank_spark.lake.sql_text import quoted

log = logging.getLogger("lowrank_spark")

# Within each of these, Spark widens one type to another without changing a value.
_FAMILIES = (T.NumericType, (T.DateType, T.TimestampType, T.TimestampNTZType))


@dataclass(frozen=True)
class FileGroup:
    """Files with the same schema and dialect, read as one DataFrame."""

    frame: DataFrame
    name: str
    """The name of the first file, for messages."""
    samples: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The first values of each column or nested field that a text file holds as text."""
    delimiter: str = ""


def text_paths(data_type: T.DataType, path: str = "") -> Iterator[str]:
    """The dotted and `normalized` names of the strings at every depth of structs and arrays."""
    if isinstance(data_type, T.StringType):
        yield path.removeprefix(".")
    elif isinstance(data_type, T.ArrayType):
        yield from text_paths(data_type.elementType, path)
    elif isinstance(data_type, T.StructType):
        for inner in data_type:
            yield from text_paths(inner.dataType, f"{path}.{normalized(inner.name)}")


def union(file_groups: Sequence[FileGroup], wanted: Sequence[str]) -> DataFrame:
    """All rows, with null in the columns that their files lack."""
    if len(file_groups) == 1:
        return file_groups[0].frame
    names, types = dict[str, str](), defaultdict(set)
    for file_group in file_groups:
        for column in file_group.frame.schema:
            names.setdefault(normalized(column.name), column.name)
            types[normalized(column.name)].add(column.dataType)
    roots = (name if normalized(name) in names else name.partition(".")[0] for name in wanted)
    _warn_of_gaps(file_groups, [name for name in dict.fromkeys(roots) if normalized(name) in names])

    def common(column: T.StructField) -> Column:
        key = normalized(column.name)
        return widened(F.col(quoted(column.name)), column.dataType, types[key]).alias(names[key])

    frames = [
        file_group.frame.select([*map(common, file_group.frame.schema)])
        for file_group in file_groups
    ]
    return reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), frames)


def as_text(value: Column, data_type: T.DataType) -> Column:
    """Convert a value to text. A whole number has no decimals, whatever its type."""
    if isinstance(data_type, T.StructType | T.ArrayType | T.MapType):
        return F.to_json(value)
    if not isinstance(data_type, T.FractionalType):
        return value.cast("string")
    whole = F.when(value.try_cast("long") == value, value.try_cast("long").cast("string"))
    return F.when(~F.isnan(value), F.coalesce(whole, value.cast("string")))


def widened(value: Column, data_type: T.DataType, types: set[T.DataType]) -> Column:
    """Convert a value so that Spark can unite it with others of these `types`,
    without changing it.
    """
    types = types - {T.NullType()}
    if len(types) <= 1:
        return value
    if isinstance(data_type, T.NullType):
        return value
    if isinstance(data_type, T.StructType) and all(
        isinstance(other, T.StructType) for other in types
    ):
        return _widened_struct(value, data_type, types)
    if isinstance(data_type, T.ArrayType) and all(
        isinstance(other, T.ArrayType) for other in types
    ):
        element = data_type.elementType
        elements = {other.elementType for other in types if isinstance(other, T.ArrayType)}
        return F.transform(value, lambda item: widened(item, element, elements))
    if not any(all(isinstance(other, family) for other in types) for family in _FAMILIES):
        return as_text(value, data_type)
    if isinstance(data_type, T.FloatType):
        return value.cast("string").cast("double")  # 0.1 stays 0.1
    return value


def _widened_struct(value: Column, struct: T.StructType, types: set[T.DataType]) -> Column:
    """Its fields are matched by name and widened, as columns are."""
    alike = defaultdict(list)
    for other in (
        other for data_type in types if isinstance(data_type, T.StructType) for other in data_type
    ):
        alike[normalized(other.name)].append(other)
    columns = []
    for inner in struct:
        same = alike[normalized(inner.name)]
        column = widened(value[inner.name], inner.dataType, {other.dataType for other in same})
        columns.append(column.alias(max(other.name for other in same)))
    return F.when(value.isNotNull(), F.struct(*columns))


def _warn_of_gaps(file_groups: Sequence[FileGroup], wanted: Sequence[str]) -> None:
    columns = [
        {normalized(name): name for name in file_group.frame.columns} for file_group in file_groups
    ]
    for name in wanted:
        lacking = [
            position for position, names in enumerate(columns) if normalized(name) not in names
        ]
        if lacking:
            beside = set[str]().union(*(names for names in columns if normalized(name) in names))
            instead = [other for key, other in columns[lacking[0]].items() if key not in beside]
            log.warning(
                "Warning: %s and any files like it have no column %r, which is null there%s",
                file_groups[lacking[0]].name,
                name,
                f"; if it is {instead[0]!r} there, read them apart with a glob" if instead else "",
            )

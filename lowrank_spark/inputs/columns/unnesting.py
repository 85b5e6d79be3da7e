"""Make a row of each element of an array that holds the events, as `Records.user` asks for."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.dotted_paths import PathStep, column_of, resolve
from lowrank_spark.lake.sql_text import quoted

_ELEMENT = "_lowrank_element"


def unnested(frame: DataFrame, names: Sequence[str]) -> DataFrame:
    """Each array that one of the names leads through is replaced by one of its elements.

    A row whose array is null or empty stays, with null there, to be counted as dropped.
    """
    if not any("." in name for name in names):
        return frame
    while arrays := _first_arrays(frame.schema, names):
        if len(arrays) > 1:
            raise InputError(
                f"the columns lie in different arrays, {' and '.join(map(repr, arrays))}, whose "
                "elements do not pair up; take all columns from one array or from outside any"
            )
        frame = _exploded(frame, *arrays.values())
    return frame


def _first_arrays(schema: T.StructType, names: Sequence[str]) -> dict[str, list[PathStep]]:
    """The path to the first array on each name's way, by its dotted name."""
    arrays = {}
    for path in filter(None, (resolve(schema, name) for name in names)):
        for length, step in enumerate(path[:-1], 1):
            if isinstance(step.field.dataType, T.ArrayType):
                arrays[".".join(passed.field.name for passed in path[:length])] = path[:length]
                break
    return arrays


def _exploded(frame: DataFrame, path: list[PathStep]) -> DataFrame:
    root = path[0].field
    if any(step.is_key for step in path):
        raise InputError(f"column {root.name!r} has an array within a map; explode it first")
    value: Column = F.col(_ELEMENT)
    if len(path) > 1:
        inner = ".".join(quoted(step.field.name) for step in path[1:])
        value = F.col(quoted(root.name)).withField(inner, value)
    rows = frame.withColumn(_ELEMENT, F.explode_outer(column_of(path)))
    return rows.select(
        [
            value.alias(name, metadata=root.metadata) if name == root.name else F.col(quoted(name))
            for name in frame.columns
        ]
    )

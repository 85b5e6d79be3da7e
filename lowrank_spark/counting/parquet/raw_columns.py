"""Select the columns of a run as they are stored, for tasks that read the files themselves."""

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from lowrank_spark.counting.parquet.reader import Unsure
from lowrank_spark.inputs.columns.finding import DATED, Found, find
from lowrank_spark.inputs.events import selected_rows
from lowrank_spark.spec import Spec

_PLAIN_LABELS = (T.StringType, T.IntegralType, T.BooleanType, *DATED)


def stored_columns(frame: DataFrame, spec: Spec) -> DataFrame:
    """The rows and names of `select_events`, but the values as they are, for tasks to read."""
    if spec.unit is not None or spec.importance is not None:
        raise Unsure("a unit or an importance is given")
    frame = selected_rows(frame, spec)
    labels = {axis: spec.column(axis) for axis in spec.label_axes}
    labels |= dict(zip(spec.group_keys, spec.group_by, strict=True))
    roles: list[tuple[str, Found, tuple[type, ...]]] = [
        (key, find(frame, name), _PLAIN_LABELS) for key, name in labels.items()
    ]
    roles += [
        (axis, find(frame, spec.column(axis)), (T.NumericType, *DATED)) for axis in spec.grid_axes
    ]
    for key, name, types in (
        ("weight", spec.weight, (T.IntegralType,)),
        ("time", spec.time_column, DATED),
    ):
        roles += [(key, find(frame, name), types)] if name is not None else []
    for key, found, allowed in roles:
        if found.note and key not in labels:
            raise Unsure(f"column {found.name!r} has to be parsed")
        if not isinstance(found.type, allowed) or found.is_padded:
            raise Unsure(f"column {found.name!r} has type {found.type.simpleString()}")
    return frame.select([found.column.alias(key) for key, found, _ in roles])

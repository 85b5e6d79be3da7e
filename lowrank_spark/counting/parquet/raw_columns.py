"""Select the columns of a run as they are stored, for tasks that read the files themselves."""

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from lowrank_spark.counting.parquet.arrow_calls import UnsupportedScan
from lowrank_spark.inputs.columns.input_column import DATED, InputColumn, find
from lowrank_spark.inputs.events import selected_rows
from lowrank_spark.spec import Spec

_PLAIN_LABELS = (T.StringType, T.IntegralType, T.BooleanType, *DATED)


def stored_columns(frame: DataFrame, spec: Spec) -> DataFrame:
    """The rows and names of `select_events`, with the values as they are stored."""
    if spec.importance is not None:
        raise UnsupportedScan("an importance is given")
    frame = selected_rows(frame, spec)
    labels = {axis: spec.column(axis) for axis in spec.label_axes}
    labels |= dict(zip(spec.group_keys, spec.group_by, strict=True))
    roles: list[tuple[str, InputColumn, tuple[type, ...]]] = [
        (key, find(frame, name), _PLAIN_LABELS) for key, name in labels.items()
    ]
    roles += [
        (axis, find(frame, spec.column(axis)), (T.NumericType, *DATED)) for axis in spec.grid_axes
    ]
    for key, name, types in (
        ("weight", spec.weight, (T.IntegralType,)),
        ("unit", spec.unit, (T.StringType, T.IntegralType)),
        ("time", spec.time_column, DATED),
    ):
        roles += [(key, find(frame, name), types)] if name is not None else []
    for key, input_column, allowed in roles:
        if input_column.text_format and key not in (*labels, "unit"):
            raise UnsupportedScan(f"column {input_column.name!r} has to be parsed")
        if not isinstance(input_column.type, allowed) or input_column.is_padded:
            raise UnsupportedScan(
                f"column {input_column.name!r} has type {input_column.type.simpleString()}"
            )
    return frame.select([input_column.column.alias(key) for key, input_column, _ in roles])

"""Give two estimates' labels the same types, matching them as `score` does."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import DATED, InputColumn
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.scoring.label_matching import add_label
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.storage.estimate import Estimate

# Each can hold every label of those after it that it is compared with.
_WIDEST_FIRST = (
    *(T.StringType, T.DoubleType, T.DecimalType, T.FloatType, T.IntegralType, T.BooleanType),
    *(T.TimestampType, T.TimestampNTZType, T.DateType, T.BinaryType, T.NullType),
)


def with_common_types(before: Estimate, after: Estimate) -> tuple[Estimate, Estimate]:
    """Where a column's types differ, the side with the narrower one takes the other's."""
    is_alike = before.spec.kind == after.spec.kind
    is_alike &= len(before.input_types) == len(after.input_types)
    pairs = list(zip(before.input_types, after.input_types, strict=False))
    on_grid = [position for position, axis in enumerate("xy") if axis in after.spec.grid_axes]
    if not is_alike or not all(_match(*pair, n in on_grid) for n, pair in enumerate(pairs)):
        raise InputError(f"cannot compare {_described(before)} with {_described(after)}")
    for position, (old, new) in enumerate(pairs):
        if position not in on_grid and _width(old) < _width(new):
            before = _retyped(before, after, position)
        elif position not in on_grid and _width(old) > _width(new):
            after = _retyped(after, before, position)
    return before, after


def _match(old: T.DataType, new: T.DataType, on_grid: bool) -> bool:
    if on_grid:
        return old == new or not any(isinstance(side, DATED) for side in (old, new))
    if old == new or any(isinstance(side, T.StringType | T.NullType) for side in (old, new)):
        return True
    families = DATED, (T.NumericType, T.BooleanType)
    return any(isinstance(old, family) and isinstance(new, family) for family in families)


def _width(data_type: T.DataType) -> int:
    return -next(n for n, kind in enumerate(_WIDEST_FIRST) if isinstance(data_type, kind))


def _described(estimate: Estimate) -> str:
    return f"a {estimate.spec.kind} of {', '.join(estimate.run.input_types)}"


def _retyped(estimate: Estimate, other: Estimate, position: int) -> Estimate:
    """The estimate with its x, y or group column at `position` in the type that `other` has."""
    name = ["x", "y", *estimate.run.group_columns][position]
    own, wanted = estimate.input_types[position], other.input_types[position]
    if position < 2:
        labels = other.marginal(name).select(name)
    else:
        labels = other.groups.select(other.spec.group_keys[position - 2])

    def converted(table: DataFrame) -> DataFrame:
        rows = WorkingRows(table)
        add_label(rows, "label", InputColumn(name, F.col(quoted(name)), own), wanted, labels)
        result = rows.finish({"_label": rows["label"].cast(wanted)})
        return result.withColumn(name, F.col("_label")).drop("_label")

    has_column = (
        ("marginals", estimate.spec.kind) if position < 2 else ("groups", estimate.spec.kind)
    )
    tables = {**estimate.rows, **{table: converted(estimate.tables[table]) for table in has_column}}
    types = [*estimate.run.input_types]
    types[position] = other.run.input_types[position]
    return replace(estimate, rows=tables, run=replace(estimate.run, input_types=types))

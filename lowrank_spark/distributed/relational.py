"""Relational operators that take an Arrow table on the driver and a DataFrame alike.

A Spark job costs about a second however few its rows, so small tables stay in Arrow. With these
operators, a step that may get either kind is written once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.acero as acero
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_type

from lowrank_spark.distributed.arrow_arrays import dense_ranks
from lowrank_spark.distributed.transfer import to_frame

Rows: TypeAlias = pa.Table | DataFrame

Expression: TypeAlias = Any
"""Spark's `Column` or Arrow's `Expression`. Both have the same arithmetic and comparisons."""

_MOST_PUSHED_DOWN = 32  # values; comparing each row with more takes longer than a whole scan

# A session may be set to hand over these larger types, in which no label would be found.
_USUAL_TYPES = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}


def column(rows: Rows, name: str) -> Expression:
    return F.col(name) if isinstance(rows, DataFrame) else pc.field(name)


def element(rows: Rows, name: str, position: int) -> Expression:
    """One item of a column of lists."""
    if isinstance(rows, DataFrame):
        return F.col(name)[position]
    return pc.list_element(pc.field(name), position)


def cast(rows: Rows, value: Expression, data_type: pa.DataType) -> Expression:
    return value.cast(from_arrow_type(data_type) if isinstance(rows, DataFrame) else data_type)


def is_null(rows: Rows, value: Expression) -> Expression:
    return value.isNull() if isinstance(rows, DataFrame) else value.is_null()


def case_when(rows: Rows, *cases: tuple[Expression, object]) -> Expression:
    """The value of the first condition that is true, or else null."""
    if isinstance(rows, DataFrame):
        return reduce(lambda chain, case: chain.when(*case), cases[1:], F.when(*cases[0]))
    conditions, values = zip(*cases, strict=True)
    names = [*map(str, range(len(cases)))]
    return pc.case_when(pc.make_struct(*conditions, field_names=names), *values)


def text_bytes(rows: Rows, names: Iterable[str]) -> Expression:
    """The bytes of each row in these columns of text."""
    if isinstance(rows, DataFrame):
        return F.octet_length(F.concat_ws("", *names))
    lengths = (pc.coalesce(pc.binary_length(pc.field(name)), 0) for name in names)
    return sum(lengths, pc.scalar(0))


def project(rows: Rows, columns: Mapping[str, Expression]) -> Rows:
    """These columns only, with the rows in their order."""
    if isinstance(rows, DataFrame):
        return rows.select([value.alias(name) for name, value in columns.items()])
    source = acero.Declaration("table_source", acero.TableSourceNodeOptions(rows))
    step = acero.ProjectNodeOptions([*columns.values()], [*columns])
    return acero.Declaration("project", step, [source]).to_table(use_threads=False)


def with_columns(frame: DataFrame, columns: Mapping[str, Column]) -> DataFrame:
    """`withColumns`, which through Spark Connect fails if there are none."""
    return frame.withColumns(dict(columns)) if columns else frame


def with_expression(rows: Rows, name: str, value: Expression) -> Rows:
    """Add a column, whatever the names of the others contain."""
    if isinstance(rows, DataFrame):
        return rows.withColumn(name, value)
    return rows.append_column(name, project(rows, {name: value})[name])


def with_constant(rows: Rows, name: str, value: int | str) -> Rows:
    if isinstance(rows, DataFrame):
        return rows.withColumn(name, F.lit(value))
    constant = pa.scalar(value, pa.int32() if isinstance(value, int) else pa.string())
    return rows.append_column(name, pa.repeat(constant, len(rows)))


def aggregate(rows: Rows, keys: Sequence[str], functions: Mapping[str, str]) -> Rows:
    """GROUP BY `keys`, with "sum", "min" or "max" for each other column. No sum is null."""
    sums = [name for name, function in functions.items() if function == "sum"]
    if isinstance(rows, DataFrame):
        each = (F.call_function(f, F.col(name)).alias(name) for name, f in functions.items())
        return rows.groupBy(*keys).agg(*each).fillna(0, sums)
    total = rows.group_by(keys).aggregate(list(functions.items()))
    columns = {name: total[f"{name}_{function}"] for name, function in functions.items()}
    columns |= {name: columns[name].fill_null(0) for name in sums}
    return pa.table({key: total[key] for key in keys} | columns)


def distinct(rows: Rows, names: Sequence[str]) -> Rows:
    if isinstance(rows, DataFrame):
        return rows.select(*names).distinct()
    return rows.select(names).group_by(names).aggregate([])


def look_up(rows: Rows, other: Rows, keys: Sequence[str], *, broadcast: bool = True) -> Rows:
    """Add the columns of `other`, which has exactly one row for each `keys`. Null matches null."""
    added = [name for name in other.schema.names if name not in keys]
    if isinstance(rows, DataFrame):
        right = other if isinstance(other, DataFrame) else to_frame(rows.sparkSession, other)
        right = right.withColumnsRenamed({key: f"{key}_other" for key in keys})
        nullable = [k for k in keys if isinstance(other, DataFrame) or other[k].null_count]
        same = [same_key(key, f"{key}_other", key in nullable) for key in keys]
        joined = rows.join(F.broadcast(right) if broadcast else right, same, "inner")
        return joined.select(*rows.columns, *added)
    table = to_arrow(other)
    both = pa.concat_tables([table.select(keys), rows.select(keys)], promote_options="permissive")
    codes = dense_ranks(both, keys)
    matches = np.argsort(codes[: len(table)])[codes[len(table) :]]
    for name in added:
        rows = rows.append_column(name, table[name].take(matches))
    return rows


def select(rows: Rows, names: Iterable[str]) -> Rows:
    """These columns, whatever their names contain."""
    if isinstance(rows, DataFrame):
        return rows.select([f"`{name.replace('`', '``')}`" for name in names])
    return rows.select([*names])


def count_rows(rows: Rows) -> int:
    return rows.count() if isinstance(rows, DataFrame) else len(rows)


def count_bytes(rows: Rows, name: str) -> int:
    """Of a column of text or binary values."""
    if isinstance(rows, DataFrame):
        return int(rows.select(F.sum(F.octet_length(name))).collect()[0][0] or 0)
    return int(rows[name].nbytes)


def count_distinct(rows: Rows, names: Sequence[str]) -> int:
    """Exact in Arrow. In Spark it is `approx_distinct`, which spares a shuffle."""
    if isinstance(rows, DataFrame):
        return int(rows.select(approx_distinct(names)).collect()[0][0])
    return len(to_arrow(distinct(rows, names))) if names else 1


def approx_distinct(names: Sequence[str]) -> Column:
    """Count distinct rows to within about 2%.

    Compiling `approx_count_distinct` for that accuracy would take seconds.
    """
    if not names:
        return F.lit(1)
    return F.hll_sketch_estimate(F.hll_sketch_agg(F.xxhash64(*names)))


def only_in_spark(rows: Rows, step: Callable[[DataFrame], Rows]) -> Rows:
    """Apply a step that only saves Spark work, such as caching, or filtering before a collect."""
    return step(rows) if isinstance(rows, DataFrame) else rows


def beside(rows: Rows, other: Rows) -> Rows:
    """Send the rows to Spark if `other` is there, so that a join need not collect that."""
    is_apart = isinstance(other, DataFrame) and not isinstance(rows, DataFrame)
    return to_frame(other.sparkSession, rows) if is_apart else rows


def to_arrow(rows: Rows, most: int | None = None) -> pa.Table:
    """All rows on the driver, or any `most` of them."""
    if not isinstance(rows, DataFrame):
        return rows if most is None else rows[:most]
    table = (rows if most is None else rows.limit(most)).toArrow()
    usual = (field.with_type(_USUAL_TYPES.get(field.type, field.type)) for field in table.schema)
    return table.cast(pa.schema(usual))


def with_values(rows: Rows, name: str, values: pa.Array) -> Rows:
    """The rows that have one of these values in a column. Null matches null."""
    if isinstance(rows, DataFrame):
        return with_keys(rows, pa.table({name: values}))
    return rows.filter(pc.field(name).isin(values))


def with_keys(frame: DataFrame, keys: pa.Table) -> DataFrame:
    """The rows that match a row of `keys` in its columns. Null matches null."""
    for name in keys.column_names:
        values = keys[name].unique()
        if pa.types.is_integer(values.type) and len(values) and not values.null_count:
            frame = frame.where(_pushed_down(name, values.to_pylist()))
    wanted = to_frame(frame.sparkSession, keys).toDF(*(f"{n}_key" for n in keys.column_names))
    same = [same_key(n, f"{n}_key", keys[n].null_count > 0) for n in keys.column_names]
    return frame.join(F.broadcast(wanted), same, "left_semi")


def same_key(left: str, right: str, is_nullable: bool) -> Column:
    """A join's condition. Letting null match null makes it several times as slow."""
    return F.col(left).eqNullSafe(F.col(right)) if is_nullable else F.col(left) == F.col(right)


def _pushed_down(name: str, values: Sequence[int]) -> str:
    """A filter by which Parquet skips row groups and pages. Of an IN it uses only the range."""
    if len(values) > _MOST_PUSHED_DOWN:
        return f"{name} BETWEEN {min(values)} AND {max(values)}"
    return " OR ".join(f"{name} = {value}" for value in values)

"""A user's frame with working columns of ours, among them its labels as the model has them."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.distributed.relational import same_key
from lowrank_spark.inputs.columns.input_column import DATED, InputColumn
from lowrank_spark.inputs.files.schema_merging import as_text
from lowrank_spark.precomputed.added_columns import free_name, rounded_id_message, rounded_ids

_COUNTABLE = (T.NumericType, T.BooleanType)
_RESPELT = r"(?i)^(-?\d+(\.0*)?|true|false)$"


class WorkingRows:
    def __init__(self, frame: DataFrame) -> None:
        self.frame, self._mark = frame, f"_{uuid.uuid4().hex[:12]}_"

    def name(self, name: str) -> str:
        return self._mark + name

    def __getitem__(self, name: str) -> Column:
        return F.col(self.name(name))

    def __contains__(self, name: str) -> bool:
        return self.name(name) in self.frame.columns

    def add(self, name: str, column: Column) -> None:
        self.frame = self.frame.select("*", column.alias(self.name(name)))

    def join(self, other: DataFrame, keys: Sequence[str], nullable: Sequence[str] = ()) -> None:
        """A left join on the working columns `keys`, which adds the other columns of `other`.

        In the keys that are `nullable`, null matches null.
        """
        other = other.toDF(*(self.name(f"other_{n}" if n in keys else n) for n in other.columns))
        same = [same_key(self.name(k), self.name(f"other_{k}"), k in nullable) for k in keys]
        joined = self.frame.join(other, same, "left")
        self.frame = joined.drop(*(self.name(f"other_{key}") for key in keys))

    def finish(self, added: Mapping[str, Column]) -> DataFrame:
        """The user's own columns, and then these."""
        working = [name for name in self.frame.columns if name.startswith(self._mark)]
        users = [name for name in self.frame.columns if name not in working]
        columns = (column.alias(free_name(name, users)) for name, column in added.items())
        return self.frame.select("*", *columns).drop(*working)


def add_label(
    rows: WorkingRows, name: str, input_column: InputColumn, fitted: T.DataType, labels: DataFrame
) -> None:
    """Add the working column `name`. It is null for a value that cannot take the `fitted` type.

    `labels` has the model's, in its one column.
    """
    input_column = _refusing_rounded_ids(input_column, fitted)
    label, known = input_column.as_label(), F.col(labels.columns[0])
    if not isinstance(fitted, T.StringType) or isinstance(input_column.type, T.NullType):
        return rows.add(name, _cast(input_column, fitted))
    if not isinstance(input_column.type, T.StringType):
        value, keys = label, _from_text(known, input_column.type)
    elif input_column.is_padded:  # format 1 kept the padding
        value, keys = label, F.rtrim(known)
    elif (
        input_column.text_format is not None
    ):  # one program writes 1 and True where another writes 1.0 and true
        value, keys = _respelt(label), F.when(known.rlike(_RESPELT), _respelt(known))
    else:
        return rows.add(name, label)
    key, spelt = f"{name}_key", f"{name}_spellings"
    spellings = labels.groupBy(keys.alias(key)).agg(F.collect_set(known).alias(spelt))
    rows.add(key, value)
    rows.join(spellings.where(F.col(key).isNotNull()), [key])
    only = F.when(F.size(rows[spelt]) == 1, F.get(rows[spelt], 0))
    return rows.add(name, F.coalesce(only, as_text(label, input_column.type)))


def _refusing_rounded_ids(input_column: InputColumn, fitted: T.DataType) -> InputColumn:
    if not (sizes := rounded_ids(input_column.type.simpleString(), fitted.simpleString())):
        return input_column
    refusal = F.raise_error(F.lit(rounded_id_message(input_column.name)))
    value = input_column.column
    return replace(
        input_column, column=F.when(F.abs(value).between(*sizes), refusal).otherwise(value)
    )


def _cast(input_column: InputColumn, fitted: T.DataType) -> Column:
    label, given = input_column.as_label(), input_column.type
    if given == fitted or isinstance(fitted, T.NullType):
        return label
    if isinstance(given, T.StringType | T.NullType):
        if (
            input_column.text_format
            and input_column.text_format.dates
            and isinstance(fitted, DATED)
        ):
            return _exactly(
                input_column.text_format.with_times.read(input_column.name, label),
                T.TimestampType(),
                fitted,
            )
        return _from_text(label, fitted)
    if isinstance(given, T.NumericType) and isinstance(fitted, T.NumericType):
        if T.FloatType() in (given, fitted):  # 0.1 is 0.1 in either width
            return _from_text(label.cast("string"), fitted)
        return label
    if any(isinstance(given, kinds) and isinstance(fitted, kinds) for kinds in (DATED, _COUNTABLE)):
        return _exactly(label, given, fitted)
    raise input_column.unfit(f"the model was fitted on {fitted.simpleString()}")


def _exactly(value: Column, given: T.DataType, fitted: T.DataType) -> Column:
    return F.when(value.try_cast(fitted).try_cast(given) == value, value.try_cast(fitted))


def _from_text(text: Column, data_type: T.DataType) -> Column:
    """Parse text as a label of this type. It is null unless the value is exactly the same."""
    if isinstance(data_type, T.IntegralType | T.BooleanType):
        return _respelt(text).try_cast(data_type)
    if isinstance(data_type, T.DecimalType):
        value = text.try_cast(data_type)
        return F.when(value.cast("double") == text.try_cast("double"), value)
    if isinstance(data_type, T.DateType):
        return _exactly(text.try_cast("timestamp_ntz"), T.TimestampNTZType(), data_type)
    return text.try_cast(data_type)


def _respelt(text: Column) -> Column:
    return F.lower(F.regexp_replace(text, r"(?<=\d)\.0*$", ""))

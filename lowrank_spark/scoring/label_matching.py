"""Give new data's labels the type and the spelling that the model has for them."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.input_column import DATED, InputColumn
from lowrank_spark.inputs.files.schema_merging import as_text
from lowrank_spark.scoring.working_rows import WorkingRows

_COUNTABLE = (T.NumericType, T.BooleanType)
_RESPELT = r"(?i)^(-?\d+(\.0*)?|true|false)$"


def add_label(
    rows: WorkingRows, name: str, input_column: InputColumn, fitted: T.DataType, labels: DataFrame
) -> None:
    """Add the working column `name`. It is null for a value that cannot take the `fitted` type.

    `labels` has the model's, in its one column.
    """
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

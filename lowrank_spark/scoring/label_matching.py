"""Give new data's labels the type and the spelling that the model has for them."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.finding import DATED, Found
from lowrank_spark.inputs.files.schema_merging import as_text
from lowrank_spark.scoring.working_rows import WorkingRows

_COUNTABLE = (T.NumericType, T.BooleanType)
_RESPELT = r"(?i)^(-?\d+(\.0*)?|true|false)$"


def add_label(
    rows: WorkingRows, name: str, found: Found, fitted: T.DataType, labels: DataFrame
) -> None:
    """Add the working column `name`. It is null for a value that cannot take the `fitted` type.

    `labels` has the model's, in its one column.
    """
    label, known = found.as_label(), F.col(labels.columns[0])
    if not isinstance(fitted, T.StringType) or isinstance(found.type, T.NullType):
        return rows.add(name, _cast(found, fitted))
    if not isinstance(found.type, T.StringType):
        own, keys = label, _from_text(known, found.type)
    elif found.is_padded:  # format 1 kept the padding
        own, keys = label, F.rtrim(known)
    elif found.note is not None:  # one program writes 1 and True where another writes 1.0 and true
        own, keys = _respelt(label), F.when(known.rlike(_RESPELT), _respelt(known))
    else:
        return rows.add(name, label)
    key, spelt = f"{name}_key", f"{name}_spellings"
    spellings = labels.groupBy(keys.alias(key)).agg(F.collect_set(known).alias(spelt))
    rows.add(key, own)
    rows.join(spellings.where(F.col(key).isNotNull()), [key])
    only = F.when(F.size(rows[spelt]) == 1, F.get(rows[spelt], 0))
    return rows.add(name, F.coalesce(only, as_text(label, found.type)))


def _cast(found: Found, fitted: T.DataType) -> Column:
    label, given = found.as_label(), found.type
    if given == fitted or isinstance(fitted, T.NullType):
        return label
    if isinstance(given, T.StringType | T.NullType):
        if found.note and found.note.dates and isinstance(fitted, DATED):
            return _exactly(
                found.note.with_times.read(found.name, label), T.TimestampType(), fitted
            )
        return _from_text(label, fitted)
    if isinstance(given, T.FloatType) or isinstance(fitted, T.FloatType):
        return _from_text(label.cast("string"), fitted)  # 0.1 is 0.1 in either width
    if isinstance(given, T.NumericType) and isinstance(fitted, T.NumericType):
        return label
    if any(isinstance(given, kinds) and isinstance(fitted, kinds) for kinds in (DATED, _COUNTABLE)):
        return _exactly(label, given, fitted)
    raise found.unfit(f"the model was fitted on {fitted.simpleString()}")


def _exactly(value: Column, given: T.DataType, fitted: T.DataType) -> Column:
    return F.when(value.try_cast(fitted).try_cast(given) == value, value.try_cast(fitted))


def _from_text(text: Column, kind: T.DataType) -> Column:
    """Null rather than a value that is only near."""
    if isinstance(kind, T.IntegralType | T.BooleanType):
        return _respelt(text).try_cast(kind)
    if isinstance(kind, T.DecimalType):
        value = text.try_cast(kind)
        return F.when(value.cast("double") == text.try_cast("double"), value)
    if isinstance(kind, T.DateType):
        return _exactly(text.try_cast("timestamp_ntz"), T.TimestampNTZType(), kind)
    return text.try_cast(kind)


def _respelt(text: Column) -> Column:
    return F.lower(F.regexp_replace(text, r"(?<=\d)\.0*$", ""))

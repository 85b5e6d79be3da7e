"""Find a user's column by its name or dotted path, and check that its type suits its role."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.names import no_such_column, position_of
from lowrank_spark.inputs.columns.text_values import (
    FORMAT_KEY,
    PLAIN_NUMBERS,
    TextFormat,
    text_format_of,
)
from lowrank_spark.lake.sql_text import quoted

DECLARED_TYPE = "__CHAR_VARCHAR_TYPE_STRING"
"""The key of a field's metadata under which Spark keeps a CHAR(n) or a VARCHAR(n)."""

LONGEST_LABEL = 100_000
"""In bytes. Each label is held several times over, in Spark and on the driver."""

TIMES = (T.TimestampType, T.TimestampNTZType)
DATED = (T.DateType, *TIMES)
_LABELS = (T.StringType, T.NumericType, T.BooleanType, T.BinaryType, T.NullType, *DATED)


@dataclass(frozen=True)
class InputColumn:
    """A column of the input, with what is needed to convert its values."""

    name: str
    column: Column
    type: T.DataType
    text_format: TextFormat | None = None
    """How the text of a file's column reads as numbers or dates."""
    is_padded: bool = False
    """Whether it is a CHAR(n), which Spark pads with spaces."""
    is_duration: bool = False
    """Whether it is a day-time interval, of which `column` has the seconds."""
    is_under_key: bool = False
    """Whether it is a value in a map or a variant."""

    def parsed(self) -> "InputColumn":
        """A text column as numbers or dates, if it has a text format; any other column as it is."""
        if self.text_format is None:
            return self
        return InputColumn(
            self.name, self.text_format.parse(self.name, self.column), self.text_format.type
        )

    def as_quantity(self) -> "InputColumn":
        """As `parsed`. Since all values of a map have one type, its text is read as numbers too."""
        is_text = self.is_under_key and isinstance(self.type, T.StringType)
        return replace(
            self, text_format=self.text_format or (PLAIN_NUMBERS if is_text else None)
        ).parsed()

    def as_label(self) -> Column:
        if not isinstance(self.type, _LABELS):
            raise self.unfit("a label must be a string, number, boolean, date, timestamp or binary")
        if isinstance(self.type, T.FloatType | T.DoubleType):
            return F.when(~F.isnan(self.column), self.column)  # pandas' way to say null
        if self.is_padded:
            return F.rtrim(self.column)
        # Delta cannot store a column of no type.
        return self.column.cast("string") if isinstance(self.type, T.NullType) else self.column

    def as_counted_label(self) -> Column:
        """As `as_label`, but a label that is too long stops the job."""
        label = self.as_label()
        if not isinstance(self.type, T.StringType | T.BinaryType):
            return label
        complaint = (
            f"column {self.name!r} has a label of over {LONGEST_LABEL:,} bytes; derive a shorter "
            "one, as with left() or sha2(), or filter it out"
        )
        is_long = F.octet_length(label) > LONGEST_LABEL
        return F.when(is_long, F.raise_error(F.lit(complaint))).otherwise(label)

    def unfit(self, need: str) -> InputError:
        """The error for a column whose type does not suit its role."""
        return InputError(f"column {self.name!r} has type {self.type.simpleString()}, but {need}")


def find(frame: DataFrame, name: str) -> InputColumn:
    """A column by its exact name, else in any letter case, else as a dotted path."""
    if (input_column := find_if_any(frame, name)) is not None:
        return input_column
    is_text_file = any(FORMAT_KEY in field.metadata for field in frame.schema)
    advice = "; if a CSV file has no header, name its columns with --header" * is_text_file
    raise no_such_column(name, frame.columns, dotted_names(frame.schema), advice)


def find_if_any(frame: DataFrame, name: str) -> InputColumn | None:
    """A duration is given as its seconds."""
    if (path := resolve(frame.schema, name)) is None:
        return None
    column, field = column_of(path), path[-1].field
    data_type = field.dataType
    if any(isinstance(step.field.dataType, T.ArrayType) for step in path[:-1]):
        return InputColumn(name, column, T.ArrayType(data_type))
    if isinstance(data_type, T.DayTimeIntervalType):
        return InputColumn(name, seconds(column), T.DoubleType(), is_duration=True)
    declared = field.metadata.get(DECLARED_TYPE, data_type.simpleString())
    if (
        isinstance(data_type, T.StringType | T.CharType | T.VarcharType)
        and data_type != T.StringType()
    ):
        # Under a collation, either of two equal spellings might end up as the label of both.
        column, data_type = column.cast("binary").cast("string"), T.StringType()
    text_format = text_format_of(path[0].field, [step.field.name for step in path[1:]])
    is_padded = declared.startswith("char(")
    return InputColumn(
        name, column, data_type, text_format, is_padded, is_under_key=path[-1].is_key
    )


def only_columns(frame: DataFrame, names: Iterable[str]) -> DataFrame:
    """With just the columns that these names need, as the user has spelt them."""
    used = {path[0].field.name for name in names if (path := resolve(frame.schema, name))}
    return frame.select(*(quoted(name) for name in frame.columns if name in used))


def seconds(interval: Column) -> Column:
    # As a number, an interval counts the units of its last field.
    return interval.cast(T.DayTimeIntervalType()).cast("decimal(19, 6)").cast("double")


@dataclass(frozen=True)
class PathStep:
    """From a value to one of its fields, or to what it holds under a key."""

    field: T.StructField
    within: T.DataType

    @property
    def is_key(self) -> bool:
        return isinstance(self.within, T.MapType | T.VariantType)


def resolve(data_type: T.DataType, name: str) -> list[PathStep] | None:
    """A name is taken whole before it is split at a dot, and as it is before in another case."""
    if isinstance(data_type, T.ArrayType):
        return resolve(data_type.elementType, name)
    if isinstance(data_type, T.VariantType):
        return [PathStep(T.StructField(name, T.StringType()), data_type)]
    dots = [position for position, letter in enumerate(name) if letter == "."]
    if isinstance(data_type, T.MapType):  # any name may be a key, so a split is tried first
        return _split(data_type, name, dots) or [
            PathStep(T.StructField(name, data_type.valueType), data_type)
        ]
    step = _step(data_type, name)
    return [step] if step else _split(data_type, name, dots)


def column_of(path: list[PathStep]) -> Column:
    """The values at the end of a path. A key that is absent gives null."""
    column = F.col(quoted(path[0].field.name))
    for step in path[1:]:
        name, within = step.field.name, step.within
        if isinstance(within, T.MapType):
            column = F.try_element_at(column, F.lit(name).try_cast(within.keyType))
        elif isinstance(within, T.VariantType):
            keys = "".join(f"['{key}']" if '"' in key else f'["{key}"]' for key in name.split("."))
            column = F.try_variant_get(column, f"${keys}", "string")
        else:
            column = column[name]
    return column


def dotted_names(data_type: T.DataType) -> Iterator[str]:
    """Of the fields at every depth."""
    if isinstance(data_type, T.ArrayType):
        yield from dotted_names(data_type.elementType)
    elif isinstance(data_type, T.StructType):
        for field in data_type:
            yield field.name
            yield from (f"{field.name}.{rest}" for rest in dotted_names(field.dataType))


def _split(data_type: T.DataType, name: str, dots: list[int]) -> list[PathStep] | None:
    for dot in dots:
        step = _step(data_type, name[:dot])
        if step and (rest := resolve(step.field.dataType, name[dot + 1 :])):
            return [step, *rest]
    return None


def _step(data_type: T.DataType, name: str) -> PathStep | None:
    if isinstance(data_type, T.MapType):
        return PathStep(T.StructField(name, data_type.valueType), data_type)
    if not isinstance(data_type, T.StructType):
        return None
    position = position_of(name, data_type.names)
    return None if position is None else PathStep(data_type[position], data_type)

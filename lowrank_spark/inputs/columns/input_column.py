"""Find a user's column by name, and check that its type suits its role."""

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.dotted_paths import column_of, dotted_names, resolve
from lowrank_spark.inputs.columns.names import no_such_column
from lowrank_spark.inputs.columns.text_values import (
    FORMAT_KEY,
    PLAIN_NUMBERS,
    TextFormat,
    text_format_of,
)

DECLARED_TYPE = "__CHAR_VARCHAR_TYPE_STRING"
"""The key of a field's metadata under which Spark keeps a CHAR(n) or a VARCHAR(n)."""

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


def seconds(interval: Column) -> Column:
    # As a number, an interval counts the units of its last field.
    return interval.cast(T.DayTimeIntervalType()).cast("decimal(19, 6)").cast("double")

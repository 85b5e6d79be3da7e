"""Find a user's column by name, and check that its type suits its role."""

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError, nearest
from lowrank_spark.inputs.columns.dotted_paths import column_of, dotted_names, resolve
from lowrank_spark.inputs.columns.text_values import NOTE, PLAIN_NUMBERS, Note, note_of

TIMES = (T.TimestampType, T.TimestampNTZType)
DATED = (T.DateType, *TIMES)
_LABELS = (T.StringType, T.NumericType, T.BooleanType, T.BinaryType, T.NullType, *DATED)


@dataclass(frozen=True)
class Found:
    name: str
    column: Column
    type: T.DataType
    note: Note | None = None
    """How the text of a file's column reads as numbers or dates."""
    is_padded: bool = False
    """Whether it is a CHAR(n), which Spark fills up with spaces."""
    is_duration: bool = False
    """Whether it is a day-time interval, of which `column` has the seconds."""
    is_under_key: bool = False
    """Whether it is a value in a map or a variant."""

    def parsed(self) -> "Found":
        """A file's text column as numbers or dates; any other column as it is."""
        if self.note is None:
            return self
        return Found(self.name, self.note.parse(self.name, self.column), self.note.type)

    def as_quantity(self) -> "Found":
        """As `parsed`. Since all values of a map have one type, its text is read as numbers too."""
        is_text = self.is_under_key and isinstance(self.type, T.StringType)
        return replace(self, note=self.note or (PLAIN_NUMBERS if is_text else None)).parsed()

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
        return InputError(f"column {self.name!r} has type {self.type.simpleString()}, but {need}")


def find(frame: DataFrame, name: str) -> Found:
    """A column by its exact name, else in any letter case, else as a dotted path."""
    if (found := find_if_any(frame, name)) is not None:
        return found
    close = nearest(name, dotted_names(frame.schema))
    listed = ", ".join(map(repr, frame.columns[:20])) + ", ..." * (len(frame.columns) > 20)
    hint = f"did you mean {close!r}?" if close else f"the columns are {listed}"
    if not close and any(NOTE in field.metadata for field in frame.schema):
        hint += "; if a CSV file has no header, name its columns with --header"
    raise InputError(f"the input has no column {name!r}; {hint}")


def find_if_any(frame: DataFrame, name: str) -> Found | None:
    """A duration is given as its seconds."""
    if (path := resolve(frame.schema, name)) is None:
        return None
    column, field = column_of(path), path[-1].field
    kind = field.dataType
    if any(isinstance(step.field.dataType, T.ArrayType) for step in path[:-1]):
        return Found(name, column, T.ArrayType(kind))
    if isinstance(kind, T.DayTimeIntervalType):
        return Found(name, seconds(column), T.DoubleType(), is_duration=True)
    declared = field.metadata.get("__CHAR_VARCHAR_TYPE_STRING", kind.simpleString())
    if isinstance(kind, T.StringType | T.CharType | T.VarcharType) and kind != T.StringType():
        # Under a collation, which of two equal spellings stood for both would be chance.
        column, kind = column.cast("binary").cast("string"), T.StringType()
    note = note_of(path[0].field, [step.field.name for step in path[1:]])
    is_padded = declared.startswith("char(")
    return Found(name, column, kind, note, is_padded, is_under_key=path[-1].is_key)


def seconds(interval: Column) -> Column:
    # As a number, an interval counts the units of its last field.
    return interval.cast(T.DayTimeIntervalType()).cast("decimal(19, 6)").cast("double")

"""Find a user's column by name, and check that its type suits its role."""

import difflib
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.sources.text_values import NOTE, Note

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

    def parsed(self) -> "Found":
        """A file's text column as numbers or dates; any other column as it is."""
        if self.note is None:
            return self
        return Found(self.name, self.note.parse(self.name, self.column), self.note.type)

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
    """A column by its exact name, else in any letter case, else as a dotted path into structs."""
    path = _path(frame.schema, name)
    if path is None:
        close = difflib.get_close_matches(name, frame.columns, n=1)
        listed = ", ".join(map(repr, frame.columns[:20])) + ", ..." * (len(frame.columns) > 20)
        hint = f"did you mean {close[0]!r}?" if close else f"the columns are {listed}"
        if not close and any(NOTE in field.metadata for field in frame.schema):
            hint += "; if a CSV file has no header, name its columns with --header"
        raise InputError(f"the input has no column {name!r}; {hint}")
    column, field = F.col(".".join(quoted(step.name) for step in path)), path[-1]
    text, kind = field.metadata.get(NOTE), field.dataType
    declared = field.metadata.get("__CHAR_VARCHAR_TYPE_STRING", kind.simpleString())
    if isinstance(kind, T.StringType | T.CharType | T.VarcharType) and kind != T.StringType():
        # Under a collation, which of two equal spellings stood for both would be chance.
        column, kind = column.cast("binary").cast("string"), T.StringType()
    note = Note.from_text(text) if isinstance(text, str) else None
    return Found(name, column, kind, note, declared.startswith("char("))


def _path(schema: T.StructType, name: str) -> list[T.StructField] | None:
    field = _field(schema, name)
    if field is not None:
        return [field]
    for dot in (position for position, letter in enumerate(name) if letter == "."):
        field = _field(schema, name[:dot])
        if field is not None and isinstance(field.dataType, T.StructType):
            rest = _path(field.dataType, name[dot + 1 :])
            if rest:
                return [field, *rest]
    return None


def _field(schema: T.StructType, name: str) -> T.StructField | None:
    matches = [field for field in schema if field.name == name] or [
        field for field in schema if field.name.strip().casefold() == name.strip().casefold()
    ]
    if len(matches) > 1:
        raise InputError(f"the input has {len(matches)} columns that are called {name!r}")
    return matches[0] if matches else None

"""Find the columns that `date_format` is meant for, where no reader of text files has."""

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.dotted_paths import dotted_names
from lowrank_spark.inputs.columns.finding import Found, find_if_any
from lowrank_spark.inputs.columns.text_values import Note

_SAMPLE_ROWS = 1000  # as many as the head of a text file has


def date_columns(
    frame: DataFrame, date_format: str, times: Sequence[str], others: Sequence[str]
) -> list[str]:
    """The `times` that are text or whole numbers, and the `others` that mostly fit the format.

    It is an error if no column of the input fits. One that only a monitor uses will do.
    """
    certain = [found.name for found in _candidates(frame, times)]
    chosen = [*certain, *_fitting(frame, date_format, _candidates(frame, others))]
    if not chosen:
        every = [*dotted_names(frame.schema)]
        if not (
            _any_noted(frame, every) or _fitting(frame, date_format, _candidates(frame, every))
        ):
            raise InputError(
                f"date_format has no effect: no column holds text or whole numbers that fit "
                f"{date_format!r}; correct it, or leave it out"
            )
    return list(dict.fromkeys(chosen))


def may_hold_dates(found: Found) -> bool:
    """Whether a format could apply to it, and none does yet."""
    has_dates = found.note is not None and found.note.dates is not None
    return isinstance(found.type, T.StringType | T.IntegralType) and not has_dates


def _candidates(frame: DataFrame, names: Sequence[str]) -> list[Found]:
    columns = filter(None, (find_if_any(frame, name) for name in dict.fromkeys(names)))
    return [*filter(may_hold_dates, columns)]


def _any_noted(frame: DataFrame, names: Sequence[str]) -> bool:
    notes = (found.note for name in names if (found := find_if_any(frame, name)))
    return any(note and note.dates and note.dates.given for note in notes)


def _fitting(frame: DataFrame, date_format: str, columns: Sequence[Found]) -> list[str]:
    if not columns or frame.isStreaming:
        return []
    note, names = Note.of_dates(date_format).with_times, [f"_{n}" for n in range(len(columns))]
    sample = frame.select([found.column for found in columns]).toDF(*names).dropna("all")
    fits = [2 * F.count(note.read(name, F.col(name))) > F.count(name) for name in names]
    verdicts = sample.limit(_SAMPLE_ROWS).select(fits).collect()[0]
    return [found.name for found, is_date in zip(columns, verdicts, strict=True) if is_date]

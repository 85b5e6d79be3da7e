"""Find the columns that `date_format` is meant for, in an input that is not a text file."""

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.dotted_paths import dotted_names
from lowrank_spark.inputs.columns.input_column import InputColumn, find_if_any
from lowrank_spark.inputs.columns.text_values import TextFormat

_SAMPLE_ROWS = 1000  # as many as the head of a text file has


def date_columns(
    frame: DataFrame, date_format: str, times: Sequence[str], others: Sequence[str]
) -> list[str]:
    """The `times` that are text or whole numbers, and the `others` that mostly fit the format.

    It is an error if no column of the input fits. One that only a monitor uses will do.
    """
    certain = [input_column.name for input_column in _candidates(frame, times)]
    chosen = [*certain, *_fitting(frame, date_format, _candidates(frame, others))]
    if not chosen:
        every = [*dotted_names(frame.schema)]
        if not (
            _any_has_given_format(frame, every)
            or _fitting(frame, date_format, _candidates(frame, every))
        ):
            raise InputError(
                f"date_format has no effect: no column holds text or whole numbers that fit "
                f"{date_format!r}; correct it, or leave it out"
            )
    return list(dict.fromkeys(chosen))


def may_hold_dates(input_column: InputColumn) -> bool:
    """Whether a format could apply to it, and none does yet."""
    has_dates = input_column.text_format is not None and input_column.text_format.dates is not None
    return isinstance(input_column.type, T.StringType | T.IntegralType) and not has_dates


def _candidates(frame: DataFrame, names: Sequence[str]) -> list[InputColumn]:
    columns = filter(None, (find_if_any(frame, name) for name in dict.fromkeys(names)))
    return [*filter(may_hold_dates, columns)]


def _any_has_given_format(frame: DataFrame, names: Sequence[str]) -> bool:
    formats = (
        input_column.text_format for name in names if (input_column := find_if_any(frame, name))
    )
    return any(
        text_format and text_format.dates and text_format.dates.given for text_format in formats
    )


def _fitting(frame: DataFrame, date_format: str, columns: Sequence[InputColumn]) -> list[str]:
    if not columns or frame.isStreaming:
        return []
    text_format, names = (
        TextFormat.of_dates(date_format).with_times,
        [f"_{n}" for n in range(len(columns))],
    )
    sample = (
        frame.select([input_column.column for input_column in columns]).toDF(*names).dropna("all")
    )
    fits = [2 * F.count(text_format.read(name, F.col(name))) > F.count(name) for name in names]
    verdicts = sample.limit(_SAMPLE_ROWS).select(fits).collect()[0]
    return [
        input_column.name
        for input_column, is_date in zip(columns, verdicts, strict=True)
        if is_date
    ]

"""Say why a run found no usable rows. Only a run that has failed pays for these queries."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.inputs.events import Requirement, requirements, selected_rows, window_time
from lowrank_spark.inputs.user_sql import filtered
from lowrank_spark.printable import shown
from lowrank_spark.spec import Spec


class NoUsableRows(InputError):
    """Counting found no event."""


def why_unusable(frame: DataFrame, spec: Spec) -> str:
    """A clause that names the column most at fault and shows one of its values."""
    rows, needed = selected_rows(frame, spec), requirements(frame, spec, with_labels=True)
    if spec.weight is not None:
        has_events = find(frame, spec.weight).as_quantity().column > 0
        needed.append(
            Requirement(spec.weight, F.coalesce(has_events, F.lit(False)), "a count above 0")
        )
    failures = [F.count_if(~need.is_met) for need in needed]
    total, *failing = rows.select(F.count("*"), *failures).collect()[0]
    if not total or not needed:
        return _why_empty(frame, spec)
    worst = needed[failing.index(max(failing))]
    value = find(frame, worst.column).column.cast("string")
    example = rows.where(~worst.is_met).select(F.max(value)).collect()[0][0]
    held = "null" if example is None else f"values such as '{shown(example[:80])}'"
    return (
        f"column {worst.column!r} needs {worst.what}, but holds {held} in {max(failing):,} of "
        f"{total:,} rows"
    )


def _why_empty(frame: DataFrame, spec: Spec) -> str:
    passing = filtered(frame, spec.where, spec.parameters)
    if spec.left_out and not selected_rows(frame, replace(spec, left_out=None)).isEmpty():
        return "all its rows are on days that are held or excluded; accept one of them"
    if spec.window is None or passing.isEmpty():
        return "it has no rows at all" if frame.isEmpty() else f"no row passes {spec.where!r}"
    time, window = window_time(frame, spec.window), spec.window
    ends = F.min(time).cast("string"), F.max(time).cast("string")
    first, last = passing.select(*ends).collect()[0]
    return (
        f"column {window.column!r} runs from {first} to {last}, but has no value in the window "
        f"from {window.start} to {window.as_of}"
    )

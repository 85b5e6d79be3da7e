"""Notice that a column has another type than the stored model had, and carry on all the same."""

import logging
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from lowrank_spark.inputs.columns.input_column import find_if_any
from lowrank_spark.inputs.events import input_types
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.monitoring.findings import Finding
from lowrank_spark.printable import shown
from lowrank_spark.spec import Spec
from lowrank_spark.storage.records import Run

log = logging.getLogger("lowrank_spark")

_TIMES = {"date": "date", "timestamp": "timestamp_ltz", "timestamp_ntz": "timestamp_ntz"}


def with_text_as_before(spec: Spec, frame: DataFrame, last: Run) -> Spec:
    """Derive numbers or times from a numeric axis of the last run that has become text.

    Text that does not read as one is then dropped and counted, like any unusable value.
    """
    stored, derive = Spec.from_json(last.options), dict(spec.derive)
    for axis in spec.grid_axes:
        name = spec.column(axis)
        if name != stored.column(axis) or name not in frame.columns or name in derive:
            continue
        column = find_if_any(frame, name)
        if column and column.as_quantity().type == T.StringType() and name not in spec.date_formats:
            derive[name] = _cast(name, last.input_types["xy".index(axis)])
            log.warning("Warning: column %r has become text, and is read as %s", name, derive[name])
    return replace(spec, derive=derive)


def type_findings(
    frame: DataFrame, spec: Spec, last: Run, is_scored: bool, events: int
) -> list[Finding]:
    """One for each changed column. It is an incident only if the day could not be scored."""
    stored, findings = Spec.from_json(last.options), []
    names = spec.x, spec.y, *spec.group_by
    for name, old, new in zip(names, last.input_types, input_types(frame, spec), strict=True):
        if name not in stored.derive and spec.derive.get(name) == _cast(name, old):
            new = "string"
        if old != new and "void" not in (old, new):  # a column of nulls has no type of its own
            outcome = "" if is_scored else ", so the day could not be scored"
            findings.append(
                Finding(
                    kind="type_changed",
                    observed=events,
                    expected=0,
                    severity=0 if is_scored else 1,
                    message=f"{shown(name)} has changed its type from {old} to {new}{outcome}.",
                )
            )
    return findings


def _cast(name: str, fitted: str) -> str:
    return f"try_cast({quoted(name)} AS {_TIMES.get(fitted, 'double')})"

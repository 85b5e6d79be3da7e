"""Compute the columns that `Model.score` adds. Only native joins are used, so streams work too."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.axis_values import in_fitted_units
from lowrank_spark.inputs.columns.input_column import InputColumn, find
from lowrank_spark.maths.density.bin_lookup import OFF_GRID
from lowrank_spark.scoring.alarms import alarm_tail
from lowrank_spark.scoring.given_x import likelihood_given_x
from lowrank_spark.scoring.label_matching import add_label
from lowrank_spark.scoring.likelihood import likelihood_of
from lowrank_spark.scoring.raw_input import names_in
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate


def score(
    estimate: Estimate,
    frame: DataFrame,
    prefix: str,
    *,
    given: str | None = None,
    columns: Sequence[str] = (),
) -> DataFrame:
    """Add the scores to `frame`.

    `columns` names x, y and the group columns, if not as in the fit.
    """
    spec = estimate.spec
    inputs = [find(frame, name) for name in columns or (spec.x, spec.y, *spec.group_by)]
    rows = _with_values(estimate, frame, inputs)
    if given not in (None, "x"):
        raise InputError(f'given must be "x", for the first column of the fit, not {given!r}')
    likelihood = (likelihood_given_x if given else likelihood_of)(estimate, rows)

    labels = {axis: inputs["xy".index(axis)].as_label() for axis in spec.label_axes}
    missing = _any(rows[axis].isNull() | F.isnan(rows[axis]) for axis in spec.grid_axes)
    if not spec.keep_nulls:
        missing |= _any(raw.isNull() for raw in labels.values())
    # A label that cannot take the model's type has become null, but is not the null label.
    foreign = {axis: rows[axis].isNull() & raw.isNotNull() for axis, raw in labels.items()}
    unknown = ~likelihood.known | _any(foreign.values())
    off_grid = _any(rows[f"{axis}_index"] == OFF_GRID for axis in spec.grid_axes)

    answered = rows["group_id"].isNotNull() & ~missing & ~unknown
    value = F.when(answered, F.coalesce(likelihood.value, F.lit(0.0)))
    tail = F.when(answered, F.coalesce(likelihood.tail, F.lit(0.0)))
    if given:
        tail = F.when(~missing, alarm_tail(estimate, rows, tail, foreign))
    added = {
        "density" if spec.grid_axes else "probability": value,
        "surprisal": F.when(value == 0, float("inf")).otherwise(-F.log(value)),
        "tail_probability": tail,
        "status": F.when(rows["group_id"].isNull(), "unknown_group")
        .when(missing, "null")
        .when(unknown, "unknown_label")
        .when(off_grid, "off_grid")
        .otherwise("ok"),
    }
    return rows.finish({prefix + name: column for name, column in added.items()})


def mapped_columns(spec: Spec, renamed: Mapping[str, str] | None) -> list[str]:
    """The data's names for x, y and the group columns, given those that are `renamed`."""
    fitted, renamed = [spec.x, spec.y, *spec.group_by], renamed or {}
    if not isinstance(renamed, Mapping) or not all(isinstance(n, str) for n in renamed.values()):
        raise InputError(
            f"columns must map the model's column names to the data's, not {renamed!r}"
        )
    for name in renamed:
        if name not in fitted and not any(name in names_in(sql) for sql in spec.derive.values()):
            listed = ", ".join(map(repr, fitted))
            raise InputError(f"the model has no column {name!r} to map; it has {listed}")
    return [renamed.get(name, name) for name in fitted]


def _with_values(
    estimate: Estimate, frame: DataFrame, inputs: Sequence[InputColumn]
) -> WorkingRows:
    """The frame with `x`, `y` and the group keys as the model holds them, and `group_id`."""
    keys, rows = estimate.spec.group_keys, WorkingRows(frame)
    columns = zip(inputs, estimate.input_types, strict=True)
    for axis, (column, fitted) in zip("xy", columns, strict=False):
        if axis in estimate.spec.grid_axes:
            rows.add(axis, in_fitted_units(column, fitted, estimate.spec.kind))
        else:
            add_label(rows, axis, column, fitted, estimate.marginal(axis).select(axis))
    for key, (column, fitted) in zip(keys, columns, strict=True):
        add_label(rows, key, column, fitted, estimate.groups.select(key))
    if keys:
        rows.join(F.broadcast(estimate.groups), keys, nullable=keys)
        # A value that cannot take the model's type has become null, but is not the null group.
        raw = (column.as_label() for column in inputs[2:])
        foreign = _any(rows[k].isNull() & v.isNotNull() for k, v in zip(keys, raw, strict=True))
        rows.frame = rows.frame.withColumn(
            rows.name("group_id"), F.when(~foreign, rows["group_id"])
        )
    else:
        rows.add("group_id", F.lit(0))
    return rows


def _any(conditions: Iterable[Column]) -> Column:
    return reduce(operator.or_, conditions, F.lit(False))

"""Compute the columns that `Model.score` adds, as `serving.row_scores` does without Spark.

The user's rows meet only native joins and expressions. That is quicker than handing them to Python,
and works on streams.
"""

import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from lowrank_spark.distributed.relational import with_keys
from lowrank_spark.distributed.serverless import can_checkpoint, checkpointed
from lowrank_spark.inputs.columns.axis_values import as_input, in_fitted_units
from lowrank_spark.inputs.columns.input_column import InputColumn, find
from lowrank_spark.kinds import KINDS
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.maths.density.axis import OFF_GRID
from lowrank_spark.precomputed.added_columns import (
    added_names,
    explanation_names,
    is_given_x,
    score_names,
)
from lowrank_spark.precomputed.given_x import USUAL_LEVELS
from lowrank_spark.precomputed.marginal_tails import PAST_THE_END, distance, off_grid_tail
from lowrank_spark.scoring.likelihood import (
    LookUp,
    add_x_label,
    alarm_tail,
    listed,
    pair_probability,
)
from lowrank_spark.scoring.precomputed_frames import PrecomputedFrames
from lowrank_spark.scoring.working_rows import WorkingRows, add_label
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate, excerpt


@dataclass(frozen=True)
class ScoredRows:
    frame: DataFrame
    added: Mapping[str, str]
    """The result of `added_names`."""

    @property
    def tail(self) -> Column:
        return F.col(quoted(self.added["tail_probability"]))

    @property
    def status(self) -> Column:
        return F.col(quoted(self.added["status"]))

    def with_frame(self, frame: DataFrame) -> "ScoredRows":
        return replace(self, frame=frame)


def score(
    frames: PrecomputedFrames,
    frame: DataFrame,
    prefix: str = "",
    *,
    given: str | None = None,
    explain: bool = False,
    columns: Sequence[str] = (),
) -> ScoredRows:
    """Add the scores to `frame`.

    `columns` names x, y and the group columns, if not as in the fit.
    """
    estimate, spec = frames.estimate, frames.estimate.spec
    inputs = [find(frame, name) for name in columns or (spec.x, spec.y, *spec.group_by)]
    rows = _with_values(estimate, frame, inputs)
    is_costly = is_given_x(given) and frames.cost_given_x > estimate.limits.broadcast_cells
    if (is_costly or not estimate.is_small) and (part := _part_asked_about(estimate, rows)):
        frames = PrecomputedFrames(part, estimate)
    added = _scores(frames, rows, inputs, is_given_x(given))
    added |= _explanations(frames, rows, inputs) if explain else {}
    scored = rows.finish({prefix + name: column for name, column in added.items()})
    return ScoredRows(scored, added_names(spec, explain, scored.columns))


def joined_probability(
    estimate: Estimate, pairs: DataFrame, columns: Sequence[str], name: str
) -> DataFrame:
    """Add only each pair's probability under a joint, which is 0 for an unknown label or group."""
    rows = _with_values(estimate, pairs, [find(pairs, column) for column in columns])
    probability = pair_probability(estimate, rows, *listed(estimate, rows, "probability"))
    return rows.finish({name: F.coalesce(probability, F.lit(0.0))})


def as_fitted_labels(
    estimate: Estimate, axis: str, frame: DataFrame, labels: InputColumn, other: Column
) -> DataFrame:
    """`label` as the model holds it, and an `other` column. Labels that cannot take the model's
    type are left out.
    """
    rows, position = WorkingRows(frame), "xy".index(axis)
    labels, known = _padded_as_fitted(estimate, position, labels), estimate.marginal(axis)
    add_label(rows, axis, labels, estimate.input_types[position], known.select(axis))
    matched = rows.frame.where(rows[axis].isNotNull() | labels.as_label().isNull())
    return matched.select(rows[axis].alias("label"), other.alias("other"))


def has_known_y(estimate: Estimate, pairs: DataFrame, columns: Sequence[str]) -> DataFrame:
    """Add `is_y_known`: whether the row's group has its label of y."""
    rows = _with_values(estimate, pairs, [find(pairs, column) for column in columns])
    known = estimate.marginal("y").select("group_id", "y", "index")
    rows.join(known, ["group_id", "y"], ["y"] * estimate.spec.keep_nulls)
    return rows.finish({"is_y_known": rows["index"].isNotNull()})


def _scores(
    frames: PrecomputedFrames, rows: WorkingRows, inputs: Sequence[InputColumn], given_x: bool
) -> dict[str, Column]:
    estimate, spec = frames.estimate, frames.estimate.spec
    look_up: LookUp = KINDS[spec.kind].load("scoring")
    likelihood = look_up(frames, rows, given_x)
    missing = _any(rows[axis].isNull() | F.isnan(rows[axis]) for axis in spec.grid_axes)
    if not spec.keep_nulls:
        missing |= _any(raw.as_label().isNull() for raw in inputs[: len(spec.label_axes)])
    foreign = _foreign(spec, rows, inputs)
    unknown = ~likelihood.known | _any(foreign.values())
    off_grid = _any(rows[f"{axis}_index"] == OFF_GRID for axis in spec.grid_axes)

    answered = rows["group_id"].isNotNull() & ~missing & ~unknown
    value = F.when(answered, F.coalesce(likelihood.value, F.lit(0.0)))
    surprisal = F.when(value == 0, float("inf")).otherwise(-F.log(value))
    tail = F.when(answered, F.coalesce(likelihood.tail, F.lit(0.0)))
    if given_x:
        tail = F.when(~missing, alarm_tail(frames, rows, tail, foreign))
    if spec.grid_axes:
        tail = _ranked_off_grid(estimate, rows, tail, off_grid & answered)
    status = (
        F.when(rows["group_id"].isNull(), "unknown_group")
        .when(missing, "null")
        .when(unknown, "unknown_label")
        .when(off_grid, "off_grid")
        .otherwise("ok")
    )
    return dict(zip(score_names(spec), (value, surprisal, tail, status), strict=True))


def _ranked_off_grid(
    estimate: Estimate, rows: WorkingRows, tail: Column, is_off_grid: Column
) -> Column:
    """Replace the tail past the grid. A new label's value has no index to tell that by."""
    axes = estimate.spec.grid_axes
    ends = [
        F.element_at(f"{axis}_edges", place).alias(f"{axis}_{end}")
        for axis in axes
        for end, place in (("start", 1), ("stop", -1))
    ]
    rows.add("on_grid_tail", tail)
    rows.join(F.broadcast(estimate.tables["groups"].select("group_id", *ends)), ["group_id"])
    distances = [distance(rows[a], rows[f"{a}_start"], rows[f"{a}_stop"], F.abs) for a in axes]
    is_past = is_off_grid | _any(each > PAST_THE_END for each in distances)
    tail = rows["on_grid_tail"]
    return F.when(is_past & tail.isNotNull(), off_grid_tail(distances)).otherwise(tail)


def _foreign(spec: Spec, rows: WorkingRows, inputs: Sequence[InputColumn]) -> dict[str, Column]:
    """A label that cannot take the model's type has become null, but is not the null label."""
    raw = zip(spec.label_axes, inputs, strict=False)
    return {axis: rows[axis].isNull() & label.as_label().isNotNull() for axis, label in raw}


def _explanations(
    frames: PrecomputedFrames, rows: WorkingRows, inputs: Sequence[InputColumn]
) -> dict[str, Column]:
    """For rows that have been scored."""
    estimate, spec = frames.estimate, frames.estimate.spec
    if spec.label_axes:
        add_x_label(estimate, rows)
    rows.join(frames.expectations, ["group_id", "x_index"])
    if spec.grid_axes:
        expected = [as_input(rows[name], estimate.input_types[1]) for name in USUAL_LEVELS]
    else:
        expected = [rows["likeliest_y"], rows["likeliest_probability"]]
    foreign = _foreign(spec, rows, inputs)
    has_x, has_pair = ~foreign.get("x", F.lit(False)), ~_any(foreign.values())
    none = F.lit(0).cast("long")
    columns = (
        F.coalesce(F.when(has_x, rows["x_events"]), none),
        F.coalesce(F.when(has_pair, rows["observed"]), none),
        *(F.when(has_x, column) for column in expected),
    )
    return dict(zip(explanation_names(spec), columns, strict=True))


def _with_values(
    estimate: Estimate, frame: DataFrame, inputs: Sequence[InputColumn]
) -> WorkingRows:
    """The frame with `x`, `y` and the group keys as the model holds them, and `group_id`."""
    keys, rows = estimate.spec.group_keys, WorkingRows(frame)
    inputs = [_padded_as_fitted(estimate, *numbered) for numbered in enumerate(inputs)]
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


def _padded_as_fitted(estimate: Estimate, position: int, column: InputColumn) -> InputColumn:
    is_padded = estimate.run.is_padded(position) and column.type == StringType()
    return replace(column, is_padded=True) if is_padded else column


def _any(conditions: Iterable[Column]) -> Column:
    return reduce(operator.or_, conditions, F.lit(False))


def _part_asked_about(estimate: Estimate, rows: WorkingRows) -> Estimate | None:
    """The estimate with the rows' own groups and labels only; None unless the rows are few.

    The rows are then read at once and kept, since a second reading might give others.
    """
    if rows.frame.isStreaming or not can_checkpoint(rows.frame.sparkSession):
        return None
    head = checkpointed(rows.frame.limit(estimate.limits.few_rows + 1))
    if head.count() > estimate.limits.few_rows:
        return None
    rows.frame = head

    def asked(*names: str) -> pa.Table:
        return head.select([rows[name].alias(name) for name in names]).distinct().toArrow()

    groups = asked("group_id").drop_null()
    if len(groups) == 0:  # an estimate must have a group
        groups = estimate.groups.select("group_id").limit(1).toArrow()
    labels = {
        axis: with_keys(estimate.marginal(axis), asked("group_id", axis))
        .select("group_id", "index")
        .toArrow()
        for axis in estimate.spec.label_axes
    }
    return excerpt(estimate, estimate.run.kind, labels, groups)

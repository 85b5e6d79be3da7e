"""The oddest cases among scored events, each with a sentence that says why."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from scipy.special import ndtr

from lowrank_spark.distributed.serverless import checkpointed
from lowrank_spark.distributed.transfer import to_frame
from lowrank_spark.errors import InputError
from lowrank_spark.inputs.columns.axis_values import for_showing
from lowrank_spark.inputs.columns.input_column import find, find_if_any
from lowrank_spark.inputs.events import counted_weight
from lowrank_spark.lake.sql_text import quoted
from lowrank_spark.maths.odd_labels import EmpiricalNull
from lowrank_spark.printable import number, percent, short_label
from lowrank_spark.scoring.score_columns import ScoredRows, has_known_y
from lowrank_spark.spec import Spec
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")

_UNUSUAL = 0.01  # the tail probability under which a number is in an unusual range
_LEAST_TAIL = 1e-12  # in a label's mean, an impossible event counts as one that is so rare
_SAMPLED_LABELS = 20_000  # for the empirical null; more would only cost time


def oddest(
    estimate: Estimate,
    scored: ScoredRows,
    columns: Sequence[str],
    k: int,
    *,
    by_label: bool,
    time_column: str | None,
) -> DataFrame:
    """`scored` is explained, and given x. `columns` are its names for x, y and the groups."""
    spec = estimate.spec
    if by_label and not spec.label_axes:
        raise InputError("a density has no labels to rank; leave out by")
    events = _events(spec, scored, columns, time_column)
    cases = _oddest_labels(spec, events, k) if by_label else _oddest_cases(spec, events, k)
    if not spec.grid_axes:
        cases = has_known_y(estimate, cases, ["x", "y", *spec.group_keys])
    cases = checkpointed(cases).orderBy("place")

    describe = _Sentences(spec).of_label if by_label else _Sentences(spec).of_case
    reasons = pa.array(map(describe, for_showing(cases).toArrow().to_pylist()), pa.string())
    groups = (
        F.col(k).alias(name)
        for k, name in zip(spec.group_keys, estimate.run.group_columns, strict=True)
    )
    ranges = ["y_low", "y_high"] if spec.grid_axes and not by_label else []
    times = [name for name in ("first_time", "last_time") if name in cases.columns]
    shown = cases.select(*groups, "x", "y", *ranges, "events", *times, "tail_probability")
    return to_frame(estimate.spark, shown.toArrow().append_column("reason", reasons))


def _events(
    spec: Spec, scored: ScoredRows, columns: Sequence[str], time_column: str | None
) -> DataFrame:
    """The rows under names of our own, each with the `events` that it stands for."""
    frame, named = scored.frame, {}
    for key, name in zip(("x", "y", *spec.group_keys), columns, strict=True):
        column = find(frame, name)
        named[key] = column.as_quantity().column if key in spec.grid_axes else column.as_label()
    named |= {name: F.col(quoted(added)) for name, added in scored.added.items()}
    weight = find_if_any(frame, spec.weight) if spec.weight else None
    named["events"] = counted_weight(weight) if weight else F.lit(1).cast("long")
    usual_time = spec.time_column and find_if_any(frame, spec.time_column)
    if time := find(frame, time_column) if time_column else usual_time:
        named["time"] = time.parsed().column
    return frame.select([c.alias(name) for name, c in named.items()]).where("events > 0")


def _totals(events: DataFrame, keys: Sequence[str], *more: Column) -> DataFrame:
    """For each `keys`: its events and their times, and the other columns of its oddest event."""
    others = [name for name in events.columns if name not in (*keys, "events", "time")]
    oddest_first = ["tail_probability", *(name for name in others if name != "tail_probability")]
    totals = [F.sum("events").alias("events"), F.min(F.struct(*oddest_first)).alias("oddest")]
    if "time" in events.columns:
        totals += [F.min("time").alias("first_time"), F.max("time").alias("last_time")]
    return events.groupBy(*keys).agg(*totals, *more).select("*", "oddest.*").drop("oddest")


def _oddest_cases(spec: Spec, events: DataFrame, k: int) -> DataFrame:
    """A case is a pair of labels; or a label or bin of x, and one side of its usual range."""
    if not spec.grid_axes:
        cases = _totals(events, [*spec.group_keys, "x", "y"])
    else:
        y, low, high = F.col("y"), F.col("usual_low"), F.col("usual_high")
        side = F.when(y > high, "above").when(y < low, "below").otherwise("within")
        events = events.where(F.coalesce(F.col("tail_probability") < _UNUSUAL, F.lit(True)))
        events = events.withColumn("side", F.when(F.col("tail_probability").isNotNull(), side))
        of_x = ["x"] if spec.label_axes else ["x_events", "usual_low", "usual_high"]
        ends = F.min(y).alias("y_low"), F.max(y).alias("y_high")
        cases = _totals(events, [*spec.group_keys, *of_x, "side"], *ends)
    cases = _reporting_left_out(
        checkpointed(cases), F.col("tail_probability").isNotNull(), "a null value"
    )
    evidence = F.desc("x_events"), F.desc("events")
    return _first(
        cases, k, F.col("tail_probability"), *evidence, *map(F.col, [*spec.group_keys, "x", "y"])
    )


def _oddest_labels(spec: Spec, events: DataFrame, k: int) -> DataFrame:
    tail, weight = F.col("tail_probability"), F.col("events")
    events = events.withColumn("is_ranked", tail.isNotNull() & (F.col("x_events") > 0))
    mean = F.sum(weight * -F.log(F.greatest(tail, F.lit(_LEAST_TAIL)))) / F.sum(weight)
    unusual = F.sum(F.when(tail < _UNUSUAL, weight).otherwise(0)).alias("unusual")
    keys = [*spec.group_keys, "x"]
    labels = checkpointed(
        _totals(events, [*keys, "is_ranked"], F.cbrt(mean).alias("cube_root"), unusual)
    )
    labels = _reporting_left_out(labels, F.col("is_ranked"), "a null value or a new label of x")

    sample = labels.orderBy(F.xxhash64(*keys)).limit(_SAMPLED_LABELS).select("cube_root", "events")
    null = EmpiricalNull.fit(*(column.to_numpy() for column in sample.toArrow().columns))
    labels = labels.withColumn("z", null.z(F.col("cube_root"), weight))
    first = _first(labels, k, F.desc("z"), *map(F.col, keys)).toArrow()
    p_values = pa.array(ndtr(-first["z"].to_numpy()), pa.float64())
    table = first.drop_columns("tail_probability").append_column("tail_probability", p_values)
    return to_frame(events.sparkSession, table)


def _reporting_left_out(cases: DataFrame, is_kept: Column, why: str) -> DataFrame:
    if events := cases.where(~is_kept).select(F.sum("events")).collect()[0][0]:
        log.warning("Warning: %s events have %s, and are not ranked", f"{events:,}", why)
    return cases.where(is_kept)


def _first(cases: DataFrame, k: int, *order: Column) -> DataFrame:
    """With their `place`."""
    table = cases.orderBy(*order).limit(k).toArrow()
    places = pa.array(range(len(table)), pa.int64())
    return to_frame(cases.sparkSession, table.append_column("place", places))


@dataclass(frozen=True)
class _Sentences:
    spec: Spec

    def of_case(self, case: Mapping[str, Any]) -> str:
        x, y, earlier = self._named("x", case), self._named("y", case), case["x_events"]
        if case["status"] == "unknown_group":
            return f"The group {self._group(case)} is new."
        if self.spec.grid_axes:
            return self._of_range(case)
        if not earlier:
            return (
                f"{x} is new, but {y} is not."
                if case["is_y_known"]
                else f"Both {x} and {y} are new."
            )
        if not case["is_y_known"]:
            return f"{y} is new, but {x} is not: it has {_count(earlier, 'earlier event')}."
        habit = ""
        if (usual := case["likeliest_y"]) is not None:
            share = percent(round(case["likeliest_probability"], 2))
            habit = f"; its likeliest is {short_label(usual)} ({share})"
        seen = f"{case['pair_events']:,}" if case["pair_events"] else "none"
        return f"{x} had {y} in {seen} of its {_count(earlier, 'earlier event')}{habit}."

    def of_label(self, label: Mapping[str, Any]) -> str:
        unusual, events = label["unusual"], label["events"]
        return (
            f"{self._named('x', label)} had {_count(events, 'event')}, of which {unusual:,} were "
            f"among its least likely 1%; the oddest had {self._named('y', label)}."
        )

    def _of_range(self, case: Mapping[str, Any]) -> str:
        values = " to ".join(dict.fromkeys(_value(case[end]) for end in ("y_low", "y_high")))
        x, y = self._named("x", case), f"{short_label(self.spec.y)} {values}"
        if case["usual_low"] is None:
            state = "is new" if self.spec.label_axes else "lies beyond all earlier events"
            return f"{x} {state}, and had {y}."
        usual = f"its usual {_value(case['usual_low'])} to {_value(case['usual_high'])}"
        place = (
            f"a rare value within {usual}"
            if case["side"] == "within"
            else f"{case['side']} {usual}"
        )
        return f"{x} had {y}, {place} in {_count(case['x_events'], 'earlier event')}."

    def _named(self, axis: str, case: Mapping[str, Any]) -> str:
        text = _value(case[axis]) if axis in self.spec.grid_axes else short_label(case[axis])
        return f"{short_label(self.spec.column(axis))} {text}"

    def _group(self, case: Mapping[str, Any]) -> str:
        names = zip(self.spec.group_by, self.spec.group_keys, strict=True)
        return ", ".join(f"{short_label(name)} = {short_label(case[key])}" for name, key in names)


def _value(value: Any) -> str:
    """Dates and times are text by now."""
    return value if isinstance(value, str) else number(float(value), 4)


def _count(events: int, noun: str) -> str:
    return f"{events:,} {noun}{'s' * (events != 1)}"

"""Calibrate tail probabilities given x, for new labels and by a forecast's backtests.

`maths.forecast.calibration` explains the method.
"""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from lowrank_spark.counting.spark_sql.bin_expressions import search
from lowrank_spark.maths.forecast.calibration import (
    LEVELS,
    MOST_CLASSES,
    NEW_LABELS_PART,
    STEPS_IN_A_DECADE,
)
from lowrank_spark.scoring.likelihood import nullable, on_curve
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.storage.estimate import Estimate

_MOST_INTERVALS = 2**14  # more than any counting grid has


def alarm_tail(
    estimate: Estimate, rows: WorkingRows, tail: Column, foreign: Mapping[str, Column]
) -> Column:
    """The calibrated tail probability of every row with usable values, from the model's own `tail`.

    `foreign` says for each label axis whether the row's label cannot even take the model's type.
    """
    rows.add("own_tail", tail)
    if foreign:
        labels = estimate.marginal("x").select("group_id", "x", F.col("events").alias("x_events"))
        rows.join(estimate.for_joining(labels), ["group_id", "x"], nullable(estimate))
        (_add_label_among_all if "y" in foreign else _add_value_among_all)(estimate, rows)
    else:
        rows.add("x_events", F.lit(0))
    rows.join(F.broadcast(_calibrations(estimate)), ["group_id"])

    run = estimate.run
    known = _ranked(rows) if run.forecast_groups else rows["own_tail"]
    new_group = _for_being_new(F.lit(run.groups / run.events))
    answer = F.coalesce(known, _of_new_labels(rows, foreign)) if foreign else known
    return F.when(rows["group_id"].isNull(), new_group).otherwise(answer)


def _of_new_labels(rows: WorkingRows, foreign: Mapping[str, Column]) -> Column:
    is_new_x = rows["x_events"].isNull() | foreign["x"]
    is_new_y = rows["among_all"].isNull() | foreign.get("y", F.lit(False))
    for_x = F.when(is_new_x, _for_being_new(rows["new_x"])).otherwise(1.0)
    for_y = F.when(is_new_y, _for_being_new(rows["new_y"])).otherwise(rows["among_all"])
    return F.least(for_x, for_y)


def _for_being_new(share: Column) -> Column:
    return F.least(share / NEW_LABELS_PART, F.lit(1.0))


def _calibrations(estimate: Estimate) -> DataFrame:
    """For each group, the shares `new_x` and `new_y` of new labels, and a forecast's `sizes` and
    `ranks`.

    Without backtests, the share of new labels is the Good-Turing estimate: that of labels seen
    once.
    """
    shares = {
        f"new_{axis}": (F.count_if((F.col("axis") == axis) & (F.col("events") == 1)) + 0.5)
        / (F.sum(F.when(F.col("axis") == axis, F.col("events"))) + 1)
        for axis in "xy"
    }
    guessed = estimate.tables["marginals"].groupBy("group_id")
    new_shares = guessed.agg(*(share.alias(name) for name, share in shares.items()))
    if not estimate.run.forecast_groups:
        return new_shares
    backtests = F.col("forecast_trials")
    return new_shares.join(estimate.tables["groups"], "group_id", "inner").select(
        "group_id",
        *(F.coalesce(backtests[name], name).alias(name) for name in shares),
        *(backtests[name].alias(name) for name in ("sizes", "ranks")),
    )


def _ranked(rows: WorkingRows) -> Column:
    """The rank of `own_tail` among the held-out events of labels of about this size."""
    tail = rows["own_tail"]
    reached = (F.get(rows["sizes"], n) <= rows["x_events"] for n in range(MOST_CLASSES - 1))
    size = sum((F.when(is_reached, 1).otherwise(0) for is_reached in reached), F.lit(0))
    steps = -STEPS_IN_A_DECADE * F.log10(F.greatest(tail, F.lit(1e-300)))
    rank = on_curve(F.get(rows["ranks"], size), steps, len(LEVELS))
    return F.coalesce(F.when(tail > 0, rank), tail)


def _add_label_among_all(estimate: Estimate, rows: WorkingRows) -> None:
    """Add `among_all`: the marginal tail probability of the row's y, or null for a new label."""
    rarest_first = Window.partitionBy("group_id").orderBy("probability")
    tail = F.least(F.sum("probability").over(rarest_first), F.lit(1.0))
    labels = estimate.marginal("y").select("group_id", "y", tail.alias("among_all"))
    rows.join(estimate.for_joining(labels), ["group_id", "y"], nullable(estimate))


def _add_value_among_all(estimate: Estimate, rows: WorkingRows) -> None:
    """Add `among_all`: the two-sided tail probability of the row's y among all events."""
    events, group = F.col("events"), Window.partitionBy("group_id")
    total, so_far = F.sum(events).over(group), F.sum(events).over(group.orderBy("index"))
    tail = F.least(2 * F.least(so_far, total - so_far + events) / total, F.lit(1.0))
    intervals = estimate.marginal("y").where(events > 0).withColumn("tail", tail)
    ordered = F.sort_array(F.collect_list(F.struct("least", "tail")))
    grids = intervals.groupBy("group_id").agg(
        ordered["least"].alias("all_values"),
        ordered["tail"].alias("all_tails"),
        F.max("greatest").alias("all_greatest"),
        (1 / (F.sum(events) + 1)).alias("all_beyond"),
    )
    rows.join(F.broadcast(grids), ["group_id"])
    rows.add("all_index", F.lit(0))
    value, values = rows["y"], rows["all_values"]
    inside = value.between(F.get(values, 0), rows["all_greatest"])
    rows.frame = search(rows.frame, value, rows.name("all_index"), values, inside, _MOST_INTERVALS)
    tail = F.get(rows["all_tails"], rows["all_index"])
    rows.add("among_all", F.coalesce(tail, rows["all_beyond"]))

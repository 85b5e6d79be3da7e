"""Look up the tail probabilities given x of new labels, and a forecast's calibration."""

from collections.abc import Mapping

from pyspark.sql import Column
from pyspark.sql import functions as F

from lowrank_spark.maths.forecast.calibration import LEVELS, MOST_CLASSES, STEPS_IN_A_DECADE
from lowrank_spark.precomputed.marginal_tails import new_group_tail
from lowrank_spark.scoring.likelihood import on_curve
from lowrank_spark.scoring.precomputed_frames import PrecomputedFrames
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.storage.estimate import Estimate

_HIGHEST_POWER = 14  # of two, in a binary search; no counting grid has so many bins


def alarm_tail(
    frames: PrecomputedFrames, rows: WorkingRows, tail: Column, foreign: Mapping[str, Column]
) -> Column:
    """The calibrated tail probability of every row with usable values, from the model's own `tail`.

    `foreign` says for each label axis whether the row's label cannot even take the model's type.
    """
    rows.add("own_tail", tail)
    tail = _ranked(frames.estimate, rows) if frames.whole.run.forecast_groups else rows["own_tail"]
    if foreign:
        tail = F.coalesce(tail, _of_new_labels(frames, rows, foreign))
    return F.when(rows["group_id"].isNull(), new_group_tail(frames.whole.run)).otherwise(tail)


def _of_new_labels(
    frames: PrecomputedFrames, rows: WorkingRows, foreign: Mapping[str, Column]
) -> Column:
    rows.join(frames.new_label_tails, ["group_id"])
    is_new_x = rows["x_index"].isNull() | foreign["x"]
    for_x = F.when(is_new_x, rows["new_x_tail"]).otherwise(1.0)
    if "y" in foreign:
        for_y = F.coalesce(F.when(~foreign["y"], rows["marginal_tail"]), rows["new_y_tail"])
    else:
        for_y = _of_value(frames, rows, is_new_x)
    return F.least(for_x, for_y)


def _of_value(frames: PrecomputedFrames, rows: WorkingRows, is_new_x: Column) -> Column:
    """The marginal tail of a number y. Only rows with a new x are given the long arrays."""
    rows.add("new_in_group", F.when(is_new_x, rows["group_id"]))
    rows.join(frames.value_tails.withColumnRenamed("group_id", "new_in_group"), ["new_in_group"])
    value, edges = rows["y"], rows["value_edges"]

    def advanced(found: Column, power: Column) -> Column:
        further = found + F.call_function("shiftleft", F.lit(1), power)
        return F.when(F.get(edges, further) <= value, further).otherwise(found)

    # A second unrolled search would make the generated method too long for the JVM to compile, and
    # the whole score ten times as slow.
    last_reached = F.aggregate(F.sequence(F.lit(_HIGHEST_POWER), F.lit(0)), F.lit(0), advanced)
    tail = F.get(rows["value_tails"], F.least(last_reached, F.size(edges) - 2))
    is_inside = value.between(F.get(edges, 0), F.get(edges, F.size(edges) - 1))
    return F.when(is_inside, tail).otherwise(rows["tail_beyond"])


def _ranked(estimate: Estimate, rows: WorkingRows) -> Column:
    """The rank of `own_tail` among the held-out events of labels of about this size."""
    backtests = "group_id", "forecast_trials.sizes", "forecast_trials.ranks"
    rows.join(F.broadcast(estimate.tables["groups"].select(*backtests)), ["group_id"])
    tail, events = rows["own_tail"], rows["label_events"] if estimate.spec.label_axes else F.lit(0)
    reached = (F.get(rows["sizes"], n) <= events for n in range(MOST_CLASSES - 1))
    size = sum((F.when(is_reached, 1).otherwise(0) for is_reached in reached), F.lit(0))
    steps = -STEPS_IN_A_DECADE * F.log10(F.greatest(tail, F.lit(1e-300)))
    rank = on_curve(F.get(rows["ranks"], size), steps, len(LEVELS))
    return F.coalesce(F.when(tail > 0, rank), tail)

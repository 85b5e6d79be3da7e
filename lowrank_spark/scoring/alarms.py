"""Look up the tail probabilities given x of new labels, and a forecast's calibration."""

from collections.abc import Mapping

from pyspark.sql import Column
from pyspark.sql import functions as F

from lowrank_spark.maths.forecast.calibration import LEVELS, MOST_CLASSES, STEPS_IN_A_DECADE
from lowrank_spark.precomputed.marginal_tails import new_group_tail
from lowrank_spark.scoring.likelihood import locate_among, on_curve
from lowrank_spark.scoring.precomputed_frames import PrecomputedFrames
from lowrank_spark.scoring.working_rows import WorkingRows
from lowrank_spark.storage.estimate import Estimate

_MOST_INTERVALS = 2**14  # more than any counting grid has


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
    for_x = F.when(rows["x_index"].isNull() | foreign["x"], rows["new_x_tail"]).otherwise(1.0)
    if "y" in foreign:
        for_y = F.coalesce(F.when(~foreign["y"], rows["marginal_tail"]), rows["new_y_tail"])
    else:
        rows.join(frames.value_tails, ["group_id"])
        locate_among(rows, rows["value_edges"], "value_index", _MOST_INTERVALS)
        for_y = F.coalesce(F.get(rows["value_tails"], rows["value_index"]), rows["tail_beyond"])
    return F.least(for_x, for_y)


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

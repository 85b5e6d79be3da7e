"""The counts that are drawn beside an estimate. With an importance, both are weighted by it."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from lowrank_spark.maths.split import PARTS
from lowrank_spark.storage.estimate import Estimate

_CELL = ["group_id", "x_index", "y_index"]


def counted_events(estimate: Estimate, counts: DataFrame, *, by_label: bool) -> DataFrame:
    """The keys and the `events` of some rows of `counts`.

    Weighted events keep the total of each label of x, or of each group, so `counts` must have all
    the rows of those.
    """
    events = F.expr(" + ".join(PARTS)).cast("double")
    if estimate.spec.importance is not None:
        whole = Window.partitionBy(_CELL[:2] if by_label else _CELL[:1])
        importance = F.col("importance")[0]
        events = F.sum(events).over(whole) * importance / F.sum(importance).over(whole)
    return counts.select(*_CELL, events.alias("events"))


def with_weighted_observed(
    estimate: Estimate, cells: DataFrame, counts: DataFrame, *, by_label: bool
) -> DataFrame:
    """Rows of `joint`, whose `observed` is weighted as in `counted_events`."""
    if estimate.spec.importance is None:
        return cells
    cells = cells.select(*_CELL, "y", "probability", "p_y_given_x")
    weighted = counted_events(estimate, counts, by_label=by_label)
    cells = cells.join(weighted.withColumnRenamed("events", "observed"), _CELL, "left")
    return cells.fillna(0.0, subset="observed")

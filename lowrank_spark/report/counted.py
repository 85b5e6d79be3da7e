"""The counts that are drawn beside an estimate. With an importance, both are weighted by it."""

from collections.abc import Callable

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


def joint_cells(
    estimate: Estimate, chosen_rows: Callable[[str], DataFrame], *, by_label: bool
) -> DataFrame:
    """Some rows of `joint`, whose `observed` is weighted as in `counted_events`.

    `chosen_rows` gives those rows of a table, by its name. `counts` is read only for an importance.
    """
    cells = chosen_rows("joint").select(*_CELL, "y", "probability", "p_y_given_x", "observed")
    if estimate.spec.importance is None:
        return cells
    weighted = counted_events(estimate, chosen_rows("counts"), by_label=by_label)
    weighted = weighted.withColumnRenamed("events", "observed")
    cells = cells.drop("observed").join(weighted, _CELL, "left")
    return cells.fillna(0.0, subset="observed")

"""The names of the further sums that a table of counts may have beside `events`."""

from lowrank_spark.maths.split import PARTS

UNIT_PARTS = tuple(f"unit_{part}" for part in PARTS)
"""The events that were assigned to each part of the split by their unit."""


IMPORTANCE = "importance", "importance_squares"
"""A cell's sum of the importances of its rows, and of their squares."""


SINCE = "since_"
"""The prefix of the columns `since_0`, `since_1` and so on: the events from each period's start."""


Y_SUM = "y_sum"
"""For a mixed estimate, a cell's sum of y. Each value counts by its row's weight and importance."""


def aggregate_function(name: str) -> str:
    """How the rows of one cell are combined in a column of this name: "min", "max" or "sum"."""
    if name.endswith(("bad", "_least")):
        return "min"
    return "max" if name.endswith("_greatest") else "sum"

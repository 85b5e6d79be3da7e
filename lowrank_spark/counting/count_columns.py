"""The names of the further sums that a table of counts may have beside `events`."""

import pyarrow as pa

from lowrank_spark.maths.split import PARTS

UNIT_PARTS = tuple(f"unit_{part}" for part in PARTS)
"""The events that were assigned to each part of the split by their unit."""


IMPORTANCE = "importance", "importance_squares"
"""A cell's sum of the importances of its rows, and of their squares."""


SINCE = "since_"
"""The prefix of the columns `since_0`, `since_1` and so on: the events from each period's start."""


Y_SUM = "y_sum"
"""For a mixed estimate, a cell's sum of y. Each value counts by its row's weight and importance."""


TIME_BUCKETS = pa.schema(
    {
        "bucket": pa.int64(),
        "time_least": pa.float64(),
        "time_greatest": pa.float64(),
        "events": pa.int64(),
    }
)
"""A forecast's events by time, in a grid's units. A run stores them, so an update needs no scan."""

ROWS_READ = "rows_read"
"""The input's rows that went into a cell. Rows whose events are subtracted were read too."""

_RANGES = "value", "x_value", "y_value", "time"
_EXTREMES = {"bad": "min"} | {
    f"{name}_{end}": function
    for name in _RANGES
    for end, function in (("least", "min"), ("greatest", "max"))
}


def aggregate_function(name: str) -> str:
    """How the rows of one cell are combined in this column: "min", "max" or "sum"."""
    return _EXTREMES.get(name, "sum")

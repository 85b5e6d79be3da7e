import numpy as np
from lowrank_spark.counting.daily_scan import count_days
from lowrank_spark.maths.incidents.cube import X

from lowrank_spark.request import make_request


def test_of_long_labels_a_day_keeps_the_largest_that_fit_in_two_megabytes(spark):
    label = "concat(lpad(id, 3, '0'), repeat('q', 9997)) AS x"
    events = spark.range(300).selectExpr(
        "DATE '2026-01-01' AS day", label, "1 AS y", "id + 1 AS events"
    )
    rows, floors = count_days(events, make_request("joint", "x", "y").spec, {})
    rows = rows.to_pandas()
    np.testing.assert_array_equal(sorted(rows.events[rows.level == X]), np.arange(101, 301))
    assert floors.floor[floors.level == X].tolist() == [100]
    assert rows.events[rows.level == 0].tolist() == [300 * 301 // 2]

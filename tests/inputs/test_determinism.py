import datetime

import pytest

from lowrank_spark.inputs.user_sql import unstable_part

COLUMNS = "day", "now playing", "t", "shop"
PARAMETERS = {"first": datetime.date(2026, 1, 1), "when": "yesterday"}


@pytest.mark.parametrize(
    "where",
    [
        "day >= :first AND t % 2 = 1e0",
        "lower(`now playing`) NOT IN ('unknown', \"snow\") -- as of now",
        "shop.code LIKE 'a%' OR extract(YEAR FROM day) BETWEEN 2020 AND 2025",
        "day < TIMESTAMP '2026-01-01 12:00' - INTERVAL 3 DAYS",
    ],
)
def test_a_filter_on_the_row_alone_is_stable(where):
    assert unstable_part(where, PARAMETERS, COLUMNS) is None


@pytest.mark.parametrize(
    ("where", "part"),
    [
        ("day < DATE 'today'", "'today'"),
        ("day < :when", "'yesterday'"),
        ("day < TIMESTAMP '12:00'", "'12:00'"),
        ("day < current_date", "current_date"),
        ("t IN (TABLE t)", "TABLE"),
        ("t IN (FROM t)", "FROM"),
        ("t > my_function(1)", "my_function"),
        ("t > `rand`()", "`rand`"),
        ("t > a_variable", "a_variable"),
        ("t > ${limit}", "$"),
        ("t > session.t", "session"),
        ("shop.my_function(t) > 1", "my_function"),
    ],
)
def test_anything_else_is_not(where, part):
    assert unstable_part(where, PARAMETERS, COLUMNS) == part

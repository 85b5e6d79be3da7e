"""Days that are replaced through our own log read the same as those that Spark replaces."""

import datetime

import pyarrow as pa
import pytest
from sessions import THROUGH_SPARK
from tables import without_spark

from lowrank_spark.lake.dated_rows import replace_days, rows_of_days
from lowrank_spark.lake.snapshot import Snapshot
from lowrank_spark.lake.table import Table

DAYS = [datetime.date(2026, 1, number) for number in range(1, 5)]
SCHEMA = pa.schema({"day": pa.date32(), "n": pa.int64()})
STEPS = [([], [0, 1, 1]), ([2], [2]), ([1], [1]), ([], [0]), ([2, 3], [])]


@pytest.mark.parametrize("by_spark", [(), pytest.param((1, 2), marks=pytest.mark.slow)])
def test_days_are_replaced_whoever_wrote_them(spark, tmp_path, setting, by_spark):
    table, expected = Table.at(spark, tmp_path), []
    for step, (replaced, added) in enumerate(STEPS):
        rows, days = [{"day": DAYS[n], "n": step} for n in added], [DAYS[n] for n in replaced]
        setting(THROUGH_SPARK, "0ms" if step in by_spark else None)
        replace_days(table, pa.Table.from_pylist(rows, SCHEMA), days, "test", small_file=0)
        expected = [row for row in expected if row["day"] not in days] + rows

    for day in DAYS[:3]:
        of_day = sorted(row["n"] for row in expected if row["day"] == day)
        assert sorted(rows_of_days(Snapshot.of(table), SCHEMA, [day])["n"].to_pylist()) == of_day
        assert sorted(row.n for row in table.read().where(f"day = '{day}'").collect()) == of_day
    assert len(without_spark(tmp_path)) == len(expected)

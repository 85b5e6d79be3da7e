"""Tasks count catalog tables, mapped, nested and derived columns and units as `GROUP BY` does."""

from collections import Counter
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from marks import mostly_slow

from lowrank_spark.counting.count_columns import UNIT_PARTS
from lowrank_spark.counting.event_counter import IN_TASKS, EventCounter
from lowrank_spark.counting.period_scan import PeriodColumns
from lowrank_spark.spec import Spec

ROWS = """SELECT /*+ COALESCE(1) */ id % 4 AS a, id % 3 AS p,
    if(id % 5 = 0, NULL, named_struct('u', nullif(string(id % 7), '0'), 'v', id)) AS s
    FROM range(60)"""


def counted(frame, spec):
    with ExitStack() as cached:
        counting = EventCounter(frame, spec, cached)
        return counting.cells(None, PeriodColumns()).to_pylist(), counting.how


def how_counted(frame, x, y, where="true"):
    """The way that ran, once its counts have proved right."""
    cells, how = counted(frame, Spec(kind="joint", x=x, y=y, where=where, keep_nulls=True))
    expected = Counter(map(tuple, frame.where(where).select(x, y).collect()))
    assert {(cell["x"], cell["y"]): cell["events"] for cell in cells} == expected
    return how


@pytest.mark.parametrize("format", ["parquet", pytest.param("delta", marks=pytest.mark.slow)])
def test_a_catalogs_table_is_counted_in_tasks_but_not_its_view(spark, tmp_path, format):
    name = f"plain_{format}"
    spark.sql(
        f"CREATE TABLE {name} USING {format} PARTITIONED BY (p) LOCATION '{tmp_path}' AS {ROWS}"
    )
    if format == "parquet":  # its files stay, but are no longer the table's
        spark.sql(f"ALTER TABLE {name} DROP PARTITION (p = 2)")
    spark.sql(f"CREATE VIEW {name}_view AS SELECT * FROM {name} WHERE a > 0")
    for where in ("true", "p = 1 AND s.v > 9"):
        assert how_counted(spark.table(name), "p", "s.u", where) == IN_TASKS
    assert how_counted(spark.table(f"{name}_view"), "a", "p").endswith("the input is a view")
    spark.sql(f"DROP VIEW {name}_view")
    spark.sql(f"DROP TABLE {name}")


def test_a_catalog_that_may_restrict_its_tables_is_left_to_spark(spark, setting, tmp_path):
    spark.sql(ROWS).write.option("path", str(tmp_path)).saveAsTable("guarded")
    frame = spark.table("guarded")
    setting("spark.sql.catalog.spark_catalog", "com.example.GuardedCatalog")  # it is loaded already
    assert how_counted(frame, "a", "p").endswith("may restrict what is read")
    spark.sql("DROP TABLE guarded")


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["name", "id"])
def test_mapped_columns_are_followed_and_deletion_vectors_until_they_are_used(
    spark, tmp_path, mode
):
    table = f"delta.`{tmp_path}`"
    features = f"delta.enableDeletionVectors = true, delta.columnMapping.mode = '{mode}'"
    spark.sql(
        f"CREATE TABLE {table} USING delta PARTITIONED BY (p) TBLPROPERTIES ({features}) AS {ROWS}"
    )
    for change in (
        "RENAME COLUMN a TO b",
        "RENAME COLUMN p TO a",
        "RENAME COLUMN s.u TO w",
        "DROP COLUMN s.v",
        "ADD COLUMN s.v INT",
    ):
        spark.sql(f"ALTER TABLE {table} {change}")
    for x, y, where in (("a", "b", "a > 0"), ("s.w", "s.v", "b < 3")):
        how = how_counted(spark.table(table), x, y, where)
        assert (how == IN_TASKS) == (mode == "name"), how
    spark.sql(f"DELETE FROM {table} WHERE b = 1")
    assert how_counted(spark.table(table), "a", "b") != IN_TASKS


def test_a_field_that_a_file_lacks_is_null_and_one_in_another_case_is_left_to_spark(
    spark, tmp_path
):
    files = [{"u": "x", "v": 1}, None, {"u": None, "v": 2}] * 3, [{"v": 3}], [{"U": "y", "v": 4}]
    hows = []
    for number, structs in enumerate(files):
        table = pa.table({"s": structs, "a": [1] * len(structs)})
        pq.write_table(table, tmp_path / f"{number}.parquet", row_group_size=2)
        frame = spark.read.schema("s struct<u: string, v: long>, a long").parquet(str(tmp_path))
        hows.append(how_counted(frame, "s.u", "a") == IN_TASKS)
    assert hows == [True, True, False]


@pytest.mark.parametrize(
    "zone", mostly_slow(["UTC", "-03:30", "America/New_York", "Australia/Lord_Howe"])
)
def test_parts_of_a_time_are_those_of_the_sessions_zone(spark, setting, tmp_path, zone):
    """At random from 1901 to 2099, and on each side of every half hour of two changes."""
    setting("spark.sql.session.timeZone", zone)
    steps = np.add.outer([1772928000, 1775260800], 1800 * np.arange(48)).ravel() * 10**6
    ticks = [
        *np.random.default_rng(0).integers(-217 * 10**13, 410 * 10**13, 500),
        *steps,
        *steps - 1,
        None,
    ]
    times = {
        "t": pa.array(ticks).cast(pa.timestamp("us", "UTC")),
        "c": pa.array(ticks).cast(pa.timestamp("us")),
    }
    pq.write_table(pa.table(times), tmp_path / "0.parquet")
    events = spark.read.parquet(str(tmp_path))
    for x, y in (
        ("hour(t)", "to_date(t)"),
        ("minute(t)", "dayofweek(t)"),
        ("hour(c)", "date(c)"),
        ("day(t)", "month(c)"),
        ("weekday(t)", "year(t)"),
    ):
        frame = events.selectExpr(f"{x} AS x", f"{y} AS y")
        assert how_counted(frame, "x", "y", "x != 3 OR x IS NULL") == IN_TASKS


@pytest.mark.parametrize(
    "unit", ["tinyint(id - 99)", "int(id * -999)", "id << 40", "repeat('é', id)"]
)
def test_a_unit_goes_to_the_part_that_spark_gives_it(spark, tmp_path, unit):
    rows = spark.range(0, 80, 1, 1).selectExpr("id", f"if(id = 5, NULL, {unit}) AS unit")
    rows.write.mode("append").parquet(str(tmp_path))
    frame, spec = spark.read.parquet(str(tmp_path)), Spec(kind="joint", x="id", y="id", unit="unit")
    (ours, how), (theirs, other) = counted(frame, spec), counted(frame.coalesce(2), spec)
    assert (how, other != IN_TASKS) == (IN_TASKS, True)
    found, expected = (
        {c["x"]: [c[n] for n in UNIT_PARTS] for c in cells} for cells in (ours, theirs)
    )
    assert found == expected

"""On generated tables and filters, a fit's scan counts what a plain `GROUP BY` counts."""

import datetime
import random
from collections import Counter
from contextlib import ExitStack

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from marks import exhaustive, slow
from pyspark.sql import functions as F

from lowrank_spark import fit_density, fit_joint
from lowrank_spark.counting.event_counter import IN_TASKS, EventCounter
from lowrank_spark.counting.parquet.arrow_calls import UnsupportedScan
from lowrank_spark.counting.parquet.batch_counts import CellCounter
from lowrank_spark.counting.parquet.eligibility import stored_columns
from lowrank_spark.counting.parquet.scan import plan_scan
from lowrank_spark.counting.period_scan import PeriodColumns
from lowrank_spark.spec import Spec

DAYS = [datetime.date(2026, 1, day) for day in (1, 2, 3)]
VALUES = {
    "n": [-1, 0, 2, 2**40],
    "text": ["", "a", "A", "é", "a b"],
    "day": DAYS,
    "flag": [True, False],
    "real": [-0.0, 0.5, 3.0, float("inf"), float("nan")],
    "plain": [0.0, 0.5, 3.0, float("-inf")],
}
LITERALS = {
    "n": ["0", "2", "1.5", "'2'", "2 + 0", "NULL"],
    "text": ["''", "'a'", "'B'", "'é'", "'a' COLLATE UTF8_LCASE"],
    "day": ["'2026-01-02'", "DATE '2026-01-03'", "TIMESTAMP '2026-01-02 12:00'"],
    "flag": ["true", "false"],
    "real": ["0", "0.5", "double('nan')", "3e0"],
    "plain": ["0", "-0e0", "0.5", "double('nan')", "3e0"],
}
WRITERS = "arrow", "delta-rs", "spark", "spark-delta"
LABELS = "n", "text", "day", "flag"


def random_rows(rng, size=60):
    return pa.table({name: rng.choices([*own, None], k=size) for name, own in VALUES.items()})


def random_table(rng, spark, folder, writer):
    """Three writes. The first may lack a column, and Delta may then lose some rows."""
    partitions = rng.sample(["n", "text", "day"], rng.choice([0, 1, 1, 2]))
    for number in range(3):
        rows = random_rows(rng).drop_columns(["flag"] * (number == 0 and rng.random() < 0.5))
        if writer == "arrow":
            options = {"row_group_size": 7, "use_dictionary": rng.random() < 0.5}
            pq.write_to_dataset(
                rows, folder, partitions[:1] if "text" not in partitions else [], **options
            )
        elif writer == "delta-rs":
            write_deltalake(
                folder, rows, partition_by=partitions, mode="append", schema_mode="merge"
            )
        else:
            saving = spark.createDataFrame(rows).coalesce(1).write.partitionBy(*partitions)
            format = "delta" if "delta" in writer else "parquet"
            saving.save(str(folder), format, "append", mergeSchema=True)
    if "delta" not in writer:
        return spark.read.option("mergeSchema", True).parquet(str(folder))
    if writer == "spark-delta":
        spark.sql(f"DELETE FROM delta.`{folder}` WHERE real = 3")
    return spark.read.format("delta").load(str(folder))


def random_filter(rng, depth=2):
    if depth and rng.random() < 0.5:
        left, right = random_filter(rng, depth - 1), random_filter(rng, depth - 1)
        return f"{rng.choice(['', 'NOT '])}({left} {rng.choice(['AND', 'OR'])} {right})"
    name = rng.choice([*VALUES])
    column, (one, other) = spelt(rng, name), rng.choices(LITERALS[name], k=2)
    comparison = rng.choice(["=", "!=", "<", "<=", ">", ">=", "<=>"])
    return rng.choice(
        [
            *[f"{column} {comparison} {one}", f"{one} {comparison} {column}"] * 3,
            f"{column} IS {rng.choice(['', 'NOT '])}NULL",
            f"{column} {rng.choice(['', 'NOT '])}IN ({one}, {other})",
            f"{column} BETWEEN {one} AND {other}",
            f"{column} = (SELECT max({name}) FROM events)",
            f"{column} IN (SELECT {name} FROM events WHERE n = 2 AND flag)",
            f"length(string({column})) > 1",
        ]
    )


def spelt(rng, name):
    return rng.choice([name, name, name.upper()])


def by_group_by(frame, spec):
    groups = frame.where(spec.where).groupBy(spec.x, spec.y).count().collect()
    return Counter({(x, y): count for x, y, count in groups})


def by_scan(frame, spec):
    with ExitStack() as cached:
        counting = EventCounter(frame, spec, cached)
        cells = counting.cells(None, PeriodColumns()).to_pylist()
    return Counter({(cell["x"], cell["y"]): cell["events"] for cell in cells}), counting.how


@pytest.mark.parametrize(("odd", "where"), [(float("nan"), "real >= 3"), (-0.0, "real = 0")])
def test_spark_decides_on_values_that_statistics_misplace(spark, tmp_path, odd, where):
    rows = pa.table({"a": [1, 2], "b": [1, 2], "real": [odd, -1.0]})
    pq.write_table(rows, tmp_path / "rows.parquet")
    frame, spec = spark.read.parquet(str(tmp_path)), Spec(kind="joint", x="a", y="b", where=where)
    counts, how = by_scan(frame, spec)
    assert (counts, how.split(" since ")[-1]) == (
        by_group_by(frame, spec),
        "the filter compares NaN or -0.0",
    )


def by_tasks(frame, spec):
    """None if the tasks would leave this scan to Spark, which there is no need to compare."""
    try:
        plan = plan_scan(stored_columns(frame, spec), spec.limits)
        count = CellCounter(spec, None, PeriodColumns())
        batches = (b for task in plan.tasks for split in task for b in plan.reader.batches(split))
        cells = [cell for table in count(batches) for cell in table.to_pylist()]
    except UnsupportedScan:
        return None
    return sum((Counter({(cell["x"], cell["y"]): cell["events"]}) for cell in cells), Counter())


@pytest.mark.parametrize("seed", [0, *slow(*range(1, 10)), *exhaustive(*range(10, 30))])
def test_the_tasks_count_what_a_group_by_counts(spark, tmp_path, seed):
    rng, compared = random.Random(seed), 0
    frame = random_table(rng, spark, tmp_path, WRITERS[seed % len(WRITERS)])
    frame.createOrReplaceTempView("events")
    for _ in range(60):
        x, y = (spelt(rng, name) for name in rng.sample(LABELS, 2))
        spec = Spec(kind="joint", x=x, y=y, where=random_filter(rng), keep_nulls=True)
        if (counts := by_tasks(frame, spec)) is not None:
            assert counts == by_group_by(frame, spec), spec.where
            compared += bool(counts)
        if compared == 5:
            return
    pytest.fail(f"the tasks counted events for only {compared} filters")


@pytest.mark.parametrize(("year", "is_quick"), [(9999, True), (56000, False), (200_000, False)])
def test_the_parts_of_a_far_date_are_sparks(spark, tmp_path, year, is_quick):
    day = f"make_date(IF(id = 0, {year}, 2020), 3, 1)"
    rows = spark.range(4).selectExpr(
        "id AS a", "1 AS b", f"{day} AS d", f"CAST({day} AS TIMESTAMP_NTZ) AS t"
    )
    rows.write.parquet(str(tmp_path / "rows"))
    frame = spark.read.parquet(str(tmp_path / "rows"))
    for where in ("year(d) < 2030", "year(t) < 2030", "dayofweek(d) = 1"):
        spec = Spec(kind="joint", x="a", y="b", where=where)
        counts, how = by_scan(frame, spec)
        assert (counts, how == IN_TASKS) == (by_group_by(frame, spec), is_quick)


def test_wall_clock_times_that_the_zone_skips_are_counted_as_they_stand(spark, setting, tmp_path):
    setting("spark.sql.session.timeZone", "America/New_York")
    times = pd.date_range("2026-03-08 01:00", periods=120, freq="min", unit="us")
    pq.write_table(pa.table({"t": times, "v": range(120)}), tmp_path / "rows.parquet")
    frame = spark.read.parquet(str(tmp_path))
    quick, in_sql = (
        fit_density(rows, "t", "v", x_bounds=(times[0], times[-1]))
        for rows in (frame, frame.limit(999))
    )
    assert quick.run["counted_by"] == IN_TASKS != in_sql.run["counted_by"]
    assert quick.run["events"] == in_sql.run["events"] == 120
    assert quick.cells().drop("run_id").toArrow() == in_sql.cells().drop("run_id").toArrow()
    quick.register(prefix="skipped_")
    hour = "TIMESTAMP_NTZ '2026-03-08 02:00', TIMESTAMP_NTZ '2026-03-08 02:59', NULL, NULL"
    share = spark.sql(f"SELECT skipped_rectangle_probability({hour})").first()[0]
    assert share == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("fit", [fit_density, pytest.param(fit_joint, marks=pytest.mark.slow)])
def test_a_group_at_the_end_of_time_is_counted_and_shown(spark, setting, tmp_path, fit):
    setting("spark.sql.session.timeZone", "America/New_York")
    until = "IF(id % 3 > 0, TIMESTAMP '9999-12-31 23:59:59', TIMESTAMP '2026-01-01') AS until"
    spark.range(90).selectExpr(until, "id % 7 AS a", "id % 5 AS b").write.parquet(
        str(tmp_path / "t")
    )
    frame = spark.read.parquet(str(tmp_path / "t"))
    for rows in (frame.limit(999), frame):
        model = fit(rows, "a", "b", group_by="until")
        counted = model.cells().groupBy(F.year("until")).sum("observed").collect()
        assert dict(counted) == {9999: 60, 2026: 30}
    assert model.run["counted_by"] == IN_TASKS
    assert "until = 9999-12-31 23:59:59" in model.plot().axes[0].get_title()

"""On generated tables and filters, a fit's scan counts what a plain `GROUP BY` counts."""

import datetime
import random
from collections import Counter
from contextlib import ExitStack

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from lowrank_spark.counting.event_counter import IN_TASKS, EventCounter
from lowrank_spark.counting.period_scan import PeriodColumns
from lowrank_spark.spec import Spec

pytestmark = pytest.mark.interpreted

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
LABELS = "n", "text", "day", "flag"


def random_rows(rng, size=60):
    return pa.table({name: rng.choices([*own, None], k=size) for name, own in VALUES.items()})


def random_table(rng, spark, folder):
    """Three writes. The first may lack a column, and Delta may then lose some rows."""
    writer = rng.choice(["arrow", "spark", "delta-rs", "spark-delta"])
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
        table, vectors = f"delta.`{folder}`", rng.random() < 0.3
        spark.sql(
            f"ALTER TABLE {table} SET TBLPROPERTIES (delta.enableDeletionVectors = {vectors})"
        )
        spark.sql(f"DELETE FROM {table} WHERE real = 3")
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


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 30))]
)
def test_the_scan_equals_a_group_by(spark, tmp_path, seed):
    rng = random.Random(seed)
    frame = random_table(rng, spark, tmp_path)
    frame.createOrReplaceTempView("events")
    for _ in range(10):
        x, y = (spelt(rng, name) for name in rng.sample(LABELS, 2))
        spec = Spec(kind="joint", x=x, y=y, where=random_filter(rng), keep_nulls=True)
        counts, how = by_scan(frame, spec)
        assert counts == by_group_by(frame, spec), (spec.where, how)

    # The comparison means something only if the tasks do count such tables.
    _, how = by_scan(frame, Spec(kind="joint", x="FLAG", y="n", where="plain > 0"))
    assert how == IN_TASKS or "eletion" in how or "plain scan" in how

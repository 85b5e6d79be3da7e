"""The tasks' counts of many sets of keys equal those of Spark's aggregation, and of pandas."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import slow

from lowrank_spark import InputError
from lowrank_spark.counting import period_counts
from lowrank_spark.counting.keys import Key
from lowrank_spark.counting.largest_counts import candidates, largest
from lowrank_spark.counting.period_counts import (
    CountPlan,
    Stream,
    aggregated,
    count_periods,
    events_by_day,
)
from lowrank_spark.lake.spark_errors import translating_errors
from lowrank_spark.limits import Limits

DAYS = [
    datetime.date(2026, 3, day) for day in (7, 8, 10)
]  # the clocks change in Chicago on the 8th
EDGES = np.array([-1.0, 0.0, 0.8, 2.0, 50.0, 60.0])
LABEL, NUMBER = Key("text"), Key("number", "value", edges=EDGES)
KEY_SETS = [
    [],
    [LABEL],
    [Key("whole"), Key("flag"), Key("date")],
    [Key("later")],
    [Key("text", labels=["é'\\", "", "${a}"]), Key("whole", labels=["3", "-1"])],
    [LABEL, NUMBER],
    [Key("text", ending="}")],
    [Key("number", "value", edges=EDGES, bounds=(0, 3), needs=["n"])],
    [Key("date", "value", edges=20_500.0 + np.arange(9))],
    [Key("text", "length", edges=np.arange(6.0))],
    [Key("later", "lag", edges=EDGES)],
    [Key("", "minute", edges=np.arange(0.0, 1441, 90))],
]


def events(seed, size=3000):
    rng = np.random.default_rng(seed)
    time = pd.Timestamp("2026-03-06", tz="UTC") + pd.to_timedelta(
        rng.integers(5 * 86_400, size=size), "s"
    )
    columns = {
        "time": time,
        "text": rng.choice(["a", "", "é'\\", "${a}", "😀 b"], size),
        "whole": pd.array(rng.integers(-2, 5, size), "Int64"),
        "flag": pd.array(rng.random(size) < 0.5, "boolean"),
        "date": (time - pd.to_timedelta(rng.integers(20, size=size), "D")).date,
        "later": time + pd.to_timedelta(rng.choice([0, 500, 70_000], size), "ms"),
        "number": rng.choice([-7, -0.0, 0.1 + 0.7, 0.8, 1.5, 2, 99, np.inf, np.nan], size),
        "n": pd.array(rng.integers(4, size=size), "Int64"),
    }
    return pd.DataFrame(columns).mask(rng.random((size, len(columns))) < 0.05)


def stream_of(spark, table, folder, weight=None, **limits):
    table.to_parquet(folder / "events.parquet", coerce_timestamps="us", row_group_size=500)
    return Stream(
        spark.read.parquet(str(folder / "events.parquet")), "time", weight, Limits(**limits)
    )


def in_order(rows, plan):
    return rows.to_pandas().sort_values(plan.columns, ignore_index=True)


@pytest.mark.parametrize(
    ("is_hourly", "weight", "zone", "limits"),
    [
        (False, None, "UTC", {"batch_rows": 700, "shuffled_rows": 300}),
        *slow(
            (True, "n", "America/Chicago", {"dense_counts": 100, "buffered_rows": 5000}),
            (True, None, "Asia/Kathmandu", {"least_task_bytes": 1000}),
        ),
    ],
)
def test_tasks_count_what_spark_counts(spark, tmp_path, setting, is_hourly, weight, zone, limits):
    setting("spark.sql.session.timeZone", zone)
    stream = stream_of(spark, events(len(zone)), tmp_path, weight, **limits)
    plan = CountPlan(KEY_SETS, is_hourly, has_extremes=True)
    ours, sparks = count_periods(stream, DAYS, plan), aggregated(stream.on(DAYS), plan).toArrow()
    assert ours.fallback_reason is None
    expected = in_order(sparks, plan)
    pd.testing.assert_frame_equal(
        in_order(ours.rows, plan)[expected.columns], expected, check_dtype=False
    )


def test_spark_counts_only_the_sets_that_tasks_cannot_read(spark, tmp_path):
    table = events(0)
    plan = CountPlan([[Key("number")], [NUMBER]])
    counts = count_periods(stream_of(spark, table, tmp_path), DAYS, plan)
    assert counts.fallback_reason == "column 'number' has type double"
    rows, numbers = counts.rows.to_pandas(), table.number[table.time.dt.date.isin(DAYS)]
    assert rows.events[rows.label_0 == "1.5"].sum() == (numbers == 1.5).sum()
    # 0.1 + 0.7 misses the edge at 0.8 only by rounding.
    bins = np.digitize(numbers.round(6), EDGES[1:-1]) + 1
    expected = pd.Series(np.where(np.isfinite(numbers), bins, 0)).value_counts()
    assert rows[rows.key_set == 1].groupby("cell").events.sum().to_dict() == expected.to_dict()


def test_of_long_labels_a_period_keeps_the_largest_that_fit(spark):
    label = "concat(lpad(id, 3, '0'), repeat('q', 9997)) AS x"
    frame = spark.range(300).selectExpr(f"DATE '{DAYS[0]}' AS day", label, "id + 1 AS n")
    plan = CountPlan([[], [Key("x")]], most_rows=20_000)
    counts = count_periods(Stream(frame, "day", "n", Limits()), DAYS[:1], plan)
    assert sorted(counts.rows["events"].to_pylist()) == [*range(101, 301), 300 * 301 // 2]
    assert counts.floors[["key_set", "floor"]].to_numpy().tolist() == [[1, 100]]


@given(st.integers(0, 10**6), st.integers(1, 60), st.booleans())
def test_partitions_may_drop_rows_before_the_largest_are_chosen(seed, most, has_bins):
    rng = np.random.default_rng(seed)
    names, shape = ["period", "key_set", "label_0", "cell"], (2, 2, 40, 3 if has_bins else 1)
    rows = pd.DataFrame(np.argwhere(rng.random(shape) < 0.7), columns=names)
    rows["events"], partitions = rng.geometric(0.3, len(rows)), rows.label_0 % rng.integers(1, 4)
    table = pa.Table.from_pandas(rows.astype({"label_0": str}))
    some = [
        candidates(table.filter(pa.array(partitions == n)), ["label_0"], most) for n in range(3)
    ]
    found, _ = largest(pa.concat_tables(some), ["label_0"], most, has_bins=has_bins)
    sizes = rows.groupby(names[:3]).events.transform("sum")
    as_large = sizes.groupby([rows.period, rows.key_set]).rank("max", ascending=False)
    assert sorted(found["events"].to_pylist()) == sorted(rows.events[as_large <= most])


@pytest.mark.slow
@pytest.mark.parametrize("shuffled_rows", [40, 400])
def test_tasks_keep_the_largest_rows_that_spark_keeps(spark, tmp_path, monkeypatch, shuffled_rows):
    monkeypatch.setattr(period_counts, "_MOST_ON_DRIVER", 10)
    stream = stream_of(
        spark, events(3), tmp_path, least_task_bytes=1000, shuffled_rows=shuffled_rows
    )
    plan = CountPlan([[], [Key("whole"), Key("date")], [Key("date"), NUMBER]], most_rows=25)
    ours = count_periods(stream, DAYS, plan)
    sparks = count_periods(replace(stream, frame=stream.frame.repartition(2)), DAYS, plan)
    assert (ours.fallback_reason, bool(sparks.fallback_reason), len(ours.floors)) == (None, True, 6)
    assert ours.floors.to_numpy().tolist() == sparks.floors.to_numpy().tolist()
    pd.testing.assert_frame_equal(
        *(in_order(c.rows, plan) for c in (ours, sparks)), check_dtype=False
    )


@pytest.mark.parametrize("unit", ["s", *slow("ms", "us", "ns")])
def test_times_since_1970_are_read_in_any_unit(spark, tmp_path, unit):
    table = events(1, 300)[["time"]].dropna()
    expected = table.time.dt.date.value_counts().to_dict() | {None: 1}
    numbers = pd.DataFrame({"time": [*table.time.dt.as_unit(unit).astype("int64"), 17]})
    assert events_by_day(stream_of(spark, numbers, tmp_path)) == expected


def test_a_negative_weight_is_refused(spark, tmp_path):
    stream = stream_of(spark, events(0).assign(n=-1), tmp_path, "n")
    with pytest.raises(InputError, match="column 'n' must hold whole counts"), translating_errors():
        count_periods(stream, DAYS, CountPlan([[LABEL]]))


@pytest.mark.parametrize(
    ("limits", "is_in_tasks"), [({"batch_rows": 700}, True), ({"held_rows": 10}, False)]
)
def test_a_sample_has_its_share_of_the_rows_unchanged(
    spark, tmp_path, setting, limits, is_in_tasks
):
    setting("spark.sql.session.timeZone", "America/Chicago")
    table = events(5, size=20_000).assign(id=range(20_000))
    table["a b"] = table["time"].dt.tz_localize(None)  # some are in the hour that Chicago skips
    stream = stream_of(spark, table, tmp_path, "n", **limits).on(DAYS)
    stream = replace(stream, frame=stream.frame.withMetadata("text", {"comment": "said"}))
    columns = ["time", "text", "whole", "flag", "date", "number", "n", "id", "a b"]
    sample = stream.sampled(0.05, ["ID", None, "a b", *columns[1:6]]).frame

    assert sample.schema == stream.frame.select(columns).schema
    assert bool(sample.inputFiles()) != is_in_tasks
    assert sample.exceptAll(stream.frame.select(columns)).count() == 0
    rows = stream.frame.count()
    assert abs(sample.count() - 0.05 * rows) < 4 * np.sqrt(0.05 * 0.95 * rows)

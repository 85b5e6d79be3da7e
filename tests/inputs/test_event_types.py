"""Maps, durations, packed days and bytes; and options or rows that are of no use."""

import datetime

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from marks import mostly_slow
from reading import pairs
from tables import observed, without_spark

from lowrank_spark import InputError, fit_joint, fit_mixed, load, monitor_day
from lowrank_spark.inputs.files import columnar


def test_keys_of_maps_and_variants(spark):
    events = spark.sql("""
        SELECT map('item', 'a', 'http.ms', '2.5') AS tags, map(7, named_struct('n', 3)) AS by_id,
            parse_json('{"user": {"id": "u", "age": 40}}') AS body
        UNION ALL SELECT map('Item', 'b'), NULL, NULL
    """)
    assert pairs(events, "tags.item", "by_id.7.n") == {("a", 3): 1, (None, None): 1}
    assert pairs(events, "body.user.id", "tags.http.ms", "mixed") == {("u", 2.5): 1}
    assert pairs(events, "tags.item", "body.user.age", "mixed") == {("a", 40): 1}


@pytest.mark.slow
def test_a_key_of_a_map_is_counted_incrementally_and_scored(spark, tmp_path):
    tags = pa.array([[("item", "a")], [("item", "b")], []], pa.map_(pa.string(), pa.string()))
    options = {"where": "tags.item != 'b'", "output": tmp_path / "out", "incremental": True}
    for _ in range(2):
        write_deltalake(tmp_path / "in", pa.table({"u": [1, 2, 3], "tags": tags}), mode="append")
        model = fit_joint(tmp_path / "in", "u", "tags.item", **options)
    assert (observed(model), model.run["incremental"]) == ({(1, "a"): 2}, True)
    statuses = {row.u: row.status for row in model.score(tmp_path / "in").collect()}
    assert statuses == {1: "ok", 2: "unknown_label", 3: "null"}


SECONDS = {("a", 2.0): 1, ("b", 90061.0): 1}


def durations(unit):
    took = pa.array([2, 90061, None], pa.duration("s")).cast(pa.duration(unit))
    return pa.table(
        {"u": ["a", "b", "c"], "took": took, "s": pa.table({"t": took}).to_struct_array()}
    )


@pytest.mark.parametrize("local", [True, False])
def test_durations_in_parquet_are_seconds_whatever_their_unit(spark, tmp_path, monkeypatch, local):
    if not local:  # as on a store that only Spark can reach
        monkeypatch.setattr(columnar, "local_path", lambda *_: None)
    for unit in ("s", "ms", "us", "ns"):
        pq.write_table(durations(unit), tmp_path / f"{unit}.parquet")
    for name in ("took", "s.t"):
        assert pairs(tmp_path, "u", name, "mixed") == dict.fromkeys(SECONDS, 4)


def test_durations_of_every_other_source_are_seconds(spark, tmp_path):
    table = durations("ns")
    table.to_pandas().to_csv(tmp_path / "a.csv")
    values = "('a', INTERVAL 2 SECOND), ('b', INTERVAL '1 day 1 hour 61 seconds')"
    duckdb.sql(f"FROM (VALUES {values}) t(u, took)").write_parquet(str(tmp_path / "d.parquet"))
    for source in (table, table.to_pandas(), pl.from_arrow(table), *tmp_path.iterdir()):
        assert pairs(source, "u", "took", "mixed") == SECONDS
        assert pairs(source, "u", "took", "mixed", where="took > 2.5") == {("b", 90061): 1}
    assert pairs(table, "u", "s.t", "mixed", where="took > INTERVAL 1 DAY") == {("b", 90061): 1}
    hours = spark.sql("SELECT 1 AS u, INTERVAL 2 HOURS AS took")
    assert pairs(hours, "u", "took", "mixed") == {(1, 7200): 1}
    brief = pd.DataFrame({"u": [1], "took": pd.to_timedelta([1500], "ns")})
    assert pairs(brief, "u", "took", "mixed") == {(1, 1.5e-6): 1}


@pytest.mark.slow
def test_durations_are_bounded_scored_and_stored(spark, tmp_path):
    table = pd.DataFrame({"u": "a", "took": pd.to_timedelta(np.arange(101), "ms")})
    bounds = datetime.timedelta(0), pd.Timedelta(99, "ms")
    model = fit_mixed(table, "u", "took", y_bounds=bounds)
    assert (model.run["events"], model.run["dropped"]) == (100, 1)
    assert model.percentiles().first().p50 == pytest.approx(0.05, rel=0.1)
    model.score(table[:3], output=tmp_path)
    assert sorted(without_spark(tmp_path).took) == [0, 0.001, 0.002]


def test_nested_nanoseconds_are_cut_as_those_of_a_column(spark, tmp_path):
    times = pa.array([1_000_001_999], pa.timestamp("ns", "UTC"))
    inner = pa.table({"time": times, "u": ["a"]}).to_struct_array().chunk(0)
    table = pa.table({"events": pa.ListArray.from_arrays([0, 1], inner)})
    pq.write_table(table, tmp_path / "a.parquet")
    for source in (table, tmp_path):
        assert pairs(source, "events.u", "events.time", "mixed") == {("a", 1.000001): 1}


WINDOW = {"time_column": "dt", "window_days": 2, "as_of": "2024-03-01"}
INSIDE = {(2, 7): 1, (3, 7): 1}


def days(pattern, kind=str):
    dates = pd.date_range("2024-02-28", periods=4)
    return pd.DataFrame({"u": [1, 2, 3, 4], "v": 7, "dt": [*map(kind, dates.strftime(pattern))]})


SOURCES = {
    "frame": lambda table, _: table,
    "parquet": lambda table, path: table.to_parquet(path),
    "folders": lambda table, path: table.to_parquet(path, partition_cols=["dt"]),
    "delta": lambda table, path: write_deltalake(path, table, partition_by=["dt"]),
    "json": lambda table, path: table.to_json(path, orient="records", lines=True),
    "csv": lambda table, path: table.to_csv(path),
}


@pytest.mark.parametrize(
    "source",
    [
        "frame",
        "folders",
        *(pytest.param(s, marks=pytest.mark.slow) for s in ("parquet", "delta", "json", "csv")),
    ],
)
def test_days_are_read_wherever_they_come_from(spark, tmp_path, source):
    cases = [("%Y%m%d", int, None), ("%m%d%Y", int, "MMddyyyy"), ("%d-%m-%Y", str, "%d-%m-%Y")]
    for number, (pattern, kind, date_format) in enumerate(cases):
        table, path = days(pattern, kind), tmp_path / str(number)
        SOURCES[source](table, path)
        options = {"date_format": date_format, **WINDOW}
        found = pairs(table if source == "frame" else path, "u", "v", "density", **options)
        assert found == INSIDE, pattern


def test_a_date_format_serves_an_axis_a_filter_and_a_derived_column(spark):
    table, form = days("%Y%m%d", int), {"date_format": "yyyyMMdd"}
    day = (datetime.date(2024, 3, 2) - datetime.date(1970, 1, 1)).days
    for where in ("dt > 20240301", "dt > '2024-03-01'", "dt = DATE '2024-03-02'", "dt % 100 = 2"):
        assert pairs(table, "u", "dt", "mixed", where=where, **form) == {(4, day): 1}
    months = pairs(table, "v", "month", derive={"month": "month(dt)"}, **form)
    assert months == {(7, 2): 2, (7, 3): 2}
    assert pairs(table.astype({"dt": str}), "u", "v", **WINDOW) == INSIDE


@pytest.mark.slow
def test_a_date_format_is_kept_for_the_next_run_the_scores_and_the_monitor(spark, tmp_path):
    source, output = tmp_path / "in", tmp_path / "out"
    options = {"date_format": "d/M/yyyy", "output": output, "incremental": True}
    for _ in range(2):
        write_deltalake(source, days("%d/%m/%Y"), mode="append")
        run = fit_mixed(source, "v", "dt", **options).run
    assert (run["incremental"], run["events"], run["input_types"][1]) == (True, 8, "date")
    assert {row.status for row in load(spark, output).score(source).collect()} == {"ok"}
    day = monitor_day("mixed", source, "v", "dt", day="2024-03-01", day_column="dt", **options)
    assert (day["events"], day["unscored"]) == (2, 0)


@pytest.mark.parametrize(
    ("source", "option", "message"),
    mostly_slow(
        [
            ("parquet", {"delimiter": ";"}, "delimiter applies to files of CSV"),
            ("parquet", {"encoding": "cp1252"}, "encoding applies to files of text"),
            ("parquet", {"decimal": ","}, "decimal applies to numbers that are held as text"),
            ("delta", {"header": "a,b"}, "header applies .* a Delta table"),
            ("delta", {"format": "csv"}, "format applies .* a Delta table"),
            ("json", {"quote": "'"}, "quote applies .* format json"),
            *(
                (source, {"date_format": "d/M/yyyy"}, "has no effect")
                for source in ("delta", "csv")
            ),
        ]
    ),
)
def test_an_option_without_effect_is_an_error(spark, tmp_path, source, option, message):
    SOURCES[source](days("%Y", int), tmp_path / "in")
    with pytest.raises(InputError, match=message):
        pairs(tmp_path / "in", "u", "v", **option)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"v": None}, {}, "column 'v' needs a finite number, but holds null in 4 of 4 rows"),
        ({}, {"y_bounds": (0, 1)}, "column 'v' needs a value within y_bounds, .* such as '7'"),
        ({"dt": "1 March"}, WINDOW, "column 'dt' needs a date .* such as '1 March'"),
        ({"dt": 20250101}, WINDOW, "column 'dt' runs from 2025-01-01.* to 2025-01-01.*, but has"),
        ({}, {"where": "u > 9"}, "no row passes 'u > 9'"),
        ({"n": 0}, {"weight": "n"}, "column 'n' needs a count above 0, .* such as '0'"),
    ],
)
def test_no_usable_rows_names_the_column_and_shows_a_value(spark, columns, options, message):
    with pytest.raises(InputError, match=f"no usable rows: .*{message}"):
        fit_mixed(days("%Y%m%d").assign(**columns), "u", "v", **options)


def test_bytes_are_printed_as_text_if_they_are_text(command, tmp_path):
    labels = ["Köln".encode(), b"\xff\x01", b"\x00\x01"]
    pq.write_table(pa.table({"u": [1] * 3, "v": labels}), tmp_path / "a.parquet")
    fit_joint(tmp_path / "a.parquet", "u", "v", output=tmp_path / "out")
    _, printed, _ = command("sql", "--model", tmp_path / "out", "SELECT y FROM joint")
    assert sorted(printed.split()[2:]) == ["0001", "FF01", "Köln"]

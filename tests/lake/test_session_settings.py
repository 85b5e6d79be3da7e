"""The session's settings are the user's, and change no result."""

import datetime
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from sessions import OTHER
from tables import observed, without_spark

from lowrank_spark import Catalog, LowRankError, fit_density, fit_joint, fit_mixed, load


@pytest.fixture
def other_settings(setting):
    def switch():
        for key, value in OTHER.items():
            setting(key, value)

    return switch


@pytest.fixture
def events(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "events"
    times = pd.Timestamp("2026-03-07", tz="UTC") + pd.to_timedelta(rng.integers(40, size=300), "h")
    labels = rng.choice(["a", "A", "it's", "b\\n", None], 300)
    table = {"label": labels, "time": times, "size": rng.gamma(2, size=300), "shop": labels == "a"}
    write_deltalake(path, pd.DataFrame(table))
    return path


def answers(spark, fit, events, output, call):
    """What a user would see of a model, after a round through its output."""
    fit(output=output)
    model = load(spark, output)
    model.register()
    frames = model.cells().drop("run_id"), model.score(events, given="x"), spark.sql(call)
    tables = (frame.toArrow().to_pylist() for frame in frames)
    return [pd.DataFrame(rows).sort_values(list(rows[0]), ignore_index=True) for rows in tables]


NOON = "TIMESTAMP_LTZ '2026-03-07 12:00:00Z'"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "x", "y", "call"),
    [
        (fit_joint, "label", "time", f"SELECT pair_probability(true, 'a', {NOON}) AS p"),
        (fit_mixed, "label", "time", "SELECT conditional_quantile(true, 'a', 0.5) AS q"),
        (fit_density, "time", "size", f"SELECT density_at(true, {NOON}, 1.0) AS d"),
    ],
)
def test_each_kind_answers_alike(spark, events, tmp_path, other_settings, fit, x, y, call):
    def fitting(output):
        where = {"where": "NOT label <=> :left_out", "parameters": {"left_out": "b\\n"}}
        fit(events, x, y, group_by="shop", method="histogram", output=output, **where)

    usual = answers(spark, fitting, events, tmp_path / "usual", call)
    other_settings()
    other = answers(spark, fitting, events, tmp_path / "other", call)
    for theirs, ours in zip(other, usual, strict=True):
        in_utc = {c: ours[c].dtype for c in ours if isinstance(ours[c].dtype, pd.DatetimeTZDtype)}
        pd.testing.assert_frame_equal(theirs.astype(in_utc), ours)


@pytest.mark.slow
def test_writes_through_spark_all_land_in_plain_tables(spark, events, tmp_path, other_settings):
    other_settings()
    spark.sql(f"CREATE SCHEMA settled LOCATION '{tmp_path}/out'")
    for where in ("size > 1", "size > 2"):
        model = fit_joint(events, "label", "shop", where=where, output=Catalog("settled"))
        model.score(events, output=tmp_path / "scores", day=f"2026-01-0{where[-1]}")
    assert len(without_spark(tmp_path / "scores")) == 600
    assert len(without_spark(tmp_path / "out/runs")) == 2
    assert without_spark(tmp_path / "out/joint").observed.sum() == model.run["events"]
    for table in (tmp_path / "scores", *(tmp_path / "out").iterdir()):
        assert DeltaTable(str(table)).protocol().min_reader_version == 1


def test_a_lost_file_is_never_passed_over(events, other_settings):
    write_deltalake(events, without_spark(events), mode="append")
    next(events.glob("*.parquet")).unlink()
    other_settings()
    with pytest.raises(LowRankError, match="is missing"):
        fit_joint(events, "label", "shop")


def test_a_time_that_cannot_be_read_is_counted_as_dropped(spark, other_settings):
    other_settings()
    days = "'2026-01-02', '2026-01-02 23:59', 'soon', NULL, '2025-01-01'"
    rows = spark.sql(f"SELECT 1 AS a, explode(array({days})) AS day")
    run = fit_joint(rows, "a", "a", time_column="day", window_days=2, as_of="2026-01-02").run
    assert (run["events"], run["dropped"]) == (2, 2)


def test_labels_ignore_collation_and_padding(spark, tmp_path):
    spark.sql("CREATE TABLE spelt (a STRING COLLATE UTF8_LCASE, b CHAR(4)) USING parquet")
    spark.sql("INSERT INTO spelt VALUES ('u', 'v'), ('U', 'v'), ('U', 'v')")
    model = fit_joint(Catalog("spelt"), "a", "b", method="histogram", output=tmp_path)
    stored = without_spark(tmp_path / "joint").sort_values("x")
    assert stored[["x", "y", "observed"]].to_numpy().tolist() == [["U", "v", 2], ["u", "v", 1]]
    assert sorted(model.score(Catalog("spelt")).toPandas().probability * 3) == [1, 2, 2]
    assert model.score(spark.sql("SELECT 'u' AS a, 'v' AS b")).first().status == "ok"


@pytest.mark.slow
def test_wall_clock_times_in_a_clock_changes_gap_stay_as_they_are(spark, tmp_path, other_settings):
    other_settings()
    times = [datetime.datetime(2026, 3, 8, hour, 30) for hour in (2, 3)]
    literals = ", ".join(f"TIMESTAMP_NTZ '{time}'" for time in times)
    rows = spark.sql(f"SELECT explode(array({literals})) AS t, 1 AS a")
    fit_joint(rows, "t", "a", group_by="t", output=tmp_path)
    model = load(spark, tmp_path)
    assert observed(model, "t") == {(time, time, 1): 1 for time in times}
    assert {row.status for row in model.score(rows).collect()} == {"ok"}
    assert {row.t for row in model.sample(50).collect()} == set(times)


def test_a_thread_reads_a_path(spark, events):
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(fit_joint, events, "shop", "shop").result().run
    assert run["events"] == 300

import datetime
import shutil

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from marks import slow
from tables import without_spark

from lowrank_spark import fit_joint


def batch(seed, size=200, **columns):
    rng = np.random.default_rng(seed)
    days = [datetime.date(2026, 1, 1 + day) for day in rng.integers(9, size=size)]
    values = {name: rng.integers(6 + seed, size=size) for name in ("a", "b", "user")}
    return pd.DataFrame(
        {**values, "day": days, "shop": rng.choice(["n+w/1 %", "s", None], size)} | columns
    )


@pytest.fixture
def source(tmp_path):
    return str(tmp_path / "events")


@pytest.fixture
def run(command, source, tmp_path):
    def once(*options, kind="joint", mending=None):
        status, _, errors = command(
            kind,
            "--input",
            source,
            "--x",
            "a",
            "--y",
            "b",
            "--output",
            tmp_path / "out",
            "--incremental",
            *options,
        )
        assert (status, len(errors)) == (0, bool(mending)), errors
        assert all(f"the tables {mending} differ" in line for line in errors)
        return without_spark(tmp_path / "out/runs").sort_values("sequence").iloc[-1]

    return once


def assert_as_full_run(source, tmp_path, **options):
    full = fit_joint(source, "a", "b", **options).cells().toPandas()
    stored = without_spark(tmp_path / "out/joint")
    ours, theirs = (
        t.drop(columns="run_id").sort_values(["group_id", "x", "y"], ignore_index=True)
        for t in (stored, full)
    )
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)


def test_appends_need_no_feed_and_compaction_counts_nothing_twice(
    spark, source, run, tmp_path, monkeypatch
):
    options = "--group-by", "shop", "--unit", "user"
    write_deltalake(source, batch(0), partition_by=["shop"])
    first = run(*options)
    assert "no finished estimate" in first.recount_reason
    spark.createDataFrame(batch(1, 30)).write.format("delta").mode("append").save(source)
    spark.sql(f"OPTIMIZE delta.`{source}`")
    write_deltalake(source, batch(2, 10, a=pd.array([None] + [9] * 9, "Int64")), mode="append")
    second = run(*options)
    assert (second.incremental, second.rows_read, second.events, second.dropped) == (
        True,
        40,
        239,
        1,
    )
    assert_as_full_run(source, tmp_path, group_by="shop", unit="user")

    DeltaTable(source).optimize.compact()
    version = DeltaTable(str(tmp_path / "out/joint")).version()
    assert run(*options).run_id == second.run_id
    assert DeltaTable(str(tmp_path / "out/joint")).version() == version

    # A run that died after one table is undone by the next, though nothing is new.
    write_deltalake(tmp_path / "out/joint", batch(0), mode="overwrite", schema_mode="overwrite")
    assert run(*options, mending="joint").run_id == second.run_id
    assert without_spark(tmp_path / "out/joint").observed.sum() == 239


@pytest.mark.slow
def test_updates_and_deletes_come_from_the_feed_while_a_window_rolls(spark, source, run, tmp_path):
    write_deltalake(source, batch(0), configuration={"delta.enableChangeDataFeed": "true"})
    window = "--window-days", 4, "--time-column", "day", "--as-of"
    run(*window, "2026-01-05")
    write_deltalake(source, batch(1, 40), mode="append")
    spark.sql(f"DELETE FROM delta.`{source}` WHERE a = 0")
    spark.sql(f"UPDATE delta.`{source}` SET b = 17, day = day + 1 WHERE b = 1")
    assert run(*window, "2026-01-07").incremental
    assert_as_full_run(source, tmp_path, where="day BETWEEN '2026-01-04' AND '2026-01-07'")


def delete(spark, source):
    DeltaTable(source).delete("a = 0")


def vacuum(spark, source):
    write_deltalake(source, batch(1), mode="append")
    DeltaTable(source).optimize.compact()
    DeltaTable(source).vacuum(0, dry_run=False, enforce_retention_duration=False)


def replace(spark, source):
    write_deltalake(source, batch(1, 50, extra=1), mode="overwrite", schema_mode="overwrite")


def recreate(spark, source):
    shutil.rmtree(source)
    for seed in range(3):
        write_deltalake(source, batch(seed, 20), mode="append")


@pytest.fixture(scope="module")
def counted(spark, tmp_path_factory):
    from lowrank_spark.cli.main import main

    folder = tmp_path_factory.mktemp("counted")
    write_deltalake(folder / "events", batch(0))
    assert (
        main(
            [
                "joint",
                "--input",
                str(folder / "events"),
                "--x",
                "a",
                "--y",
                "b",
                "--output",
                str(folder / "out"),
                "--incremental",
            ]
        )
        == 0
    )
    return folder


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        (delete, [], "change data feed"),
        (None, ["--seed", 1], "options have changed"),
        *slow(
            (vacuum, [], "VACUUM"),
            (replace, [], "replaced the table"),
            (recreate, [], "not the table"),
        ),
    ],
)
def test_what_cannot_be_followed_is_recounted(
    spark, counted, source, run, tmp_path, change, options, reason
):
    shutil.copytree(counted, tmp_path, dirs_exist_ok=True)
    if change:
        change(spark, source)
    latest = run(*options)
    assert reason in latest.recount_reason
    assert latest.events == len(without_spark(source))


@pytest.mark.slow
def test_a_density_is_updated_until_it_outgrows_its_grid(source, run, tmp_path):
    write_deltalake(source, batch(0))
    run(kind="density")
    write_deltalake(source, batch(0, 50), mode="append")
    assert run(kind="density").incremental
    cells, events = without_spark(tmp_path / "out/density"), without_spark(source)
    edges = [np.union1d(cells[f"{axis}_low"], cells[f"{axis}_high"]) for axis in "xy"]
    expected = np.histogram2d(events.a, events.b, edges)[0].ravel()
    assert cells.sort_values(["x_index", "y_index"]).observed.tolist() == expected.tolist()
    write_deltalake(source, batch(5, 50), mode="append")
    latest = run(kind="density")
    assert (latest.events, latest.recount_reason) == (300, "new events lie off the stored grid")


@pytest.mark.slow
def test_a_restored_table_of_counts_loses_none(spark, source, run, tmp_path):
    for size in (50, 11):
        write_deltalake(source, batch(0, size), mode="append")
        run()
    DeltaTable(str(tmp_path / "out/counts")).restore(0)
    write_deltalake(source, batch(1, 13), mode="append")
    latest = run(mending="counts")
    assert (latest.incremental, latest.events) == (True, 74)


@pytest.mark.slow
def test_a_parameter_keeps_its_type_while_the_window_moves(spark, source, tmp_path):
    write_deltalake(source, events := batch(0))
    options = {"time_column": "day", "window_days": 4, "output": tmp_path / "out"}
    options |= {"where": "day - :first < INTERVAL '6' DAY", "incremental": True}
    options |= {"parameters": {"first": datetime.date(2026, 1, 1)}}
    fit_joint(source, "a", "b", as_of="2026-01-04", **options)
    run = fit_joint(source, "a", "b", as_of="2026-01-07", **options).run
    expected = events.day.between(datetime.date(2026, 1, 4), datetime.date(2026, 1, 6)).sum()
    assert (run["incremental"], run["events"]) == (True, expected)

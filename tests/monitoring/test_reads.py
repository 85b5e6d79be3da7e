"""A night reads its own day, and not the history."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from nights import day, requests

from lowrank_spark import fit_joint, monitor_day

EVENTS = requests(41, 300)
SECONDS = pd.to_timedelta(np.random.default_rng(0).integers(86_400, size=len(EVENTS)), "s")
EVENTS["at"] = (pd.to_datetime(EVENTS.day, utc=True) + SECONDS).dt.as_unit("us")


def append(source, first, last):
    """Gives the file that holds these days."""
    before = set(Path(source).glob("*.parquet"))
    rows = EVENTS[EVENTS.day.between(day(first), day(last))]
    write_deltalake(source, rows.reset_index(drop=True), mode="append")
    (file,) = set(Path(source).glob("*.parquet")) - before
    return file


def assert_same_forecast(ours, theirs):
    for name in ("events", "period_starts", "newest_time", "horizon_days"):
        assert ours.run[name] == theirs.run[name]
    cells = (model.cells().orderBy("x", "y").toPandas().probability for model in (ours, theirs))
    np.testing.assert_allclose(*cells)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["day", "at"])
def test_a_night_succeeds_although_the_history_cannot_be_read(spark, tmp_path, column):
    source, options = tmp_path / "events", {"forecast": True, "time_column": column}
    nightly = options | {"incremental": True, "output": tmp_path / "model"}

    def night(number):
        row = monitor_day("joint", source, "page", "server", day=day(number), **nightly)
        return row, fit_joint(source, "page", "server", **nightly)

    history = append(source, 0, 39)
    night(39)
    append(source, 40, 40)
    whole = fit_joint(source, "page", "server", **options)
    history.write_bytes(b"no Parquet")
    row, model = night(40)
    assert row["events"] == model.run["rows_read"] == (EVENTS.day == day(40)).sum()
    assert row["total_variation"] < 0.15
    assert_same_forecast(model, whole)


@pytest.mark.slow
def test_stored_times_follow_a_window_and_a_deletion_of_the_newest_events(spark, tmp_path):
    source = tmp_path / "events"
    options = {"forecast": True, "time_column": "at", "window_days": 30, "horizon_days": 1}

    def assert_update_equals_recount(number):
        stored = {"incremental": True, "output": tmp_path / "model"}
        updated = fit_joint(source, "page", "server", as_of=day(number), **options, **stored)
        assert_same_forecast(
            updated, fit_joint(source, "page", "server", as_of=day(number), **options)
        )
        return updated.run["incremental"]

    append(source, 0, 37)
    DeltaTable(source).alter.set_table_properties({"delta.enableChangeDataFeed": "true"})
    assert not assert_update_equals_recount(37)
    append(source, 38, 40)
    assert assert_update_equals_recount(39)
    spark.sql(f"DELETE FROM delta.`{source}` WHERE at > TIMESTAMP '{day(39)} 22:50:00'")
    assert assert_update_equals_recount(39)

"""Columns that a fit derives by SQL, and that its model derives again."""

import datetime
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from reading import pairs, saved
from tables import observed, without_spark

from lowrank_spark import InputError, fit_joint, load, monitor_day

DERIVE = {"hour": "hour(ts)", "place": "concat_ws('/', region, page)"}


def events(day, size=60):
    rng = np.random.default_rng(day)
    hours = pd.to_timedelta(rng.integers(3, size=size), "h")
    times = (pd.Timestamp(2026, 1, day, tz="UTC") + hours).as_unit("us")
    return pd.DataFrame({"ts": times, "region": rng.choice(["eu", "us"], size), "page": "home"})


def by_pandas(table):
    return Counter(zip(table.region + "/" + table.page, table.ts.dt.hour, strict=True))


@pytest.fixture(scope="module")
def stored(spark, tmp_path_factory):
    """Two days, counted one after the other."""
    folder = tmp_path_factory.mktemp("derived")
    options = {"derive": DERIVE, "output": folder / "out", "incremental": True}
    for day in (1, 2):
        write_deltalake(folder / "events", events(day), mode="append")
        fit_joint(folder / "events", "place", "hour", **options)
    return folder, load(spark, folder / "out")


def test_an_incremental_run_derives_its_columns_from_the_new_rows(stored):
    folder, model = stored
    assert (model.run["incremental"], model.run["rows_read"]) == (True, 60)
    assert observed(model) == by_pandas(without_spark(folder / "events"))
    assert model.run["format_version"] == 3


def test_a_loaded_model_scores_the_raw_table(stored):
    _, model = stored
    cells = {(row.x, row.y): row.probability for row in model.cells().collect()}
    scored = model.score(events(3).assign(hour="mine")).toPandas()
    assert list(scored)[:6] == ["ts", "region", "page", "hour", "lowrank_hour", "place"]
    assert set(scored.hour) == {"mine"}
    pairs = zip(scored.region + "/home", scored.ts.dt.hour, strict=True)
    assert scored.probability.tolist() == [cells[pair] for pair in pairs]


def test_scored_data_may_rename_a_raw_column_or_bring_a_derived_one(stored):
    _, model = stored
    renamed = model.score(events(3).rename(columns={"ts": "at"}), columns={"ts": "at"})
    given = model.score(events(3).assign(h=99), columns={"hour": "h"})
    for scored, status in ((renamed, "ok"), (given, "unknown_label")):
        assert {row.status for row in scored.collect()} == {status}
    assert {row.status for row in model.score(model.sample(5)).collect()} == {"ok"}
    with pytest.raises(InputError, match=r"derived column 'hour'.*`ts`"):
        model.score(events(3).drop(columns="ts"))


def test_another_time_zone_would_give_other_hours_and_is_refused(stored, setting):
    _, model = stored
    setting("spark.sql.session.timeZone", "Etc/GMT")
    assert model.score(events(3)).first().status == "ok"
    setting("spark.sql.session.timeZone", "Asia/Tokyo")
    with pytest.raises(InputError, match="derived 'hour' in the time zone UTC"):
        model.score(events(3))


@pytest.mark.slow
def test_the_monitor_takes_the_raw_table(stored):
    options = {"day": "2026-01-03", "day_column": "ts", "output": stored[0] / "out"}
    day = monitor_day("joint", events(3), "place", "hour", **options)
    assert (day["events"], day["unknown"], day["unscored"]) == (60, 0, 0)
    other = DERIVE | {"hour": "minute(ts)"}
    assert (
        monitor_day("joint", events(3), "place", "hour", derive=other, **options)["run_id"] is None
    )


def test_any_column_may_be_derived_even_from_text_or_in_its_own_place(spark, tmp_path):
    saved(tmp_path, {"a.csv": "ts;ms;day\n13.01.2026 05:00;1.500,0;1\n14.01.2026 06:00;250,0;2\n"})
    derive = {
        "ms": "ms / :unit",
        "date": "to_date(ts) + INTERVAL 1 day",
        "h": "extract(hour FROM ts)",
    }
    options = {"derive": derive | {"late": "h + 1"}, "parameters": {"unit": 1000}}
    assert pairs(tmp_path, "late", "ms", "mixed", **options) == {(6, 1.5): 1, (7, 0.25): 1}
    options |= {"time_column": "date", "window_days": 9, "as_of": "2026-01-14"}
    assert pairs(tmp_path, "h", "ms", "mixed", where="late > 5", **options) == {(5, 1.5): 1}


def test_a_column_that_may_differ_tomorrow_is_recounted(spark, tmp_path):
    derive = {"age": "datediff(current_date, ts) > 0"}
    options = {"derive": derive, "output": tmp_path / "out", "incremental": True}
    for day in (1, 2):
        write_deltalake(tmp_path / "events", events(day), mode="append")
        run = fit_joint(tmp_path / "events", "region", "age", method="histogram", **options).run
    assert "derived column 'age' uses current_date" in run["recount_reason"]


def test_the_flag_and_the_job_file_key(command, tmp_path):
    write_deltalake(tmp_path / "events", table := events(1))
    flags = "--derive", "place=concat(region, '/', page)", "--derive", "late=hour(ts) >= 1"
    places = "--input", tmp_path / "events", "--output", tmp_path / "flags"
    assert command("joint", *places, "--x", "place", "--y", "late", *flags)[0] == 0
    (tmp_path / "job.toml").write_text(f"""
        [parameters]
        first = 9
        [[estimate]]
        kind = "joint"
        input = "{tmp_path}/events"
        output = "{tmp_path}/file"
        x = "region"
        y = "late"
        derive = {{ late = "hour(ts) >= :first" }}
    """)
    assert command("run", tmp_path / "job.toml", "--param", "first=1")[0] == 0
    for output in ("flags", "file"):
        cells = without_spark(tmp_path / output / "joint")
        assert cells.observed[cells.y].sum() == (table.ts.dt.time >= datetime.time(1)).sum()

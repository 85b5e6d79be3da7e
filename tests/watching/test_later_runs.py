"""Runs after the first: they catch up, notice changes, and lose no decision."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from marks import slow
from nights import day, on, start, timed_requests
from tables import without_spark

from lowrank_spark import Catalog, accept_day, exclude_day, watch
from lowrank_spark.storage.dated_tables import DatedTable
from lowrank_spark.watching.replay import days_worth_checking, history_days


def events(days, *faulty, size=600):
    table = timed_requests(days, size)[["day", "at", "page", "server"]]
    table.loc[on(table, *faulty, page="/cart"), "server"] = 99
    return table


def append(source, rows, **options):
    write_deltalake(source, rows.reset_index(drop=True), mode="append", **options)


def numbers(starts):
    return [(each.date() - day(0)).days for each in starts]


def test_a_run_catches_up_from_what_is_new_and_a_rerun_is_quiet(command, tmp_path):
    table, source = events(34, 20, 31), tmp_path / "events"
    flags = (
        "watch",
        "--input",
        source,
        "--time-column",
        "at",
        "--output",
        tmp_path / "out",
        "--through",
    )
    append(source, table[table.day < day(30)])
    status, printed, errors = command(*flags, day(29))
    assert (status, errors) == (0, [])
    assert f"  {day(20)}  For page = '/cart', server was 99 in" in printed

    (history,) = source.glob("*.parquet")
    history.write_bytes(b"no Parquet")
    append(source, table[on(table, 30)])
    assert command(*flags, day(30))[:2] == (0, f"Checked 1 day ({day(30)}): no incident.\n")
    assert command(*flags, day(30))[:2] == (0, "No day has ended or changed since the last run.\n")


@pytest.mark.slow
def test_a_lasting_fault_stays_open_until_it_is_accepted_and_hides_no_other(spark, tmp_path):
    table, output = events(75, *range(32, 75)), tmp_path / "out"
    table = table[~on(table, 44, 72, page="/help")]

    def run(number):
        return watch(table, "at", output=output, through=day(number))

    assert run(29).incidents == []
    assert numbers(run(36).alerts) == [*range(32, 37)]
    result = run(50)
    assert numbers(result.alerts) == [*range(37, 51)]
    assert {(f["slice"], f["since"]) for f in result.findings} == {
        ("page = '/cart'", start(32)),
        ("page = '/help'", start(44)),
    }
    accept_day(spark, output, day(50))
    assert run(60).incidents == []
    assert [(f["kind"], f["period"]) for f in run(74).findings] == [("silent", start(72))]


@pytest.mark.slow
def test_a_change_that_lasted_in_the_history_is_listed_once_but_a_recent_one_pages(spark, tmp_path):
    table = events(70, *range(30, 70))
    table = table[~on(table, 67, 68, 69, page="/help")]
    result = watch(table, "at", output=tmp_path, through=day(69))
    assert (numbers(result.incidents), numbers(result.alerts)) == ([30, 67, 68, 69], [69])


@pytest.mark.slow
def test_late_and_rewritten_rows_are_judged_again(spark, tmp_path):
    table, source = events(31), tmp_path / "events"
    is_late = on(table, 30) & (table.index % 4 > 0)

    def run(**options):
        return watch(source, "at", output=tmp_path / "out", through=day(30), **options)

    append(source, table[~is_late])
    assert numbers(run().alerts) == [30]
    append(source, table[is_late])
    assert (numbers((mended := run()).periods), mended.incidents) == ([30], [])
    DeltaTable(source).update({"server": "NULL"}, predicate=f"day = '{day(22)}'")
    assert numbers(run().alerts) == [22]
    assert without_spark(tmp_path / "out/findings").column.tolist() == ["server"]

    again = run(false_alert_rate=0.001)
    assert (len(again.periods), numbers(again.incidents), again.alerts) == (17, [22], [])


@pytest.mark.slow
def test_columns_that_appear_vanish_or_change_type(spark, tmp_path):
    table = events(35)

    def run(rows, number):
        result = watch(rows, "at", output=tmp_path, through=day(number))
        return [(numbers([f["period"]])[0], f["message"]) for f in result.findings]

    run(table, 29)
    changed = table.assign(city="Oslo").astype({"server": str}).drop(columns="page")
    assert run(changed, 31) == [
        (30, "server has changed its type from bigint to string."),
        (30, "city is a new column, of type string."),
        (30, "page is gone from the table."),
        (31, "page is gone from the table."),
    ]
    assert run(changed, 32) == [(32, "page is gone from the table.")]
    accept_day(spark, tmp_path, day(32))
    assert run(changed, 34) == []


@pytest.mark.slow
def test_a_table_that_stopped_long_ago_is_replayed_and_pages(spark, tmp_path):
    table = (
        events(40, 30).assign(at=lambda t: t["at"] - pd.Timedelta(weeks=520)).drop(columns="day")
    )
    table.loc[:2, "at"] = pd.NaT
    result = watch(table, "at", output=tmp_path)
    assert (result.findings[0]["column"], result.findings[-1]["kind"]) == ("server", "stopped")
    assert result.alerts == result.periods[-1:]
    assert result.notes == ["3 events have no readable time, and lie in no day."]
    assert watch(table, "at", output=tmp_path).periods == []


@pytest.mark.slow
def test_by_the_hour_across_a_change_of_the_clocks(spark, tmp_path, setting):
    setting("spark.sql.session.timeZone", "America/Chicago")
    rng = np.random.default_rng(0)
    times = pd.date_range("2026-02-14", "2026-03-11", freq="20s", tz="America/Chicago")
    times = times[rng.random(len(times)) < np.where(times.hour < 7, 0.3, 0.9)]
    table = pd.DataFrame({"at": times.as_unit("us"), "shop": rng.choice([*"abc"], len(times))})
    table = table[
        ~(table["at"].between("2026-03-09 14:00", "2026-03-09 17:00") & (table.shop == "a"))
    ]

    def run(through):
        return watch(table, "at", output=tmp_path, period="hour", through=through)

    assert run("2026-03-07").incidents == []
    result = run("2026-03-09 14:00")
    assert (len(result.periods), [*map(str, result.alerts)]) == (23 + 15, ["2026-03-09 14:00:00"])
    exclude_day(spark, tmp_path, "2026-03-09 15:00")
    assert [*map(str, run("2026-03-10").alerts)] == ["2026-03-09 16:00:00"]
    assert without_spark(tmp_path / "periods").events.sum() == (table["at"] < "2026-03-11").sum()


@pytest.mark.parametrize("step", slow("period_counts", "watch_findings", "periods"))
def test_a_killed_run_is_made_up_for(spark, tmp_path, monkeypatch, step):
    table, replace = events(33, 31), DatedTable.replace

    def killing(self, *arguments):
        if self.name == step:
            raise KeyboardInterrupt
        replace(self, *arguments)

    for number, alerts in ((29, []), (32, [31])):
        with monkeypatch.context() as patch:
            patch.setattr(DatedTable, "replace", killing)
            with pytest.raises(KeyboardInterrupt):
                watch(table, "at", output=tmp_path, through=day(number))
        assert numbers(watch(table, "at", output=tmp_path, through=day(number)).alerts) == alerts
    assert (
        len(without_spark(tmp_path / "periods")),
        len(without_spark(tmp_path / "findings")),
    ) == (33, 1)


@pytest.mark.parametrize("place", slow("path", "catalog"))
def test_two_runs_at_once_lose_no_decision(spark, tmp_path, place):
    table, output = events(34, 31, 32, 33), tmp_path if place == "path" else Catalog("watched")
    steps = [lambda: watch(table, "at", output=output, through=day(31))] * 2
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda step: step(), steps))
        steps = [lambda: watch(table, "at", output=output, through=day(32))] * 2
        list(pool.map(lambda step: step(), [*steps, lambda: accept_day(spark, output, day(31))]))
    assert watch(table, "at", output=output, through=day(33)).incidents == []
    periods = (
        without_spark(tmp_path / "periods")
        if place == "path"
        else spark.table("watched.periods").toPandas()
    )
    assert sorted(periods.day) == [*map(day, range(34))]
    assert periods.decision[periods.day == day(31)].tolist() == ["accepted"]


@pytest.mark.slow
def test_a_job_file_watches_weighted_rows_under_a_filter(spark, command, tmp_path):
    rows = (
        events(31, 30)
        .assign(hour=lambda t: t["at"].dt.hour)
        .value_counts(["day", "page", "server"])
    )
    rows.rename("n").reset_index().to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "job.toml").write_text(f"""
        [[watch]]
        input = "{tmp_path}/events.csv"
        time_column = "day"
        weight = "n"
        where = "page != :page"
        derive = {{ part = "upper(page)" }}
        ignore = ["page"]
        through = "{{last}}"
        output = "{tmp_path}/out"
    """)
    flags = "run", tmp_path / "job.toml", "--param", f"last={day(30)}", "--param", "page=/help"
    assert command(*flags, "--dry-run")[:2] == (0, "watch 1: checked\n")
    status, printed, errors = command(*flags, "--json")
    (finding,) = json.loads(printed)["watches"][0]["findings"]
    assert (status, finding["slice"], len(errors)) == (3, "(upper(page)) = '/CART'", 1)
    assert [int(row.n) for row in spark.sql(finding["query"]).collect()] == [finding["observed"]]


def test_the_history_reaches_back_to_before_an_open_fault_and_over_a_long_stop():
    busy = {day(number): 100 for number in range(400)}
    days = history_days(days_worth_checking(busy, day(399)), busy, "day", open_since=day(100))
    assert days == [*map(day, [*range(58, 102), *range(218, 400)])]
    assert days_worth_checking(busy, day(999)) == [*map(day, [*range(435), *range(993, 1000)])]

"""An incident stays out of the model and the limits, until a person decides otherwise."""

import json
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from deltalake import write_deltalake
from nights import day, on, requests, subjects
from tables import without_spark

from lowrank_spark import (
    Catalog,
    InputError,
    accept_day,
    exclude_day,
    fit_joint,
    monitor_day,
    running,
)
from lowrank_spark.monitoring import daily_check, day_scores
from lowrank_spark.monitoring.night import Night
from lowrank_spark.storage.dated_tables import Decisions
from lowrank_spark.storage.output import Output

JOB = """
[[estimate]]
name = "pages"
kind = "joint"
input = "{folder}/events"
x = "page"
y = "server"
method = "histogram"
incremental = true
output = "{folder}/model"

[estimate.monitor]
day = "{{run_date}}"
day_column = "day"
{keys}
"""


def rerouted(days, *numbers):
    table = requests(days)
    table.loc[on(table, *numbers, page="/cart"), "server"] = 0
    return table


def observed(output):
    cells = without_spark(output / "joint").query("observed > 0")
    return cells.set_index(["x", "y"]).observed.to_dict()


@pytest.fixture
def job(command, tmp_path):
    """Append some rows, and run the job for a day."""

    def run(rows, number, keys, *flags):
        if len(rows):
            write_deltalake(tmp_path / "events", rows.reset_index(drop=True), mode="append")
        (tmp_path / "job.toml").write_text(JOB.format(folder=tmp_path, keys=keys))
        return command("run", tmp_path / "job.toml", "--param", f"run_date={day(number)}", *flags)

    return run


@pytest.mark.slow
def test_a_lasting_fault_alerts_until_it_is_accepted(spark, job, command, tmp_path):
    table, hold, model = rerouted(32, 29, 30, 31), 'on_incident = "hold"', tmp_path / "model"
    status, printed, errors = job(table[table.day <= day(29)], 29, hold)
    assert status == 3
    first, *_, last = printed.splitlines()
    assert first == f"pages: INCIDENT on {day(29)}."
    assert last.startswith(f"{first} For page = '/cart', server = 0 in")
    assert f"lowrank-spark accept --model {model} --day {day(29)}" in printed
    assert f"incident on {day(29)}: For page = '/cart', server = 0 in" in errors[-1]
    assert f"Days left out as held, excluded or unchecked: 1 ({day(29)})" in printed

    status, printed, _ = job(table[on(table, 30)], 30, hold, "--json")
    second = json.loads(printed)["estimates"][0]
    (finding,) = second["monitor"]["findings"]
    assert (status, finding["since"], second["incremental"]) == (3, str(day(29)), True)
    assert second["monitor"]["alarms"] >= on(table, 30, page="/cart").sum()
    assert observed(model) == table[table.day < day(29)].value_counts(["page", "server"]).to_dict()

    assert command("accept", "--model", model, "--day", day(30))[0] == 0
    status, printed, _ = job(table[on(table, 31)], 31, hold, "--json")
    assert (status, json.loads(printed)["estimates"][0]["incremental"]) == (0, True)
    assert observed(model) == table[~on(table, 29)].value_counts(["page", "server"]).to_dict()


@pytest.mark.slow
def test_what_an_incident_does_to_the_status_and_the_model(spark, job, command, tmp_path):
    table, model = rerouted(30, 29), tmp_path / "model"
    status, printed, _ = job(table, 29, "")
    assert (status, "the exit status is 0 and the model learns the day" in printed) == (0, True)
    assert job([], 29, 'on_incident = "alert"')[0] == 3
    assert sum(observed(model).values()) == len(table)

    assert command("exclude", "--model", model, "--day", day(3), "--through", day(4))[0] == 0
    status, _, errors = job([], 30, "max_drift = 0.5")
    assert (status, errors[-1].split(": ")[-1]) == (
        3,
        f"{day(30)} has no events, which is past max_drift (0.5)",
    )
    assert observed(model) == table[~on(table, 3, 4)].value_counts(["page", "server"]).to_dict()


def night(table, output, number):
    options = {"day_column": "day", "on_incident": "hold", "output": output}
    return monitor_day("joint", table, "page", "server", day=day(number), **options)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["path", "catalog"])
def test_kills_reruns_and_backfills_lose_no_decision(spark, tmp_path, monkeypatch, place):
    broken, mended = rerouted(32, 29, 30), rerouted(32, 29)
    output = tmp_path if place == "path" else Catalog("held_days")

    def left_out():
        return [
            (held - day(0)).days for held in Decisions.of(Output.at(spark, output).root).left_out
        ]

    def kill(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(daily_check, "write_findings", kill)
        with pytest.raises(KeyboardInterrupt):
            night(broken, output, 30)
    assert left_out() == [30]
    assert (night(broken, output, 29)["decision"], left_out()) == ("held", [29, 30])
    assert (night(mended, output, 30)["decision"], left_out()) == ("released", [29])

    accept_day(spark, output, day(29))
    rerun = night(broken, output, 29)
    assert (rerun["incident"], subjects(rerun)) == (False, [("y_changed", "/cart", 0)])
    exclude_day(spark, output, day(30))
    assert (night(mended, output, 30)["decision"], left_out()) == ("excluded", [30])


def test_days_are_left_out_of_a_window_and_no_row_without_a_day_is(spark, tmp_path):
    table = requests(6, events=50)
    table["time"] = pd.to_datetime(table.day) + pd.Timedelta(hours=23)
    table.loc[:4, "time"] = pd.NaT
    options = {"method": "histogram", "output": tmp_path, "time_column": "time"}
    options |= {"window_days": 5, "as_of": day(5)}
    fit_joint(table, "page", "server", **options)
    exclude_day(spark, tmp_path, day(2), through=day(3))
    run = fit_joint(table, "page", "server", **options).run
    assert (run["events"], run["dropped"]) == (on(table, 1, 4, 5).sum(), 5)

    with pytest.raises(InputError, match="by the column 'time', which the input lacks"):
        fit_joint(table[["page", "server"]], "page", "server", output=tmp_path)
    with pytest.raises(InputError, match="all its rows are on days that are held or excluded"):
        fit_joint(table[on(table, 2)], "page", "server", **options)


def test_wrong_decisions_are_refused(spark, tmp_path):
    with pytest.raises(InputError, match="holds no estimate and no monitored day"):
        accept_day(spark, tmp_path, "2026-01-01")
    with pytest.raises(InputError, match="through must be within 1,000 days from 2026-01-02"):
        accept_day(spark, tmp_path, "2026-01-02", through="2026-01-01")
    with pytest.raises(InputError, match="on_incident must be one of report, alert, hold"):
        monitor_day(
            "joint", "events", "a", "b", day="2026-01-01", day_column="d", on_incident="page"
        )
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_skipped_days_are_judged_in_order_and_reach_the_exit_status(spark, job, tmp_path):
    table, hold = rerouted(33, 30, 31), 'on_incident = "hold"'
    assert job(table[table.day <= day(28)], 28, hold)[0] == 0
    status, printed, errors = job(table[table.day > day(28)], 32, hold, "--json")
    found = json.loads(printed, parse_constant=pytest.fail)["estimates"][0]["monitor"]
    assert [each["decision"] for each in found["days"]] == [None, "held", "held", None]
    assert [(f["day"], f["since"]) for f in found["findings"]] == [
        (str(day(n)), str(day(30))) for n in (30, 31)
    ]
    assert (status, len(errors), found["incident"]) == (3, 2, True)
    assert (
        observed(tmp_path / "model")
        == table[~on(table, 30, 31)].value_counts(["page", "server"]).to_dict()
    )
    assert job([], 32, hold)[0] == 0


@pytest.mark.slow
def test_the_verdict_is_told_and_the_day_held_although_scoring_fails(
    spark, job, tmp_path, monkeypatch
):
    table, hold = rerouted(30, 29), 'on_incident = "hold"'
    job(table[table.day < day(29)], 28, hold)
    monkeypatch.setattr(day_scores, "_scored", lambda *_: 1 / 0)
    status, printed, errors = job(table[on(table, 29)], 29, hold)
    assert status == 1
    assert all(f"INCIDENT on {day(29)}" in printed.splitlines()[end] for end in (0, -1))
    assert "server = 0" in errors[-1]
    assert without_spark(tmp_path / "model/decisions").day.tolist() == [day(29)]


@pytest.mark.slow
def test_a_fit_learns_no_row_that_the_check_has_not_seen(spark, tmp_path):
    table, source, output = rerouted(32, 30, 31), tmp_path / "events", tmp_path / "model"
    write_deltalake(source, table[~on(table, 31)].reset_index(drop=True))
    assert not night(source, output, 29)["incident"]
    write_deltalake(
        source, table[on(table, 31)].assign(day=day(29)).reset_index(drop=True), mode="append"
    )
    fit_joint(source, "page", "server", method="histogram", output=output)
    assert (
        observed(output) == table[table.day <= day(29)].value_counts(["page", "server"]).to_dict()
    )

    # The rows that landed in between are judged by the next night.
    days = night(source, output, 30)["days"]
    assert [(each["day"], each["decision"]) for each in days] == [
        (day(29), "held"),
        (day(30), "held"),
    ]


def before_publishing(monkeypatch, interfere):
    """Let something else happen once, between a fit's count and its write."""
    fit_anew, waiting = running.fit_anew, [interfere]

    def fit_then_interfere(*arguments):
        estimate = fit_anew(*arguments)
        if waiting:
            waiting.pop()()
        return estimate

    monkeypatch.setattr(running, "fit_anew", fit_then_interfere)


@pytest.mark.slow
def test_nights_that_overlap_publish_neither_a_held_day_nor_an_older_model(
    spark, tmp_path, monkeypatch
):
    table = rerouted(31, 29)

    def fit(number):
        window = {"time_column": "day", "window_days": 99, "as_of": day(number)}
        return fit_joint(table, "page", "server", method="histogram", output=tmp_path, **window)

    fit(27)
    before_publishing(monkeypatch, lambda: night(table, tmp_path, 29))
    assert fit(29).run["events"] == (table.day < day(29)).sum()
    night(table, tmp_path, 30)
    before_publishing(monkeypatch, lambda: fit(30))
    assert fit(28).run["events"] == sum(observed(tmp_path).values()) == (~on(table, 29)).sum()


@pytest.mark.slow
def test_a_day_that_is_accepted_during_its_night_is_reported_so(spark, tmp_path, monkeypatch):
    table, causes = rerouted(30, 29), Night.causes
    night(table, tmp_path, 28)
    monkeypatch.setattr(
        Night, "causes", lambda self: accept_day(spark, tmp_path, day(29)) or causes(self)
    )
    found = night(table, tmp_path, 29)
    assert (found["incident"], found["decision"]) == (False, "accepted")


@pytest.mark.slow
def test_one_night_twice_at_once_after_a_killed_first_write_of_scores(spark, tmp_path):
    table, scores = requests(20, 100), tmp_path / "scores"
    fit_joint(
        table[table.day < day(19)], "page", "server", method="histogram", output=tmp_path / "model"
    )
    spark.range(3).write.parquet(str(scores / f"scored_day={day(19)}"))
    (scores / "_delta_log").mkdir()
    options = {"day": day(19), "day_column": "day", "output": tmp_path / "model", "scores": scores}
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(
            lambda _: monitor_day("joint", table, "page", "server", **options), "ab"
        )
    assert first["events"] == second["events"] == len(without_spark(scores))
    assert len(without_spark(tmp_path / "model/monitoring")) == 1


@pytest.mark.slow
def test_a_hold_that_outlasts_the_window_keeps_the_last_good_model(spark, tmp_path):
    table = rerouted(40, *range(30, 40))
    options = {"method": "histogram", "output": tmp_path, "time_column": "day", "window_days": 6}
    night(table, tmp_path, 29)
    good = fit_joint(table, "page", "server", as_of=day(29), **options).run["events"]
    night(table, tmp_path, 39)
    assert fit_joint(table, "page", "server", as_of=day(39), **options).run["events"] == good


@pytest.mark.slow
def test_slips_release_no_hold_and_freeze_no_model(spark, tmp_path):
    table = rerouted(31, 29).assign(loaded=lambda t: t.day + pd.Timedelta(days=1))
    table.loc[0, "day"] = day(29 + 365)
    night(table, tmp_path, 29)
    with pytest.raises(
        InputError, match=f"lies long after the input's events, which all but end on {day(30)}"
    ):
        night(table, tmp_path, 29 + 365)
    with pytest.raises(InputError, match="none can be excluded by 'loaded'"):
        exclude_day(spark, tmp_path, day(3), day_column="loaded")
    with pytest.raises(
        InputError, match="is left out by the column 'day', and 'loaded' tells other"
    ):
        monitor_day(
            "joint", table, "page", "server", day=day(30), day_column="loaded", output=tmp_path
        )
    assert not night(table, tmp_path, 30)["backfill"]

    lacking = without_spark(tmp_path / "decisions").drop(columns=["sequence", "hour"])
    write_deltalake(tmp_path / "decisions", lacking, mode="overwrite", schema_mode="overwrite")
    with pytest.raises(InputError, match="decisions lacks its column 'sequence'"):
        fit_joint(table, "page", "server", output=tmp_path)

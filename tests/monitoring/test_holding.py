"""An incident stays out of the model and the limits, until a person decides otherwise."""

import json

import pandas as pd
import pytest
from deltalake import write_deltalake
from nights import day, on, requests, subjects
from tables import without_spark

from lowrank_spark import Catalog, InputError, accept_day, exclude_day, fit_joint, monitor_day
from lowrank_spark.monitoring import daily_check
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
    assert (status, printed.splitlines()[1][:24]) == (3, f"Day {day(29)}: INCIDENT")
    assert f"incident on {day(29)}: For page = '/cart', server = 0 in" in errors[-1]
    assert f"Days left out as held or excluded: 1 ({day(29)})" in printed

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
    assert job(table, 29, "")[0] == 0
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
    broken, mended = rerouted(32, 29, 30), requests(32)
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

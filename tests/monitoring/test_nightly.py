"""The nightly job file, and drift through Spark and the command line."""

import json
import re

import numpy as np
import pytest
from limited import within
from marks import slow
from pages import Page
from streams import stream
from tables import without_spark

from lowrank_spark import fit_joint, load, monitor_day

JOB = """
[[estimate]]
name = "places"
kind = "joint"
input = "{folder}/events.parquet"
x = "a"
y = "b"
where = "day <= :run_date"
output = "{folder}/model"

[estimate.monitor]
day = "{{run_date}}"
day_column = "day"
scores = "{folder}/scores"
explain = true
max_alarm_rate = 0.05
max_drift = 0.1
"""
EVENTS = stream(range(12), 1000)
EVENTS.loc[(EVENTS.t == 11) & (EVENTS.index % 4 == 0), "b"] = 0


@pytest.mark.slow
def test_a_night_scores_and_compares_its_day_and_then_learns_it(spark, command, tmp_path):
    EVENTS.to_parquet(tmp_path / "events.parquet")
    (tmp_path / "job.toml").write_text(JOB.format(folder=tmp_path))

    def night(day):
        arguments = "--json", "--param", f"run_date=2026-01-{day}"
        status, printed, errors = command("run", tmp_path / "job.toml", *arguments)
        return status, json.loads(printed)["estimates"][0], errors

    status, first, _ = night(10)
    assert (status, first["events"], first["monitor"]["run_id"]) == (0, 10_000, None)

    status, odd, errors = night(12)
    assert (status, odd["status"], odd["events"]) == (3, "done", 12_000)
    assert [re.findall(r"max_\w+", line) for line in errors] == [["max_alarm_rate"], ["max_drift"]]
    assert odd["monitor"]["p_value"] < 1e-9

    # The day that was missed is held against the model from before it, and changes no model.
    status, missed, _ = night(11)
    day = missed["monitor"]
    assert (status, missed["status"], day["run_id"]) == (0, "backfilled", first["run_id"])
    assert (day["in_sample"], day["p_value"] > 0.01) == (False, True)
    assert day["total_variation"] == pytest.approx(day["noise"], rel=0.25)
    assert night(11)[1]["monitor"] == day

    scores = without_spark(tmp_path / "scores").groupby("scored_day").tail_probability
    assert scores.size().tolist() == [1000, 1000]
    assert without_spark(tmp_path / "scores").x_events.min() > 0
    days = without_spark(tmp_path / "model/monitoring").sort_values("day")
    assert days.alarms[1:].tolist() == scores.apply(lambda tails: sum(tails < 0.01)).tolist()
    page = Page(load(spark, tmp_path / "model").report())
    assert "2026-01-12: past a limit of your own." in page.texts
    assert any(text.endswith("above max_drift (0.1).") for text in page.texts)
    assert page.charts("days")[0]["lines"] == [["events", [1000] * 3]]

    status, printed, errors = command("drift", "--model", tmp_path / "model")
    assert (status, printed.split(" ")[:3]) == (0, ["Drift:", "total", "variation"])
    assert re.search(r"labels that moved most:\n.*\n.*\ny +NULL +0 ", printed)


@pytest.mark.parametrize("most_cells", [10**6, *slow(300)])
def test_drift_knows_its_noise_and_what_moved(spark, most_cells):
    old, new = (stream([0], 15_000, seed=seed) for seed in (1, 2))
    new.loc[new.a == 30, "a"] = 77
    before, after = (fit_joint(spark.createDataFrame(t[["a", "b"]]), "a", "b") for t in (old, new))
    drift, share = before.drift(within(after, compared_cells=most_cells)), np.mean(new.a == 77)
    assert drift.p_value < 1e-9
    assert drift.noise == pytest.approx(drift.total_variation - share, rel=0.4)
    moved = {row.x: row for row in drift.labels.head(2)}
    assert moved[77].change == pytest.approx(share, rel=0.05)
    # From none to n events is 2 sqrt(n / 2) standard errors.
    assert moved[77].z == pytest.approx(np.sqrt(2 * share * 15_000), rel=0.05)
    assert moved[30].after == 0
    assert drift.cells.first().x in moved


@pytest.mark.slow
def test_each_group_has_its_own_test(spark):
    old, new = (stream([0], 9000, seed=seed).assign(z=lambda t: t.index % 9) for seed in (1, 2))
    new.loc[new.z == 0, "b"] //= 2
    sides = (spark.createDataFrame(t[["a", "b", "z"]]) for t in (old, new[new.z != 1]))
    before, after = (fit_joint(s, "a", "b", group_by="z", method="histogram") for s in sides)
    drift = before.drift(after)
    groups = drift.by_group.toPandas().set_index("z").sort_index()
    assert (groups.p_value < 1e-4).tolist() == [True, True] + [False] * 7
    np.testing.assert_allclose(groups.noise[2:], groups.total_variation[2:], rtol=0.15)
    assert drift.cells.columns == ["z", "x", "y", "before", "after", "change", "lowrank_z"]


@pytest.mark.slow
def test_a_day_that_the_model_has_seen_still_has_a_drift_to_hold_against_a_limit(spark, tmp_path):
    events, output = spark.createDataFrame(EVENTS), tmp_path / "model"
    window = {"time_column": "day", "window_days": 30, "as_of": "2026-01-12", "output": output}
    fit_joint(events, "a", "b", **window)
    night = monitor_day("joint", events, "a", "b", day="2026-01-12", **window)
    assert night["in_sample"]
    assert night["total_variation"] > night["noise"] > 0

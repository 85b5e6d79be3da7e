"""Faults that are planted in every kind of estimate are found and named."""

import json

import numpy as np
import pandas as pd
import pytest
from limited import request_within
from nights import day, on, requests, subjects
from tables import without_spark

from lowrank_spark import InputError, exclude_day, fit_joint, fit_mixed, monitor_day
from lowrank_spark.limits import Limits
from lowrank_spark.monitoring import day_scores
from lowrank_spark.request import make_day_request
from lowrank_spark.running import check_day


def night(table, output, kind="joint", x="page", y="server", number=30, **options):
    return monitor_day(
        kind, table, x, y, day=day(number), day_column="day", output=output, **options
    )


def test_a_rerun_replaces_its_findings_and_the_history_is_counted_once(spark, tmp_path):
    table = requests(32)
    broken = table[~on(table, 30, page="/help")].copy()
    broken.loc[on(broken, 30, page="/check'out"), "server"] = 0
    found, moved = night(broken, tmp_path), on(broken, 30, page="/check'out").sum()
    assert (found["incident"], found["history_days"], found["note"]) == (True, 30, None)
    assert subjects(found) == [("y_changed", "/check'out", 0), ("silent", "/help", None)]
    rerouted, silent = found["findings"]
    assert rerouted["message"] == (
        f"For page = '/check'out', server = 0 in {moved} of {moved} events, "
        "where none was expected."
    )
    assert (silent["observed"], silent["expected"]) == (0, pytest.approx(100, rel=0.15))
    stored = without_spark(tmp_path / "findings").sort_values("rank")
    assert (stored.x.tolist(), stored.y[0]) == (["/check'out", "/help"], "0")

    # The input now holds the one day only, so the limits can only come from the stored counts.
    mended = night(table[on(table, 30)], tmp_path)
    assert (mended["incident"], mended["findings"], mended["history_days"]) == (False, [], 30)
    assert without_spark(tmp_path / "findings").empty
    counts = without_spark(tmp_path / "daily_counts").query("level == 3")
    expected = (
        table[table.day <= day(30)].astype({"server": str}).value_counts(["day", "page", "server"])
    )
    assert counts.set_index(["day", "x", "y"]).events.to_dict() == expected.to_dict()


@pytest.mark.slow
def test_a_mixed_estimate_names_the_percentile_that_moved(spark, tmp_path):
    table = requests(31)
    usual, slow = table.ms[table.page == "/cart"].copy(), on(table, 30, page="/cart")
    table.loc[slow, "ms"] *= 5
    (finding,) = night(table, tmp_path, "mixed", y="ms")["findings"]
    quantile = finding["quantile"]
    assert (finding["kind"], finding["x"]) == ("y_changed", "/cart")
    assert finding["expected"] == pytest.approx(usual.quantile(quantile), rel=0.1)
    assert finding["observed"] == pytest.approx(table.ms[slow].quantile(quantile), rel=0.15)
    assert finding["message"].startswith(
        f"For page = '/cart', p{100 * quantile:.0f} of ms went from"
    )


@pytest.mark.slow
def test_a_density_names_the_axis_that_moved(spark, tmp_path):
    table = requests(32)
    table.loc[on(table, 31), "bytes"] += 200
    assert not night(table, tmp_path, "density", "ms", "bytes")["incident"]
    (finding,) = night(table, tmp_path, "density", "ms", "bytes", 31)["findings"]
    assert (finding["kind"], finding["x"], finding["y"]) == ("y_changed", None, None)
    assert finding["observed"] - finding["expected"] == pytest.approx(200, rel=0.2)


def test_a_fault_in_one_group_names_it(spark, tmp_path):
    table = requests(31, events=1800)
    table.loc[on(table, 30, region="us"), "server"] = pd.NA
    found = night(table[~(on(table, 30) & table.region.isna())], tmp_path, group_by="region")
    assert [(f["kind"], f["group"]) for f in found["findings"]] == [
        ("nulls", {"region": "us"}),
        ("silent", {"region": None}),
    ]
    assert json.loads(without_spark(tmp_path / "findings").group[0]) == {"region": "us"}


@pytest.mark.slow
def test_a_joint_too_wide_for_the_driver_is_followed_by_its_largest_labels(spark, tmp_path):
    def night(table, output, number=30, **options):
        request = request_within(
            Limits(daily_series=300), "joint", "page", "server", output=output, **options
        )
        return check_day(table, request, make_day_request(request.spec, day(number), "day"))

    table = requests(32, events=1500)
    visitors = np.random.default_rng(0).integers(10**5, size=len(table)).astype(str)
    table["page"] = table.page.where(table.index % 2 == 0, visitors)
    options = {"driver_cells": 5000, "max_rank": 2}
    fit_joint(table[table.day < day(30)], "page", "server", output=tmp_path, **options)
    assert not night(table, tmp_path, **options)["incident"]

    is_kept = ~on(table, 31, page="/item")
    is_kept[is_kept.idxmin()] = True  # one event, which is below the day's floor
    found = night(table[is_kept], tmp_path, number=31, **options)
    assert (subjects(found), found["findings"][0]["observed"]) == ([("drop", "/item", None)], 1)
    assert without_spark(tmp_path / "daily_counts").value_counts(["day", "basis"]).max() <= 301


@pytest.mark.slow
def test_the_model_tells_when_labels_go_astray_that_are_too_rare_to_follow(
    spark, tmp_path, monkeypatch
):
    monkeypatch.setattr(day_scores, "_drift", lambda *_: None)  # most of a night's time
    rng = np.random.default_rng(0)
    user = rng.integers(2000, size=46 * 300)
    days = [day(number // 300) for number in range(len(user))]
    table = pd.DataFrame({"day": days, "page": user, "server": user % 40})
    fit_joint(table[table.day < day(30)], "page", "server", output=tmp_path, max_rank=1)
    for number in range(30, 45):
        assert not night(table, tmp_path, number=number)["incident"]
    table.loc[on(table, 45), "server"] = rng.permutation(table.server[on(table, 45)])
    assert subjects(night(table, tmp_path, number=45)) == [("alarms", None, None)]


def test_a_short_history_is_said_and_a_blank_day_still_found(spark, tmp_path):
    table = requests(5)
    table.loc[on(table, 4), "server"] = pd.NA
    blank, saturday, monday = (night(table, tmp_path, number=number) for number in (4, 5, 7))
    assert "it has 4 of the 14 days" in blank["note"]
    assert (blank["incident"], subjects(blank)) == (True, [("nulls", None, None)])
    assert (saturday["incident"], subjects(monday)) == (False, [("volume", None, None)])


@pytest.mark.slow
def test_a_dead_feed_never_becomes_normal(spark, tmp_path):
    table = requests(28)
    assert all(night(table, tmp_path, number=number)["incident"] for number in range(28, 37))


@pytest.mark.slow
def test_an_unreadable_history_is_an_error_until_its_day_is_excluded(spark, tmp_path):
    table = requests(31)
    fit_joint(table[table.day < day(3)], "page", "server", output=tmp_path, method="histogram")
    table["cost"] = np.where(on(table, 3), -1.0, 1.0)
    with pytest.raises(InputError, match="column 'cost' must hold importances"):
        night(table, tmp_path, importance="cost")
    exclude_day(spark, tmp_path, day(3), day_column="day")
    assert night(table, tmp_path, importance="cost")["history_days"] == 29


@pytest.mark.slow
def test_a_changed_type_is_reported_and_stops_nothing(spark, tmp_path):
    table, scores = requests(33), tmp_path / "scores"
    table["page"] = pd.factorize(table.page)[0]
    fit_mixed(table[table.day < day(30)], "page", "ms", output=tmp_path / "model")
    night(table, tmp_path / "model", "mixed", y="ms", scores=scores)
    texts = table.astype({"page": str, "ms": str})
    found = night(texts, tmp_path / "model", "mixed", y="ms", number=31, scores=scores)
    assert (found["incident"], found["unknown"], found["unscored"]) == (False, 0, 0)
    assert [finding["message"] for finding in found["findings"]] == [
        "page has changed its type from bigint to string.",
        "ms has changed its type from double to string.",
    ]
    stored = without_spark(scores)
    assert (stored.page.count(), stored.page_string.count()) == (
        on(table, 30).sum(),
        found["events"],
    )

    model = fit_mixed(texts[texts.day <= day(31)], "page", "ms", output=tmp_path / "model")
    assert model.run["events"] == (table.day <= day(31)).sum()
    assert night(texts, tmp_path / "model", "mixed", y="ms", number=32)["findings"] == []


@pytest.mark.slow
def test_a_day_that_cannot_be_scored_or_fitted_is_an_incident(spark, tmp_path):
    table, options = requests(31), {"y_bounds": (0, 1000)}
    fit_mixed(table[table.day < day(30)], "server", "ms", output=tmp_path, **options)
    beyond = table.assign(ms=table.ms + 1000 * on(table, 30))
    found = night(beyond, tmp_path, "mixed", "server", "ms", **options)
    assert found["findings"][0]["message"].startswith("ms was null or outside y_bounds in")
    assert (found["alarms"] + found["unscored"], found["noise"]) == (found["events"], None)

    found = night(table.assign(server=table.day), tmp_path, "mixed", "server", "ms", **options)
    assert (found["incident"], found["unscored"]) == (True, found["events"])
    assert found["findings"][-1]["message"].endswith("to date, so the day could not be scored.")

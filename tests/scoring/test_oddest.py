"""The short list of odd cases."""

import datetime

import numpy as np
import pandas as pd
import pytest
from example_models import POINTS

from lowrank_spark import InputError, fit_joint, fit_mixed

DAYS = [datetime.date(2026, 3, day) for day in (1, 2, 3)]


def habits(rng, users):
    """Each user buys one of two ranges of items, and nearly never from the other."""
    items = rng.geometric(0.3, len(users)).clip(max=12) + 20 * (
        users % 2 ^ (rng.random(len(users)) < 0.01)
    )
    return pd.DataFrame({"user": users, "item": items})


@pytest.fixture(scope="module")
def shop(spark):
    users = np.repeat(np.arange(300), 40)
    return fit_joint(habits(np.random.default_rng(0), users), "user", "item")


def test_each_pair_comes_once_with_its_events_times_and_reason(shop, caplog):
    rows = [(0, 31, day) for day in DAYS] + [(0, 1, DAYS[0])] * 5
    rows += [(user, item, DAYS[0]) for user, item in ((900, 1), (2, 99), (900, 99), (None, 1))]
    events = pd.DataFrame(rows, columns=["user", "item", "day"]).astype({"user": "Int64"})
    found = shop.oddest(events, 9, time_column="day").toPandas().set_index(["x", "y"])
    assert found.events.to_dict() == events.groupby(["user", "item"]).size().to_dict()
    scores = shop.scorer().score(events, given="x").groupby(["user", "item"]).tail_probability.min()
    assert found.tail_probability.to_dict() == pytest.approx(scores.to_dict())
    assert found.tail_probability.is_monotonic_increasing
    assert found.loc[(0, 31), ["first_time", "last_time"]].tolist() == DAYS[::2]
    assert found.reason[0, 31].startswith(
        "user 0 had item 31 in none of its 40 earlier events; its likeliest is 1 ("
    )
    assert found.reason[900, 1] == "user 900 is new, but item 1 is not."
    assert found.reason[2, 99] == "item 99 is new, but user 2 is not: it has 40 earlier events."
    assert found.reason[900, 99] == "Both user 900 and item 99 are new."
    assert "1 events have a null value" in caplog.text


def test_a_tie_goes_to_the_case_with_more_evidence(shop):
    events = pd.DataFrame({"user": [1, 2, 2], "item": 99})
    assert [case.x for case in shop.oddest(events, 2).collect()] == [2, 1]


def test_by_label_finds_those_who_changed_and_not_the_busiest(shop):
    rng = np.random.default_rng(1)
    events = habits(rng, np.repeat(np.arange(300), np.append([6, 6], rng.integers(1, 400, 298))))
    events.loc[events.user < 2, "item"] = np.where(events.user[:12] == 0, 25, 5)
    found = shop.oddest(events, 300, by="x").toPandas()
    assert set(found.x[:2]) == {0, 1}
    assert (found.tail_probability[2:] < 0.01).sum() <= 8
    assert abs(found.tail_probability[2:].corr(found.events[2:])) < 0.3
    assert " had 6 events, of which 6 were among its least likely 1%" in found.reason[0]


def test_a_label_has_a_row_for_each_unusual_range(spark):
    rng = np.random.default_rng(0)
    calls = pd.DataFrame({"page": "home", "ms": rng.normal(100, 10, 2000).round(), "g": 1, "n": 1})
    model = fit_mixed(calls, "page", "ms", group_by="g", weight="n")
    new = pd.DataFrame({"page": "home", "ms": [100, 300, 200, 50, 100], "g": [1] * 4 + [2], "n": 2})
    found = model.oddest(new).toPandas().set_index("y")
    assert found.loc[300, ["y_low", "y_high", "events"]].tolist() == [200, 300, 4]
    low, high = np.quantile(calls.ms, [0.05, 0.95])
    words = found.reason[300].replace(",", "").split()
    assert " ".join(words[:10]) == "page home had ms 200 to 300 above its usual"
    assert [float(words[10]), float(words[12])] == pytest.approx([low, high], abs=1)
    assert ("below" in found.reason[50], found.reason[100]) == (True, "The group g = 2 is new.")


@pytest.mark.slow
def test_a_density_has_odd_cases_but_no_labels(points):
    events = pd.concat([POINTS[:3], pd.DataFrame({"u": [0, 1e6], "v": [9, 0]})]).assign(g=1)
    first, second = (case.reason for case in points.oddest(events, 2).collect())
    assert first == "u 1,000,000 lies beyond all earlier events, and had v 0."
    assert second.startswith("u 0 had v 9, above its usual")
    with pytest.raises(InputError, match="a density has no labels"):
        points.oddest(events, by="x")


@pytest.mark.slow
def test_the_command_prints_them(shop, command, tmp_path):
    shop.save(tmp_path / "model")
    (tmp_path / "new.csv").write_text("user,item\n0,1\n900,1\n")
    places = "--model", tmp_path / "model", "--input", tmp_path / "new.csv"
    status, printed, _ = command("score", *places, "--oddest", 1)
    assert (status, "user 900 is new" in printed, len(printed.splitlines())) == (0, True, 3)
    assert command("score", *places, "--by", "x")[0] == 2

"""A few events with wrong clocks are counted, but are not a forecast's newest period."""

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from nights import day, on, requests
from tables import without_spark

from lowrank_spark import fit_joint
from lowrank_spark.maths.forecast.periods import times_before_future

STEADY = dict.fromkeys(range(60), 500)


@pytest.mark.parametrize(
    ("later", "now", "doubted"),
    [
        ({18_000: 300}, np.inf, 1),
        (dict.fromkeys(range(365, 425), 5), np.inf, 60),
        (dict.fromkeys(range(60, 160), 3), np.inf, 100),
        ({61: 500, 62: 500}, 60, 2),
        ({67: 500}, np.inf, 0),  # after a week's outage
        (dict.fromkeys(range(400, 405), 500), np.inf, 0),  # resumed
        (dict.fromkeys(range(60, 600), 10), np.inf, 0),  # in decline
        ({-9000: 100}, np.inf, 0),
        ({}, 10, 0),  # all of it is a plan
    ],
)
def test_which_times_are_doubted(later, now, doubted):
    times, events = np.array(sorted((STEADY | later).items()), dtype=float).T
    assert times_before_future(times, events, now) == len(times) - doubted


def test_they_are_reported_and_an_incremental_run_equals_a_full_one(spark, tmp_path):
    table = requests(22, events=100)[["day", "page", "server"]]
    stray = [table[:9].assign(day=day(number)) for number in (9000, 4000)]
    options = {"time_column": "day", "forecast": True, "max_rank": 1}
    for rows in ([table[~on(table, 21)], stray[0]], [table[on(table, 21)], stray[1]]):
        write_deltalake(tmp_path / "events", pd.concat(rows, ignore_index=True), mode="append")
        kept = {"output": tmp_path / "model", "incremental": True}
        model = fit_joint(tmp_path / "events", "page", "server", **options, **kept)

    run = model.run
    assert (run["incremental"], run["events"], run["future_events"]) == (True, len(table) + 18, 18)
    assert "18 events are dated in the future" in model.summary()
    days = pd.to_datetime(table.day).to_numpy().astype("datetime64[D]").astype(int)
    assert run["newest_time"] == days.max()
    since = np.sum(without_spark(tmp_path / "model/counts").since.tolist(), 0)
    assert since.tolist() == [np.sum(days >= start) for start in run["period_starts"]]

"""A Delta table that grows by a day at a time, and the nightly job that follows it."""

import datetime
import shutil

import numpy as np
import pyarrow as pa
from deltalake import write_deltalake

from benchmarks.speed.processes import measure

FIRST_DAY = datetime.date(2022, 1, 1)
JOB = """
[[estimate]]
name = "pairs"
kind = "joint"
input = '{folder}/events'
x = "a"
y = "b"
incremental = true
forecast = true
time_column = "day"
output = '{folder}/night/model'

[estimate.monitor]
day = "{{run_date}}"
on_incident = "report"
scores = '{folder}/night/scores'
explain = true
"""


def append_day(folder, draw, events, number):
    day = FIRST_DAY + datetime.timedelta(days=number)
    rows = draw(np.random.default_rng([3, number]), events)
    rows = rows.append_column("day", pa.repeat(pa.scalar(day), events))
    write_deltalake(folder / "events", rows, mode="append")
    return day


def run_night(folder, day):
    return measure("lowrank_spark", "run", folder / "job.toml", "--param", f"run_date={day}")


def next_night(folder, draw, events, days):
    """A history of `days` days and its last two nights, then one more day of as many events.

    Gives a function that runs that day's night, each time from the same stored state.
    """
    folder = folder.absolute()
    (folder / "job.toml").write_text(JOB.format(folder=folder))
    for number in range(days):
        day = append_day(folder, draw, events, number)
        if number >= days - 2:
            run_night(folder, day)
    shutil.copytree(folder / "night", folder / "before")
    day = append_day(folder, draw, events, days)

    def night():
        shutil.rmtree(folder / "night")
        shutil.copytree(folder / "before", folder / "night")
        return run_night(folder, day)

    return night

"""A Delta table that grows by a day at a time, and the nightly job that follows it."""

import datetime
import os
import shutil
from functools import partial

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


def history(folder, draw, events, days):
    """Gives the last day."""
    return [append_day(folder, draw, events, number) for number in range(days)][-1]


def linked_history(kept, folder, draw, events, days):
    """As `history`. The table is written once, to `kept`, and the folder gets links to it."""
    if not kept.exists():
        shutil.rmtree(draft := kept.with_suffix(".partial"), ignore_errors=True)
        history(draft, draw, events, days)
        draft.rename(kept)
    shutil.copytree(kept / "events", folder / "events", copy_function=os.link)
    return FIRST_DAY + datetime.timedelta(days=days - 1)


def first_night(folder, draw, events, days):
    """Gives a function that runs the first night of such a history, each time afresh."""
    folder = folder.absolute()
    (folder / "job.toml").write_text(JOB.format(folder=folder))
    day = history(folder, draw, events, days)

    def night():
        shutil.rmtree(folder / "night", ignore_errors=True)
        return run_night(folder, day)

    return night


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
    return repeated(
        folder / "night", partial(run_night, folder, append_day(folder, draw, events, days))
    )


def repeated(state, run):
    """A function that calls `run`, each time after it has put the folder back as it is now."""
    before = shutil.copytree(state, state.with_name("before"))

    def again():
        shutil.rmtree(state)
        shutil.copytree(before, state)
        return run()

    return again


def run_watch(folder, day, *flags):
    places = "--input", folder / "events", "--output", folder / "watch"
    return measure(
        "lowrank_spark",
        "watch",
        *places,
        "--time-column",
        "day",
        "--through",
        day,
        *flags,
        statuses=(0, 3),
    )


def first_watch(folder, day, *flags):
    shutil.rmtree(folder / "watch", ignore_errors=True)
    return run_watch(folder, day, *flags)

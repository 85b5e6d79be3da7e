"""Print the Spark jobs and the seconds of small nights in a running session: FOLDER [NIGHTS]"""

import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.report import table
from benchmarks.speed import data, nights
from lowrank_spark import fit_joint, monitor_day
from lowrank_spark.cli.session import start_session

EVENTS, HISTORY_DAYS, WARM_UP = 400, 30, 3

folder, count = Path(sys.argv[1]).absolute(), int((*sys.argv, 23)[2])
spark = start_session(None, {}, folder / "spark.log")
draw, scheduler = data.pairs(20, 10, 2), spark.sparkContext._jsc.sc().dagScheduler()
options = {"forecast": True, "time_column": "day", "incremental": True, "output": folder / "model"}
nights.history(folder, draw, EVENTS, HISTORY_DAYS)
jobs, seconds = [], []
for number in range(HISTORY_DAYS, HISTORY_DAYS + count):
    day = nights.append_day(folder, draw, EVENTS, number)
    started, first_job = time.perf_counter(), scheduler.numTotalJobs()
    monitor_day("joint", folder / "events", "a", "b", day=day, scores=folder / "scores", **options)
    fit_joint(folder / "events", "a", "b", **options)
    seconds.append(time.perf_counter() - started)
    jobs.append(scheduler.numTotalJobs() - first_job)
    print(day, jobs[-1], f"{seconds[-1]:.1f} s", file=sys.stderr)
jobs, seconds = jobs[WARM_UP:], seconds[WARM_UP:]
row = (
    np.median(jobs),
    max(jobs),
    f"{np.median(seconds):.1f} s",
    f"{max(seconds) / np.median(seconds):.2f}",
)
heads = "median jobs", "most jobs", "median time", "the slowest, to the median"
table(f"{len(jobs)} nights of {EVENTS} events", heads, [row])

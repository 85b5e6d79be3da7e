"""Time a scorer on one core, in a process of its own: MODEL EVENTS. It prints JSON."""

import json
import os
import statistics
import sys
import time

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
started = time.perf_counter()
import lowrank_spark  # noqa: E402

scorer = lowrank_spark.load_scorer(sys.argv[1])
loading = time.perf_counter() - started

import pandas as pd  # noqa: E402

QUESTION = {"given": "x", "explain": True}


def seconds(work, *arguments, **options):
    before = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - before


events = pd.read_parquet(sys.argv[2]).sample(10**6, replace=True, random_state=0)
first = seconds(scorer.score, events, **QUESTION)
batches = [
    statistics.median(seconds(scorer.score, events, **q) for _ in range(3)) for q in ({}, QUESTION)
]
singles = [
    statistics.median(
        seconds(scorer.score_event, e, **QUESTION) for e in events[:500].to_dict("records")
    ),
    statistics.median(seconds(scorer.score, events[n : n + 1], given="x") for n in range(500)),
]
print(json.dumps({"load": loading, "first": first, "batches": batches, "singles": singles}))

"""How many of the top pairs by lift hold up in held-out events."""

import numpy as np

from benchmarks.report import table
from benchmarks.session import session
from lowrank_spark import fit_joint
from lowrank_spark.cli.demo import flights

TOP, LEAST_EVENTS = 100, 5


def lifts(events):
    pairs = events.groupby(["x", "y"]).size()
    of_x, of_y = (pairs.groupby(axis).transform("sum") for axis in "xy")
    return pairs.to_frame("observed").assign(lift=pairs * len(events) / of_x / of_y)


def rows(x, y):
    events = flights()[[x, y]].dropna().set_axis([*"xy"], axis=1).sample(frac=1, random_state=0)
    first, second = events[: len(events) // 2], events[len(events) // 2 :]
    fit_joint(session().createDataFrame(first), "x", "y").register()
    ours = session().sql(f"SELECT * FROM strongest_pairs({TOP})").toPandas().set_index([*"xy"])
    plain, later = lifts(first).sort_values("lift", ascending=False), lifts(second).lift
    for name, top in {
        "plain lift": plain[:TOP],
        f"with {LEAST_EVENTS} events or more": plain[plain.observed >= LEAST_EVENTS][:TOP],
        "`strongest_pairs`": ours,
    }.items():
        found = later.reindex(top.index, fill_value=0)
        quoted = top.get("lift_low", top.lift)
        held = (found >= top.lift / 2).sum(), (found >= quoted).sum()
        yield [f"{x} × {y}", name, f"{np.median(top.observed):.0f}", *held]


def run():
    header = ["table", "ranked by", "median events", "keep half their lift", "reach the quoted one"]
    cases = ("tailnum", "dest"), ("tailnum", "route")
    table("Strongest pairs", header, (row for case in cases for row in rows(*case)))

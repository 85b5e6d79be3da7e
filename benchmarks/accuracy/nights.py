"""Replay nights of the flights, each with a planted fault and then untouched."""

import datetime
import itertools

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.report import table
from benchmarks.session import session
from lowrank_spark.cli.demo import flights
from lowrank_spark.monitoring.daily_history import DailyCounts, reference_days
from lowrank_spark.monitoring.judging import history_of, judge
from lowrank_spark.request import FALSE_ALERT_RATE
from lowrank_spark.spec import Spec
from lowrank_spark.storage import format

FAULTS = "silent", "fourfold", "rerouted", "a third rerouted", "a quarter loaded", "30% null"
NIGHTS = [datetime.date(2013, 4, 15) + datetime.timedelta(days=3 * step) for step in range(84)]
Z_LIMIT, Z_DAYS = 4, 28


def planted(fault, today, rng):
    """The day's flights with a fault, and the carrier that has it, if any."""
    sizes = today.carrier.value_counts()
    carrier = rng.choice(sizes.index[sizes >= 20])
    its, draws = today.carrier == carrier, rng.random(len(today))
    elsewhere = rng.choice(np.setdiff1d(today.dest, today.dest[its]))
    return {
        "silent": (today[~its], carrier),
        "fourfold": (pd.concat([today, *[today[its]] * 3]), carrier),
        "rerouted": (today.assign(dest=today.dest.mask(its, elsewhere)), carrier),
        "a third rerouted": (
            today.assign(dest=today.dest.mask(its & (draws < 1 / 3), elsewhere)),
            carrier,
        ),
        "a quarter loaded": (today[draws < 0.25], None),
        "30% null": (today.assign(dest=today.dest.mask(draws < 0.3)), None),
    }[fault]


def by_monitor(events):
    """The monitor's counts and limits, without its scores. It gives the carriers that it names."""
    spec = Spec(kind="joint", x="carrier", y="dest")
    counts = DailyCounts.among(format.records("daily_counts", []), spec, "day", "flights")

    def with_days(counts, rows):
        frame = session().createDataFrame(pa.Table.from_pandas(rows, preserve_index=False))
        return counts.with_input(frame, sorted(set(rows.day)))

    year = with_days(counts, events)

    def named(night, today, is_planted):
        known = with_days(year, today) if is_planted else year
        days = [*history_of(known, reference_days(night, ())), night]
        return [found.labels.get("x") for found in judge(known, days, (), FALSE_ALERT_RATE)]

    return named


def by_z_score(events):
    """The day's total, its nulls, and each carrier and pair, against their last 28 days."""

    def series(rows):
        levels = [rows.assign(carrier="", dest=""), rows.assign(dest=""), rows.dropna()]
        levels.append(rows[rows.dest.isna()].assign(carrier="", dest="null"))
        return pd.concat(levels).groupby(["day", "carrier", "dest"]).size()

    year = series(events)

    def named(night, today, _):
        past = year.loc[night - datetime.timedelta(Z_DAYS) : night - datetime.timedelta(1)]
        counts = pd.concat([past, series(today)]).unstack("day", fill_value=0)
        last = counts.pop(night)
        z = ((last - counts.mean(axis=1)) / counts.std(axis=1).clip(lower=1)).abs()
        return [carrier for carrier, _ in z[z > Z_LIMIT].sort_values(ascending=False).index]

    return named


def run():
    events, rows = flights()[["day", "carrier", "dest"]], []
    for name, start in (("the monitor", by_monitor), ("a z-score", by_z_score)):
        named, rng = start(events), np.random.default_rng(0)
        alerted, caught, blamed, sizes = [], [], [], []
        for night, fault in zip(NIGHTS, itertools.cycle(FAULTS)):
            today = events[events.day == night]
            alerted += [night] if named(night, today, False) else []
            broken, carrier = planted(fault, today, rng)
            found = named(night, broken, True)
            caught.append(bool(found))
            sizes.append(len(found))
            blamed += [carrier in found[:3]] if carrier else []
        shares = len(alerted) / len(NIGHTS), np.mean(caught), np.mean(blamed)
        days = ", ".join(f"{night:%-d %b}" for night in alerted)
        rows.append([name, *(f"{share:.0%}" for share in shares), f"{np.mean(sizes):.1f}", days])
    header = "method", "untouched nights alerting", "faults caught", "carrier named", "findings"
    table("Planted faults", [*header, "those nights"], rows)

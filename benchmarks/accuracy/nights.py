"""Replay nights of the flights, each with a planted fault and then untouched."""

import datetime
import itertools
import tempfile
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.report import table
from benchmarks.session import session
from lowrank_spark import watch
from lowrank_spark.cli.demo import flights
from lowrank_spark.counting.period_counts import Stream
from lowrank_spark.maths.incidents.detector import Treatment
from lowrank_spark.monitoring.daily_history import DailyCounts
from lowrank_spark.monitoring.judging import DailyJudge
from lowrank_spark.monitoring.night import REFERENCE_DAYS
from lowrank_spark.request import FALSE_ALERT_RATE
from lowrank_spark.spec import Spec
from lowrank_spark.storage import format

FAULTS = "silent", "fourfold", "rerouted", "a third rerouted", "a quarter loaded", "30% null"
NIGHTS = [datetime.date(2013, 4, 15) + datetime.timedelta(days=3 * step) for step in range(84)]
WATCHED = [*pd.date_range("2013-08-01", "2013-12-31").date]
Z_LIMIT, Z_DAYS = 4, 28
HEADER = [
    "method",
    "untouched days alerting",
    "faults caught",
    "carrier named",
    "findings",
    "those days",
]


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


def as_frame(rows):
    return session().createDataFrame(pa.Table.from_pandas(rows, preserve_index=False))


def by_monitor(events):
    """The monitor's counts and limits, without its scores. It gives the carriers that it names."""
    spec = Spec(kind="joint", x="carrier", y="dest")
    empty = DailyCounts(
        spec, "flights", format.conform("daily_counts", format.records("daily_counts", []))
    )

    def counted(rows):
        return empty.count(Stream(as_frame(rows), "day", None, spec.limits), set(rows.day))

    year = counted(events)

    def named(night, today, is_planted):
        days = [*pd.date_range(end=night, periods=REFERENCE_DAYS + 1).date]
        known = (year.updated(counted(today)) if is_planted else year).on(days)
        never = np.zeros(len(days), dtype=bool)
        treatment = Treatment(never, never, patience=np.full(len(days), 3))
        ((_, causes),) = DailyJudge(known, "UTC", ()).causes(treatment, FALSE_ALERT_RATE, [night])
        return [cause.labels.get("x") for cause in causes]

    return named


def z_scores(year, today):
    """Of each series of one day, against its last 28 days. Both are indexed by day and series."""
    night = today.index[0][0]
    past = year.loc[night - datetime.timedelta(Z_DAYS) : night - datetime.timedelta(1)]
    counts = pd.concat([past, today]).unstack("day", fill_value=0)
    last = counts.pop(night)
    z = ((last - counts.mean(axis=1)) / counts.std(axis=1).clip(lower=1)).abs()
    return z[z > Z_LIMIT].sort_values(ascending=False)


def by_z_score(events):
    """The day's total, its nulls, and each carrier and pair."""

    def series(rows):
        levels = [rows.assign(carrier="", dest=""), rows.assign(dest=""), rows.dropna()]
        levels.append(rows[rows.dest.isna()].assign(carrier="", dest="null"))
        return pd.concat(levels).groupby(["day", "carrier", "dest"]).size()

    year = series(events)
    return lambda night, today, _: [carrier for carrier, _ in z_scores(year, series(today)).index]


def by_watch(events):
    """For each day with an incident, the text of its findings."""
    with tempfile.TemporaryDirectory() as folder:
        events.to_parquet(path := f"{folder}/flights.parquet")
        frame = session().read.parquet(path)
        result = watch(frame, "day", through=WATCHED[-1], output=f"{folder}/watch")
    return {
        start.date(): [f["message"] for f in result.findings if f["period"] == start]
        for start in result.incidents
    }


def by_profile(history, events):
    """The same by z-scores: of the total, and of each column's nulls and its labels or mean."""

    def series(rows):
        days = rows.groupby("day")
        parts = {"total": days.size()}
        for name in rows.columns.drop("day"):
            parts[f"{name} null"] = days.size() - days[name].count()
            if rows[name].dtype.kind == "f":
                parts[f"{name} mean"] = days[name].mean()
            else:
                counts = days[name].value_counts().unstack(fill_value=0)
                parts |= {f"{name} = '{label}'": counts[label] for label in counts}
        return pd.DataFrame(parts).stack().sort_index()

    year, own = series(history), series(events)
    flagged = {day: z_scores(year, own.loc[day:day]) for day in WATCHED}
    return {day: [*z.index] for day, z in flagged.items() if len(z)}


def whole_table():
    events, rng, carriers, parts = flights(), np.random.default_rng(0), {}, []
    for night, fault in zip(WATCHED[::3], itertools.cycle(FAULTS)):
        broken, carriers[night] = planted(fault, events[events.day == night], rng)
        parts.append(broken)
    spoilt, rows = pd.concat([events[~events.day.isin([*carriers])], *parts]), []
    for name, method in (("watch", by_watch), ("z-scores", partial(by_profile, events))):
        alerted, found = method(events).keys() & {*WATCHED}, method(spoilt)
        quiet = [night for night in carriers if night not in alerted]
        blamed = [
            any(f"'{carriers[night]}'" in text for text in found.get(night, [])[:3])
            for night in quiet
            if carriers[night]
        ]
        caught = np.mean([night in found for night in quiet])
        shares = (f"{s:.0%}" for s in (len(alerted) / len(WATCHED), caught, np.mean(blamed)))
        sizes = np.mean([len(found[night]) for night in quiet if night in found])
        days = ", ".join(f"{night:%-d %b}" for night in sorted(alerted)[:20])
        rows.append([name, *shares, f"{sizes:.1f}", days])
    table("Planted faults in the whole table", HEADER, rows)


def one_pair():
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
    table("Planted faults", HEADER, rows)


def run():
    one_pair()
    whole_table()

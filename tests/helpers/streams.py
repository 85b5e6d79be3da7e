"""Events whose habits change as the days go by, as a table and as counts by period."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from pyspark.sql.types import DateType

from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.maths.split import split_counts
from lowrank_spark.spec import Spec

USERS, PLACES = 60, 24


def habits(day, change=0.0):
    """The chance of each place for each user. Tastes move round by `change` places a day."""
    offsets = np.arange(PLACES) - (6 * (np.arange(USERS) % 4)[:, None] + change * day)
    chances = np.exp(3 * np.cos(2 * np.pi * offsets / PLACES))
    return chances / chances.sum(1, keepdims=True)


def stream(days, a_day=300, change=0.0, seed=0):
    """Columns `t` (the day), labels `a` and `b`, and numbers `u` and `v`; `change` lifts `v`."""
    rng, tables = np.random.default_rng(seed), []
    activity = 1 / np.arange(3, USERS + 3)
    for day in days:
        a = rng.choice(USERS, a_day, p=activity / activity.sum())
        b = (habits(day, change)[a].cumsum(1) < rng.random((a_day, 1))).sum(1)
        u, v = rng.normal([0, change * day / 4], 1, (a_day, 2)).T
        tables.append(pd.DataFrame({"t": day, "a": a, "b": b, "u": u, "v": v + a % 4}))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(day=(pd.Timestamp("2026-01-01") + pd.to_timedelta(table.t, "D")).dt.date)


def with_weekends(events):
    """On days 5 and 6 of each week, everyone goes to the opposite place, and `v` is higher by 3."""
    is_weekend = events.t % 7 >= 5
    return events.assign(
        b=(events.b + is_weekend * PLACES // 2) % PLACES, v=events.v + 3 * is_weekend
    )


def by_period(rows, columns, times, shape, horizon_days=None):
    """What the Spark stages make of events at these indices, with their `times` in days."""
    days, events = (column.astype(float) for column in np.unique(times, return_counts=True))
    spec = Spec(kind="joint", x="a", y="b", forecast="day", horizon_days=horizon_days)
    periods = Periods.of(days, days, events, DateType(), spec)
    starts = periods.starts
    split = split_counts(sp.csr_array((np.ones(len(rows), int), (rows, columns)), shape), 0)
    cube = np.zeros((len(starts) + 1, *shape), int)
    np.add.at(cube, (np.searchsorted(starts, times, "right"), rows, columns), 1)
    return replace(split, periods=cube[:, split.rows, split.columns], weeks_back=periods.weeks_back)

"""Forecasts of the flights beside their baselines: the loss, the alarms, and planted events."""

import datetime

import numpy as np
import pandas as pd
from pyspark.ml.recommendation import ALS

from benchmarks.accuracy import smoothed_counts as baselines
from benchmarks.report import table
from benchmarks.session import session
from lowrank_spark import fit_density, fit_joint, fit_mixed
from lowrank_spark.cli.demo import flights

CASES = (
    (fit_joint, "tailnum", "dest"),
    (fit_mixed, "route", "arr_delay"),
    (fit_density, "dep_delay", "arr_delay"),
)
CUTS = [datetime.date(2013, month, 1) for month in (4, 6, 8, 10, 12)]
DAYS, RATE = 7, 0.01


def periods(x, y):
    """At each cut the past, and the next days' events."""
    events = flights()[["day", x, y]].dropna()
    for cut in CUTS:
        later = events[(events.day >= cut) & (events.day < cut + datetime.timedelta(DAYS))]
        yield events[events.day < cut], later.reset_index(drop=True)


def scored(model, events):
    frame = session().createDataFrame(events.reset_index(names="place"))
    return model.score(frame, given="x").toPandas().sort_values("place", ignore_index=True)


def fitted(fit, past, x, y, forecast=True):
    options = {"time_column": "day", "forecast": True} if forecast else {}
    return fit(session().createDataFrame(past), x, y, **options)


def one_period(fit, x, y, past, later):
    """The losses of y given x, and then the alarm rates."""
    forecast, plain = (scored(fitted(fit, past, x, y, f), later) for f in (True, False))
    known = (forecast.status == "ok") & (plain.status == "ok")
    coded = baselines.Coded.of(past, later[known], x, y)
    losses = [forecast.surprisal[known].mean(), plain.surprisal[known].mean()]
    losses += [coded.loss(baselines.best(coded, half_lives)) for half_lives in ([np.inf], None)]
    size = later[x].map(past[x].value_counts()).fillna(0)
    small, alarms = size <= size.median(), forecast.tail_probability < RATE
    rates = [alarms, alarms[small], alarms[~small], plain.tail_probability < RATE]
    return [*losses, *(rate.mean() for rate in rates)]


def by_als(past, events, x, y):
    """Spark's implicit ALS, with each of a few settings."""
    codes = {name: pd.Index(past[name].unique()) for name in (x, y)}
    counts, asked = (
        pd.DataFrame({"user": codes[x].get_indexer(t[x]), "item": codes[y].get_indexer(t[y])})
        for t in (past, events)
    )
    counts = session().createDataFrame(counts.value_counts().reset_index(name="rating"))
    for rank, alpha in ((10, 1.0), (10, 10.0), (40, 1.0), (40, 10.0)):
        blocks = {"numUserBlocks": 2, "numItemBlocks": 2}
        model = ALS(rank=rank, alpha=alpha, implicitPrefs=True, seed=0, **blocks).fit(counts)
        users, items = (
            np.vstack(side.toPandas().sort_values("id").features)
            for side in (model.userFactors, model.itemFactors)
        )
        yield np.einsum("ek,ek->e", users[asked.user], items[asked.item])


def planted_caught(past, later, x, y):
    """The share of planted events that each method finds odder than 99% of the real ones."""
    real = later[later[x].isin(past[x]) & later[y].isin(past[y])]
    planted = real.assign(**{y: np.random.default_rng(0).permutation(real[y])})
    events = pd.concat([real, planted], ignore_index=True)

    def caught(likelihood):
        of_real, of_planted = np.split(np.asarray(likelihood), 2)
        return np.mean(of_planted < np.quantile(of_real, RATE))

    coded = baselines.Coded.of(past, events, x, y)
    counts = [coded.at(table) for table in baselines.tables(coded)]
    return [
        caught(scored(fitted(fit_joint, past, x, y), events).tail_probability),
        max(map(caught, counts)),
        max(map(caught, by_als(past, events, x, y))),
    ]


def rows():
    for fit, x, y in CASES:
        means = np.mean([one_period(fit, x, y, *period) for period in periods(x, y)], axis=0)
        losses, rates = [f"{v:.3f}" for v in means[:4]], [f"{v:.1%}" for v in means[4:]]
        yield [f"{fit.__name__[4:]}: {y} given {x}", *losses, *rates]


def planted_rows():
    for x, y in (("tailnum", "dest"), ("dest", "tailnum")):
        shares = np.mean([planted_caught(*period, x, y) for period in periods(x, y)], axis=0)
        yield [f"{y} given {x}", *(f"{share:.1%}" for share in shares)]


def run():
    losses = ["forecast", "no forecast", "smoothed counts", "decayed"]
    rates = ["alarms", "rare x", "common x", "no forecast"]
    table("The next days", ["case", *losses, *rates], rows())
    table("Planted events", ["case", "forecast", "smoothed counts", "ALS"], planted_rows())

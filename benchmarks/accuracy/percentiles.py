"""How often new events exceed a label's percentiles: the mixed estimate's, and the plain ones."""

import numpy as np
import pandas as pd

from benchmarks.report import table
from benchmarks.session import session
from lowrank_spark import fit_mixed
from lowrank_spark.cli.demo import flights

FITTED = 40_000
SIZES = {"under 10": (1, 9), "10 to 29": (10, 29), "30 to 299": (30, 299), "300 up": (300, FITTED)}
LEVELS = {"p90": 0.9, "p99": 0.99}


def pinball(values, quantiles, level):
    """The loss that the true quantile minimises."""
    return np.mean((values - quantiles) * (level - (values < quantiles)))


def rows(spark, x, y):
    events = flights()[[x, y]].dropna().sample(frac=1, random_state=0)
    fitted, later = events[:FITTED], events[FITTED:]
    ours = fit_mixed(spark.createDataFrame(fitted), x, y).percentiles().toPandas().set_index("x")
    plain = pd.DataFrame({n: fitted.groupby(x)[y].quantile(level) for n, level in LEVELS.items()})
    for size, ends in SIZES.items():
        tested = later[later[x].map(ours.events).between(*ends)]
        if len(tested) < 1000:
            continue
        row = [f"{y} by {x}", size]
        for name in LEVELS:
            over = (np.mean(tested[y] > tested[x].map(side[name])) for side in (ours, plain))
            row.append("{:.1%} ({:.1%})".format(*over))
        losses = [pinball(tested[y], tested[x].map(side.p99), 0.99) for side in (ours, plain)]
        yield [*row, f"{losses[0] / losses[1]:.2f}"]


def run():
    header = ["case", "events of the label", "over p90", "over p99", "loss at p99"]
    cases = ("route", "arr_delay"), ("tailnum", "dep_delay")
    table("Percentiles", header, (row for case in cases for row in rows(session(), *case)))

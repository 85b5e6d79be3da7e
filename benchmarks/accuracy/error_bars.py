"""The coverage and width of the 90% intervals, and the loss of small labels' means."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.report import table
from benchmarks.session import session
from lowrank_spark import fit_joint, fit_mixed
from lowrank_spark.cli.demo import flights

SIZES = [5, 15, 45]
PERCENTS = 50, 90, 99
LABELS, LATER_EVENTS = 600, 5000


def known_truth(spread):
    """Log-normal labels whose centres are so far apart. Their later events stand for the truth."""
    rng, sizes = np.random.default_rng(0), np.resize(SIZES, LABELS)
    centres, widths = rng.normal(3, spread, LABELS), rng.lognormal(np.log(0.5), 0.3, LABELS)
    sides = np.repeat(np.arange(LABELS), sizes), np.repeat(np.arange(LABELS), LATER_EVENTS)
    return [pd.DataFrame({"x": x, "y": rng.lognormal(centres[x], widths[x])}) for x in sides]


def cut_down(x, y, least):
    """Half of the labels with so many flights keep a few, and the rest of theirs are the truth."""
    events = flights()[[x, y]].dropna().sample(frac=1, random_state=0).set_axis([*"xy"], axis=1)
    sizes = events.x.value_counts()
    large = sizes.index[sizes >= least][::2]
    kept = events.x.map(pd.Series(np.resize(SIZES, len(large)), large)).fillna(np.inf)
    is_later = events.groupby("x").cumcount() >= kept
    return events[~is_later], events[is_later]


def order_statistics(values, level):
    """The distribution-free interval. An end that so few events cannot give is their extreme."""
    low, high = stats.quantile_test(values, p=level).confidence_interval(0.9)
    return np.fmax(low, values.min()), np.fmin(high, values.max())


def fitted(events, later):
    found = fit_mixed(session().createDataFrame(events), "x", "y").percentiles().toPandas()
    return found.set_index("x").loc[np.unique(later.x)]


def percentile_rows(name, events, later, found):
    values = events[events.x.isin(found.index)].groupby("x").y
    for percent in PERCENTS:
        truth = later.groupby("x").y.quantile(percent / 100)
        plain = np.array([order_statistics(own, percent / 100) for _, own in values]).T
        ours = found[f"p{percent}_low"], found[f"p{percent}_high"]
        covered = (f"{truth.between(*ends).mean():.0%}" for ends in (ours, plain))
        widths = (f"{np.median(high - low):.0f}" for low, high in (ours, plain))
        yield [name, f"p{percent}", *covered, *widths]


def mean_row(name, later, found):
    """The losses of the true means, as ratios to those of `observed_mean`."""
    truth, means = later.groupby("x").y.mean(), found[["mean", "observed_mean"]]
    squares = (means.sub(truth, axis=0) ** 2).mean()
    if (means <= 0).any(axis=None):
        return [name, "", f"{squares['mean'] / squares.observed_mean:.2f}"]
    ratios = means.rdiv(truth, axis=0)
    deviances = (ratios - 1 - np.log(ratios)).mean()
    return [name, *(f"{loss['mean'] / loss.observed_mean:.2f}" for loss in (deviances, squares))]


def top_pairs_row(x, y, least):
    """For the three likeliest y of each label that was cut down."""
    events, later = cut_down(x, y, least)
    fit_joint(session().createDataFrame(events), "x", "y").register()
    truth, ends = later.groupby("x").y.value_counts(normalize=True), []
    for label in later.x.unique()[:40]:
        query = "SELECT y, p_low, p_high FROM top_y_given_x_with_intervals({x}, 3)"
        for top, low, high in session().sql(query, x=label).collect():
            ends.append((low <= truth.get((label, top), 0) <= high, high - low))
    covered, widths = np.array(ends).T
    return [f"{y} by {x}", f"{covered.mean():.0%}", f"{np.median(widths):.2f}"]


def run():
    cases = {
        "log-normal, alike": known_truth(0.2),
        "log-normal, apart": known_truth(1),
        "arrival delay by route": cut_down("route", "arr_delay", 500),
    }
    found = {name: fitted(*sides) for name, sides in cases.items()}
    header = ["case", "of", "covered", "by order statistics", "width", "theirs"]
    rows = (row for name in cases for row in percentile_rows(name, *cases[name], found[name]))
    table("Error bars", header, rows)
    rows = (mean_row(name, later, found[name]) for name, (_, later) in cases.items())
    table("Means", ["case", "gamma deviance", "squared error"], rows)
    table("Top pairs", ["case", "covered", "width"], [top_pairs_row("tailnum", "dest", 250)])

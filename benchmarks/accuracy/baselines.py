"""Error and time beside other packages."""

import time
import warnings
from functools import partial

import numpy as np
from KDEpy import FFTKDE
from lowrankdensity.models.continuous import Continuous
from lowrankdensity.models.discrete import Discrete
from scipy import stats
from sklearn.decomposition import NMF

from benchmarks.accuracy.cases import DENSITIES, POINTS, TABLES
from benchmarks.accuracy.smoothed_counts import kneser_ney
from benchmarks.report import table
from lowrank_spark import estimate_density, estimate_joint
from lowrank_spark.maths.method_options import METHODS

AUTHORS_ALPHAS = (0.01, 0.1, 1.0)


def timed(work):
    started = time.perf_counter()
    result = work()
    return result, time.perf_counter() - started


def events_of(counts):
    cells = np.random.default_rng(0).permutation(np.repeat(np.arange(counts.size), counts.ravel()))
    return np.column_stack(np.divmod(cells, counts.shape[1]))


def authors_joint(case, alphas=AUTHORS_ALPHAS):
    """At the best of three values of its alpha."""
    events, results = events_of(case.counts), []
    for alpha in alphas:
        model = Discrete(alpha)
        _, seconds = timed(partial(model.fit, events))
        estimate = np.zeros(case.counts.shape)
        estimate[np.ix_(*(np.array(list(keys), dtype=int) for keys in model.keys))] = (
            model.probability_matrix
        )
        results.append((case.error(estimate), seconds))
    return min(results)


def nmf(case, steps=300):
    model = NMF(
        case.rank,
        init="nndsvda",
        solver="mu",
        beta_loss="kullback-leibler",
        max_iter=steps,
        tol=0,
        random_state=0,
    )
    left, seconds = timed(lambda: model.fit_transform(case.counts.astype(float)))
    estimate = left @ model.components_
    return case.error(estimate / estimate.sum()), seconds


def smoothed(case):
    """Kneser-Ney's table of y given x, at the discount that is closest to the truth."""
    discounts = np.linspace(0.05, 1.5, 30)
    tables = (kneser_ney(case.counts.astype(float), discount) for discount in discounts)
    return min(tables, key=case.loss)


def kneser_ney_joint(case):
    shares = case.counts.sum(1, keepdims=True) / case.counts.sum()
    return case.error(shares * smoothed(case)), timed(lambda: kneser_ney(case.counts, 0.5))[1]


def gains(seeds):
    for name, make in TABLES.items():
        cases = [make(np.random.default_rng(seed)) for seed in seeds]
        pairs = [(c.loss(smoothed(c)), c.loss(estimate_joint(c.counts).to_dense())) for c in cases]
        theirs, ours = np.mean(pairs, axis=0)
        yield name, f"{ours:.3f}", f"{theirs:.3f}", f"{theirs - ours:+.3f}"


def our_joint(case, method):
    estimate, seconds = timed(lambda: estimate_joint(case.counts, method=method))
    return case.error(estimate.to_dense()), seconds


def our_density(case, method):
    estimate, seconds = timed(lambda: estimate_density(case.x, case.y, method=method))
    return case.error_of(estimate), seconds


def authors_density(case):
    results = []
    for alpha in AUTHORS_ALPHAS:
        model = Continuous(alpha)
        _, seconds = timed(partial(model.fit, np.column_stack([case.x, case.y]).clip(0, 1)))
        results.append((case.error(model.pdf(POINTS, POINTS)), seconds))
    return min(results)


def scipy_kde(case):
    """By Scott's rule. It sums over all events at each point, so it is judged on every fifth."""
    if len(case.x) > 10**4:
        return np.nan, np.nan
    grid = np.reshape(np.meshgrid(POINTS[2::5], POINTS[2::5], indexing="ij"), (2, -1))
    values, seconds = timed(lambda: stats.gaussian_kde([case.x, case.y])(grid))
    return np.abs(values - case.truth[2::5, 2::5].ravel()).mean(), seconds


def kdepy(case):
    """At the bandwidth that is closest to the truth, which a user could not know."""
    padded = (np.arange(-60, 460) + 0.5) / len(POINTS)
    grid = np.reshape(np.meshgrid(padded, padded, indexing="ij"), (2, -1)).T
    points, results = np.column_stack([case.x, case.y]).clip(-0.1, 1.1), []
    for bandwidth in np.geomspace(0.002, 0.06, 11):
        values, seconds = timed(lambda b=bandwidth: FFTKDE(bw=b).fit(points).evaluate(grid))
        results.append((case.error(values.reshape(520, 520)[60:-60, 60:-60]), seconds))
    return min(results)


def compare(title, makers, baselines, seeds):
    def attempt(baseline, case):
        try:
            with warnings.catch_warnings(action="ignore"):
                return baseline(case)
        except (IndexError, KeyError, ValueError):
            if getattr(baseline, "func", None) in (our_joint, our_density):
                raise
            return np.nan, np.nan

    def rows():
        for name, make in makers.items():
            drawn = [make(np.random.default_rng(seed)) for seed in seeds]
            means = [
                np.mean([attempt(baseline, case) for case in drawn], 0)
                for baseline in baselines.values()
            ]
            yield [
                name,
                *("no result" if np.isnan(e) else f"{e:.3f}" for e, _ in means),
            ]

    table(title, ["case", *baselines], rows())


def joints(seeds):
    ours = {method: partial(our_joint, method=method) for method in METHODS}
    others = {"Kneser-Ney": kneser_ney_joint, "authors": authors_joint, "NMF": nmf}
    compare("Joint", TABLES, ours | others, seeds)
    table("Log loss", ["case", "auto", "Kneser-Ney", "gain"], gains(seeds))


def densities(seeds):
    ours = {method: partial(our_density, method=method) for method in METHODS}
    sized = {
        f"{name}, 1e{power}": partial(lambda rng, m, n: m(rng, n), m=make, n=10**power)
        for name, make in DENSITIES.items()
        for power in (4, 6)
    }
    compare(
        "Density",
        sized,
        ours | {"authors": authors_density, "SciPy": scipy_kde, "KDEpy": kdepy},
        seeds,
    )

"""The estimators on arrays, on one thread, without Spark."""

import warnings

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import baselines, cases
from benchmarks.speed import data
from lowrank_spark import estimate_joint

NMF_STEPS = (5, 10, 25, 50, 100, 150, 200, 300, 400, 800, 1600)
TURNS = 5


def row(name, ours, theirs):
    return name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2g}"


def against_the_authors():
    case = cases.topics(np.random.default_rng(0), 1600, 1, 10**5, concentration=3)
    ours, theirs = (
        baselines.our_joint(case, "localized")[1],
        baselines.authors_joint(case, [0.1])[1],
    )
    return row("`localized`, 1600², 1e5 events; the authors' package", ours, theirs)


def against_nmf(name):
    """NMF is stopped as soon as it is within 1% of our error, which only the truth can tell."""
    case = cases.TABLES[name](np.random.default_rng(0))
    error, _ = baselines.our_joint(case, "auto")
    with warnings.catch_warnings(action="ignore"):
        for steps in NMF_STEPS:
            reached, _ = baselines.nmf(case, steps)
            if reached <= 1.01 * error:
                break
        times = [
            (baselines.our_joint(case, "auto")[1], baselines.nmf(case, steps)[1])
            for _ in range(TURNS)
        ]
    gap = f"{reached / error - 1:+.0%} error after {steps} steps"
    return row(f"`auto`, {name}; NMF, {gap}", *np.median(times, axis=0))


def against_fewer_cells():
    def fit(scale):
        events = data.pairs(10_000 * scale, 5000, 5)(np.random.default_rng(0), 600_000 * scale)
        cells = events["a"].to_numpy(), events["b"].to_numpy()
        counts = sp.csr_array((np.ones(len(events)), cells))
        return counts.nnz, baselines.timed(lambda: estimate_joint(counts))[1]

    (many, slow), (few, quick) = fit(10), fit(1)
    return row(f"`auto`, {many:,} non-zero cells; {few:,}", slow, quick)


def arrays():
    with threadpool_limits(1):
        yield against_the_authors()
        for name in cases.TABLES:
            if name.startswith(("rank", "Zipf")):
                yield against_nmf(name)
        yield against_fewer_cells()

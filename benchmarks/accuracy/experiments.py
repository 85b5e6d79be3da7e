"""The experiments of the paper's section 8, with fitted slopes."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy import cases
from benchmarks.report import table
from lowrank_spark import estimate_density, estimate_joint
from lowrank_spark.maths.method_options import METHODS


def joint_error(case, method):
    return case.error(estimate_joint(case.counts, method=method).to_dense())


def density_error(case, method):
    given = {"K": 1, "beta": 1} if method in ("paper", "localized") else {}
    return case.error_of(estimate_density(case.x, case.y, method=method, **given))


EXPERIMENTS = {
    "d (K = 1, n = 1e5)": (
        (10, 25, 60, 150, 400, 800, 1600),
        lambda rng, d: cases.topics(rng, d, 1, 10**5, concentration=3),
        joint_error,
    ),
    "K (d = 100, n = 1e5)": (
        (1, 2, 3, 5, 8, 12),
        lambda rng, k: cases.topics(rng, 100, k, 10**5),
        joint_error,
    ),
    "n (density, K = 1)": ((10**3, 10**4, 10**5, 10**6), cases.rank_one, density_error),
}


def run(seeds, picture):
    figure, rows = Figure(figsize=(11, 3.6), layout="constrained"), []
    for panel, (name, (sizes, make, error)) in zip(
        figure.subplots(1, 3), EXPERIMENTS.items(), strict=True
    ):
        drawn = [
            [make(np.random.default_rng([seed, size]), size) for seed in seeds] for size in sizes
        ]
        rows.append([name])
        for method, marker in zip(METHODS, "os^x", strict=True):
            errors = [np.mean([error(case, method) for case in repeats]) for repeats in drawn]
            slope = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
            panel.loglog(sizes, errors, marker=marker, label=f"{method}: {slope:+.2f}")
            rows[-1].append(f"{slope:+.2f}")
        panel.set(xlabel=name, ylabel="L1 error")
        panel.legend(title="slope", fontsize=8, loc="lower left" if slope < 0 else "lower right")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    table("Slopes of the error", ["against", *METHODS], rows)

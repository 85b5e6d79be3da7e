"""Made-up places, and a density as a run stores it."""

import numpy as np

from lowrank_spark.maths.density.density_estimate import count_on_grid
from lowrank_spark.maths.density.density_methods import fit_and_test
from lowrank_spark.maths.density.merged_grid import merged
from lowrank_spark.maths.method_options import Options


def venues(events, seed=0, places=150, width=0.002):
    """Shape (events, 2): tight clusters of unequal size, in 20 cities that lie far apart."""
    layout, rng = np.random.default_rng(0), np.random.default_rng([seed, 1])
    cities = layout.uniform([-120, 25], [-70, 50], (20, 2))
    centres = cities[layout.integers(20, size=places)] + layout.normal(0, 0.1, (places, 2))
    sizes = np.arange(1, places + 1) ** -0.7
    visited = rng.choice(places, events, p=sizes / sizes.sum())
    return centres[visited] + rng.normal(0, width, (events, 2))


def stored(x, y):
    """The counts, the fit, its held-out losses and its merged cells."""
    counted = count_on_grid(np.asarray(x, float), np.asarray(y, float), Options())
    fit, held_out = fit_and_test(counted, Options())
    return counted, fit, held_out, merged(fit.grid, counted.events, fit.noise)


def mass_in_box(ends, mass, low, high):
    """By each cell's share of its area, as an analyst would work it out from the table."""
    for axis, start, stop in zip("xy", low, high, strict=True):
        lows, highs = ends[f"{axis}_low"], ends[f"{axis}_high"]
        mass = (
            mass
            * np.clip(np.minimum(highs, stop) - np.maximum(lows, start), 0, None)
            / (highs - lows)
        )
    return mass.sum()

"""The error of a stored density on the busiest tiles of a map, over that of counting."""

import numpy as np
import pandas as pd

from benchmarks.report import table
from benchmarks.session import session
from lowrank_spark import fit_density

EVENTS, TILES, SIDES = 20_000, 200, (1.5, 0.2, 0.025)
WIDTHS = 0.00001, 0.002, 0.02


def visits(rng, width):
    """Three samples of visits to 900 venues in 60 cities, in degrees."""
    cities = rng.uniform([-120, 25], [-70, 50], (60, 2))
    venues = cities[rng.integers(60, size=900)] + rng.normal(0, 0.1, (900, 2))
    sizes = np.arange(1, 901) ** -0.7
    visited = rng.choice(venues, (3, EVENTS), p=sizes / sizes.sum())
    return [pd.DataFrame(each, columns=["x", "y"]) for each in rng.normal(visited, width)]


def estimated(cells, side, tile):
    mass = cells.probability
    for axis, place in zip("xy", tile, strict=True):
        low, high = cells[f"{axis}_low"], cells[f"{axis}_high"]
        inside = high.clip(upper=side * (place + 1)) - low.clip(lower=side * place)
        mass = mass * inside.clip(lower=0) / (high - low)
    return EVENTS * mass.sum()


def ratios(samples):
    """The first sample is fitted, the second chooses the tiles, and the third is the truth."""
    cells = fit_density(samples[0], "x", "y").cells().toPandas()
    for side in SIDES:
        fitted, chooser, later = ((sample // side).value_counts() for sample in samples)
        tiles = chooser.index[:TILES]
        counted, right = (counts.reindex(tiles, fill_value=0) for counts in (fitted, later))
        ours = [estimated(cells, side, tile) for tile in tiles]
        yield (right - ours).abs().sum() / (right - counted).abs().sum()


def run(seeds):
    def rows():
        for width in WIDTHS:
            found = [[*ratios(visits(np.random.default_rng(seed), width))] for seed in seeds]
            yield (
                f"{width:f}".rstrip("0") + "°",
                *(f"{ratio:.2f}" for ratio in np.mean(found, axis=0)),
            )

    session()
    table(
        "Hot spots",
        ["spread of a venue's visits", *(f"tiles of {side}°" for side in SIDES)],
        rows(),
    )

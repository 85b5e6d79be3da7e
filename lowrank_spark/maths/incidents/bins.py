"""Bins for a numeric column that stay the same from period to period, and quantiles within them."""

import numpy as np

from lowrank_spark.maths.arrays import Floats

_TAILS = np.array([0.001, 0.01])
_REACH = 12  # octaves by which the bins go past the magnitudes that were seen
_MOST_OCTAVES = 60
_ROUNDING = 1e-6  # relative; a 32-bit float is good to a sixteenth of that


def edge_probabilities(bins: int) -> Floats:
    """Of the quantiles that become edges: even steps, and finer ones in both tails."""
    return np.unique(np.concatenate([np.arange(1, bins) / bins, _TAILS, 1 - _TAILS]))


def lasting_edges(quantiles: Floats, per_octave: float) -> Floats:
    """The quantiles, and geometric steps on both sides of 0 for where few values have been yet."""
    octaves = np.log2(np.abs(quantiles[quantiles != 0])) if quantiles.any() else np.zeros(1)
    top = min(np.ceil(octaves.max()) + _REACH, np.finfo(float).maxexp - 2)
    bottom = max(np.floor(octaves.min()) - _REACH, top - _MOST_OCTAVES)
    steps = 2.0 ** (np.arange(np.ceil(bottom * per_octave), top * per_octave) / per_octave)
    return merged_edges(np.concatenate([-steps, [0], steps]), quantiles)


def merged_edges(edges: Floats, more: Floats) -> Floats:
    """All of `edges`, and those of `more` that differ from the others by more than rounding."""
    every = np.unique(np.concatenate([edges, more]))
    is_apart = np.diff(every) > 1e-12 * abs(every[1:])
    is_old = np.isin(every, edges)
    is_new = np.append(True, is_apart) & np.append(is_apart | ~is_old[1:], True)
    return every[is_old | is_new]


def tolerant(edges: Floats) -> Floats:
    """Each edge a little lower, so that a value which misses it only by rounding is in its bin."""
    gaps = np.diff(edges, prepend=2 * edges[0] - edges[1])
    return np.asarray(edges - np.minimum(_ROUNDING * np.maximum(abs(edges), gaps), gaps / 100))


def quantile(probability: float, counts: Floats, extremes: Floats) -> float:
    """Each bin's events are taken to lie evenly between its least and greatest value."""
    is_filled = (counts > 0) & np.isfinite(extremes[0])
    counts, extremes = counts[is_filled], extremes[:, is_filled]
    if not len(counts):
        return np.nan
    ranks = np.array([np.cumsum(counts) - counts, np.cumsum(counts)])
    return float(np.interp(probability * counts.sum(), ranks.T.ravel(), extremes.T.ravel()))

"""Bins for a numeric column that stay the same from day to day."""

import numpy as np

from lowrank_spark.maths.arrays import Floats

_TAILS = np.array([0.0002, 0.001, 0.003, 0.01])
_OCTAVES_BELOW, _OCTAVES_ABOVE = 4, 20  # by which the bins reach past the magnitudes that were seen
_MOST_OCTAVES = 60


def edge_probabilities(bins: int) -> Floats:
    """Of the quantiles that become edges: even steps, and finer ones in both tails."""
    return np.unique(np.concatenate([np.arange(1, bins) / bins, _TAILS, 1 - _TAILS]))


def lasting_edges(quantiles: Floats, per_octave: float) -> Floats:
    """The quantiles, and geometric steps on both sides of 0 for where few values have been yet."""
    octaves = np.log2(np.abs(quantiles[quantiles != 0])) if quantiles.any() else np.zeros(1)
    top = min(np.ceil(octaves.max()) + _OCTAVES_ABOVE, np.finfo(float).maxexp - 2)
    bottom = max(np.floor(octaves.min()) - _OCTAVES_BELOW, top - _MOST_OCTAVES)
    steps = 2.0 ** np.arange(bottom, top, 1 / per_octave)
    return np.unique(np.concatenate([quantiles, -steps, [0], steps]))

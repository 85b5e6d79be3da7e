"""Bins for a numeric column that stay the same from period to period, and quantiles within them."""

from dataclasses import dataclass

import numpy as np

from lowrank_spark.maths.arrays import Floats

CROWDED = 0.25
"""The share of the values from which a bin is too coarse to show how they move."""

_TAILS = np.array([0.001, 0.01])
_QUOTED = np.array([0.5, 0.9, 0.1, 0.75, 0.25, 0.99, 0.01, 0.95, 0.05, 0.999, 0.001])
_REACH = 12  # octaves by which the bins go past the magnitudes that were seen
_MOST_OCTAVES = 60
_FEWEST_VALUES = 100
_ROUNDING = 1e-6  # relative; a 32-bit float is good to a sixteenth of that


@dataclass(frozen=True)
class QuantileShift:
    probability: float
    observed: float
    expected: float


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
    return np.asarray(every[is_old | is_new])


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


def telling_probability(observed: float, expected: float) -> float:
    """Which quantile to quote, given the shares of the values that reach some edge.

    Any between the two has crossed that edge. The usual ones are preferred, and the median most.
    """
    low, high = sorted([1 - observed, 1 - expected])
    distances = np.maximum(np.maximum(low - _QUOTED, _QUOTED - high), 0)
    return float(_QUOTED[distances.argmin()])


def fullest_bin(counts: Floats, least: Floats, greatest: Floats) -> float:
    """The greatest share of a bin that could be split. A few values show none."""
    can_be_split = greatest - least > _ROUNDING * abs(greatest)
    return float(np.max(counts * can_be_split, initial=0) / max(counts.sum(), _FEWEST_VALUES))

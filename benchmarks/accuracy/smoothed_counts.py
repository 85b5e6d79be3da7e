"""What a careful user could have from counts alone, tuned on the events that judge it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

HALF_LIVES = (np.inf, 120, 30, 7)  # days


@dataclass(frozen=True)
class Coded:
    """Past and asked events by row and column. A number must be whole, and is its own index."""

    past: tuple[np.ndarray, np.ndarray]
    asked: tuple[np.ndarray, np.ndarray]
    ages: np.ndarray
    numeric: tuple[bool, bool]

    @classmethod
    def of(cls, past, asked, x, y):
        numeric = tuple(pd.api.types.is_numeric_dtype(past[name]) for name in (x, y))
        codes = []
        for name, is_number in zip((x, y), numeric, strict=True):
            both = pd.concat([past[name], asked[name]])
            indices = (both - both.min()).to_numpy(int) if is_number else pd.factorize(both)[0]
            codes.append(np.split(indices, [len(past)]))
        days = pd.to_datetime(past.day)
        return cls(*zip(*codes, strict=True), (days.max() - days).dt.days.to_numpy(), numeric)

    def counts(self, half_life):
        shape = [max(p.max(), a.max()) + 1 for p, a in zip(self.past, self.asked, strict=True)]
        counts = np.zeros(shape)
        np.add.at(counts, self.past, 0.5 ** (self.ages / half_life))
        return counts

    def at(self, table):
        return table[self.asked]

    def loss(self, table):
        return -np.log(self.at(table)).mean()


def kneser_ney(counts, discount):
    """Each column given the row: discounted counts, and the rest by distinct pairs."""
    taken = np.minimum(counts, discount)
    base = np.minimum(counts, 1).sum(0) + 1e-3
    spread = counts - taken + (taken.sum(1, keepdims=True) + 1e-9) * base / base.sum()
    return spread / spread.sum(1, keepdims=True)


def kernel(counts, bandwidths, prior):
    """Gaussian smoothing, with each row drawn to the overall shape by `prior` events."""
    smooth = gaussian_filter(counts, bandwidths)
    overall = smooth.sum(0) + 1 / smooth.shape[1]
    return (smooth + prior * overall / overall.sum()) / (smooth.sum(1, keepdims=True) + prior)


def tables(coded, half_lives=None):
    for half_life in half_lives or HALF_LIVES:
        counts = coded.counts(half_life)
        if not any(coded.numeric):
            yield from (kneser_ney(counts, discount) for discount in (0.3, 0.6, 0.9, 1.5))
            continue
        for width in (1, 2, 4, 8):
            for prior in (0.1, 3, 100):
                yield kernel(counts, [width * is_number for is_number in coded.numeric], prior)


def best(coded, half_lives=None):
    return min(tables(coded, half_lives), key=coded.loss)

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowrank_spark.maths.two_sample.interval_changes import LabelIntervals, interval_changes


def cells(rng):
    """Some labels, with gaps between their intervals, and some values that are tied."""
    rows = []
    for label in rng.permutation(4)[:3]:
        for start, stop in pairwise(np.sort(rng.choice(9, 5, replace=False)).astype(float)):
            low, high = (start, stop) if rng.random() < 0.7 else (start + 0.25, start + 0.26)
            rows += [(label, start, stop, low, high, rng.random())] * (rng.random() < 0.8)
    return rows


def mass_between(rows, label, first, last):
    return sum(
        mass * max(min(high, last) - max(low, first), 0) / (high - low)
        for own, _, _, low, high, mass in rows
        if own == label
    )


@given(st.integers(0, 10**6))
def test_each_piece_has_the_mass_that_each_side_gives_it(seed):
    sides = [cells(rng) for rng in np.random.default_rng(seed).spawn(2)]
    found = interval_changes(*(LabelIntervals(*map(np.array, zip(*s, strict=True))) for s in sides))
    expected = [
        (label, *ends, *(mass_between(side, label, *ends) for side in sides))
        for label in range(4)
        for ends in pairwise(sorted({e for s in sides for r in s if r[0] == label for e in r[1:3]}))
    ]
    pieces = np.array([found.labels, found.y_low, found.y_high, found.before, found.after]).T
    assert pieces == pytest.approx(np.array(expected))
    assert np.all(abs(found.residual) <= 2 * abs(np.sqrt(found.after) - np.sqrt(found.before)))

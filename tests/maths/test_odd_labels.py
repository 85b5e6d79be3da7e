import numpy as np
import pytest
from scipy.stats import norm

from lowrank_spark.maths.odd_labels import EmpiricalNull


def labels(rng, size, between, steps):
    """Each label's cube root and events. With `steps`, tails take only so many values."""
    events = np.ceil(rng.lognormal(2, 1.3, size)).astype(int)
    owners = np.repeat(np.arange(size), events)
    tails = rng.random(len(owners)) ** rng.lognormal(0, between, size)[owners]
    tails = np.ceil(tails * steps) / steps if steps else tails
    return np.cbrt(np.bincount(owners, -np.log(tails)) / events), events


@pytest.mark.parametrize(("between", "steps"), [(0, 0), (0.3, 0), (0.3, 1000)])
def test_about_one_percent_of_ordinary_labels_are_odd_however_busy(between, steps):
    roots, events = labels(np.random.default_rng(0), 20_000, between, steps)
    is_odd = norm.sf(EmpiricalNull.fit(roots, events).z(roots, events)) < 0.01
    assert 0.005 < is_odd.mean() < 0.017
    assert is_odd[events > 50].mean() < 0.03


@pytest.mark.parametrize("size", [5, 2000])
def test_odd_labels_do_not_hide_each_other(size):
    roots, events = labels(np.random.default_rng(0), size, 0.2, 0)
    odd = slice(max(size // 20, 1))
    roots[odd], events[odd] = np.cbrt(6), 20
    assert (norm.sf(EmpiricalNull.fit(roots, events).z(roots, events))[odd] < 0.01).all()

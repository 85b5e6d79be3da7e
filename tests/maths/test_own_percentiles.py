import numpy as np
import pytest
import scipy.sparse as sp
from by_label import by_label

from lowrank_spark.maths.mixed.percentiles import limited

LEVELS = np.array([0.1, 0.5, 0.9, 0.99])


@pytest.mark.parametrize(("events", "most"), [(300, 2.5), (1000, 1), (3000, 0.25), (4999, 0.01)])
def test_a_wrong_estimate_is_held_the_closer_the_more_events_there_are(events, most):
    """The events are uniform, and the estimate is far too high."""
    counts, estimate = sp.csr_array(np.ones((1, events))), np.arange(1.0, events + 1)[None]
    (held,) = limited(estimate / estimate.sum(), counts, np.array([float(events)]))
    below = np.interp(LEVELS, np.cumsum(held), np.arange(1, events + 1)) / events
    errors = np.abs(below - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / events)
    assert errors.max() <= most + 0.05
    assert (held.sum(), held.min() > 0) == (pytest.approx(1), True)


def test_an_estimate_that_agrees_with_its_events_stays_as_it_is():
    counts, estimate = sp.csr_array(np.full((1, 100), 10.0)), np.full((1, 100), 0.01)
    np.testing.assert_array_equal(limited(estimate, counts, np.array([1000.0])), estimate)


def test_the_own_share_says_whether_a_labels_events_reach_its_p99():
    rng, sizes = np.random.default_rng(0), [*[1, 12, 40] * 20, 500, 8000]
    labels = np.repeat(np.arange(len(sizes)), sizes)
    values = rng.lognormal(labels % 3, 1)
    found = by_label(labels, values).percentiles
    greatest = np.array([values[labels == label].max() for label in range(len(sizes))])
    assert (found.own_share[found.p99 > greatest] < 0.5).all()
    # At least one event's worth lies above a label's greatest, and a few at most.
    least, most = (0.01 / (0.01 + beyond / (np.array(sizes) + 1)) for beyond in (4, 1))
    assert found.own_share.between(least - 1e-3, most + 1e-3).all()
    assert (by_label(labels, values, method="histogram").percentiles.own_share == 1).all()

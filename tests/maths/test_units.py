"""An estimate does not depend on the direction, the origin or the scale of an axis."""

from functools import cache

import numpy as np
import pytest
from awkward import COLUMNS, awkward_column
from by_label import by_label
from hypothesis import example, given, settings
from hypothesis import strategies as st
from marks import mostly_slow
from scipy import stats

from lowrank_spark import estimate_density
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.density.sketch import Sketch

FITTED = 1000
Z, W = np.random.default_rng(0).normal(size=(2, 5000))


@cache
def loss(kind, name, scale, shift):
    """On later events, less the Jacobian. The commonest value must get about its share."""
    labels, values, other = awkward_column(name, 3 * FITTED)
    values = scale * (values + shift)
    fitted, later = slice(FITTED), slice(FITTED, None)
    distinct, counts = np.unique(values[fitted], return_counts=True)
    if kind == "mixed":
        estimate = by_label(labels[fitted], values[fitted])
        density = estimate.at(labels, values, "density")
        cells, common = estimate.cells, distinct[counts.argmax()]
        held = cells.probability[(cells.start <= common) & (common <= cells.stop)].sum()
    else:
        estimate = estimate_density(values[fitted], other[fitted])
        density = estimate.pdf(values, other)
        held = estimate.mass[locate(estimate.x_edges, distinct[counts.argmax()])].sum()
    assert density[fitted].min() > 0
    assert held > 0.7 * (counts.max() - 1) / FITTED
    return -np.log(np.maximum(density[later] * abs(scale), 1e-9)).mean()


@pytest.mark.parametrize("kind", ["density", "mixed"])
@pytest.mark.parametrize("name", mostly_slow(COLUMNS))
@settings(max_examples=1)
@example(sign=-1, power=0, shift=0)
@example(sign=1, power=1.78, shift=2.85e7)  # seconds since 1970
@given(sign=st.sampled_from([1, -1]), power=st.floats(-30, 30), shift=st.floats(-1e7, 1e7))
def test_the_loss_is_the_same_in_any_units(kind, name, sign, power, shift):
    assert loss(kind, name, sign * 10**power, shift) == pytest.approx(
        loss(kind, name, 1, 0), abs=0.1
    )


def test_a_cap_is_as_dense_as_a_floor():
    capped = np.minimum(Z, 0.5)
    mirrored = estimate_density(-capped, W).pdf(-0.5, 0)
    assert estimate_density(capped, W).pdf(0.5, 0) == pytest.approx(mirrored, rel=0.1)


def test_a_burst_of_timestamps_gets_the_cells_that_it_has_near_zero():
    x = np.append(-259_200, 60 * Z[1:])
    near, far = (len(estimate_density(x + offset, W).x_edges) for offset in (0, 1_709_479_000))
    assert far == pytest.approx(near, abs=5)


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_p_values_that_underflow_get_an_estimate(bounds):
    p, q = stats.norm.sf(np.abs(20 * np.array([Z, W])))[:, :2000]
    estimate = estimate_density(p, q, x_bounds=bounds, y_bounds=bounds)
    assert np.isfinite(np.log(estimate.pdf(p, q))).all()
    mixed = by_label(np.zeros(len(p), int), p, y_bounds=bounds)
    for level in (1e-50, 1e-10, 0.01):
        share = np.mean(p < level)
        assert estimate.mass[estimate.x_edges[1:] < level].sum() == pytest.approx(share, abs=0.03)
        assert mixed.cells.p[mixed.cells.high < level].sum() == pytest.approx(share, abs=0.03)


@given(st.integers(1, 500), st.floats(-1e9, 1e9), st.floats(-6, 3))
def test_a_sketch_holds_every_value_once_and_no_bucket_is_crowded(size, shift, power):
    values = np.sort(shift + 10**power * Z[:size])
    sketch = Sketch.of(values)
    stops = np.cumsum(sketch.events)
    assert sketch.lows.tolist() == values[stops - sketch.events].tolist()
    assert sketch.highs.tolist() == values[stops - 1].tolist()
    assert stops[-1] == size
    assert not sketch.heavy(47).any()

"""A density agrees with the counts where they are plentiful, and says where its grid cannot."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from maps import mass_in_box, stored, venues

from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.density.conditional_means import conditional_means
from lowrank_spark.maths.density.density_estimate import count_on_grid
from lowrank_spark.maths.density.diagnostics import has_hidden_ridge, stray_place
from lowrank_spark.maths.density.merged_grid import MergedGrid
from lowrank_spark.maths.density.piecewise import Grid
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import EVERYTHING


@pytest.fixture(scope="module")
def stored_venues():
    return stored(*venues(6000).T)


@pytest.mark.parametrize("side", [1.5, 0.2, 0.025])
def test_the_busiest_tiles_are_predicted_as_well_as_by_counting(stored_venues, side):
    _, fit, _, cells = stored_venues
    counted, chooser, later = (
        Counter(map(tuple, np.floor(venues(6000, seed) / side))) for seed in range(3)
    )
    tiles, mass = [tile for tile, _ in chooser.most_common(80)], cells.gathered(fit.grid)
    ours = [6000 * mass_in_box(cells.ends, mass, side * t, side * (t + 1)) for t in np.array(tiles)]
    errors = (
        np.abs(np.subtract(p, [later[t] for t in tiles])).sum()
        for p in (ours, [counted[t] for t in tiles])
    )
    assert next(errors) < 1.15 * next(errors)
    assert cells.size <= 10_000


def test_one_hot_spot_on_a_smooth_background_gets_its_events():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(size=(20_000, 2)), rng.normal(0.3, 1e-4, (150, 2))])
    _, fit, _, cells = stored(*points.T)
    found = mass_in_box(cells.ends, cells.gathered(fit.grid), (0.298, 0.298), (0.302, 0.302))
    assert len(points) * found == pytest.approx(150, abs=np.sqrt(150))


def test_counts_that_follow_a_smooth_density_leave_it_alone():
    counted = count_on_grid(*np.random.default_rng(0).random((2, 5000)), Options())
    area = Grid(counted.edges, np.zeros(0)).area
    truth = Grid(counted.edges, area / area.sum())
    assert counted.sharpened(truth, counted.independent(*EVERYTHING)) is truth
    assert counted.axes[0].size < 1.1 * 5000 ** (2 / 3)


def test_a_density_is_judged_against_the_best_even_grid():
    """Far outliers stretch the axes, so the usual number of buckets would be far too few."""
    rng = np.random.default_rng(0)
    x = rng.standard_t(3, (2, 30_000))
    (x, new_x), (y, new_y) = x, x + rng.normal(0, 0.3, x.shape)

    def loss(width):
        counts = Counter(
            zip(np.floor(x[:22_500] / width), np.floor(y[:22_500] / width), strict=True)
        )
        found = np.array(
            [counts[t] for t in zip(np.floor(new_x / width), np.floor(new_y / width), strict=True)]
        )
        return -np.log(0.99 * found / 22_500 / width**2 + 0.01 / 20**2).mean()

    held_out = stored(x, y)[2]
    best = min(map(loss, 2.0 ** np.arange(-4, 1, 0.5)))
    assert held_out.histogram_error == pytest.approx(best, abs=0.08)
    assert 0 < held_out.histogram_error - held_out.error < 0.15


def mean_given(x, y, at):
    counted, fit, *_ = stored(x, y)
    means = conditional_means(fit.grid, *counted.axes, counted.independent(*EVERYTHING))
    return means[locate(fit.grid.edges[0], np.array(at, float))]


def test_a_mean_on_a_log_scale_is_that_of_the_nearest_events():
    a, b = np.random.default_rng(1).normal(size=(2, 20_000))
    x, y, at = np.exp(2 * a), np.exp(2 * (0.8 * a + 0.6 * b)), np.array([0.03, 0.3, 3])
    np.testing.assert_allclose(mean_given(x, y, at), at**0.8 * np.exp(1.2**2 / 2), rtol=0.25)


@pytest.mark.parametrize("outlier", [1e6, -3.4e38])
def test_a_distant_outlier_moves_no_mean_elsewhere(outlier):
    rng = np.random.default_rng(0)
    x, y = np.append(rng.uniform(0, 10, 5000), 4), np.append(rng.normal(6, 1, 5000), outlier)
    np.testing.assert_allclose(mean_given(x, y, [0.1, 2, 4.2, 9]), 6, atol=0.15)


def test_the_mean_of_a_common_value_of_x_is_within_half_a_standard_error_of_its_average():
    rng = np.random.default_rng(0)
    x = rng.integers(8, size=8000)
    y = np.where(rng.random(8000) < 0.9, 0, rng.lognormal(5 + x % 2, 1)).round(2)
    for value, mean in enumerate(mean_given(x, y, range(8))):
        own = y[x == value]
        assert mean == pytest.approx(own.mean(), abs=0.6 * own.std() / np.sqrt(len(own)))


def stray_in(x, y):
    counted = count_on_grid(np.asarray(x, float), y, Options())
    return stray_place(*counted.axes, counted.independent(*EVERYTHING), len(x))


def test_a_stray_place_is_found_on_both_axes_or_on_one():
    rng = np.random.default_rng(0)
    (x, y), is_stray = rng.normal([[12], [48]], 0.05, (2, 3000)), np.arange(3000) < 40
    assert vars(stray_in(x * ~is_stray, y * ~is_stray)) == {"x": 0, "y": 0, "events": 40}
    assert vars(stray_in(x, np.where(is_stray, -999, y))) == {"x": None, "y": -999, "events": 40}
    assert [stray_in(x, y), stray_in(is_stray, y), stray_in(np.exp(50 * (x - 12)), y)] == [None] * 3


@pytest.mark.parametrize(("scatter", "is_hidden"), [(1e-4, True), (0.2, False)])
def test_a_ridge_is_pointed_out_if_it_is_thinner_than_the_cells(scatter, is_hidden):
    x, noise = np.random.default_rng(0).normal(size=(2, 4000))
    counted, *_, cells = stored(x, x + scatter * noise)
    counts = counted.independent(*EVERYTHING)
    assert has_hidden_ridge(*counted.axes, counts, cells.edges[0]) == is_hidden


def test_clusters_are_no_ridge(stored_venues):
    counted, *_, cells = stored_venues
    counts = sp.coo_array(counted.fine.exact())
    assert not has_hidden_ridge(*counted.axes, counts, cells.edges[0])


@given(st.integers(0, 999))
def test_overlaps_are_those_of_every_rectangle_with_every_cell(seed):
    rng = np.random.default_rng(seed)
    begins = rng.random((5, 7)) < 0.5
    begins[:, 0] = True
    cells = MergedGrid((np.arange(6.0), np.arange(8.0)), begins)
    lows, sizes = rng.integers(-4, 16, (2, 10)) / 2, rng.integers(1, 8, (2, 10)) / 2
    ends = dict(
        zip(cells.ends, (lows[0], lows[0] + sizes[0], lows[1], lows[1] + sizes[1]), strict=True)
    )
    mass, pieces = rng.random(cells.size), cells.overlaps(ends)
    found = np.bincount(pieces.rectangles, mass[pieces.cells] * pieces.of_cell, 10)
    expected = [
        mass_in_box(cells.ends, mass, *box) for box in zip(lows.T, (lows + sizes).T, strict=True)
    ]
    np.testing.assert_allclose(found, expected)

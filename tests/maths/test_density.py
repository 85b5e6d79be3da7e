import datetime
from decimal import Decimal

import numpy as np
import pytest
import references
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from marks import mostly_slow
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from lowrank_spark import InputError, estimate_density, estimate_density_1d
from lowrank_spark.maths.density import even_grids, merged_grid
from lowrank_spark.maths.density.axis import Axis, even_edges, locate
from lowrank_spark.maths.density.density_estimate import DensityEstimate
from lowrank_spark.maths.density.density_methods import GridCounts, fit_and_test, fit_grid
from lowrank_spark.maths.density.even_grids import EvenGrids
from lowrank_spark.maths.density.layout import lay_out
from lowrank_spark.maths.density.piecewise import Grid
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.density.smoothing import AxisFilter
from lowrank_spark.maths.method_options import METHODS, Options
from lowrank_spark.maths.split import split_counts

UNIT = {"x_bounds": (0, 1), "y_bounds": (0, 1)}
POINTS = (np.arange(500) + 0.5) / 500


def rank_one(events, seed=0):
    rng = np.random.default_rng(seed)
    return rng.beta(2, 3, events), rng.beta(3, 2, events)


def l1_to_rank_one(estimate):
    truth = np.outer(stats.beta.pdf(POINTS, 2, 3), stats.beta.pdf(POINTS, 3, 2))
    return np.abs(estimate.pdf(POINTS[:, None], POINTS) - truth).mean()


def assert_is_density(estimate, x, y):
    assert (np.diff(estimate.x_edges) > 0).all()
    assert (np.diff(estimate.y_edges) > 0).all()
    assert estimate.mass.min() >= 0
    assert estimate.mass.sum() == pytest.approx(1)
    assert np.isfinite(estimate.pdf(x, y)).all()
    assert locate(estimate.x_edges, x).min() >= 0
    assert locate(estimate.y_edges, y).min() >= 0


@pytest.mark.parametrize(
    ("x_scale", "y_scale"), [(0.9, 0.7), (0.02, 0.8), (0.8, 0.02), (0.02, 0.02)]
)
@pytest.mark.parametrize(("K", "beta"), [(1, 1.0), (3, 0.5)])
def test_paper_is_algorithm_2(x_scale, y_scale, K, beta):
    x, y = rank_one(2000)
    x, y = 0.05 + x_scale * x, 0.1 + y_scale * y
    points = list(zip(x, y, strict=True))
    supports = (x.min(), x.max()), (y.min(), y.max())
    expected = references.algorithm_2(supports, 2000, points[:1000], points[1000:], 1.6, K, beta)
    estimate = estimate_density(x, y, method="paper", K=K, beta=beta, **UNIT)
    assert estimate.pdf(x[:200], y[:200]) == pytest.approx([expected(*p) for p in points[:200]])


def test_the_low_rank_branch_of_algorithm_2_needs_astronomical_samples():
    assert not even_grids.algorithm_2(1e33, 1, 1, (1, 1)).low_rank
    assert even_grids.algorithm_2(1e35, 1, 1, (1, 1)).low_rank


def test_the_low_rank_branch_is_algorithm_1_on_the_grid():
    edges = even_edges(0, 1, 8)
    first, second = (np.histogram2d(*rank_one(10**6, s), [edges, edges])[0] for s in (1, 2))
    grids = EvenGrids([Axis.empty(edges, (0, 1), 1)] * 2, (edges, edges), Options(method="paper"))
    expected = references.algorithm_1(1.6, 8, 2e6, 1e6, first / 1e6, second / 1e6)
    np.testing.assert_allclose(
        grids.fit(even_grids.Resolution((8, 8), True), first, second).grid.mass,
        expected,
        atol=1e-12,
    )


@pytest.mark.parametrize("scale", [1, 0.01])
def test_one_column_is_algorithm_3(scale):
    x = scale * rank_one(3000)[0]
    expected = references.algorithm_3((x.min(), x.max()), 3000, x, 2, 0.7)
    estimate = estimate_density_1d(x, K=2, beta=0.7, bounds=(0, 1))
    assert estimate.pdf(x[:100]) == pytest.approx([expected(z) for z in x[:100]])


@given(st.integers(0, 1000))
def test_the_minimum_distance_choice_is_that_of_brute_force(seed):
    *masses, empirical = np.random.default_rng(seed).dirichlet([1] * 12, 6)
    assert even_grids.minimum_distance(np.array(masses), empirical) == references.minimum_distance(
        masses, empirical
    )


def test_open_parameters_give_few_distinct_and_bounded_grids():
    candidates = even_grids.candidate_resolutions(Options(method="localized"), 10**12, (1, 1))
    assert len(set(candidates)) == len(candidates) <= 30
    assert all(even_grids.FINEST % size == 0 for plan in candidates for size in plan.cells)


@pytest.mark.parametrize("options", [{"K": 1, "beta": 1}, {}])
def test_localized_beats_the_histogram_on_rank_one(options):
    x, y = rank_one(10**6)
    ours = l1_to_rank_one(estimate_density(x, y, method="localized", **options))
    assert ours < 0.6 * l1_to_rank_one(estimate_density(x, y, method="histogram"))


def test_auto_beats_a_kernel_estimate():
    x, y = rank_one(3000)
    grid = np.meshgrid(POINTS[2::5], POINTS[2::5], indexing="ij")
    truth = stats.beta.pdf(grid[0], 2, 3) * stats.beta.pdf(grid[1], 3, 2)
    kernel = stats.gaussian_kde([x, y])(np.reshape(grid, (2, -1))).reshape(truth.shape)
    assert l1_to_rank_one(estimate_density(x, y)) < np.abs(kernel - truth).mean()


def test_the_cell_rule_agrees_with_the_edges():
    edges = even_edges(0.9, 1.1, 10)
    cell = locate(edges, np.array(1.0))
    assert edges[cell] <= 1.0 < edges[cell + 1]
    assert locate(edges, edges).tolist() == [*range(10), 9]
    assert locate(np.array([-1, 0.0, 1]), np.array([-0.0, 1.5, np.nan])).tolist() == [1, -1, -1]


def awkward_columns():
    rng = np.random.default_rng(0)
    z, other = rng.normal(size=(2, 1500))
    return {
        "whole minutes": (np.rint(5 * z), np.rint(5 * other)),
        "point mass at 0": (np.maximum(z, 0), other),
        "point mass at a cap": (np.minimum(100 + 10 * z, 105), other),
        "one outlier": (np.append(rng.uniform(0, 40, 1499), 259_778), other),
        "constant": (np.full(1500, 7.0), other),
        "both constant and huge": (np.full(9, 1e18), np.zeros(9)),
        "x equals y": (z, z),
        "epoch microseconds": (1.7e15 + np.rint(1e9 * z), other),
        "ten rows": (z[:10], other[:10]),
        "one row": (z[:1], other[:1]),
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", mostly_slow(awkward_columns()))
def test_real_columns_give_a_density(case, method):
    x, y = awkward_columns()[case]
    assert_is_density(estimate_density(x, y, method=method), x, y)


@pytest.mark.parametrize("method", METHODS)
@given(
    points=st.lists(
        st.tuples(*[st.floats(-1e9, 1e9, width=32) | st.integers(-3, 3)] * 2),
        min_size=1,
        max_size=12,
    )
)
def test_any_points_give_a_density(method, points):
    x, y = np.array(points, dtype=float).T
    assert_is_density(estimate_density(x, y, method=method), x, y)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("step", [1, 0.01])
def test_rounded_values_leave_no_comb(method, step):
    x, y = step * np.random.default_rng(0).integers(0, 12, (2, 200_000))
    between = step * np.linspace(-0.4, 11.4, 300)
    density = estimate_density(x, y, method=method).pdf(between, between[::-1])
    np.testing.assert_allclose(density, 1 / (12 * step) ** 2, rtol=0.15)


@pytest.mark.parametrize("method", METHODS)
def test_an_outlier_does_not_blur_the_rest(method):
    estimate = estimate_density(*awkward_columns()["one outlier"], method=method)
    assert estimate.mass[estimate.x_edges[1:] < 100].sum() > 0.98
    assert estimate.pdf(20, 0) == pytest.approx(stats.norm.pdf(0) / 40, rel=0.5)


def test_a_point_mass_keeps_its_share_and_place():
    x, y = awkward_columns()["point mass at 0"]
    estimate = estimate_density(x, y)
    near = (estimate.x_edges[:-1] > -0.02) & (estimate.x_edges[1:] < 0.02)
    assert estimate.mass[near].sum() == pytest.approx(np.mean(x < 0.02), abs=0.03)


def test_just_past_the_range_is_unlikely_but_possible_unless_bounded():
    x, y = np.random.default_rng(0).random((2, 1000))
    assert 0 < estimate_density(x, y).pdf(1.01, 0.5) < 0.05
    assert estimate_density(x, y, **UNIT).pdf(1.01, 0.5) == 0


def test_unusable_pairs_are_counted():
    estimate = estimate_density(
        [1, 2, np.nan, np.inf, None, 9], [1, 2, 3, 4, 5, 6], x_bounds=(0, 5)
    )
    assert estimate.dropped == 4
    assert np.isnan(estimate.pdf(np.nan, 1))


def test_dates_are_days_and_times_are_seconds():
    days = [datetime.date(1970, 1, day) for day in (2, 3, 4)]
    times = np.array([10, 20, 30], dtype="datetime64[s]").astype("datetime64[us]")
    dated, plain = estimate_density(days, times), estimate_density([Decimal(1), 2, 3], [10, 20, 30])
    assert dated.pdf(np.datetime64("1970-01-03"), times[1]) == plain.pdf(2, 20) > 0


def test_moving_mass_between_grids_keeps_it():
    coarse = Grid((np.array([0.0, 1, 3]), np.array([0.0, 1])), np.array([[0.4], [0.6]]))
    fine = coarse.on((np.array([-1.0, 0, 1, 1.5, 3]), np.array([0.0, 1])))
    assert fine.mass.ravel() == pytest.approx([0, 0.4, 0.15, 0.45])
    assert fine.on((np.array([-1.0, 1, 3]), np.array([0.0, 1]))).mass.ravel() == pytest.approx(
        [0.4, 0.6]
    )


def test_samples_fit_the_estimate():
    estimate = estimate_density(*np.random.default_rng(0).random((2, 3000)), method="histogram")
    seen = np.histogram2d(*estimate.sample(50_000), [estimate.x_edges, estimate.y_edges])[0]
    assert stats.chisquare(seen.ravel(), 50_000 * estimate.mass.ravel()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1], {}, "equally long"),
        (["1", "2"], {}, "must hold numbers"),
        ([np.nan, np.inf], {}, "no usable pairs"),
        ([0, 1e300], {}, "too large"),
        ([0, 1], {"x_bounds": (1, 0)}, "the lower first"),
        ([0, 1], {"K": 2}, "only to method paper or localized"),
        ([0, 1], {"method": "paper", "beta": 2}, "at most 1"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(InputError, match=message):
        estimate_density(x, [1, 2], **options)


@given(st.integers(0, 99), st.integers(1, 400), st.floats(0, 1))
def test_merged_cells_tile_the_grid_and_keep_their_mass(seed, events, noise):
    rng = np.random.default_rng(seed)
    edges = np.cumsum(rng.uniform(1, 2, 21)), np.cumsum(rng.uniform(1, 2, 13))
    grid = Grid(edges, rng.dirichlet([5] * 240).reshape(20, 12))
    cells = merged_grid.merged(grid, events, noise, fewest=30)
    mass, ends = cells.gathered(grid), cells.ends
    assert cells.size <= max(events, 30)
    for cell, (x_low, x_high, y_low, y_high) in enumerate(zip(*ends.values(), strict=True)):
        rows = (edges[0][:-1] >= x_low) & (edges[0][:-1] < x_high)
        columns = (edges[1][:-1] >= y_low) & (edges[1][:-1] < y_high)
        assert mass[cell] == pytest.approx(grid.mass[np.ix_(rows, columns)].sum())
    assert mass.sum() == pytest.approx(1)
    for side in (0, 1):
        assert cells.marginal(mass, side).sum() == pytest.approx(1)
    np.testing.assert_allclose(cells.overlaps(ends).mass_in_cells(mass, cells.size), mass)


@given(seed=st.integers(0, 99), bandwidth=st.sampled_from([0.3, 1, 5, 100]))
def test_a_filter_keeps_the_mass_and_a_flat_density(seed, bandwidth):
    widths = np.random.default_rng(seed).lognormal(0, 1, 60)
    smooth = AxisFilter.gaussian(widths / bandwidth, widths)
    matrix = smooth(np.eye(60))
    np.testing.assert_allclose(matrix.sum(0), 1)
    np.testing.assert_allclose(matrix @ widths, widths, rtol=1e-3)
    np.testing.assert_allclose(smooth.self_weight, np.diag(matrix))
    np.testing.assert_allclose(smooth.transposed(np.eye(60)), matrix.T)


@pytest.mark.parametrize("bandwidth", [0.7, 3, 12])
def test_on_even_cells_a_filter_is_scipys_away_from_the_ends(bandwidth):
    spike = 1.0 * (np.arange(301) == 150)
    smoothed = AxisFilter.gaussian(np.full(301, 1 / bandwidth), np.ones(301))(spike)
    np.testing.assert_allclose(smoothed, gaussian_filter1d(spike, bandwidth, truncate=8), atol=1e-4)


@given(
    st.lists(st.floats(-1e150, 1e150), min_size=2, max_size=60, unique=True),
    st.lists(st.floats(), max_size=20),
)
def test_a_values_bin_is_that_of_a_binary_search(edges, others):
    edges = np.sort(edges)
    values = np.concatenate([edges, np.nextafter(edges, -np.inf), others])
    inside = (edges[0] <= values) & (values <= edges[-1])
    expected = np.where(inside, np.searchsorted(edges[1:-1], values, side="right"), -1)
    assert locate(edges, values).tolist() == expected.tolist()


@pytest.mark.parametrize("width", [1000, 0.01])
def test_a_sparse_grid_is_fitted_more_coarsely_only_where_that_loses_little(width):
    rng = np.random.default_rng(0)
    centres = rng.random((10, 2))
    (x, y), new = (
        (centres[rng.integers(10, size=n)] + width * rng.random((n, 2))).T for n in (20_000, 10**5)
    )
    axes = lay_out([Sketch.of(x), Sketch.of(y)], Options())
    cells = [locate(axis.edges, values) for axis, values in zip(axes, (x, y), strict=True)]
    counts = sp.csr_array((np.ones(len(x)), cells), shape=(axes[0].size, axes[1].size))
    seen = [a.seen(at, v, v) for a, at, v in zip(axes, cells, (x, y), strict=True)]
    counted = GridCounts.of(split_counts(counts, 0), seen, Options())
    quick, fine = fit_and_test(counted, Options())[0].grid, fit_grid(counted, Options()).grid

    def loss(grid):
        return -np.log(DensityEstimate(*grid.edges, grid.mass, None, 0).pdf(*new)).mean()

    assert (quick.mass.size < fine.mass.size / 3) == (width > 0.1)
    assert loss(quick) < loss(fine) + 0.004

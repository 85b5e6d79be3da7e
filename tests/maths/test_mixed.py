"""The distribution of a number for each label, on arrays."""

import numpy as np
import pytest
import scipy.sparse as sp
from by_label import by_label, counted
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from scipy import stats

from lowrank_spark import estimate_joint
from lowrank_spark.maths.arrays import run_here
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.joint.joint_methods import fit_parts
from lowrank_spark.maths.method_options import METHODS, Options
from lowrank_spark.maths.mixed import auto_mixed
from lowrank_spark.maths.mixed.interval_merging import list_cells
from lowrank_spark.maths.mixed.intervals import counting_grid, is_outgrown
from lowrank_spark.maths.mixed.mixed_methods import fit_and_test
from lowrank_spark.maths.split import EVERYTHING

LEVELS = [0.01, 0.1, 0.5, 0.9, 0.95, 0.99]
LARGE = {
    "six orders": lambda rng, n: rng.lognormal(3, 2, n),
    "narrow": lambda rng, n: rng.normal(1000, 2, n),
    "tiny": lambda rng, n: rng.normal(0.01, 0.001, n),
    "negative": lambda rng, n: -rng.lognormal(5, 1, n),
    "both signs": lambda rng, n: rng.normal(3, 10, n),
    "zeros": lambda rng, n: rng.exponential(50, n) * (rng.random(n) < 0.3),
    "timeout": lambda rng, n: np.minimum(rng.lognormal(8, 1.5, n), 30_000),
    "whole numbers": lambda rng, n: rng.poisson(3, n),
    "two modes": lambda rng, n: np.where(rng.random(n) < 0.8, 10, 5e4) * rng.normal(1, 0.1, n),
}


def log_normals(labels, events, spread, rng):
    """Each label's centre, and its events."""
    centres, x = rng.normal(3, spread, labels), np.repeat(np.arange(labels), events)
    return centres, x, rng.lognormal(centres[x], 0.5)


@pytest.fixture(scope="module")
def many_labels():
    """Large labels of every awkward kind, among small ones."""
    rng = np.random.default_rng(0)
    values = [draw(rng, 10_000) for draw in LARGE.values()]
    _, x, y = log_normals(300, 5, 2, rng)
    labels = np.append(np.repeat(np.arange(len(LARGE)), 10_000), len(LARGE) + x)
    return by_label(labels, np.concatenate([*values, y])), values


@pytest.mark.parametrize("label", range(len(LARGE)), ids=list(LARGE))
def test_a_large_label_has_its_own_percentiles_and_mean(many_labels, label):
    estimate, values = many_labels
    expected = np.quantile(values[label], LEVELS)
    np.testing.assert_allclose(estimate.quantile(label, LEVELS), expected, rtol=0.03)
    assert estimate.mean(label) == pytest.approx(values[label].mean(), rel=0.03)


def test_zeros_ties_and_a_cap_stay_exact(many_labels):
    estimate, place = many_labels[0], list(LARGE).index
    assert estimate.quantile(place("zeros"), 0.5) == 0
    assert estimate.quantile(place("timeout"), 0.99) == 30_000
    assert estimate.quantile(place("whole numbers"), [0.5, 0.9]).tolist() == [3, 5]


@pytest.mark.parametrize("name", ["six orders", "negative", "both signs", "zeros"])
def test_about_one_new_value_in_a_hundred_has_a_tail_under_a_hundredth(many_labels, name):
    values = LARGE[name](np.random.default_rng(1), 20_000)
    tails = many_labels[0].at(np.full(len(values), list(LARGE).index(name)), values, "tail")
    assert 0.005 < np.mean(tails < 0.01) < 0.02


def test_a_value_between_two_modes_is_odd(many_labels):
    labels = np.full(3, list(LARGE).index("two modes"))
    low, between, high = many_labels[0].at(labels, np.array([10, 1000, 5e4]), "tail")
    assert between < 0.001 < 0.1 < min(low, high)


@pytest.mark.parametrize(
    ("labels", "spread", "tables"), [(600, 1, 1), (20, 1, 8), *slow((600, 0, 1), (1, 0, 60))]
)
def test_three_events_give_an_honest_p99(labels, spread, tables):
    """The largest of three events is exceeded one time in four."""
    rng, exceeded = np.random.default_rng(0), []
    for _ in range(tables):
        centres, x, y = log_normals(labels, 3, spread, rng)
        estimate = by_label(x, y)
        p99 = [estimate.quantile(label, 0.99) for label in range(min(labels, 200))]
        exceeded += list(stats.norm.sf(np.log(p99), centres[: len(p99)], 0.5))
    assert 0.002 < np.mean(exceeded) < (0.02 if labels > 1 else 0.04)


def test_small_labels_borrow_the_shapes_that_others_show():
    """Half of the labels have a second mode, which tells where the first lies."""
    rng, x = np.random.default_rng(0), np.repeat(np.arange(1000), 4)
    late = (x % 2 == 1) & (rng.random(len(x)) < 0.25)
    y = rng.normal(np.where(late, 100, np.where(x % 2, 20, 10)), 1)
    estimate = by_label(x, y)
    never_late = [label for label in range(1, 200, 2) if not late[x == label].any()]
    chances = [estimate.of(label).query("low > 50").p.sum() for label in (*never_late, 0, 2)]
    assert np.mean(chances[:-2]) == pytest.approx(0.25, abs=0.05)
    assert max(chances[-2:]) < 0.02
    assert estimate.rank > 1
    assert estimate.held_out.error < estimate.held_out.histogram_error - 0.3


def test_the_held_out_error_is_near_the_entropy():
    _, x, y = log_normals(4, 20_000, 0, np.random.default_rng(0))
    entropy = np.log(4) + stats.lognorm(0.5, scale=np.exp(3)).entropy()
    assert by_label(x, y).held_out.error == pytest.approx(entropy, abs=0.03)


@pytest.mark.parametrize("events", [100, 500])
def test_a_label_does_not_spill_over_a_gap(events):
    rng, x = np.random.default_rng(0), np.repeat(np.arange(8), events)
    estimate = by_label(x, rng.lognormal(np.log(100) * (x % 4), 0.2))
    assert max(estimate.quantile(label, 0.99) / 100 ** (label % 4) for label in range(8)) < 3


def test_a_labels_mean_is_not_swamped_by_far_larger_labels():
    rng, x = np.random.default_rng(0), np.repeat(np.arange(6), 500)
    y = rng.lognormal(np.log(10.0) * 2 * (x % 4), 0.2)
    assert by_label(x, y).mean(0) == pytest.approx(y[x == 0].mean(), rel=0.05)


@pytest.mark.parametrize("in_folds", [False, True])
def test_predictions_are_what_the_candidates_give_without_the_held_out_events(in_folds):
    split, axis = counted(*log_normals(12, 30, 1, np.random.default_rng(0))[1:], Options())
    counts = split.matrix(*EVERYTHING)
    candidates, fold = auto_mixed.learn(counts, [], axis, 0).candidates, split.matrix(1)
    held_out = candidates.held_out(counts, [fold] if in_folds else [])
    asked = (fold if in_folds else counts).tocoo()
    for item in range(0, asked.nnz, 7):
        row, column = asked.row[item], asked.col[item]
        taken = fold[[row]].toarray() if in_folds else np.eye(1, axis.size, column)
        rest = sp.csr_array(counts[[row]].toarray() - taken)
        alone = [candidates.blended(rest, weights[None])[0, column] for weights in np.eye(7)]
        np.testing.assert_allclose(held_out.predictions[:, item], alone, atol=1e-12)


def test_the_histogram_is_each_labels_own_counts():
    cells = by_label([0, 0, 0, 1, 1], [5, 5, 7, 7, 7], method="histogram").cells.query("p > 0")
    assert cells[["x", "low", "high", "observed"]].to_numpy().tolist() == [
        [0, 5, 5, 2],
        [0, 7, 7, 1],
        [1, 7, 7, 2],
    ]
    assert cells.probability.tolist() == pytest.approx([0.4, 0.2, 0.4])


@pytest.mark.parametrize("method", ["paper", "localized"])
def test_the_papers_methods_are_those_of_a_joint_on_labels_by_intervals(method):
    rng = np.random.default_rng(0)
    x = rng.integers(8, size=400_000)
    options = Options(method=method)
    split, axis = counted(x, rng.binomial(6, 0.2 + x % 2 / 2), options)
    fit, _ = fit_and_test(split, axis, options)
    joint = fit.shares[:, None] * fit.distributions(np.arange(8))
    assert fit.blocks
    np.testing.assert_allclose(
        joint, fit_parts(split, EVERYTHING, options, run_here).matrix.dense()
    )
    if method == "localized":
        counts = split.matrix(*EVERYTHING)
        np.testing.assert_allclose(
            joint, estimate_joint(counts, method=method).to_dense(), atol=1e-3
        )


def test_merging_keeps_the_distributions_in_few_cells():
    split, axis = counted(*log_normals(400, 20, 2, np.random.default_rng(0))[1:], Options())
    fit, _ = fit_and_test(split, axis, Options())
    (cells,), fine = list_cells(fit, split, axis), fit.distributions(np.arange(400))
    merged = np.repeat(cells.density, cells.stops - cells.starts).reshape(fine.shape) * axis.widths
    assert len(cells.labels) < fine.size / 8
    assert stats.entropy(fine, merged, axis=1).max() < 0.02
    assert np.abs(np.cumsum(fine - merged, axis=1)).max() < 0.005


def test_rounded_values_do_not_multiply_the_cells():
    rng = np.random.default_rng(0)
    _, x, y = log_normals(300, 10, 0.3, rng)
    split, axis = counted(x, np.where(rng.random(len(y)) < 0.7, y.round(), y), Options())
    (cells,) = list_cells(fit_and_test(split, axis, Options())[0], split, axis, cells=24)
    common = np.bincount(cells.owners, cells.tied & (cells.given_label > 0.97 / 36))  # rounded
    assert (np.bincount(cells.owners) <= 24 + 2 * common + 2).all()


def test_chunks_do_not_change_the_estimate():
    _, x, y = log_normals(40, 10, 1, np.random.default_rng(0))
    fit, _ = fit_and_test(*counted(x, y, Options()), Options())
    chunks = [fit.estimates(rows).distributions for rows in np.array_split(np.arange(40), 7)]
    np.testing.assert_allclose(np.vstack(chunks), fit.estimates(np.arange(40)).distributions)


def test_a_grid_is_outgrown_when_events_crowd_a_gap():
    before = np.append(np.linspace(1, 2, 500), np.linspace(100, 200, 500))
    grid = counting_grid(Sketch.of(before), None)
    for added, outgrown in ((before, False), (np.linspace(10, 50, 100), True)):
        values = np.append(before, added)
        cells = locate(grid.edges, values)
        events = np.bincount(cells, minlength=grid.size)
        assert is_outgrown(grid.seen(cells, values, values), events) == outgrown


VALUES = st.floats(-1e150, 1e150) | st.floats(-9, 9) | st.sampled_from([0.0, -0.0, 1.0, 1 - 1e-16])


@given(
    st.lists(st.tuples(st.integers(0, 3), VALUES, st.integers(1, 12)), min_size=1, max_size=25),
    st.sampled_from(METHODS),
    st.booleans(),
)
def test_any_events_give_a_distribution_that_covers_them(rows, method, bounded):
    labels, values, repeats = map(np.array, zip(*rows, strict=True))
    x, y = np.unique(labels, return_inverse=True)[1].repeat(repeats), values.repeat(repeats)
    bounds = (y.min(), y.max()) if bounded and y.min() < y.max() else None
    estimate = by_label(x, y, method=method, y_bounds=bounds)
    cells = estimate.cells
    assert np.isfinite(cells).all(axis=None)
    assert cells.probability.min() >= 0
    assert cells.probability.sum() == pytest.approx(1)
    assert cells.groupby("x").p.sum().to_numpy() == pytest.approx(1)
    assert cells.groupby("x")["observed"].sum().tolist() == np.bincount(x).tolist()
    assert (
        (cells.start <= cells.low) & (cells.low <= cells.high) & (cells.high <= cells.stop)
    ).all()
    assert estimate.at(x, y, "observed").min() > 0
    if method == "auto":
        assert estimate.at(x, y, "p").min() > 0
    if bounds:
        assert bounds[0] <= cells.low.min() <= cells.high.max() <= np.nextafter(bounds[1], np.inf)
    elif y.min() >= 0:
        assert cells.low.min() >= 0

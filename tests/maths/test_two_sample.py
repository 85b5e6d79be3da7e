import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowrank_spark import estimate_density, estimate_joint
from lowrank_spark.maths.density.axis import locate
from lowrank_spark.maths.density.layout import lay_out
from lowrank_spark.maths.density.sketch import Sketch
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.two_sample.alignment import SplitSample, align
from lowrank_spark.maths.two_sample.comparison import TwoSampleDesign, compare, homogeneity_test
from lowrank_spark.maths.two_sample.noise import Refit

SHAPE = 120, 40
SETTING = TwoSampleDesign(Refit(Options(), exact=True, repeats=4), by_unit=False)
_rng = np.random.default_rng(0)
TRUTH = _rng.dirichlet([0.5] * SHAPE[0], 3).T @ _rng.dirichlet([0.5] * SHAPE[1], 3) / 3


def sample(rng, x, y, sizes=1, grids=()):
    """Each point is a unit that sends `sizes` events."""
    values = {"x": x, "y": y}
    laid_out = dict(
        zip("xy", lay_out([Sketch.of(1.0 * v) for v in (x, y)], Options()), strict=True)
    )
    places = {a: locate(laid_out[a].edges, v) if a in grids else v for a, v in values.items()}
    axes = {a: laid_out[a].seen(places[a], values[a], values[a]) for a in grids}
    parts = np.eye(4, dtype=int)[:, rng.choice(4, len(x), p=[1 / 2, 1 / 4, 1 / 8, 1 / 8])]
    return SplitSample(places, parts * sizes, axes)


def pairs(rng, size):
    return np.divmod(rng.choice(TRUTH.size, size, p=TRUTH.ravel()), SHAPE[1])


def points(rng, size):
    x = rng.normal(size=size)
    return x, np.round(10 * np.exp(x + rng.normal(size=size)))


def table(x, y):
    return np.bincount(x * SHAPE[1] + y, minlength=TRUTH.size).reshape(SHAPE)


def p_value(rng, before, after, by_unit=False):
    return homogeneity_test(align(before, after, rng), by_unit, rng).p_value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "sizes", "grids"),
    [(pairs, (3000, 3000), ""), (pairs, (8000, 300), ""), (points, (2000, 500), "xy")],
)
def test_like_samples_are_told_apart_one_time_in_twenty(draw, sizes, grids):
    rng = np.random.default_rng(1)
    sides = ([sample(rng, *draw(rng, n), grids=grids) for n in sizes] for _ in range(200))
    assert 0.02 <= np.mean([p_value(rng, *both) < 0.05 for both in sides]) <= 0.09


@pytest.mark.slow
def test_bursts_are_no_drift_if_their_unit_is_named():
    rng = np.random.default_rng(2)
    sides = [
        [sample(rng, *pairs(rng, 1000), rng.geometric(0.1, 1000)) for _ in range(2)]
        for _ in range(200)
    ]
    assert 0.02 <= np.mean([p_value(rng, *both, by_unit=True) < 0.05 for both in sides]) <= 0.09
    assert p_value(rng, *sides[0]) < 1e-9


@pytest.mark.parametrize("label", [TRUTH.sum(0).argmax(), TRUTH.sum(0).argmin(), SHAPE[1]])
def test_four_percent_moved_to_one_label_are_found(label):
    rng = np.random.default_rng(3)
    x, y = pairs(rng, 15_000)
    y[:600] = label
    assert p_value(rng, sample(rng, *pairs(rng, 15_000)), sample(rng, x, y)) <= 0.01


def test_new_habits_are_found_in_a_sparse_table_whose_marginals_stay():
    rng = np.random.default_rng(4)
    users, habits = np.repeat(np.arange(2000), 4), rng.integers(500, size=2000)
    sides = (sample(rng, users, places[users]) for places in (habits, rng.permutation(habits)))
    assert p_value(rng, *sides) < 1e-9


def test_the_noise_of_a_joint_is_the_distance_between_fits_to_new_samples():
    rng = np.random.default_rng(5)
    sides = [pairs(rng, size) for size in (20_000, 5000)]
    before, after = (estimate_joint(table(*side)).to_dense() for side in sides)
    noise = compare(SETTING, tuple(sample(rng, *side) for side in sides)).noise
    assert noise == pytest.approx(np.abs(before - after).sum() / 2, rel=0.2)

    # The same events ten times over say no more.
    bursts = tuple(sample(rng, *side, sizes=10) for side in sides)
    by_unit = compare(TwoSampleDesign(SETTING.refit, by_unit=True), bursts)
    assert (by_unit.dispersion, by_unit.noise) == pytest.approx((10, noise), rel=0.25)


@pytest.mark.slow
def test_the_noise_of_a_density_is_the_distance_between_fits_to_new_samples():
    rng, line = np.random.default_rng(6), np.linspace(-5, 5, 500)
    sides = rng.normal(size=(4, 2, 2, 300))
    pdfs = np.array([[estimate_density(*s).pdf(line[:, None], line) for s in p] for p in sides])
    expected = np.abs(pdfs[:, 0] - pdfs[:, 1]).mean() * 100 / 2
    noise = compare(SETTING, tuple(sample(rng, *side, grids="xy") for side in sides[0])).noise
    assert noise == pytest.approx(expected, rel=0.35)


def test_of_a_continued_run_the_added_events_are_tested():
    rng = np.random.default_rng(7)
    old, (x, y) = pairs(rng, 30_000), pairs(rng, 1000)
    y[:200] = 0
    sides = sample(rng, *old), sample(rng, *np.hstack([old, (x, y)]))
    apart = compare(SETTING, sides)
    continued = compare(TwoSampleDesign(SETTING.refit, by_unit=False, continued=True), sides)
    assert continued.p_value < 1e-9 < apart.p_value
    assert continued.noise < apart.noise / 2


@given(st.integers(1, 300), st.integers(1, 300), st.floats(-5, 5), st.sampled_from([1e-9, 1, 1e9]))
def test_aligning_two_grids_keeps_every_event(first, second, shift, scale):
    rng = np.random.default_rng(first)
    x, y = points(rng, second)
    sides = sample(rng, *points(rng, first), grids="xy"), sample(rng, x * scale + shift, y, 1, "xy")
    samples = align(*sides, rng)
    assert samples.counts.sum(2).tolist() == [side.parts.sum(1).tolist() for side in sides]
    assert not np.isnan(samples.grids["x"].least[samples.rows]).any()
    # A sample shows no change against itself, whatever its grid. Too few events give no test.
    p_value = homogeneity_test(align(sides[1], sides[1], rng), False, rng).p_value
    assert p_value == pytest.approx(1) or (p_value is None and second < 50)

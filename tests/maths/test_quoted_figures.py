"""The figures that are read off an estimate: means, error bars, and tails amid usual values."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from by_label import by_label
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lowrank_spark import estimate_density
from lowrank_spark.maths.effective_events import design_effect

SIZES = [2, 5, 15, 45, 400]


def labels_of_all_sizes(spread, labels=400, seed=0):
    """Log-normal labels: their events, and their true distributions."""
    rng, x = np.random.default_rng(seed), np.repeat(np.arange(labels), np.resize(SIZES, labels))
    centres, widths = rng.normal(3, spread, labels), rng.lognormal(np.log(0.5), 0.3, labels)
    truth = stats.lognorm(widths, scale=np.exp(centres))
    return pd.DataFrame({"x": x, "y": rng.lognormal(centres[x], widths[x])}), truth


@pytest.fixture(scope="module", params=[0.2, 1, 3], ids=["alike", "apart", "far apart"])
def table(request):
    events, truth = labels_of_all_sizes(request.param)
    return events.groupby("x").y, by_label(events.x, events.y).percentiles, truth, request.param


def test_means_agree_with_the_events_and_add_up_to_their_total(table):
    values, found, *_ = table
    np.testing.assert_allclose(found.observed_mean, values.mean(), rtol=1e-12)
    errors = (found["mean"] - values.mean()).abs() / values.sem()
    assert errors[found.events >= 200].max() < 0.5
    assert found["mean"] @ found.events == pytest.approx(values.sum().sum(), rel=1e-12)


def test_a_small_labels_mean_is_at_least_as_near_the_truth_as_the_plain_one(table):
    """By the gamma deviance that later events would have, less its minimum."""
    _, found, truth, spread = table
    ratios = (truth.mean() / found[name] for name in ("mean", "observed_mean"))
    ours, plain = ((ratio - 1 - np.log(ratio))[found.events < 30].mean() for ratio in ratios)
    assert ours < plain * (0.6 if spread < 1 else 1.001)


@pytest.mark.parametrize("percent", [50, 90, 95, 99])
def test_nine_intervals_in_ten_hold_the_true_percentile(table, percent):
    _, found, truth, _ = table
    low, high = found[f"p{percent}_low"], found[f"p{percent}_high"]
    assert found[f"p{percent}"].between(low, high).all()
    assert 0.82 < pd.Series(truth.ppf(percent / 100)).between(low, high).mean() < 0.98


@pytest.mark.parametrize("percent", [50, 90, 99])
def test_a_large_labels_interval_is_that_of_its_order_statistics(percent):
    values = np.random.default_rng(0).lognormal(3, 1.5, 4000)
    found = by_label(np.zeros(len(values), int), values).percentiles.iloc[0]
    expected = stats.quantile_test(values, p=percent / 100).confidence_interval(0.9)
    ends = found[f"p{percent}_low"], found[f"p{percent}_high"]
    np.testing.assert_allclose(ends, expected, atol=0.2 * (expected.high - expected.low))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "others",
    [[(8.5, 3000)] * 4, [(3, 2000), (5, 2000), (8, 2000)], [(8, 12)] * 200],
    ids=["far larger", "all round it", "many and small"],
)
def test_a_small_label_unlike_all_others_keeps_to_its_range(others, sign):
    rng = np.random.default_rng(0)
    values = [rng.normal(50, 4, 12), *(rng.lognormal(mean, 0.8, n) for mean, n in others)]
    x = np.repeat(np.arange(len(values)), [*map(len, values)])
    estimate = by_label(x, sign * np.concatenate(values))
    far_end = sign * estimate.quantile(0, 0.5 + sign * 0.49)
    assert values[0].max() < far_end < 100  # the true one is 59
    assert sign * estimate.mean(0) == pytest.approx(values[0].mean(), rel=0.05)


def test_a_gap_between_the_values_that_occurred_is_no_evidence():
    """Round prices get intervals of their own, which leaves small empty ones between others."""
    rng = np.random.default_rng(0)
    y = rng.lognormal(5, 1.2, 6000)
    y = np.where(rng.random(len(y)) < 0.3, np.round(y, -1), y.round(2))
    asked = np.arange(*np.quantile(y, [0.02, 0.98]), 0.01)
    tails = by_label(np.zeros(len(y), int), y).at(np.zeros(len(asked), int), asked, "tail")
    assert tails.min() > 0.005  # the truth gives each of them at least 0.02


def test_a_density_has_no_holes_between_rounded_values():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=20_000), rng.lognormal(3, 0.5, 20_000)
    density = estimate_density(x, np.where(rng.random(len(y)) < 0.5, y.round(), y))
    asked = np.arange(10, 40, 0.01)
    unrounded = stats.norm.pdf(0) * stats.lognorm.pdf(asked, 0.5, scale=np.exp(3)) / 2
    assert np.min(density.pdf(0, asked) / unrounded) > 0.3


@pytest.mark.parametrize("burst", [1, 4, 30])
def test_the_design_effect_is_the_size_of_a_burst_of_equal_events(burst):
    rng = np.random.default_rng(0)
    cells = rng.integers(500, size=20_000)
    parts = rng.choice(4, 20_000, p=[0.5, 0.25, 0.125, 0.125])
    folds = [
        sp.csr_array([burst * np.bincount(cells[parts == n], minlength=500)]) for n in range(4)
    ]
    assert design_effect(folds) == pytest.approx(burst, rel=0.12)  # three standard errors


@given(
    st.lists(st.tuples(st.integers(0, 3), st.floats(-1e150, 1e150) | st.floats(-9, 9)), min_size=1)
)
def test_any_events_give_finite_figures_in_order(rows):
    labels, y = map(np.array, zip(*rows, strict=True))
    found = by_label(np.unique(labels, return_inverse=True)[1], y).percentiles
    assert np.isfinite(found).all(axis=None)
    assert found["mean"] @ found.events == pytest.approx(
        y.sum(), abs=1e-9 * np.abs(y).sum() + 1e-280
    )
    for percent in (50, 90, 95, 99):
        assert (
            found[f"p{percent}"].between(found[f"p{percent}_low"], found[f"p{percent}_high"]).all()
        )

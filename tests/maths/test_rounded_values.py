"""Rounded and common values, open bounds and dates, in the array estimates."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from by_label import by_label
from hypothesis import given
from hypothesis import strategies as st

from lowrank_spark import InputError, estimate_density, estimate_density_1d
from lowrank_spark.maths.density.rounding import Rounding
from lowrank_spark.maths.method_options import METHODS

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=3000)


@given(
    step=st.sampled_from(["1", "5", "0.01", "0.25", "0.001", "86400"]),
    offset=st.sampled_from(["0", "0.99", "-1700000000"]),
    asked=st.decimals(-30, 30, places=2),
)
def test_a_rounding_knows_exactly_which_decimals_are_possible(step, offset, asked):
    decimals = [Decimal(offset) + k * Decimal(step) for k in range(-40, 40)]
    values, asked = np.array(decimals, dtype=float), Decimal(offset) + asked * Decimal(step)
    rounding = Rounding.of(values, 80)
    assert rounding.nearest(values + 0.4 * float(step)).tolist() == values.tolist()
    first, last = rounding.first_from(float(asked)), rounding.last_up_to(float(asked))
    assert rounding.value_at(first) == float(min(d for d in decimals if d >= asked))
    assert rounding.value_at(last) == float(max(d for d in decimals if d <= asked))


def test_values_that_are_not_rounded_have_no_step():
    assert Rounding.of(NOISE, 3000) is None
    assert Rounding.of(NOISE.astype(np.float32).astype(float), 3000) is None
    assert Rounding.of(np.append(NOISE * 1e-12, 1e6), 3000) is None


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("step", [1, 5, np.float32(0.1), 1 / 60], ids=str)
def test_samples_keep_the_step_and_the_sign(method, step):
    def times_step(whole):
        return (whole / 10).astype(np.float32) if isinstance(step, np.float32) else whole * step

    counts = np.random.default_rng(0).poisson(3, 3000)
    drawn, _ = estimate_density(times_step(counts), NOISE, method=method).sample(3000)
    whole = np.rint(drawn / step)
    np.testing.assert_allclose(drawn, times_step(whole), rtol=1e-15)
    assert (whole.min(), whole.mean()) == (0, pytest.approx(counts.mean(), abs=0.15))


@pytest.mark.parametrize("decimals", [2, 20])
@pytest.mark.parametrize("sign", [1, -1])
def test_samples_repeat_common_values_in_their_share(decimals, sign):
    rng = np.random.default_rng(0)
    y = sign * rng.choice([0, 5, np.nan], 3000, p=[0.4, 0.1, 0.5])
    y = np.where(np.isnan(y), sign * rng.exponential(4, 3000), y).round(decimals)
    _, drawn = estimate_density(NOISE, y).sample(40_000)
    for value in (0, 5 * sign):
        assert np.mean(drawn == value) == pytest.approx(np.mean(y == value), abs=0.008)
    assert np.min(sign * drawn) == 0


def test_the_firsts_of_months_stay_firsts_and_keep_their_counts():
    months = pd.date_range("2020-01-01", periods=30, freq="MS").repeat(100).date
    days, _ = estimate_density(months, NOISE).sample(30_000)
    drawn = pd.DatetimeIndex(days.astype("datetime64[D]"))
    assert np.mean(drawn.day == 1) > 0.995
    assert np.mean(drawn <= "2020-03-01") == pytest.approx(0.1, abs=0.006)


@pytest.mark.parametrize("bounds", [(0, 3), (0, None), (-np.inf, 3)])
def test_true_bounds_leave_the_shares_of_a_count_alone(bounds):
    claims = np.random.default_rng(0).choice(4, 3000, p=[0.8, 0.1, 0.05, 0.05])
    estimate = estimate_density(claims, NOISE, x_bounds=bounds)
    centres = (estimate.x_edges[1:] + estimate.x_edges[:-1]) / 2
    assert centres @ estimate.mass.sum(1) == pytest.approx(claims.mean(), abs=0.005)
    assert (estimate.pdf(4, 0) > 0) == (bounds[1] is None)


def test_a_bound_may_be_one_sided():
    estimate = estimate_density(np.append(NOISE, np.inf), np.append(NOISE, 0), x_bounds=(-1, None))
    assert estimate.dropped == np.sum(NOISE < -1) + 1
    assert estimate.pdf(-1.01, -1) == 0 < estimate.pdf(NOISE.max() + 0.1, NOISE.max())
    assert by_label(np.zeros(3000, int), NOISE, y_bounds=(-np.inf, 9.0)).cells.stop.max() == 9
    with pytest.raises(InputError, match="None for an open side"):
        estimate_density(NOISE, NOISE, x_bounds=(np.nan, 1))


@pytest.mark.parametrize("unit", ["D", "ns"])
def test_dates_and_times_find_their_place_on_an_axis_of_either(unit):
    days = np.arange("2024-01-01", "2024-01-31", dtype="datetime64[D]").repeat(100)
    bounds = datetime.datetime(2024, 1, 2, 12), datetime.date(2024, 1, 29)
    estimate = estimate_density(days.astype(f"datetime64[{unit}]"), NOISE, x_bounds=bounds)
    assert estimate.dropped == 300
    day = datetime.date(2024, 1, 29)
    forms = day, np.datetime64(day), pd.Timestamp(day), [day, pd.Timestamp(day)]
    right = estimate.pdf(19_751 * (1 if unit == "D" else 86_400), 0)
    assert right > 0
    for form in (*forms, *([datetime.datetime(2024, 1, 29, 23)] if unit == "D" else [])):
        np.testing.assert_array_equal(estimate.pdf(form, 0), right)
    assert estimate_density_1d(days.astype(f"datetime64[{unit}]")).pdf(forms[3]).min() > 0


def test_a_mixed_estimates_percentiles_are_possible_values():
    rng = np.random.default_rng(0)
    found = by_label(rng.integers(100, size=1000), 5 * rng.poisson(40, 1000)).percentiles
    assert not (found.filter(regex=r"^p\d") % 5).any(axis=None)

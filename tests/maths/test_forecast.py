from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from pyspark.sql.types import DateType
from scipy import stats
from streams import PLACES, USERS, by_period, habits, stream, with_weekends

from lowrank_spark import estimate_joint
from lowrank_spark.counting.period_scan import Periods
from lowrank_spark.limits import Limits
from lowrank_spark.maths.arrays import run_here
from lowrank_spark.maths.density.axis import Axis, locate
from lowrank_spark.maths.density.density_methods import GridCounts
from lowrank_spark.maths.forecast import density_forecast, joint_forecast, mixed_forecast
from lowrank_spark.maths.forecast.backtest import BacktestResult
from lowrank_spark.maths.forecast.calibration import LEVELS, calibrate
from lowrank_spark.maths.forecast.periods import FINEST, period_starts
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.listing import tails_given_row
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.mixed.mixed_methods import on_intervals
from lowrank_spark.spec import DaySet, Spec

DAYS = 60
EDGES = np.linspace(-8, 14, 67)


def pairs(events, horizon_days=None, **limits):
    split = by_period(events.a, events.b, events.t, (USERS, PLACES), horizon_days)
    fit, tested = joint_forecast.forecast_or_fit(split, Options(limits=Limits(**limits)), run_here)
    return fit.matrix.dense(), estimate_joint(split.exact()).to_dense(), tested


def divergence(truth, estimate):
    """The mean over the rows, of y given x."""
    return stats.entropy(truth, estimate, axis=1).mean()


def grid(values):
    cells = locate(EDGES, values.to_numpy())
    return cells, Axis.empty(EDGES, (-8, 14), 1.0).seen(cells, values, values)


def test_a_forecast_follows_habits_that_move():
    forecast, plain, backtest = pairs(stream(range(DAYS), change=0.1))
    truth = habits(DAYS, 0.1)
    assert forecast.sum() == pytest.approx(1)
    assert divergence(truth, forecast) < divergence(truth, plain) / 3
    errors = backtest.held_out
    assert errors.error < errors.decayed_error < errors.histogram_error


def test_backtests_on_a_sample_of_the_cells_teach_nearly_as_much():
    events, truth = stream(range(DAYS), change=0.1), habits(DAYS, 0.1)
    whole = divergence(truth, pairs(events)[0])
    sampled = pairs(events, backtest_cells=100)[0]  # which leaves some rows without any
    assert whole != divergence(truth, sampled) < 1.3 * whole


def test_a_forecast_of_steady_habits_loses_little_to_the_ordinary_estimate():
    forecast, plain, _ = pairs(stream(range(DAYS)))
    assert divergence(habits(0), forecast) < divergence(habits(0), plain) + 0.01


@pytest.mark.parametrize(("days", "a_day"), [(1, 3000), (2, 3000), (30, 5)])
def test_too_short_a_history_gives_the_ordinary_estimate(days, a_day):
    forecast, plain, tested = pairs(stream(range(days), a_day))
    assert not isinstance(tested, BacktestResult)
    np.testing.assert_array_equal(forecast, plain)


def level_by_label(events, horizon_days=None):
    """What a mixed forecast adds to each label's own level of `v`, on average."""
    cells, axis = grid(events.v)
    split = by_period(events.a, cells, events.t, (USERS, 66), horizon_days)
    split, axis = on_intervals(split, axis, Options())
    fit, _ = mixed_forecast.forecast_or_fit(split, axis, Options(), run_here)
    means = fit.distributions(np.arange(USERS)) @ (axis.edges[:-1] + axis.widths / 2)
    return (means - np.arange(USERS) % 4) @ fit.shares


def level_of_density(events, horizon_days=None):
    (rows, x), (columns, y) = grid(events.u), grid(events.v)
    split = by_period(rows, columns, events.t, (66, 66), horizon_days)
    fit, _ = density_forecast.forecast_or_fit(
        GridCounts.of(split, (x, y), Options()), Options(), run_here
    )
    edges = fit.grid.edges[1]
    return fit.grid.mass.sum(0) @ (edges[1:] + edges[:-1]) / 2 - (events.a % 4).mean()


@pytest.mark.parametrize("level", [level_by_label, level_of_density])
def test_a_forecast_of_numbers_follows_their_level(level):
    # The mean of the whole history lags by 1.5.
    assert level(stream(range(DAYS), change=0.2)) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("level", [level_by_label, level_of_density])
def test_a_forecast_of_numbers_falls_back_where_each_day_has_its_own_weather(level):
    events = stream(range(DAYS))
    weather = np.append(np.random.default_rng(0).normal(0, 0.3, DAYS - 1), 1)
    events["v"] += (weather - weather.mean())[events.t]
    assert level(events) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("days", "is_weekend"), [(54, True), *slow((55, True), (56, False), (53, False))]
)
def test_a_forecast_knows_which_day_of_the_week_comes_next(days, is_weekend):
    events = with_weekends(stream(range(days)))
    forecast, plain, backtest = pairs(events, 1)
    truth = np.roll(habits(0), is_weekend * PLACES // 2, axis=1)
    assert backtest.is_weekly
    like_days = events[events.t.isin(range(days - 28, days, 7))]
    of_like_days = estimate_joint(pd.crosstab(like_days.a, like_days.b)).to_dense()
    assert divergence(truth, forecast) < divergence(truth, plain) / 2
    assert divergence(truth, forecast) < divergence(truth, of_like_days) + 0.05
    for level in (level_by_label, level_of_density):
        assert level(events, 1) == pytest.approx(3 * is_weekend, abs=0.3)


@pytest.mark.parametrize(
    ("rhythm", "horizon_days"), [(lambda events: events, 1), (with_weekends, 7)]
)
def test_no_rhythm_is_followed_where_there_is_none_or_it_averages_out(rhythm, horizon_days):
    assert not pairs(rhythm(stream(range(54))), horizon_days)[2].is_weekly


def test_after_a_held_day_the_forecast_is_for_the_day_that_follows_it():
    days, held = np.arange(50.0), DaySet("day", ("1970-01-09", "1970-02-20"))  # days 8 and 50
    spec = Spec(kind="joint", x="a", y="b", forecast="day", horizon_days=1, left_out=held)
    periods = Periods.of(days, days, np.ones(50), DateType(), spec)
    like_days = np.array(periods.starts)[np.flatnonzero(periods.weeks_back[1:])]
    assert like_days.tolist() == [51 - 28, 51 - 21, 51 - 14, 51 - 7]


@given(
    st.lists(st.integers(0, 10**6), min_size=1, max_size=400, unique=True),
    st.sampled_from([1e-3, 1, 86400]),
    st.sampled_from([-(10**6), 0, 1.7e9]),
)
def test_periods_are_few_never_empty_and_fine_at_the_end(ticks, scale, offset):
    times = offset + scale * np.sort(ticks)
    starts = period_starts(times, np.ones(len(times)))
    sizes = np.bincount(np.searchsorted(starts, times, "right"))
    assert all(a < b for a, b in pairwise(starts))
    assert len(sizes) == len(starts) + 1 <= 64
    assert sizes.min() > 0
    assert sizes[-1] <= max(1, FINEST * len(times))


@pytest.mark.parametrize("power", [0.5, 1, 3])
def test_calibration_undoes_tails_that_are_too_bold_or_too_shy(power):
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 100, 100_000).astype(float)
    tails = rng.random(len(sizes)) ** np.where(sizes < 50, power, 1)
    calibration = calibrate(tails, np.ones(len(sizes)), sizes, (0, 0))
    shown = LEVELS >= 0.05
    np.testing.assert_allclose(calibration.ranks[0, shown], LEVELS[shown] ** (1 / power), atol=0.01)
    np.testing.assert_allclose(calibration.ranks[-1, shown], LEVELS[shown], atol=0.01)


@pytest.mark.parametrize("width", [40, 5000])
def test_tails_within_a_wide_row_are_those_of_sorting_it(width):
    rng = np.random.default_rng(0)
    left, right = rng.dirichlet([1] * 3, 20), rng.dirichlet([0.5] * width, 3).T
    matrix = Factored(left, right, sp.csr_array((20, width)))
    rows, columns = np.repeat(np.arange(20), 10), np.tile(np.arange(10), 20)
    dense = matrix.dense()
    expected = np.sum(dense[rows] * (dense[rows] <= dense[rows, columns][:, None]), axis=1)
    np.testing.assert_allclose(tails_given_row(matrix, rows, columns), expected, 0.15, 0.005)

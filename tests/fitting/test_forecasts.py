"""Forecasts and their scores in Spark. `tests/maths/test_forecast.py` has the estimates' merits."""

import logging

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from marks import slow
from pyspark.sql import functions as F
from scipy import stats
from streams import PLACES, USERS, by_period, habits, stream, with_weekends
from tables import matrix, without_spark

from lowrank_spark import InputError, fit_density, fit_joint, fit_mixed
from lowrank_spark.maths.arrays import run_here
from lowrank_spark.maths.forecast.joint_forecast import forecast_or_fit
from lowrank_spark.maths.method_options import Options

DAYS, CHANGE = 60, 0.1
PAST = stream(range(DAYS), 1000, CHANGE)
NEXT = stream([DAYS], 20_000, CHANGE, seed=1)
FORECAST = {"time_column": "day", "forecast": True}


@pytest.fixture(scope="module")
def frames(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("streams")
    for name, table in (("past", PAST), ("next", NEXT)):
        table.to_parquet(folder / name)
    return [spark.read.parquet(str(folder / name)) for name in ("past", "next")]


@pytest.fixture(scope="module")
def model(frames):
    return fit_joint(frames[0], "a", "b", **FORECAST)


def assert_keeps_its_rate(scored):
    for small in (scored.a >= 15, scored.a < 15):
        assert 0.004 < np.mean(scored.tail_probability[small] < 0.01) < 0.02


def test_a_forecast_is_that_of_the_arrays(model):
    days = PAST.t + (pd.Timestamp("2026-01-01") - pd.Timestamp(0)).days
    split = by_period(PAST.a, PAST.b, days, (USERS, PLACES))
    fit, backtest = forecast_or_fit(split, Options(), run_here)
    np.testing.assert_allclose(matrix(model.cells()), fit.matrix.dense(), rtol=1e-4)
    assert model.run["decayed_error"] == pytest.approx(backtest.held_out.decayed_error)
    assert "counts that favour recent events" in model.summary()


@pytest.mark.compiled
def test_alarms_keep_their_rate_and_new_labels_get_a_tail(spark, frames, model):
    odd = spark.createDataFrame([(999, 0), (0, 999), (999, 999), (None, 0)], "a long, b long")
    scored = model.score(frames[1].select("a", "b").union(odd), given="x").toPandas()
    ordinary, (*new, null) = scored[:-4], scored[-4:].itertuples()
    assert_keeps_its_rate(ordinary)
    conditional = matrix(model.cells(), "p_y_given_x")[NEXT.a, NEXT.b]
    np.testing.assert_allclose(ordinary.probability, conditional)
    # No label has been new for weeks.
    assert [(row.status, 0 < row.tail_probability < 0.01) for row in new] == [
        ("unknown_label", True)
    ] * 3
    assert (null.status, np.isnan(null.tail_probability)) == ("null", True)


@pytest.mark.slow
def test_past_the_drivers_budget_a_forecast_of_seconds_is_nearly_as_good(frames):
    # Each user becomes ten, so that a core of the rows has all kinds of them.
    past, later = (f.withColumn("a", 10 * F.col("a") + F.pmod(F.hash("u"), 10)) for f in frames)
    past = past.withColumn("at", F.timestamp_seconds(1.7e9 + 7 * F.col("t")))
    whole, model = (
        fit_joint(past, "a", "b", time_column="at", forecast=True, driver_cells=cells)
        for cells in (10**6, 8000)
    )
    assert (model.run["complete"], model.run["forecast_groups"]) == (False, 1)
    scored = model.score(later, given="x").toPandas()
    best = matrix(whole.cells(), "p_y_given_x")[scored.a, scored.b]
    assert scored.surprisal.mean() < 0.03 - np.log(best).mean()
    assert_keeps_its_rate(scored.assign(a=scored.a // 10))


@pytest.mark.compiled
@pytest.mark.slow
@pytest.mark.parametrize(("fit", "x"), [(fit_mixed, "a"), (fit_density, "u")])
def test_forecasts_of_numbers_keep_their_rate(frames, fit, x):
    past = frames[0].withColumn(x, F.round(x, 1)).withColumn("v", F.round("v", 1))
    model = fit(past, x, "v", **FORECAST)
    assert model.run["held_out_error"] < model.run["histogram_error"]
    if fit is fit_mixed:  # the mean is that of the next events, and the observed one lags
        means = model.percentiles().orderBy("x").toPandas()
        np.testing.assert_allclose(means.observed_mean, PAST.v.round(1).groupby(PAST.a).mean())
        np.testing.assert_allclose(means["mean"], CHANGE * DAYS / 4 + means.x % 4, atol=0.45)
    scored = model.score(frames[1], given="x").toPandas()
    assert_keeps_its_rate(scored)
    centres = CHANGE * DAYS / 4 + (NEXT.a % 4).to_numpy()
    chances = stats.norm.pdf(NEXT.v, centres)
    if x == "u":  # which says nothing of the label, so v is a mixture
        chances = stats.norm.pdf(NEXT.v.to_numpy()[:, None], centres[:500]).mean(1)
    assert scored.surprisal.clip(upper=20).mean() < 0.05 - np.log(chances).mean()


def test_an_incremental_forecast_by_group_and_window_equals_a_full_one(spark, tmp_path):
    events = PAST[PAST.index % 5 == 0].assign(g=lambda t: np.where(t.t == 45, "brief", "all"))
    events.loc[events.index[:3], "day"] = None
    source, options = tmp_path / "events", {**FORECAST, "group_by": "g", "window_days": 40}
    for part, day in ((events.t < 50, "2026-02-19"), (events.t >= 50, "2026-03-01")):
        late = events.index % 100 == 0
        write_deltalake(source, events[part != late].reset_index(drop=True), mode="append")
        model = fit_joint(
            source, "a", "b", as_of=day, incremental=True, output=tmp_path / "out", **options
        )
    full = fit_joint(source, "a", "b", as_of=day, **options)
    assert (model.run["incremental"], model.run["dropped"]) == (True, 3)
    assert model.summary() == full.summary()
    assert "1 of the 2 groups is too short" in model.summary()
    stored, expected = (
        table.sort_values(["g", "x", "y"]).probability.to_numpy()
        for table in (without_spark(tmp_path / "out/joint"), full.cells().toPandas())
    )
    np.testing.assert_allclose(stored, expected)


@pytest.mark.parametrize(
    ("derive", "options"),
    [
        ("day", {}),
        *slow(
            (
                "timestamp_seconds(unix_date(day) * 86400 + pmod(hash(u), 86400))",
                {"horizon_days": 1},
            )
        ),
        pytest.param("day", {"driver_cells": 1000}, marks=pytest.mark.slow),
    ],
)
def test_the_night_before_a_weekend_it_is_forecast(spark, tmp_path, derive, options):
    events, source = with_weekends(stream(range(54))), tmp_path / "events"
    options = {"derive": {"at": derive}, "time_column": "at", "forecast": True} | options
    options |= {"output": tmp_path / "out", "incremental": True}
    for rows in (events[events.t < 53], events[events.t == 53]):
        write_deltalake(source, rows.reset_index(drop=True), mode="append")
        model = fit_joint(source, "a", "b", **options)
    assert (model.run["rows_read"], model.run["weekly_groups"], model.run["horizon_days"]) == (
        300,
        1,
        1,
    )
    assert "follows a weekly rhythm, and is for the next day only" in model.summary()
    saturday = with_weekends(stream([54], 5000, seed=1))
    least = -np.log(habits(0)[saturday.a, (saturday.b + PLACES // 2) % PLACES]).mean()
    assert model.scorer().score(saturday, "x").surprisal.mean() < least + 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon_days": 1}, "ask for a forecast too"),
        ({**FORECAST, "horizon_days": 0}, "horizon_days must be"),
        ({"time_column": "t", "forecast": True, "horizon_days": 1}, "dates or timestamps"),
    ],
)
def test_a_horizon_that_cannot_be_met_is_refused(frames, options, message):
    with pytest.raises(InputError, match=message):
        fit_joint(frames[0], "a", "b", **options)


@pytest.mark.slow
def test_columns_are_mapped_and_a_batch_of_strangers_is_explained(spark, tmp_path, caplog):
    model = fit_joint(
        spark.createDataFrame([("ann", "x"), ("bob", "y")], "a string, b string"), *"ab"
    )
    batch = spark.createDataFrame(
        [("ANN", "x"), ("BOB", "x"), ("ann", "x")], "who string, b string"
    )
    with caplog.at_level(logging.WARNING, "lowrank_spark"):
        scored = model.score(batch, columns={"a": "who"}, output=tmp_path)
    assert sorted(row.status for row in scored.collect()) == ["ok", *["unknown_label"] * 2]
    assert "2 of 3 rows are unknown" in caplog.text
    assert "'who' differ from the model's by upper and lower case" in caplog.text
    with pytest.raises(InputError, match="no column 'c' to map"):
        model.score(batch, columns={"c": "who"})
    with pytest.raises(InputError, match="holds scores without days"):
        model.score(batch, columns={"a": "who"}, output=tmp_path, day="2026-01-01")


def test_a_horizon_on_a_short_history_is_said_to_have_no_effect(spark, caplog):
    model = fit_joint(stream(range(10)), "a", "b", horizon_days=1, **FORECAST)
    assert model.run["horizon_days"] is None
    assert "horizon_days has no effect on under three weeks" in caplog.text

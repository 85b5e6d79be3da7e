"""Ordinary questions in SQL, in samples and in the scorer, against pandas."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from marks import slow
from pyspark.errors import PySparkException

from lowrank_spark import fit_density, fit_joint, fit_mixed, load

EVENTS = 3000


def ask(spark, *expressions):
    return list(spark.sql(f"SELECT {', '.join(expressions)}").first())


@pytest.fixture(scope="module")
def receipts():
    """One shop has tips in cents, and the other has unrounded ones."""
    rng = np.random.default_rng(0)
    quantity, shop = rng.integers(1, 6, EVENTS), np.resize(["cents", "exact"], EVENTS)
    tip = np.where(rng.random(EVENTS) < 0.4, 0, rng.exponential(quantity))
    tip = np.where(shop == "cents", tip.round(2), tip)
    return pd.DataFrame({"shop": shop, "quantity": quantity, "tip": tip})


@pytest.fixture(scope="module")
def tips(spark, receipts):
    model = fit_density(receipts, "quantity", "tip", group_by="shop", y_bounds=(0, None))
    model.register(prefix="tips_")
    return model


@pytest.mark.parametrize("shop", ["cents", "exact"])
def test_a_range_means_what_between_means_and_wraps_if_reversed(spark, receipts, tips, shop):
    conditions = {
        "1, 5, NULL, NULL": "1 <= quantity <= 5",
        "3, 3, NULL, NULL": "quantity == 3",
        "1.2, 3.5, NULL, NULL": "1.2 <= quantity <= 3.5",
        "5, 1, NULL, NULL": "quantity >= 5 or quantity <= 1",
        "NULL, NULL, 0, 0": "tip == 0",
        "NULL, NULL, 1e-9, double('inf')": "tip > 0",
    }
    found = ask(spark, *(f"tips_rectangle_probability('{shop}', {sides})" for sides in conditions))
    own = receipts[receipts.shop == shop]
    assert found == pytest.approx([own.eval(c).mean() for c in conditions.values()], abs=0.003)


def test_samples_keep_whole_numbers_cents_and_zeros(receipts, tips):
    drawn = tips.sample(20_000).toPandas()
    cents = drawn.tip[drawn.shop == "cents"]
    assert (drawn.quantity % 1 == 0).all()
    assert cents.tolist() == cents.round(2).tolist()
    assert drawn.tip.min() == 0
    zeros, counted = ((rows.tip == 0).groupby(rows.shop).mean() for rows in (drawn, receipts))
    np.testing.assert_allclose(zeros, counted, atol=0.015)


def test_quantiles_and_means_are_the_same_everywhere_and_agree_with_the_events(
    spark, receipts, tips
):
    scorer, levels = tips.scorer(), (0, 0.05, 0.3, 0.95)
    for shop, own in receipts[receipts.quantity == 4].groupby("shop").tip:
        asked = (f"tips_conditional_quantile('{shop}', 4, {level})" for level in levels)
        mean, *found = ask(spark, f"tips_conditional_mean('{shop}', 4)", *asked)
        assert mean == pytest.approx(own.mean(), abs=0.6 * own.sem())
        assert found == [0, 0, 0, pytest.approx(own.quantile(0.95), rel=0.25)]
        assert (round(found[3], 2) == found[3]) == (shop == "cents")
        in_scorer = [scorer.conditional_quantile(4, level, group=shop) for level in levels]
        assert in_scorer == pytest.approx(found, rel=1e-9)
    usual = ["usual_low", "usual_high"]
    in_spark = tips.score(receipts[:20], explain=True).toPandas().sort_values([*receipts])
    in_scorer = scorer.score(receipts[:20], explain=True).sort_values([*receipts])
    np.testing.assert_array_equal(in_spark[usual], in_scorer[usual])
    assert set(in_spark.usual_low) == {0}


def test_an_open_bound_is_stored_as_strict_json(tips):
    assert json.loads(tips.run["options"])["options"]["y_bounds"] == [0, None]


def test_a_mixed_estimate_of_whole_numbers_answers_in_whole_numbers(spark):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.integers(60, size=900), "b": rng.poisson(300, 900)})
    model = fit_mixed(table, "a", "b")
    model.register(prefix="whole_")
    above = (f"whole_probability_above(3, {value})" for value in (300, 300.9, 299.9))
    median, at, just_over, just_under = ask(spark, "whole_conditional_quantile(3, 0.5)", *above)
    assert median == model.percentiles().where("x = 3").first().p50 == round(median)
    assert median == model.scorer().conditional_quantile(3, 0.5)
    assert at == just_over < just_under
    assert (model.sample(500).toPandas().b % 1 == 0).all()
    with pytest.raises(PySparkException, match="level must be from 0 to 1, not 99"):
        ask(spark, "whole_conditional_quantile(3, 99)")


@pytest.mark.parametrize(
    "query",
    ["tips_conditional_quantile('cents', 1, -0.1)", "* FROM tips_likely_region('cents', 95)"],
)
def test_a_share_outside_0_to_1_is_an_error(spark, tips, query):
    with pytest.raises(PySparkException, match="must be from 0 to 1"):
        ask(spark, query)


@pytest.mark.parametrize("type_name", ["DATE", *slow("TIMESTAMP", "TIMESTAMP_NTZ")])
def test_days_are_whole_on_any_axis_of_time(spark, setting, type_name):
    """The third of ten days is five times as busy. The bounds leave out the first and the last."""
    setting("spark.sql.session.timeZone", "America/New_York")
    day = f"CAST(date_add('2026-03-05', int(IF(id < 1000, id % 10, 2))) AS {type_name})"
    events = spark.range(1400).selectExpr(f"{day} AS day", "sin(id) AS load")
    bounds = datetime.date(2026, 3, 6), datetime.date(2026, 3, 13)
    model = fit_density(events, "day", "load", x_bounds=bounds)
    model.register(prefix="days_")
    assert model.run["dropped"] == 200
    ranges = (
        f"days_rectangle_probability({kind} '2026-03-07', {kind} '2026-03-0{last}', NULL, NULL)"
        for kind, last in (("DATE", 7), ("TIMESTAMP", 9))
    )
    assert ask(spark, *ranges) == pytest.approx([500 / 1200, 700 / 1200], abs=0.005)


def test_a_wide_joint_gives_a_whole_region_or_says_that_it_cannot(spark):
    """A third of the events fall on a few pairs, and the others on millions."""
    rng = np.random.default_rng(0)
    most = np.where(np.arange(24_000) % 3, 2400, 30)
    table = pd.DataFrame({"a": rng.integers(most), "b": rng.integers(most) + 5000})
    model = fit_joint(table, "a", "b")
    model.register(prefix="wide_")
    assert not model.run["complete"]
    (held,) = ask(spark, "sum(probability) FROM wide_likely_region(0.25)")
    assert held == pytest.approx(0.25, abs=0.03)
    for columns in ("sum(probability)", "x"):
        with pytest.raises(PySparkException, match="only the listed pairs"):
            ask(spark, f"{columns} FROM wide_likely_region(0.95)")


@pytest.mark.parametrize(
    "options",
    [{}, {"group_by": "part"}, pytest.param({"driver_cells": 1000}, marks=pytest.mark.slow)],
    ids=["one table", "small tables", "row partitions"],
)
def test_no_flight_lands_where_it_left(spark, options):
    rng, sizes = np.random.default_rng(0), 1 / np.arange(2, 82)
    origin, dest = rng.choice([f"A{n}" for n in range(80)], (2, 6000), p=sizes / sizes.sum())
    table = pd.DataFrame({"a": origin, "b": dest, "part": np.arange(6000) % 9}).query(
        "a != b and b != 'A5'"
    )
    cells = fit_joint(table, "a", "b", **options).cells().toPandas()
    groups = cells.group_id.nunique()
    assert len(table) / groups * cells.probability[cells.x == cells.y].sum() < groups


def test_the_summary_names_a_stray_place_and_a_hidden_ridge(spark, tmp_path):
    rng = np.random.default_rng(0)
    lon = rng.normal(12, 0.05, 2000)
    table = pd.DataFrame({"lon": lon, "lat": lon + rng.normal(36, 1e-6, 2000)})
    table[:20] = 0
    fit_density(table, "lon", "lat", output=tmp_path)
    summary = load(spark, tmp_path).summary()
    assert "20 events lie at or near (lon, lat) = (0, 0)" in summary
    assert "such as lat - lon" in summary
    assert "plain counts on the best even grid" in summary


def test_the_paper_says_when_it_gave_the_histogram_and_with_which_constants(spark, receipts):
    model = fit_density(receipts, "quantity", "tip", method="paper", beta=1)
    run = model.run
    assert (run["alpha"], run["N"], run["beta"], run["fallback_groups"]) == (1.6, EVENTS, 1, 1)
    assert f"K = {run['K']}" in model.summary()
    for events, fell_back in ((100, True), (10**7, False)):
        table = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": events})
        model = fit_joint(table, "a", "b", weight="n", method="paper", alpha=2, N=50)
        assert (model.run["alpha"], model.run["N"]) == (2, 50)
        assert ("fell back to the histogram" in model.summary()) == fell_back

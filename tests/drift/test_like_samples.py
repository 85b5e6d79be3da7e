"""Drift is only real change: neither a column's type, nor a grid, nor shared events."""

import math

import numpy as np
import pandas as pd
import pytest
from maps import venues
from nights import day, requests

from lowrank_spark import InputError, fit_density, fit_joint, fit_mixed

PRICES = [0.99, 4.99, 9.99, 19.99, 49.99]


def sales(seed, prices=PRICES):
    rng = np.random.default_rng(seed)
    price = rng.choice(prices, 6000, p=[0.3, 0.3, 0.2, 0.1, 0.1])
    kilos = rng.choice([0.1, 0.2, 0.3, 0.7], 6000)
    return pd.DataFrame({"shop": rng.integers(1, 5, 6000), "price": price, "kilos": kilos})


@pytest.mark.parametrize(
    ("fit", "types", "options"),
    [
        (fit_joint, {"shop": str, "price": "float32"}, {}),
        pytest.param(
            fit_joint, {"kilos": "float32"}, {"group_by": "kilos"}, marks=pytest.mark.slow
        ),
        pytest.param(fit_mixed, {"shop": float, "price": "float32"}, {}, marks=pytest.mark.slow),
    ],
)
def test_the_same_rows_in_other_types_have_not_drifted(spark, fit, types, options):
    before, after = (fit(t, "shop", "price", **options) for t in (sales(0), sales(0).astype(types)))
    drift = before.drift(after)
    assert (drift.total_variation < 0.02, drift.p_value > 0.5) == (True, True)


@pytest.mark.slow
def test_a_density_on_repeated_values_drifts_as_its_counts_do(spark):
    tables = sales(0), sales(1), sales(1, [*PRICES[:2], 12.99, *PRICES[3:]])
    shares = [table[["price", "kilos"]].value_counts(normalize=True) for table in tables]
    before, *others = (fit_density(table, "price", "kilos") for table in tables)
    for after, share in zip(others, shares[1:], strict=True):
        counted = shares[0].sub(share, fill_value=0).abs().sum() / 2
        assert before.drift(after).total_variation == pytest.approx(counted, abs=0.015)


@pytest.mark.slow
def test_labels_that_cannot_be_matched_are_refused(spark):
    table = requests(2, events=20)
    with pytest.raises(InputError, match="cannot compare a joint of date, string with a joint of"):
        fit_joint(table, "day", "page").drift(fit_joint(table, "server", "page"))


def test_overlapping_windows_get_no_test_and_dropped_events_are_told(spark, command, tmp_path):
    table = requests(4, events=100)
    table.loc[table.day == day(3), "server"] = pd.NA
    table.to_parquet(tmp_path / "events.parquet")
    options = {"method": "histogram", "time_column": "day", "window_days": 3}
    before, after = (
        fit_joint(
            tmp_path / "events.parquet",
            "page",
            "server",
            as_of=day(n),
            output=tmp_path / "m",
            **options,
        )
        for n in (2, 3)
    )
    status, _, errors = command("drift", "--model", tmp_path / "m")
    assert (status, "share events, so their difference cannot be tested" in errors[-1]) == (2, True)
    drift = before.drift(after)
    assert (math.isnan(drift.p_value), 0 < drift.total_variation < 0.2) == (True, True)
    lost = table[table.day > day(0)].server.isna().mean()
    assert (drift.dropped_before, drift.dropped_after) == (0, pytest.approx(lost))


@pytest.mark.slow
def test_two_samples_of_a_map_differ_by_their_noise_and_a_new_hot_spot_comes_first(spark):
    points = [venues(3000, seed, places=40, width=0.01) for seed in range(2)]
    points.append(
        np.vstack([points[1], np.random.default_rng(0).normal([-90, 30], 0.001, (60, 2))])
    )
    before, after, changed = (fit_density(pd.DataFrame(p, columns=[*"uv"]), *"uv") for p in points)
    drift = before.drift(after)
    cells = drift.cells.toPandas()
    assert drift.total_variation == pytest.approx(drift.noise, rel=0.2)
    assert cells.z.abs().max() < 4.5
    assert 0.7 < cells.z[cells.after > 3 / 3000].std() < 1.3
    top = before.drift(changed).top_cells.first()
    assert (top.x_low, top.y_low, top.z > 3) == (
        pytest.approx(-90, abs=1),
        pytest.approx(30, abs=1),
        True,
    )

"""The look-ups exist in NumPy and in Spark, and must give the same scores."""

import datetime
import shutil
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from limited import fit_within, within
from marks import slow
from scored import assert_same_scores

from lowrank_spark import InputError, fit_density, fit_joint, fit_mixed, load, load_scorer
from lowrank_spark.limits import Limits

FIXTURES = Path(__file__).parents[1] / "fixtures"
KINDS = {"joint": "joint", "wide": "joint", "mixed": "mixed", "density": "density"}
DAY = datetime.date(2026, 3, 1)


def events(kind, seed, size, spread=1):
    """Events in a large group and a small one, with nulls. A wider `spread` brings new labels
    and a few far values.
    """
    rng = np.random.default_rng(seed)
    x = rng.geometric(0.06 / spread, size)
    y = x % 5 * 9 + rng.geometric(0.12 / spread, size)
    if kind in ("mixed", "density"):
        y = np.where(y % 3 == 0, y, y + rng.normal(0, spread, size))
    y[:5] *= spread**9
    columns = {
        "x": x * 1.5 if kind == "density" else np.char.add("user ", x.astype(str)),
        "y": y,
        "shop": rng.choice(spread + 1, size, p=[0.9, *[0.1 / spread] * spread]),
    }
    table = {name: pa.array(v, mask=rng.random(size) < 0.02) for name, v in columns.items()}
    return pa.table(
        table | {"day": pa.array(rng.integers(20_000, 20_040, size, np.int32), pa.date32())}
    )


def fitted(kind, seed, size, **options):
    limits = Limits(listed_cells=10) if kind == "wide" else Limits()
    return fit_within(limits, KINDS[kind], events(kind, seed, size), "x", "y", **options)


@pytest.mark.parametrize("kind", ["joint", "mixed", *slow("wide", "density")])
def test_a_grouped_forecast_gives_the_same_scores(spark, kind):
    model = fitted(kind, 0, 4000, group_by="shop", forecast=True, time_column="day")
    assert model.run["forecast_groups"]
    assert model.run["complete"] == (kind != "wide")
    asked, scorer = events(kind, 1, 2000, spread=3), model.scorer()
    assert_same_scores(model, scorer, asked)
    found = assert_same_scores(model, scorer, asked, given="x", explain=True)
    others = {"unknown_label"} if kind != "density" else set()
    others |= {"off_grid"} if kind in ("mixed", "density") else set()
    assert set(found["status"].to_pylist()) == {"ok", "null", "unknown_group", *others}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 1000),
    size=st.sampled_from([3000, 30, 600]),
    method=st.sampled_from(["auto", "histogram", "localized"]),
    is_grouped=st.booleans(),
    keep_nulls=st.booleans(),
)
def test_any_model_gives_the_same_scores(spark, kind, seed, size, method, is_grouped, keep_nulls):
    options = {"group_by": ["shop"] * is_grouped, "method": method}
    options |= {} if kind == "density" else {"keep_nulls": keep_nulls}
    model = fitted(kind, seed, size, **options)
    asked, scorer = events(kind, seed + 1, 1000, spread=2), model.scorer()
    for given_x in (None, "x"):
        assert_same_scores(model, scorer, asked, given=given_x, explain=True)


@pytest.mark.parametrize("most_rows", [*slow(10), 1000])
@pytest.mark.parametrize("kind", ["wide", *slow("joint", "mixed", "density")])
def test_a_model_too_large_for_the_driver_gives_the_same_scores(spark, kind, most_rows):
    """Up to `most_rows` are scored against their part of it, and more against all, in tasks."""
    model = fitted(kind, 2, 3000, group_by="shop")
    scorer = model.scorer()
    model = within(model, broadcast_cells=300, cells_in_a_call=500, few_rows=most_rows)
    assert_same_scores(model, scorer, events(kind, 3, 40, spread=2), given="x", explain=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_rows_that_ask_about_nothing_in_a_large_model_are_scored(spark, kind):
    model = within(fitted(kind, 2, 3000, group_by="shop"), broadcast_cells=10)
    asked = events(kind, 3, 5).drop_columns("shop").append_column("shop", pa.repeat(77, 5))
    for rows in (asked, asked[:0]):
        assert_same_scores(model, model.scorer(), rows, given="x", explain=True)


@pytest.mark.parametrize("name", ["forecast", "banded", "density", "mixed"])
def test_format_2_gives_what_its_release_answered(tmp_path, name):
    shutil.unpack_archive(FIXTURES / "format_2.tar.gz", tmp_path, filter="data")
    asked, expected = (
        pd.read_parquet(tmp_path / f"{n}.parquet") for n in ("asked", f"scores/{name}")
    )
    scored = load_scorer(tmp_path / name).score(asked, given=None if name == "density" else "x")
    found = scored[expected.columns].sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["joint", "density"])
def test_format_1_gives_the_same_scores(spark, tmp_path, kind):
    shutil.unpack_archive(FIXTURES / "format_1.tar.gz", tmp_path, filter="data")
    asked = spark.read.format("delta").load(str(tmp_path / "events")).toArrow()
    model, scorer = load(spark, tmp_path / kind), load_scorer(tmp_path / kind)
    assert_same_scores(model, scorer, asked, given="x", explain=True)


NOON = datetime.datetime(2026, 3, 1, 12)
MIDNIGHT = datetime.datetime(2026, 3, 1)
NUMBERS = {
    "whole": pa.array([1, 0, 7, 300, None], pa.int16()),
    "long": pa.array([1, 0, 7, 2**40, None]),
    "double": pa.array([1.0, -0.0, 0.1, 7.5, np.nan]),
    "float": pa.array([1.0, 0.0, 0.1, 7.5, None], pa.float32()),
    "decimal": pa.array([*map(Decimal, ["1", "0.1", "7", "7.5"]), None], pa.decimal128(6, 2)),
    "boolean": pa.array([True, False, True, False, None]),
    "number_text": pa.array(["1", "007", "0.1", "True", "7.50"]),
}
TIMES = {
    "date": pa.array([DAY, DAY.replace(day=2), DAY, DAY, None]),
    "clock": pa.array([MIDNIGHT, NOON, NOON.replace(day=29, hour=2), NOON, None]),
    "instant": pa.array(
        [MIDNIGHT - datetime.timedelta(hours=1), NOON, NOON.replace(day=29, hour=1), NOON, None],
        pa.timestamp("us", "UTC"),
    ),
    "date_text": pa.array(
        ["2026-3-1", "2026-03-01 12:00:00", "2026-03-01T12:00:00Z", "soon", None]
    ),
}
QUICK = ("number_text",)


@pytest.mark.parametrize(
    "fitted_on",
    [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in NUMBERS | TIMES],
)
def test_labels_of_another_type_are_matched_alike(spark, setting, fitted_on):
    setting("spark.sql.session.timeZone", "Europe/Berlin")
    family = NUMBERS if fitted_on in NUMBERS else TIMES
    labels = family[fitted_on].take([0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 4])
    model = fit_joint(pa.table({"x": labels, "y": pa.repeat(0, 16)}), "x", "y", keep_nulls=True)
    for values in family.values():
        assert_same_scores(model, model.scorer(), pa.table({"x": values, "y": pa.repeat(0, 5)}))


def test_times_durations_and_nested_fields_are_read_alike(spark, setting):
    setting("spark.sql.session.timeZone", "America/New_York")
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2026-03-07", tz="UTC") + pd.to_timedelta(
        rng.integers(0, 3000, 300), "min"
    )
    took = pa.array(rng.integers(1, 900, 300), pa.duration("ms"))
    table = pa.table({"call": pa.StructArray.from_arrays([took], ["took"]), "at": pa.array(times)})
    model = fit_density(table, "call.took", "at")
    local = table.set_column(1, "AT", pa.array(times.tz_localize(None)))
    found = assert_same_scores(model, model.scorer(), local, given="x", explain=True)
    assert found["usual_low"].type == pa.timestamp("us", "UTC")
    with pytest.raises(InputError, match="'at' has type int64, but the model was fitted on timest"):
        model.scorer().score(table.set_column(1, "at", pa.repeat(1, 300)))


def test_keys_of_maps_and_dates_in_a_format_are_read_alike(spark):
    rows = [{"tags": [("item", f"i{n % 3}")], "day": f"{n % 9 + 1}/3/2026"} for n in range(90)]
    schema = pa.schema({"tags": pa.map_(pa.string(), pa.string()), "day": pa.string()})
    model = fit_mixed(
        pa.Table.from_pylist(rows, schema), "tags.item", "day", date_format="d/M/yyyy"
    )
    more = [{"tags": [], "day": "2026-03-02"}, {"tags": [("item", "i1")], "day": "n/a"}]
    asked = pa.Table.from_pylist(rows[:9] + more, schema)
    assert_same_scores(model, model.scorer(), asked, given="x", explain=True)
    with pytest.raises(InputError, match="holds 'March', which is not a date like d/M/yyyy"):
        model.scorer().score_event({"tags": {"item": "i1"}, "day": "March"})

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from limited import fit_within
from marks import slow
from pyspark.sql import functions as F
from tables import low_rank_counts, matrix, observed, weighted

from lowrank_spark import InputError, estimate_joint, fit_joint
from lowrank_spark.counting import spark_sql
from lowrank_spark.fitting import joint_kind
from lowrank_spark.inputs.events import select_events
from lowrank_spark.limits import Limits
from lowrank_spark.maths.method_options import METHODS
from lowrank_spark.maths.split import PARTS, split_counts
from lowrank_spark.spec import Spec


def stored(model, name):
    return model._estimate.tables[name].toPandas()


@pytest.mark.parametrize("method", METHODS)
def test_spark_gives_the_array_estimate(spark, method):
    counts = low_rank_counts(events=10**7 if method == "paper" else 4000)
    model = fit_joint(weighted(spark, counts), "a", "b", weight="n", method=method, seed=5)
    expected = estimate_joint(counts, method=method, seed=5).to_dense()
    cells = model.cells().toPandas()
    np.testing.assert_allclose(matrix(cells), expected, atol=1e-12)
    np.testing.assert_array_equal(matrix(cells, "observed"), counts)
    if method == "auto":
        p_x, p_y = expected.sum(1, keepdims=True), expected.sum(0)
        np.testing.assert_allclose(matrix(cells, "p_y_given_x"), expected / p_x)
        np.testing.assert_allclose(matrix(cells, "p_x_given_y"), expected / p_y)
        np.testing.assert_allclose(matrix(cells, "lift"), expected / p_x / p_y)
        assert model.run["held_out_error"] < model.run["histogram_error"]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "histogram"},
        pytest.param({"driver_cells": 100, "max_rank": 1}, marks=pytest.mark.slow),
    ],
)
def test_spark_splits_and_bins_as_numpy_does(spark, options):
    counts = low_rank_counts()
    counts[1, :6] = 63, 64, 65, 2**31 + 1, 2**53 + 1, 1
    model = fit_within(
        Limits(partition_cells=150),
        "joint",
        weighted(spark, counts),
        "a",
        "b",
        weight="n",
        seed=2**40,
        **options,
    )
    expected = split_counts(sp.csr_array(counts), 2**40)
    parts = stored(model, "counts").sort_values(["x_index", "y_index"])[list(PARTS)]
    np.testing.assert_array_equal(parts.T, expected.parts)
    bins = stored(model, "marginals").sort_values(["axis", "index"]).bin
    assert bins.tolist() == [*expected.row_bins, *expected.column_bins]
    assert observed(model)[1, 4] == 2**53 + 1
    assert model.run["events"] == counts.sum()


@pytest.mark.compiled
def test_one_scan_of_events_in_any_order_gives_the_same_estimate(spark):
    counts = low_rank_counts()
    seen = spark.sparkContext.accumulator(0)

    def watch(batches):
        for batch in batches:
            seen.add(len(batch))
            yield batch

    events = weighted(spark, counts).withColumn("n", F.explode(F.sequence(F.lit(1), "n")))
    events = events.repartition(3, F.rand(1)).mapInPandas(watch, events.schema)
    settings = dict(spark.conf.getAll)
    model = fit_joint(events, "a", "b")
    np.testing.assert_allclose(matrix(model.cells()), estimate_joint(counts).to_dense())
    assert seen.value == counts.sum()
    assert spark.conf.getAll == settings


@pytest.mark.parametrize("method", ["localized", *slow("paper", "auto")])
def test_executors_give_the_drivers_estimate(spark, method, caplog):
    counts = low_rank_counts(events=10**7)
    with caplog.at_level(logging.INFO, "lowrank_spark"):
        model = fit_joint(
            weighted(spark, counts), "a", "b", weight="n", method=method, denoise_on="executors"
        )
    assert "on the executors" in caplog.text
    np.testing.assert_allclose(
        matrix(model.cells()), estimate_joint(counts, method=method).to_dense(), atol=1e-12
    )


def test_unusable_rows_are_counted_and_filtered_ones_are_not(spark):
    rows = [
        ("a", "u", 2),
        (None, "u", 3),
        ("a", None, 4),
        ("a", "v", None),
        ("b", "v", 0),
        ("c", "u", 9),
    ]
    events = spark.createDataFrame(rows, "x string, y string, n int")
    model = fit_joint(events, "x", "y", weight="n", where="n IS NULL OR n < 9")
    assert (model.run["events"], model.run["dropped"]) == (2, 3 + 4 + 1)
    assert [(r.x, r.y, r.probability) for r in model.cells().collect()] == [
        ("a", "u", pytest.approx(1))
    ]


@pytest.mark.slow
def test_a_thousand_groups_a_giant_a_single_row_and_a_null(spark):
    rng, giant = np.random.default_rng(0), low_rank_counts((120, 80), 10**6)
    small = pd.DataFrame(
        {
            "g": np.arange(20_000) % 1000,
            "a": rng.integers(4, size=20_000),
            "b": rng.integers(3, size=20_000),
            "n": 1,
        }
    )
    odd = spark.createDataFrame(
        [(None, 0, 0, 2), (None, 1, 1, 5), (-2, 7, 7, 1), (-3, None, 1, 6)],
        "g long, a long, b long, n long",
    )
    events = (
        spark.createDataFrame(small)
        .union(odd)
        .unionByName(weighted(spark, giant).withColumn("g", F.lit(-1)))
    )
    model = fit_joint(events, "a", "b", weight="n", group_by="g")
    cells = model.cells().toPandas()
    assert cells.groupby("g", dropna=False).probability.sum().tolist() == pytest.approx([1] * 1003)
    assert (model.run["groups"], model.run["dropped"]) == (1003, 6)
    assert cells[cells.g.isna()].observed.sum() == 7
    np.testing.assert_allclose(
        matrix(cells[cells.g == -1]), estimate_joint(giant).to_dense(), rtol=1e-6
    )
    one = small[small.g == 17]
    np.testing.assert_allclose(
        matrix(cells[cells.g == 17]), estimate_joint(pd.crosstab(one.a, one.b)).to_dense()
    )


def test_bursts_flatter_the_histogram_unless_their_unit_is_named(spark):
    rng = np.random.default_rng(0)
    sessions = pd.DataFrame(
        {"a": rng.integers(60, size=3000), "b": rng.integers(60, size=3000), "n": 20}
    )
    events = spark.createDataFrame(sessions.reset_index(names="session"))
    events = events.withColumn("session", F.nullif("session", F.lit(0)))
    naive, honest = (
        fit_joint(events, "a", "b", weight="n", unit=unit) for unit in (None, "session")
    )
    entropy = np.log(3600)  # no estimate can do better on new sessions
    assert naive.run["histogram_error"] < entropy - 0.5
    assert honest.run["held_out_error"] == pytest.approx(entropy, abs=0.06)
    errors = [np.abs(matrix(model.cells()) - 1 / 3600).sum() for model in (naive, honest)]
    assert errors[1] < errors[0] / 3
    parts = stored(honest, "counts")[list(PARTS)].to_numpy()
    assert parts.sum() == 60_000
    assert (parts % 20).any(1).sum() == 1  # the one session without an id is split by its cell


@pytest.mark.parametrize(
    ("select", "options", "message"),
    [
        ("1 a, 1 b", {"weight": "bb"}, "no column 'bb'; did you mean 'b'"),
        ("1 a, 1 b, -2 n", {"weight": "n"}, "whole counts .* -2"),
        ("1 a, 1 b, 1.5 n", {"weight": "n"}, "whole counts .* 1.5"),
        ("1 a, 1 b, double('nan') n", {"weight": "n"}, "whole counts .* NaN"),
        ("1 a, 1 b, 4000000000000000000 n FROM range(3)", {"weight": "n"}, "add up past"),
        ("1 a, 1 b, '3' n", {"weight": "n"}, "must be a number"),
        ("null a, 1 b", {}, "no usable rows: all 1 events"),
        ("1 a, 1 b", {"where": "a > 1"}, "no usable rows: .* empty"),
        ("1 a, 1 b", {"where": "c >"}, "the filter 'c >' is wrong"),
        ("array(1) a, 1 b", {}, r"type array<int>, but a label"),
        ("1 a, map(1, 2) b", {}, r"type map<int,int>, but a label"),
        ("1 a, 1 b, 2 b", {}, "2 columns that are called 'b'"),
    ],
)
def test_bad_input_is_named(spark, select, options, message):
    with pytest.raises(InputError, match=message):
        fit_joint(spark.sql(f"SELECT {select}"), "a", "b", **options)


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("array(-9223372036854775808L, 0L, 9223372036854775807L, null)", "array(-128Y, 0Y, null)"),
        ("array(-1, 2147483647, null)", "array(-0.0D, 0.0D, double('inf'), 1.5D, null)"),
        ("array(date'2024-02-29', null)", "array(-9223372036854775808L, 42L, null)"),
    ],
)
def test_numbers_are_counted_as_by_a_plain_group_by(spark, x, y):
    events = spark.range(2).selectExpr(f"explode({x}) a").selectExpr("a", f"explode({y}) b")
    spec = Spec(kind="joint", x="a", y="b", keep_nulls=True)
    found = spark_sql.count_cells(select_events(events, spec), spec).select("x", "y", "events")
    expected = events.groupBy("a", "b").count()
    assert [kind for _, kind in found.dtypes] == [kind for _, kind in expected.dtypes]
    assert sorted(repr(tuple(row)) for row in found.collect()) == sorted(
        repr(tuple(row)) for row in expected.collect()
    )


def test_small_groups_get_the_same_tables_in_batches_as_one_by_one(spark, monkeypatch):
    rng = np.random.default_rng(0)
    group, a = rng.zipf(1.3, 3000) % 40, rng.integers(4, size=3000)
    events = pd.DataFrame({"g": group, "a": a, "b": (a * (group % 2) + rng.poisson(0.4, 3000)) % 5})

    def tables():
        fit_joint(events, "a", "b", group_by="g", denoise_on="driver").register(functions=False)
        return [
            spark.table(name).drop("run_id").toArrow() for name in ("joint", "marginals", "groups")
        ]

    batched = tables()
    monkeypatch.setattr(joint_kind, "STEPS", replace(joint_kind.STEPS, fit_together=None))
    for ours, theirs in zip(batched, tables(), strict=True):
        assert ours.schema == theirs.schema
        pd.testing.assert_frame_equal(ours.to_pandas(), theirs.to_pandas(), rtol=1e-9)

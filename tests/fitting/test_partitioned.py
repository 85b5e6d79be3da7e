"""Groups that outgrow one process, held against the same fits in memory."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from by_label import by_label
from deltalake import DeltaTable
from limited import fit_within, within
from pyspark.sql import functions as F
from scipy import stats
from tables import low_rank_counts, matrix, weighted, without_spark

from lowrank_spark import InputError, estimate_joint, load
from lowrank_spark.drift import significance
from lowrank_spark.fitting.partitioned.large_group import LargeGroup
from lowrank_spark.lake.log import OutputLog
from lowrank_spark.limits import Limits


def tastes():
    rng = np.random.default_rng(0)
    left, right = (
        rng.gamma(0.3, size=(n, 4)) / np.arange(5, n + 5)[:, None] ** 0.5 for n in (1500, 120)
    )
    truth = left @ right.T
    counts = rng.multinomial(150_000, truth.ravel() / truth.sum()).reshape(truth.shape)
    seen = np.ix_(counts.any(1), counts.any(0))
    return counts[seen], truth[seen] / truth[seen].sum()


COUNTS, TRUTH = tastes()


# Several row partitions, and the queries that large estimates get.
SMALL = {
    "partition_cells": 20_000,
    "drawn_cells": 20_000,
    "compared_cells": 5000,
    "broadcast_cells": 1000,
}
fit_joint, fit_mixed = (partial(fit_within, Limits(**SMALL), kind) for kind in ("joint", "mixed"))


@pytest.fixture(scope="module")
def pairs(spark, tmp_path_factory):
    folder, events = tmp_path_factory.mktemp("large") / "model", weighted(spark, COUNTS)
    fit_joint(events, "a", "b", weight="n", driver_cells=12_000, output=folder)
    return within(load(spark, folder), **SMALL)


def every_pair(spark, model):
    rows, columns = COUNTS.shape
    every = spark.range(rows * columns).selectExpr(f"id div {columns} AS a", f"id % {columns} AS b")
    return model.score(every).toPandas().pivot(index="a", columns="b")


def assert_nearly_as_in_memory(estimate):
    in_memory = estimate_joint(COUNTS).to_dense()
    assert estimate.sum() == pytest.approx(1)
    assert np.sum(TRUTH * np.log(in_memory / estimate)) < 0.02
    assert np.abs(estimate - TRUTH).sum() < 1.05 * np.abs(in_memory - TRUTH).sum()


@pytest.mark.compiled
def test_counts_past_the_drivers_budget_give_nearly_the_in_memory_estimate(spark, pairs):
    scores = every_pair(spark, pairs)
    assert_nearly_as_in_memory(estimate := scores.probability.to_numpy())
    middle = np.median(estimate[0])
    tail = np.median(scores.tail_probability.to_numpy()[0])
    assert tail == pytest.approx(estimate[estimate <= middle].sum(), abs=0.03)

    cells, run = pairs.cells().toPandas(), pairs.run
    assert (len(cells), cells.probability.sum()) == pytest.approx(
        (run["listed_cells"], run["listed_mass"])
    )
    assert cells.observed.tolist() == COUNTS[cells.x, cells.y].tolist()
    assert cells.observed.sum() == COUNTS.sum()
    np.testing.assert_allclose(cells.p_x_given_y, (estimate / estimate.sum(0))[cells.x, cells.y])
    np.testing.assert_allclose(cells.p_y_given_x, (estimate.T / estimate.sum(1))[cells.y, cells.x])
    assert (run["rank"], run["complete"]) == (4, False)
    whole = fit_joint(weighted(spark, COUNTS), "a", "b", weight="n").run
    assert run["held_out_error"] == pytest.approx(whole["held_out_error"], abs=0.02)
    assert max(block.rank for block in pairs._estimate.largest_group.blocks) > 0


def test_other_engines_read_what_the_tasks_wrote(pairs):
    output = Path(pairs._estimate.home.place)
    assert len(DeltaTable(output / "marginals").file_uris()) > 1
    cells, marginals = (without_spark(output / name) for name in ("joint", "marginals"))
    assert cells.observed.tolist() == COUNTS[cells.x, cells.y].tolist()
    assert (len(cells), marginals.events.sum()) == (pairs.run["listed_cells"], 2 * COUNTS.sum())
    copies = DeltaTable(output / "kept_runs").to_pyarrow_dataset().to_table().to_pandas()
    assert (copies.part == "joint").sum() == len(cells)


@pytest.mark.slow
def test_spark_writes_a_large_estimate_where_the_tasks_cannot(spark, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(OutputLog, "can_upload", lambda _, rows: not rows.on_executors)
    events = spark.range(600).selectExpr("id % 90 AS a", "id % 7 AS b", "1000 AS n")
    fit_joint(events, "a", "b", weight="n", driver_cells=599, max_rank=1, output=tmp_path)
    assert next(iter(DeltaTable(tmp_path / "joint").history()))["engineInfo"].startswith(
        "Apache-Spark"
    )
    assert without_spark(tmp_path / "joint").observed.sum() == 600_000
    assert load(spark, tmp_path).cells().toPandas().observed.sum() == 600_000
    assert "does not look like counts" in caplog.text


@pytest.mark.slow
def test_a_large_joint_is_sampled_in_partitions(pairs):
    events = pairs.sample(20_000, seed=1).toPandas()
    assert len(events) == 20_000
    for labels, counts in ((events.a // 100, COUNTS.sum(1)), (events.b // 10, COUNTS.sum(0))):
        step = 100 if labels.name == "a" else 10
        shares = np.add.reduceat(counts, np.arange(0, len(counts), step)) / counts.sum()
        assert stats.chisquare(np.bincount(labels), 20_000 * shares).pvalue > 0.001
    assert abs(stats.spearmanr(events.index, events.a).statistic) < 0.03
    assert (COUNTS[events.a, events.b] == 0).mean() == pytest.approx(
        TRUTH[COUNTS == 0].sum(), abs=0.02
    )


@pytest.mark.compiled
@pytest.mark.slow
def test_a_long_y_is_fitted_as_well_and_its_drift_is_found(spark, monkeypatch):
    moved, commonest = COUNTS.copy(), COUNTS.sum(0).argmax()
    moved[:, commonest] *= 2
    before, after = (
        fit_joint(weighted(spark, counts), "b", "a", weight="n", driver_cells=12_000)
        for counts in (COUNTS, moved)
    )
    assert (before.run["columns"], before.run["rows"]) == COUNTS.shape
    assert_nearly_as_in_memory(estimate := every_pair(spark, before).probability.to_numpy())
    sampling = within(before, candidate_columns=300, **SMALL)
    asked = spark.range(len(COUNTS)).selectExpr("id AS a", "50L AS b")
    tails = sampling.score(asked, given="x").toPandas().sort_values("a").tail_probability
    chances = estimate[:, 50] / estimate[:, 50].sum()
    np.testing.assert_allclose(tails, (chances <= chances[:, None]) @ chances, atol=0.03)
    monkeypatch.delattr(significance, "compare")  # on the driver only: a task has to do it
    drift = before.drift(after)
    assert drift.p_value < 1e-6
    assert tuple(drift.labels.select("axis", "x").first()) == ("x", commonest)


@pytest.mark.slow
def test_one_huge_group_takes_the_large_path_by_itself(spark, pairs):
    small = low_rank_counts()
    events = weighted(spark, small).withColumn("g", F.explode(F.array(F.lit("a"), F.lit("z"))))
    events = events.union(weighted(spark, COUNTS).withColumn("g", F.lit("huge")))
    model = fit_joint(events, "a", "b", weight="n", group_by="g", driver_cells=12_000)
    cells = model.cells().toPandas().sort_values(["x", "y"])
    np.testing.assert_allclose(matrix(cells[cells.g == "z"]), estimate_joint(small).to_dense())
    alone = pairs.cells().toPandas().sort_values(["x", "y"])
    np.testing.assert_allclose(cells[cells.g == "huge"].probability, alone.probability, rtol=1e-6)
    assert (model.run["groups"], model.run["events"]) == (3, COUNTS.sum() + 2 * small.sum())


@pytest.mark.compiled
@pytest.mark.slow
def test_many_labels_get_nearly_the_percentiles_of_a_fit_in_memory(spark):
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(1500), 40))
    values = rng.lognormal(rng.normal(4, 1, 1500)[labels], 0.5)
    events = pd.DataFrame({"a": labels, "ms": values, "t": np.arange(len(labels))})
    past, later = events[:45_000], events[45_000:]
    model = fit_mixed(spark.createDataFrame(past), "a", "ms", driver_cells=12_000)
    scored = model.score(spark.createDataFrame(later), given="x").toPandas()
    in_memory = by_label(past.a, past.ms)
    theirs = in_memory.at(scored.a.to_numpy(), scored.ms.to_numpy(), "density")
    assert np.mean(np.log(theirs / scored.density)) < 0.02
    assert model.run["held_out_error"] == pytest.approx(in_memory.held_out.error, abs=0.03)

    cells = model.cells().toPandas()
    assert cells.groupby("x")["observed"].sum().tolist() == np.bincount(past.a).tolist()
    assert (len(cells), cells.probability.sum()) == (model.run["listed_cells"], pytest.approx(1))
    density = cells.density_given_x * cells.groupby("x").probability.transform("sum")
    for cell in cells.sample(5, random_state=0).index:
        exact = cells.probability[density <= density[cell]].sum()
        assert cells.tail_probability[cell] == pytest.approx(exact, abs=0.01)
    assert model.sample(500).where("ms > 0").count() == 500

    options = {"time_column": "t", "forecast": True, "driver_cells": 12_000}
    forecast = fit_mixed(spark.createDataFrame(past), "a", "ms", **options)
    assert forecast.run["forecast_groups"] == 1
    scored = forecast.score(spark.createDataFrame(later), given="x").toPandas()
    assert scored.surprisal.mean() < 0.03 - np.log(theirs).mean()
    assert 0.004 < (scored.tail_probability < 0.01).mean() < 0.02


def test_a_forecast_is_not_cut_for_its_long_y_alone(spark):
    events = spark.range(300).selectExpr("id % 2 AS a", "id % 150 AS b", "id AS t")
    model = fit_joint(events, "a", "b", time_column="t", forecast=True, driver_cells=1000)
    assert model.run["complete"]


def test_what_is_too_large_is_refused_with_the_way_out(spark):
    with pytest.raises(InputError, match="raise driver_cells"):
        fit_joint(spark.range(200), "id", "id", method="paper", driver_cells=100)
    limits = Limits(short_axis_labels=150, grid_edges=150)
    with pytest.raises(InputError, match=r"both columns have more than 150; use coarser labels"):
        fit_within(limits, "joint", spark.range(200), "id", "id", driver_cells=100)
    with pytest.raises(InputError, match=r"2 groups, which is too many.*coarser column"):
        fit_within(
            limits,
            "mixed",
            spark.range(200).selectExpr("id", "id % 2 AS g"),
            "id",
            "id",
            group_by="g",
        )


@pytest.mark.slow
def test_past_the_drivers_budget_habits_and_tastes_still_beat_smoothed_counts(spark):
    rng = np.random.default_rng(0)
    truth = rng.gamma(15 * rng.dirichlet([0.2] * 200, 4)[np.arange(2000) % 4]) + 1e-9
    counts = rng.multinomial(30, truth / truth.sum(1, keepdims=True))
    counts = counts[:, counts.any(0)]
    budget = np.count_nonzero(counts) - 1
    model = fit_joint(
        weighted(spark, counts), "a", "b", weight="n", driver_cells=budget, max_rank=3
    )
    assert model.run["held_out_error"] < model.run["smoothed_error"] - 0.05
    assert (model.run["rank"], model.run["listed_mass"] < 1) == (3, True)
    assert "smoothed counts" in model.summary()
    assert "a higher max_rank may gain more" in model.summary()
    assert "Pairs that go together" in model.report()


@pytest.mark.slow
def test_counts_that_are_lost_with_their_executors_are_counted_again(spark, monkeypatch, caplog):
    core, losses = LargeGroup.selected, [1]

    def losing(*arguments, **keywords):
        if losses and losses.pop():
            for held in set(spark.sparkContext._jsc.getPersistentRDDs().values()):
                held.unpersist(True)
        return core(*arguments, **keywords)

    monkeypatch.setattr(LargeGroup, "selected", losing)
    events = spark.range(600).selectExpr("id % 60 AS a", "id % 7 AS b")
    model = fit_joint(events, "a", "b", driver_cells=400, max_rank=1)
    assert "counting again" in caplog.text
    assert model.cells().toPandas().observed.sum() == 600

import numpy as np
import pytest
from tables import weighted

from lowrank_spark import InputError, estimate_joint, fit_joint, load
from lowrank_spark.fitting import joint, large


def test_counts_past_the_drivers_budget_give_nearly_the_in_memory_estimate(spark, tmp_path):
    rng = np.random.default_rng(0)
    left, right = (
        rng.gamma(0.3, size=(n, 4)) / np.arange(5, n + 5)[:, None] ** 0.5 for n in (1500, 120)
    )
    truth = left @ right.T
    counts = rng.multinomial(150_000, truth.ravel() / truth.sum()).reshape(truth.shape)
    seen = np.ix_(counts.any(1), counts.any(0))
    counts, truth = counts[seen], truth[seen] / truth[seen].sum()
    budget = np.count_nonzero(counts) // 2
    fit_joint(weighted(spark, counts), "a", "b", weight="n", driver_cells=budget).save(tmp_path)

    model, (rows, columns) = load(spark, tmp_path), counts.shape
    every = spark.range(rows * columns).selectExpr(f"id div {columns} AS a", f"id % {columns} AS b")
    scores = model.score(every).toPandas().pivot(index="a", columns="b")
    estimate, in_memory = scores.probability.to_numpy(), estimate_joint(counts).to_dense()
    assert estimate.sum() == pytest.approx(1)
    assert estimate.min() > 0
    assert np.abs(estimate - truth).sum() < 1.05 * np.abs(in_memory - truth).sum()
    middle = np.median(estimate[0])
    tail = np.median(scores.tail_probability.to_numpy()[0])
    assert tail == pytest.approx(estimate[estimate <= middle].sum(), abs=0.03)

    cells, run = model.cells().toPandas(), model.run
    assert (len(cells), cells.probability.sum()) == pytest.approx(
        (run["listed_cells"], run["listed_mass"])
    )
    assert cells.observed.tolist() == counts[cells.x, cells.y].tolist()
    assert cells.observed.sum() == counts.sum()
    np.testing.assert_allclose(cells.p_x_given_y, (estimate / estimate.sum(0))[cells.x, cells.y])
    np.testing.assert_allclose(cells.p_y_given_x, (estimate.T / estimate.sum(1))[cells.y, cells.x])
    assert (run["rank"], run["complete"]) == (4, False)
    assert run["held_out_error"] < run["histogram_error"]


def test_what_is_too_large_is_refused_with_the_way_out(spark, monkeypatch):
    with pytest.raises(InputError, match="raise driver_cells"):
        fit_joint(spark.range(200), "id", "id", method="paper", driver_cells=100)
    monkeypatch.setattr(joint, "MOST_LABELS", 300)
    with pytest.raises(InputError, match="use coarser labels"):
        fit_joint(spark.range(200), "id", "id")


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
    assert "under smoothed counts" in model.summary()
    assert "a higher max_rank may gain more" in model.summary()
    assert "<h2>Rare rows</h2>" in model.report()


def test_counts_that_are_lost_with_their_executors_are_counted_again(spark, monkeypatch, caplog):
    collect, losses = large._collect_rows, [1]

    def losing(bands, rows):
        if losses and losses.pop():
            for held in spark.sparkContext._jsc.getPersistentRDDs().values():
                held.unpersist(True)
        return collect(bands, rows)

    monkeypatch.setattr(large, "_collect_rows", losing)
    events = spark.range(600).selectExpr("id % 60 AS a", "id % 7 AS b")
    model = fit_joint(events, "a", "b", driver_cells=400, max_rank=1)
    assert "counting again" in caplog.text
    assert model.cells().toPandas().observed.sum() == 600

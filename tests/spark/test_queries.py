"""Scoring, SQL, sampling and drift, against the array estimates."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from scipy import stats
from tables import low_rank_counts, weighted

from lowrank_spark import InputError, estimate_density, estimate_joint, fit_density, fit_joint
from lowrank_spark.fitting import joint_kind

COUNTS = {"p": low_rank_counts((48, 40), 400), None: low_rank_counts((48, 40), 500, seed=1)}
TRUTH = {group: estimate_joint(counts).to_dense() for group, counts in COUNTS.items()}
POINTS = pd.DataFrame(
    np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 400),
    columns=["u", "v"],
)
DENSITY = estimate_density(POINTS.u, POINTS.v)


@pytest.fixture(scope="module", params=["listed", "wide"])
def pairs(spark, request):
    p, null = (
        weighted(spark, c).withColumn("g", F.lit(g).cast("string")) for g, c in COUNTS.items()
    )
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "wide":
            patch.setattr(joint_kind, "MOST_LISTED", 10)
        model = fit_joint(p.union(null), "a", "b", weight="n", group_by="g")
    assert model.run["complete"] == (request.param == "listed")
    model.register(prefix="j_")
    return model


@pytest.fixture(scope="module")
def points(spark):
    events = spark.createDataFrame(POINTS)
    events = events.withColumn("g", F.lit(1)).union(events.limit(50).withColumn("g", F.lit(2)))
    model = fit_density(events, "u", "v", group_by="g")
    model.register(prefix="d_")
    return model


def test_runs_says_how_much_is_listed(pairs):
    listed = pairs.cells().toPandas().groupby("g", dropna=False).probability.sum()
    assert pairs.run["listed_mass"] == pytest.approx(
        np.average(listed, weights=[c.sum() for c in COUNTS.values()])
    )
    assert (pairs.run["listed_cells"] == 2 * 48 * 40) == pairs.run["complete"]


def test_score_sql_and_arrays_agree_on_every_pair(spark, pairs):
    every = spark.createDataFrame(
        [(g, a, b) for g in COUNTS for a in range(48) for b in range(40)], "g string, a int, b int"
    )
    found = pairs.score(every).withColumn("in_sql", F.expr("j_pair_probability(g, a, b)")).collect()
    assert len(found) == 2 * 48 * 40
    for row in found:
        p = TRUTH[row.g][row.a, row.b]
        assert (row.probability, row.in_sql, row.surprisal) == pytest.approx((p, p, -np.log(p)))
        # Near ties may fall on either side, and a wide table's curve has steps of 9%.
        slack, error = (1e-9, 1e-9) if pairs.run["complete"] else (0.1, 0.02)
        low, high = (TRUTH[row.g][TRUTH[row.g] <= p * (1 + s)].sum() for s in (-slack, slack))
        assert low - error <= row.tail_probability <= high + error


def test_score_flags_rows_and_keeps_the_users_columns(spark, pairs):
    rows = [
        ("p", "1", 1, "ok"),
        ("p", "99", 1, "unknown_label"),
        ("p", "one", 1, "unknown_label"),
        ("p", None, 1, "null"),
        ("q", "1", 1, "unknown_group"),
    ]
    scored = pairs.score(
        spark.createDataFrame(rows * 2, "g string, a string, b int, Status string")
    )
    assert scored.columns == [
        "g",
        "a",
        "b",
        "Status",
        "probability",
        "surprisal",
        "tail_probability",
        "lowrank_status",
    ]
    found = scored.collect()
    assert sorted(r.lowrank_status for r in found) == sorted(r[3] for r in rows * 2)
    assert all(
        r.Status == r.lowrank_status and (r.probability is None) == (r.Status != "ok")
        for r in found
    )


def test_top_and_surprising_pairs(spark, pairs):
    top = spark.sql("SELECT * FROM j_top_y_given_x(NULL, 3, 40)").toPandas()
    row = TRUTH[None][3]
    assert top.y.tolist() == np.argsort(-row).tolist()
    assert top.p_y_given_x.to_numpy() == pytest.approx(np.sort(row)[::-1] / row.sum())
    cells = pairs.cells().where("g = 'p'").toPandas()
    deviance = 2 * (
        stats.poisson.logpmf(cells.observed, cells.observed)
        - stats.poisson.logpmf(cells.observed, cells.expected)
    )
    z = spark.sql("SELECT z FROM j_surprising_pairs('p', 4)").toPandas().z
    assert (z**2).to_numpy() == pytest.approx(np.sort(deviance)[::-1][:4])


def test_pair_samples_fit_the_model(pairs):
    seen = pairs.sample(300_000, seed=1).groupBy("g", "a", "b").count().collect()
    total = sum(counts.sum() for counts in COUNTS.values())
    expected = np.array([300_000 * COUNTS[r.g].sum() / total * TRUTH[r.g][r.a, r.b] for r in seen])
    assert sum(r["count"] for r in seen) == 300_000
    large = expected > 5
    assert (
        stats.chisquare(
            np.array([r["count"] for r in seen])[large], expected[large], sum_check=False
        ).pvalue
        > 1e-3
    )


def test_joint_drift_is_the_total_variation(spark, pairs):
    counts = low_rank_counts((50, 40), 700, seed=2)
    drift = pairs.drift(
        fit_joint(
            weighted(spark, counts).withColumn("k", F.lit("p")), "a", "b", weight="n", group_by="k"
        )
    )
    change = estimate_joint(counts).to_dense() - np.pad(TRUTH["p"], ((0, 2), (0, 0)))
    distance = np.abs(change).sum() / 2
    assert drift.exact == pairs.run["complete"]
    by_group = dict(row[:2] for row in drift.by_group.collect())
    assert by_group == pytest.approx({"p": distance, None: 1})
    weights = counts.sum() + COUNTS["p"].sum(), COUNTS[None].sum()
    assert drift.total_variation == pytest.approx(np.average([distance, 1], weights=weights))
    top = drift.cells.where("k = 'p'").first()
    assert (top.x, top.y) == np.unravel_index(np.abs(change).argmax(), change.shape)


def test_score_sql_and_arrays_agree_on_points(spark, points):
    u = np.concatenate([POINTS.u[:20], DENSITY.x_edges[[0, 9, -1]], [1e6]])
    frame = spark.createDataFrame(
        [(1, float(x), 0.3) for x in u] + [(1, None, 0.3), (3, 0.0, 0.0)],
        "g int, u double, v double",
    )
    found = points.score(frame).withColumn("in_sql", F.expr("d_density_at(g, u, v)")).toPandas()
    assert found.status.value_counts().to_dict() == {
        "ok": 23,
        "off_grid": 1,
        "null": 1,
        "unknown_group": 1,
    }
    expected = np.where(found.g == 1, DENSITY.pdf(found.u, found.v), np.nan)
    np.testing.assert_allclose(found.density, expected)
    np.testing.assert_allclose(found.in_sql, expected)
    heights = DENSITY.mass / np.outer(np.diff(DENSITY.x_edges), np.diff(DENSITY.y_edges))
    for row in found.dropna().itertuples():
        assert row.tail_probability == pytest.approx(
            DENSITY.mass[heights <= row.density * (1 + 1e-12)].sum()
        )


def test_density_functions_match_numerical_integration(spark, points):
    row = spark.sql(
        """SELECT d_rectangle_probability(1, -0.3, 0.8, 0.1, 1.2),
            d_rectangle_probability(1, NULL, NULL, NULL, NULL),
            d_conditional_mean(1, 0.5), d_conditional_quantile(1, 0.5, 0.9),
            d_conditional_mean(1, 1e9),
            (SELECT sum(probability) FROM d_likely_region(1, 0.95))"""
    ).first()
    steps = (np.arange(2000) + 0.5) / 2000
    box = DENSITY.pdf(-0.3 + 1.1 * steps[:, None], 0.1 + 1.1 * steps).mean() * 1.21
    y = np.linspace(*DENSITY.y_edges[[0, -1]], 400_000)
    weights = DENSITY.pdf(0.5, y)
    quantile = float(np.quantile(y, 0.9, weights=weights, method="inverted_cdf"))
    assert row[:4] == pytest.approx((box, 1, np.average(y, weights=weights), quantile), abs=1e-3)
    assert row[4] is None
    assert 0.95 <= row[5] < 0.951


def test_point_samples_fit_the_model_and_repeat(points):
    first, again = (points.sample(20_000, seed=4).where("g = 1").toPandas() for _ in range(2))
    assert first.equals(again)
    for values, edges, axis in ((first.u, DENSITY.x_edges, 1), (first.v, DENSITY.y_edges, 0)):
        levels = np.append(0, np.cumsum(DENSITY.mass.sum(axis)))
        assert stats.kstest(np.interp(values, edges, levels), "uniform").pvalue > 1e-3
    quadrant = DENSITY.mass[:30, :30].sum()
    inside = ((first.u < DENSITY.x_edges[30]) & (first.v < DENSITY.y_edges[30])).sum()
    assert stats.binomtest(int(inside), len(first), quadrant).pvalue > 1e-3


def test_density_drift_is_the_total_variation(spark, points):
    moved = POINTS + 0.7
    later = fit_density(
        spark.createDataFrame(moved).withColumn("g", F.lit(1)), "u", "v", group_by="g"
    )
    drift, grid = points.drift(later), np.linspace(-8, 8, 3000)
    gap = DENSITY.pdf(grid[:, None], grid) - estimate_density(moved.u, moved.v).pdf(
        grid[:, None], grid
    )
    assert dict(row[:2] for row in drift.by_group.collect()) == pytest.approx(
        {1: np.abs(gap).mean() * 128, 2: 1}, abs=0.005
    )
    assert drift.cells.where("g = 1").agg(F.sum("before"), F.sum("after")).first() == pytest.approx(
        (1, 1)
    )
    with pytest.raises(InputError, match="cannot compare a density"):
        points.drift(fit_joint(spark.range(1), "id", "id"))


def test_streams_are_scored(spark, pairs, points, tmp_path):
    rows = spark.createDataFrame(
        [("p", 2, 3, 0.1, 0.2)], "g string, a long, b long, u double, v double"
    )
    rows.write.parquet(str(tmp_path / "in"))
    stream = pairs.score(spark.readStream.schema(rows.schema).parquet(str(tmp_path / "in")))
    stream = points.score(stream.withColumn("g", F.lit(1)), prefix="d_")
    writer = stream.writeStream.trigger(availableNow=True).option(
        "checkpointLocation", str(tmp_path / "state")
    )
    writer.start(str(tmp_path / "out")).awaitTermination()
    (row,) = spark.read.parquet(str(tmp_path / "out")).collect()
    assert (row.probability, row.d_density) == pytest.approx(
        (TRUTH["p"][2, 3], float(DENSITY.pdf(0.1, 0.2)))
    )

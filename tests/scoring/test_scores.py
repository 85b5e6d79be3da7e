"""Scores, against the array estimates."""

import numpy as np
import pytest
from example_models import COUNTS, DENSITY, POINTS, TRUTH
from pyspark.sql import functions as F


def test_runs_says_how_much_is_listed(pairs):
    listed = pairs.cells().toPandas().groupby("g", dropna=False).probability.sum()
    assert pairs.run["listed_mass"] == pytest.approx(
        np.average(listed, weights=[c.sum() for c in COUNTS.values()])
    )
    assert (pairs.run["listed_cells"] == 2 * 48 * 40) == pairs.run["complete"]


@pytest.mark.compiled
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


@pytest.mark.compiled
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


@pytest.mark.slow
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

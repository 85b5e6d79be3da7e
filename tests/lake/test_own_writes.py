"""Tables that we commit ourselves behave as if Spark had written them."""

import datetime
import uuid

import pytest
from deltalake import DeltaTable
from tables import observed

from lowrank_spark import Catalog, fit_joint, load
from lowrank_spark.lake import delta_classes


@pytest.fixture(scope="module")
def models(spark):
    """Of 10 and of 50 events."""
    frames = (spark.range(0, n, 1, 1).selectExpr("id % 3 AS a", "id % 4 AS b") for n in (10, 50))
    return [fit_joint(frame, "a", "b", method="histogram") for frame in frames]


def events_in(spark, table):
    return spark.sql(f"SELECT sum(observed) FROM {table}").first()[0]


@pytest.mark.slow
def test_a_cached_table_shows_the_new_run(spark, models, tmp_path):
    models[0].save(tmp_path)
    whole = spark.read.format("delta").load(f"{tmp_path}/joint").cache()
    part = spark.sql(f"SELECT max(sequence) FROM delta.`{tmp_path}/runs`").cache()
    try:
        assert (whole.count(), part.first()[0]) == (12, 1)
        models[1].save(tmp_path)
        assert events_in(spark, f"delta.`{tmp_path}/joint`") == 50
        assert spark.sql(f"SELECT max(sequence) FROM delta.`{tmp_path}/runs`").first()[0] == 2
    finally:
        spark.catalog.clearCache()


@pytest.mark.slow
def test_a_catalogs_tables_take_our_commits_and_stay_the_catalogs(spark, models):
    output = Catalog(f"s{uuid.uuid4().hex}")
    models[0].save(output)
    cached = spark.sql(f"SELECT sum(observed) FROM {output}.joint").cache()
    assert cached.first()[0] == 10
    models[1].save(output)
    assert events_in(spark, f"{output}.joint") == 50
    spark.catalog.clearCache()
    fit_joint(spark.sql("SELECT 'text' AS a, 1 AS b"), "a", "b", output=output)
    assert spark.table(f"{output}.joint").select("x", "observed").collect() == [("text", 1)]
    assert observed(load(spark, output, run_id="previous")) == observed(models[1])
    assert spark.sql(f"DESCRIBE HISTORY {output}.joint").first().engineInfo == "lowrank_spark"
    assert spark.sql(f"DESCRIBE EXTENDED {output}.joint").where("data_type = 'MANAGED'").count()
    spark.sql(f"DROP SCHEMA {output} CASCADE")


def test_old_dates_come_back_under_every_calendar_setting(spark, setting, tmp_path):
    rows = spark.sql("SELECT DATE '1000-03-01' AS a, TIMESTAMP '1500-03-01 12:00:00' AS b")
    fit_joint(rows, "a", "b", output=tmp_path)
    for mode in ("LEGACY", "EXCEPTION", "CORRECTED"):
        for kind in ("datetime", "int96"):
            setting(f"spark.sql.parquet.{kind}RebaseModeInRead", mode)
        for cells in (load(spark, tmp_path).cells(), spark.read.load(f"{tmp_path}/joint", "delta")):
            labels = cells.selectExpr("x", "string(y)").collect()
            assert labels == [(datetime.date(1000, 3, 1), "1500-03-01 12:00:00")]


@pytest.mark.slow
def test_a_copy_that_spark_made_loads_and_takes_the_next_run(spark, models, tmp_path):
    models[0].save(tmp_path / "out")
    for table in (tmp_path / "out").iterdir():
        spark.read.load(str(table), "delta").write.save(f"{tmp_path}/copy/{table.name}", "delta")
    assert observed(load(spark, tmp_path / "copy")) == observed(models[0])
    models[1].save(tmp_path / "copy")
    assert observed(load(spark, tmp_path / "copy")) == observed(models[1])
    assert observed(load(spark, tmp_path / "copy", run_id="previous")) == observed(models[0])


@pytest.mark.slow
@pytest.mark.parametrize("in_catalog", [False, True])
def test_clustering_is_kept_or_its_loss_announced(spark, models, tmp_path, caplog, in_catalog):
    output = Catalog(f"s{uuid.uuid4().hex}") if in_catalog else tmp_path
    table = f"{output}.joint" if in_catalog else f"delta.`{output}/joint`"

    def clustering():
        return spark.sql(f"DESCRIBE DETAIL {table}").first().clusteringColumns

    models[0].save(output)
    spark.sql(f"ALTER TABLE {table} CLUSTER BY (x)")
    models[1].save(output)
    assert (clustering(), events_in(spark, table), caplog.text) == (["x"], 50, "")
    fit_joint(spark.sql("SELECT 'text' AS a, 1 AS b"), "a", "b", output=output)
    assert clustering() == ["x"] or "no longer clustered or partitioned by x" in caplog.text
    assert events_in(spark, table) == 1


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["class", "method"])
def test_spark_writes_where_deltas_classes_differ(spark, models, tmp_path, monkeypatch, missing):
    owner, method, parameters = delta_classes._METHODS[-1]
    other = (owner + "X", method, parameters) if missing == "class" else (owner, method, ("int",))
    monkeypatch.setattr(delta_classes, "_METHODS", (other,))
    models[0].save(tmp_path)
    assert "Apache-Spark" in next(iter(DeltaTable(tmp_path / "joint").history()))["engineInfo"]
    assert observed(load(spark, tmp_path)) == observed(models[0])


def test_a_checkpoint_that_fails_loses_no_commit(spark, models, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(
        delta_classes.DeltaClasses, "_opened", lambda self, _: self.store.java("no.Such")()
    )
    for model in models * 3:  # which takes `runs` to its tenth version
        model.save(tmp_path)
    assert "got no checkpoint" in caplog.text
    assert observed(load(spark, tmp_path)) == observed(models[1])

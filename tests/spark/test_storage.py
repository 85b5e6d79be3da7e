import shutil
from pathlib import Path

import numpy as np
import pytest
from deltalake import DeltaTable
from tables import low_rank_counts, matrix, weighted, without_spark

from lowrank_spark import Catalog, InputError, estimate_joint, fit_density, fit_joint, load
from lowrank_spark.lake.table import Table
from lowrank_spark.storage.output import Output

COUNTS = [low_rank_counts(seed=seed) for seed in (0, 1)]
TABLES = ["joint", "groups", "counts", "marginals", "runs"]


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def models(spark):
    return [fit_joint(weighted(spark, counts), "a", "b", weight="n") for counts in COUNTS]


@pytest.fixture(scope="module")
def saved_once(models, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "output"
    models[0].save(path)
    return path


@pytest.fixture
def output(saved_once, tmp_path):
    return shutil.copytree(saved_once, tmp_path / "output")


def assert_whole(loaded, model):
    """Every table is of this one run, and the estimate is the model's."""
    tables = loaded._estimate.tables
    ids = [tables[name].select("run_id") for name in TABLES[:-1]]
    together = ids[0].union(ids[1]).union(ids[2]).union(ids[3]).distinct()
    assert [row.run_id for row in together.collect()] == [model.run["run_id"]]
    assert loaded.run["run_id"] == model.run["run_id"]


def test_delta_rs_reads_every_table(saved_once):
    np.testing.assert_allclose(
        matrix(without_spark(saved_once / "joint")), estimate_joint(COUNTS[0]).to_dense()
    )
    for name in TABLES:
        table = DeltaTable(str(saved_once / name))
        assert table.protocol().min_reader_version == 1
        assert all(field.metadata["comment"] for field in table.schema().fields)
        assert len(without_spark(saved_once / name))


def test_a_new_run_replaces_the_old_which_loads_until_it_is_vacuumed(
    spark, setting, models, output
):
    models[1].save(output)
    models[1].save(output)
    assert without_spark(output / "joint").observed.sum() == COUNTS[1].sum()
    assert sorted(without_spark(output / "runs").sequence) == [1, 2]
    earlier = models[0].run["run_id"]
    assert_whole(load(spark, output, run_id=earlier), models[0])
    DeltaTable(str(output / "joint")).vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert_whole(load(spark, output), models[1])
    with pytest.raises(InputError, match="VACUUM has removed"):
        load(spark, output, run_id=earlier)
    with pytest.raises(InputError, match="has no run 'other'"):
        load(spark, output, run_id="other")


def test_a_run_killed_before_any_commit_leaves_the_last_one_whole(
    spark, models, output, monkeypatch
):
    write = Table.write
    for done, name in enumerate(TABLES):
        # One more table takes the new run each time, in addition to those before it.
        def dying(table, *arguments, done=done, **options):
            if done == 0 or not table.place.endswith(TABLES[done - 1]):
                raise Killed
            write(table, *arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(Table, "write", dying)
            with pytest.raises(Killed):
                models[1].save(output)
        assert_whole(load(spark, output), models[0])
        assert without_spark(output / name).run_id.nunique() == 1
    models[1].save(output)
    assert_whole(load(spark, output), models[1])


@pytest.mark.parametrize("left", ["runs", "runs/*.parquet"])
def test_a_first_run_that_was_killed_is_taken_over(spark, models, tmp_path, left):
    Output.at(spark, tmp_path).claim()
    if left == "runs":
        (tmp_path / "joint").mkdir()
        (tmp_path / "joint/part-0.parquet").write_text("half written")
    else:
        shutil.rmtree(tmp_path / "runs/_delta_log")
    with pytest.raises(InputError, match="no finished estimate"):
        load(spark, tmp_path)
    models[0].save(tmp_path)
    assert without_spark(tmp_path / "joint").observed.sum() == COUNTS[0].sum()


def test_a_run_that_is_overtaken_writes_again(spark, models, output, monkeypatch):
    rival = fit_joint(spark.range(3), "id", "id")
    overwrite, waiting = Output._overwrite, [rival]

    def overtaken(self, run, tables):
        overwrite(self, run, tables)
        if waiting:
            waiting.pop().save(output)

    monkeypatch.setattr(Output, "_overwrite", overtaken)
    models[1].save(output)
    runs = without_spark(output / "runs").sort_values("sequence")
    assert runs.run_id.tolist() == [m.run["run_id"] for m in (models[0], rival, models[1])]
    assert without_spark(output / "joint").observed.sum() == COUNTS[1].sum()


def test_a_place_that_holds_something_else_is_left_alone(spark, models, saved_once, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/mine.txt").write_text("keep")
    spark.range(2).write.parquet(str(tmp_path / "parquet/runs"))
    spark.range(2).write.format("delta").save(str(tmp_path / "delta/joint"))
    before = set(tmp_path.rglob("*"))
    for place in ("notes", "notes/mine.txt", "parquet", "delta", "delta/joint"):
        with pytest.raises(InputError, match="holds something else"):
            models[0].save(tmp_path / place)
    assert set(tmp_path.rglob("*")) == before
    with pytest.raises(InputError, match="holds a joint estimate"):
        fit_density(spark.range(3), "id", "id").save(saved_once)


def test_a_newer_format_is_refused(spark, models, output):
    DeltaTable(str(output / "runs")).update(new_values={"format_version": 99})
    for action in (lambda: load(spark, output), lambda: models[1].save(output)):
        with pytest.raises(InputError, match=r"format 99.*upgrade"):
            action()


def test_paths_are_text(spark, tmp_path):
    folder = tmp_path / "it's `a` [1] *{x} ${env:HOME} %20 é#"
    spark.range(3).write.format("delta").save(str(folder / "events"))
    fit_joint(folder / "events", "id", "id").save(folder / "output")
    run = load(spark, folder / "output").run
    assert (run["events"], run["source_version"]) == (3, 0)


def test_catalog_tables_and_lasting_functions(spark, models):
    weighted(spark, COUNTS[0]).write.saveAsTable("plain_events")
    fit_joint(Catalog("plain_events"), "a", "b", weight="n").register(Catalog("routes"))
    models[1].save(Catalog("routes"))
    assert_whole(load(spark, Catalog("routes")), models[1])
    answer = spark.newSession().sql("SELECT routes.pair_probability(1, 2)").first()[0]
    assert answer == pytest.approx(estimate_joint(COUNTS[1]).probability(1, 2))
    spark.range(1).write.saveAsTable("counts")
    with pytest.raises(InputError, match=r"something else \(table default.counts"):
        models[0].save(Catalog("default"))
    spark.sql("DROP TABLE counts")
    with pytest.raises(InputError, match="cannot read absent"):
        fit_joint(Catalog("absent"), "a", "b")


def test_format_1_opens(spark, tmp_path):
    shutil.unpack_archive(
        Path(__file__).parents[1] / "fixtures/format_1.tar.gz", tmp_path, filter="data"
    )
    events = spark.read.format("delta").load(str(tmp_path / "events"))
    joint, density = (load(spark, tmp_path / kind) for kind in ("joint", "density"))
    for model, value in ((joint, "probability"), (density, "density")):
        assert (model.run["format_version"], model.run["events"], model.run["dropped"]) == (
            1,
            60,
            1,
        )
        scored = model.score(events).toPandas()
        assert scored.status.value_counts().to_dict() == {"ok": 60, "null": 1}
        assert scored[value].min() > 0
        totals = model.cells().toPandas().groupby("shop")[["probability", "observed"]].sum()
        np.testing.assert_allclose(totals, [[1, 30], [1, 30]])

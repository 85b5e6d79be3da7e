import datetime
import json
import os
import shutil
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from marks import mostly_slow, slow
from pages import Page
from pyspark.ml import PipelineModel
from sessions import THROUGH_SPARK
from tables import low_rank_counts, matrix, weighted, without_spark

from lowrank_spark import (
    Catalog,
    InputError,
    accept_day,
    estimate_joint,
    fit_density,
    fit_joint,
    fit_mixed,
    load,
    load_scorer,
    monitor_day,
    watch,
)
from lowrank_spark.lake.snapshot import Snapshot
from lowrank_spark.storage.output import Output, RunHistory, _publish

COUNTS = [low_rank_counts(seed=seed) for seed in (0, 1)]
TABLES = ["joint", "groups", "counts", "marginals", "runs"]
FIXTURES = Path(__file__).parents[1] / "fixtures"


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


@pytest.fixture(params=["log", pytest.param("spark", marks=pytest.mark.slow)])
def either_route(request, setting):
    """Commits by the log, and through Spark as under Connect or a catalog."""
    if request.param == "spark":
        setting(THROUGH_SPARK, "0ms")


@contextmanager
def killed(*, after):
    """The run dies with just these of its tables published."""
    overwrite = Snapshot.overwrite

    def dying(snapshot, *arguments, **options):
        if Path(snapshot.table.place).name not in after:
            raise Killed
        overwrite(snapshot, *arguments, **options)

    def never(*_):
        raise Killed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Snapshot, "overwrite", dying)
        patch.setattr(RunHistory, "add", never)
        with pytest.raises(Killed):
            yield


def a_month_passes(output):
    """Delta dates a version by its file, and VACUUM takes all that is no longer live."""
    for table in output.iterdir():
        DeltaTable(str(table)).vacuum(0, dry_run=False, enforce_retention_duration=False)
    for file in output.glob("*/_delta_log/*"):
        os.utime(file, (time.time(), file.stat().st_mtime - 31 * 86400))


def assert_whole(loaded, model):
    """Every table is of this one run, with all its events."""
    tables = loaded._estimate.tables
    ids = [tables[name].select("run_id") for name in TABLES[:-1]]
    together = ids[0].union(ids[1]).union(ids[2]).union(ids[3]).toArrow()
    assert set(together["run_id"].to_pylist()) == {model.run["run_id"], loaded.run["run_id"]}
    assert loaded.run["run_id"] == model.run["run_id"]
    assert loaded.cells().toPandas().observed.sum() == model.run["events"]


def assert_published(output, model):
    for name in TABLES[:-1]:
        assert set(without_spark(output / name).run_id) == {model.run["run_id"]}
    assert without_spark(output / "joint").observed.sum() == model.run["events"]


def test_other_engines_read_every_table(spark, saved_once):
    expected = estimate_joint(COUNTS[0]).to_dense()
    np.testing.assert_allclose(matrix(without_spark(saved_once / "joint")), expected)
    in_spark = spark.read.format("delta").load(str(saved_once / "joint"))
    np.testing.assert_allclose(matrix(in_spark), expected)
    for name in TABLES:
        table = DeltaTable(str(saved_once / name))
        assert table.protocol().min_reader_version == 1
        assert all(field.metadata["comment"] for field in table.schema().fields)
        assert len(without_spark(saved_once / name))


@pytest.mark.slow
def test_earlier_runs_load_and_come_back_without_any_history(
    spark, command, models, output, either_route
):
    models[1].save(output)
    models[1].save(output)
    assert sorted(without_spark(output / "runs").sequence) == [1, 2]
    a_month_passes(output)
    assert_whole(load(spark, output, run_id=models[0].run["run_id"]), models[0])
    with pytest.raises(InputError, match="has no run 'other'"):
        load(spark, output, run_id="other")

    assert command("restore", "--model", output, "--run-id", "previous")[0] == 0
    assert_published(output, models[0])
    assert load(spark, output).run["sequence"] == 3


@pytest.mark.slow
def test_runs_are_kept_up_to_the_number_that_was_last_set(spark, tmp_path):
    """The labels change their type, and the log passes a checkpoint."""
    first = fit_joint(spark.range(3), "id", "id", output=tmp_path, keep_runs=3)
    texts = fit_joint(spark.sql("SELECT 'a' AS u, 'b' AS v"), "u", "v")
    for model in [texts, first] * 3:
        model.save(tmp_path)
    later = [fit_joint(spark.range(n), "id", "id", output=tmp_path) for n in (4, 5)]
    assert list(tmp_path.glob("runs/_delta_log/*checkpoint*"))
    assert len(DeltaTable(str(tmp_path / "runs")).file_uris()) == 1
    assert spark.read.format("delta").load(str(tmp_path / "runs")).count() == 9
    a_month_passes(tmp_path)
    kept = {model.run["run_id"] for model in (first, *later)}
    assert set(without_spark(tmp_path / "kept_runs").run_id) == kept
    assert_whole(load(spark, tmp_path, run_id=first.run["run_id"]), first)
    with pytest.raises(InputError, match=r"not among the kept runs \(see keep_runs\)"):
        load(spark, tmp_path, run_id=texts.run["run_id"])


@pytest.mark.parametrize("done", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 4))])
def test_a_killed_run_leaves_the_last_one_whole_for_good(spark, models, output, caplog, done):
    with killed(after=TABLES[:done]):
        models[1].save(output)
    a_month_passes(output)
    assert_whole(load(spark, output), models[0])
    assert (f"the tables {', '.join(TABLES[:done])} differ" in caplog.text) == bool(done)
    models[1].save(output)
    assert_published(output, models[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "undo", ["DELETE FROM {} WHERE sequence = 2", "RESTORE {} TO VERSION AS OF 1"]
)
def test_runs_may_be_rolled_back(spark, models, output, undo):
    models[1].save(output)
    spark.sql(undo.format(f"delta.`{output}/runs`")).collect()
    assert load(spark, output).run["run_id"] == models[0].run["run_id"]
    models[1].save(output)
    assert load(spark, output).run["run_id"] == models[1].run["run_id"]
    assert sorted(without_spark(output / "runs").sequence) == [1, 2]


@pytest.mark.slow
def test_changed_tables_are_named_and_maintained_ones_are_not(spark, models, output, caplog):
    models[1].save(output)
    spark.sql(f"RESTORE delta.`{output}/counts` TO VERSION AS OF 0").collect()
    DeltaTable(str(output / "joint")).update(new_values={"probability": 0.0}, predicate="x = 1")
    for name in ("marginals", "kept_runs"):
        DeltaTable(str(output / name)).optimize.z_order(["part" if name == "kept_runs" else "x"])
    loaded = load(spark, output)
    assert "the tables joint, counts differ" in caplog.text
    np.testing.assert_allclose(matrix(loaded.cells()), estimate_joint(COUNTS[1]).to_dense())
    loaded.save(output)
    assert_published(output, models[1])
    assert without_spark(output / "joint").probability.sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_clone_without_the_kept_runs_survives_a_killed_run(spark, models, saved_once, tmp_path):
    for name in TABLES:
        spark.sql(
            f"CREATE TABLE delta.`{tmp_path}/{name}` SHALLOW CLONE delta.`{saved_once}/{name}`"
        )
    with killed(after=TABLES):
        models[1].save(tmp_path)
    assert_whole(load(spark, tmp_path), models[0])


@pytest.mark.parametrize("left", ["runs", "runs/*.parquet"])
def test_a_first_run_that_was_killed_is_taken_over(spark, models, tmp_path, left):
    Output.at(spark, tmp_path).claim("joint")
    if left == "runs":
        (tmp_path / "joint").mkdir()
        (tmp_path / "joint/part-0.parquet").write_text("half written")
    else:
        shutil.rmtree(tmp_path / "runs/_delta_log")
        spark.range(0).write.mode("append").parquet(str(tmp_path / "runs"))
    with pytest.raises(InputError, match="no finished estimate"):
        load(spark, tmp_path)
    models[0].save(tmp_path)
    assert without_spark(tmp_path / "joint").observed.sum() == COUNTS[0].sum()


def test_a_run_that_is_overtaken_writes_again(spark, models, output, monkeypatch, either_route):
    rival = fit_joint(spark.range(3), "id", "id")
    publish, waiting = _publish, [rival]

    def overtaken(*arguments):
        publish(*arguments)
        if waiting:
            waiting.pop().save(output)

    monkeypatch.setattr("lowrank_spark.storage.output._publish", overtaken)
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


@pytest.mark.slow
def test_paths_are_text(spark, tmp_path):
    folder = tmp_path / "it's `a` [1] *{x} ${env:HOME} %20 é#"
    spark.range(3).write.format("delta").save(str(folder / "events"))
    fit_joint(folder / "events", "id", "id").save(folder / "output")
    model = load(spark, folder / "output")
    for _ in range(2):
        assert model.score(folder / "events", output=folder / "scores").count() == 3
    run = model.run
    assert (run["events"], run["source_version"]) == (3, 0)


@pytest.mark.slow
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


@pytest.mark.slow
def test_format_1_takes_new_and_incremental_runs(spark, models, tmp_path):
    shutil.unpack_archive(FIXTURES / "format_1.tar.gz", tmp_path, filter="data")
    output, events = tmp_path / "joint", tmp_path / "events"
    old = load(spark, output)
    with killed(after=TABLES):
        models[0].save(output)
    a_month_passes(output)
    assert_whole(load(spark, output), old)

    spec = old._estimate.spec
    options = {"group_by": spec.group_by, "output": output, "incremental": True}
    fit_joint(events, spec.x, spec.y, **options)
    write_deltalake(events, DeltaTable(events).to_pyarrow_dataset().to_table(), mode="append")
    run = fit_joint(events, spec.x, spec.y, **options).run
    assert (run["incremental"], run["events"], run["format_version"]) == (True, 120, 2)
    assert_whole(load(spark, output, run_id=old.run["run_id"]), old)


@pytest.mark.slow
def test_format_1_opens(spark, tmp_path):
    shutil.unpack_archive(FIXTURES / "format_1.tar.gz", tmp_path, filter="data")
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


@pytest.fixture(scope="module")
def format_2(tmp_path_factory):
    """Outputs, their events, and in `scores` what the release that wrote them answered."""
    folder = tmp_path_factory.mktemp("format_2")
    shutil.unpack_archive(FIXTURES / "format_2.tar.gz", folder, filter="data")
    return folder


def assert_scores_as_stored(scored, file):
    expected = pd.read_parquet(file)
    found = scored.select(*expected.columns).toPandas().sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


@pytest.mark.parametrize("name", mostly_slow(["forecast", "banded", "density", "mixed"]))
def test_format_2_opens(spark, format_2, name, caplog):
    model = load(spark, format_2 / name)
    assert (model.run["format_version"], "Warning" in caplog.text) == (2, False)
    assert model.cells().toPandas().observed.sum() == model.run["events"]
    asked = spark.read.parquet(str(format_2 / "asked.parquet"))
    scored = model.score(asked, given=None if name == "density" else "x")
    assert_scores_as_stored(scored, format_2 / f"scores/{name}.parquet")


def test_format_2_keeps_its_pipeline_its_earlier_run_and_its_monitored_day(spark, format_2):
    asked = spark.read.parquet(str(format_2 / "asked.parquet"))
    scored = PipelineModel.load(str(format_2 / "pipeline")).transform(asked)
    assert_scores_as_stored(scored, format_2 / "scores/pipeline.parquet")
    earlier = load(spark, format_2 / "forecast", run_id="previous")
    (day,) = without_spark(format_2 / "forecast/monitoring").itertuples()
    assert (day.run_id, day.events) == (earlier.run["run_id"], 100)
    assert earlier.cells().toPandas().observed.sum() == 2900


@pytest.mark.slow
def test_format_2_keeps_its_monitored_day_beside_a_new_one(format_2, spark, tmp_path):
    output = shutil.copytree(format_2 / "forecast", tmp_path / "forecast")
    before = without_spark(output / "monitoring")
    options = json.loads(load(spark, output).run["options"])
    events = format_2 / "events", options["x"], options["y"]
    day = {"day": "2030-01-01", "day_column": options["forecast"], "output": output}
    monitor_day("joint", *events, **day, group_by=options["group_by"])
    after = without_spark(output / "monitoring").sort_values("day", ignore_index=True)
    pd.testing.assert_frame_equal(after[before.columns][:1], before, check_dtype=False)
    assert after.incident.isna().tolist() == [True, False]


@pytest.mark.slow
def test_a_mixed_estimate_of_format_2_is_counted_anew_once_for_its_sums(format_2, spark, tmp_path):
    output, events = (
        shutil.copytree(format_2 / name, tmp_path / name) for name in ("mixed", "events")
    )
    for reason in ("an earlier release did not count the sums of y", None):
        write_deltalake(events, DeltaTable(events).to_pyarrow_dataset().head(10), mode="append")
        run = fit_mixed(events, "item", "price", output=output, incremental=True).run
        assert run["recount_reason"] == reason
    means = without_spark(output / "percentiles").sort_values("x").observed_mean
    np.testing.assert_allclose(means, without_spark(events).groupby("item").price.mean())
    assert (run["incremental"], run["events"]) == (True, 3020)


def test_a_joint_of_format_2_has_intervals_in_sql(format_2, spark):
    load(spark, format_2 / "banded").register(prefix="old_")
    x = spark.table("old_joint").first().x
    top = spark.sql(f"SELECT * FROM old_top_y_given_x_with_intervals({x!r}, 1)").first()
    assert 0 < top.p_low < top.p_y_given_x < top.p_high < 1


@pytest.mark.slow
def test_what_a_run_of_format_2_lacks_is_named_and_the_rest_works(format_2, spark):
    for name, query in (
        ("density", "* FROM old_hot_spots(0.5)"),
        ("mixed", "old_new_label_quantile(0.5)"),
    ):
        (model := load(spark, format_2 / name)).register(prefix="old_")
        groups = "NULL, " * len(model.run["group_columns"])
        with pytest.raises(Exception, match="needs a run of this release"):
            spark.sql("SELECT " + query.replace("(", f"({groups}")).collect()
    with pytest.raises(InputError, match="an earlier release made this run"):
        load_scorer(format_2 / "mixed").new_label_quantile(0.5)
    banded = load(spark, format_2 / "banded")
    classes = banded.cells().selectExpr("x", "'all'").distinct()
    assert banded.roll_up(x=classes).toPandas().probability.sum() == pytest.approx(1)


@pytest.fixture(scope="module")
def format_3(tmp_path_factory):
    """A monitored forecast with a held day, and a mixed estimate of a derived column."""
    folder = tmp_path_factory.mktemp("format_3")
    shutil.unpack_archive(FIXTURES / "format_3.tar.gz", folder, filter="data")
    return folder


@pytest.mark.parametrize("name", ["nightly", "derived"])
def test_format_3_opens(spark, format_3, name, caplog):
    model = load(spark, format_3 / name)
    assert (model.run["format_version"], "Warning" in caplog.text) == (3, False)
    scored = model.score(spark.read.parquet(str(format_3 / "asked.parquet")), given="x")
    assert_scores_as_stored(scored, format_3 / f"scores/{name}.parquet")


@pytest.mark.slow
def test_format_3_keeps_its_nights_and_takes_an_update(spark, format_3, tmp_path, setting):
    output = shutil.copytree(format_3 / "nightly", tmp_path / "nightly")
    assert "page = '/help' went silent" in str(Page(load(spark, output).report()).data)
    setting("spark.sql.session.timeZone", load(spark, output).run["time_zone"])
    accept_day(spark, output, "2026-02-05")
    options = {"forecast": True, "time_column": "day", "horizon_days": 1, "incremental": True}
    run = fit_joint(format_3 / "events", "page", "server", output=output, **options).run
    assert (run["incremental"], run["events"]) == (True, len(without_spark(format_3 / "events")))


@pytest.mark.slow
def test_format_3_goes_on_for_three_nights_from_its_own_counts(spark, format_3, tmp_path, setting):
    output = shutil.copytree(format_3 / "nightly", tmp_path / "nightly")
    setting("spark.sql.session.timeZone", load(spark, output).run["time_zone"])
    before, past = without_spark(output / "monitoring"), without_spark(format_3 / "events")
    last, options = before.day.max(), {"forecast": True, "time_column": "day", "output": output}

    def night(step, pages):
        """The input holds that day alone, which is like the one two weeks before."""
        day = last + datetime.timedelta(days=step)
        rows = past[(past.day == day - datetime.timedelta(days=14)) & past.page.isin(pages)]
        return monitor_day(
            "joint", rows.assign(day=day), "page", "server", day=day, on_incident="hold", **options
        )

    silent, mended = night(1, {*past.page} - {"/help"}), night(2, {*past.page})
    (finding,) = silent["findings"]
    assert (finding["kind"], finding["x"], finding["since"]) == ("silent", "/help", last)
    assert silent["history_days"] == mended["history_days"] == past.day.nunique() - 1
    assert (mended["incident"], night(3, {*past.page})["incident"]) == (False, False)
    assert sorted(without_spark(output / "decisions").day) == [last, silent["day"]]
    assert len(without_spark(output / "monitoring")) == len(before) + 3


@pytest.fixture(scope="module")
def format_4(tmp_path_factory):
    """A density, a monitored mixed estimate with its scores, a pipeline, and two watches.

    In the events, "/help" has no servers on the last two days.
    """
    folder = tmp_path_factory.mktemp("format_4")
    shutil.unpack_archive(FIXTURES / "format_4.tar.gz", folder, filter="data")
    return folder


@pytest.mark.parametrize("name", ["density", *slow("nightly", "pipeline")])
def test_format_4_opens(spark, format_4, name, caplog):
    asked = spark.read.parquet(str(format_4 / "asked.parquet"))
    if name == "pipeline":
        scored = PipelineModel.load(str(format_4 / name)).transform(asked)
    else:
        model = load(spark, format_4 / name)
        assert (model.run["format_version"], "Warning" in caplog.text) == (4, False)
        scored = model.score(asked, given="x", explain=True)
    assert_scores_as_stored(scored, format_4 / f"scores/{name}.parquet")


@pytest.mark.slow
def test_format_4_goes_on_with_its_nights_and_its_watches(spark, format_4, tmp_path, setting):
    folder = shutil.copytree(format_4, tmp_path / "copy")
    setting("spark.sql.session.timeZone", "UTC")
    events, last = folder / "events", without_spark(folder / "events").day.max()
    began, before = last - datetime.timedelta(days=1), without_spark(folder / "night_scores")
    options = {"forecast": True, "time_column": "day", "output": folder / "nightly"}
    night = monitor_day(
        "mixed", events, "server", "ms", day=last, scores=folder / "night_scores", **options
    )
    assert (night["incident"], night["findings"][0]["since"]) == (True, began)
    assert len(without_spark(folder / "night_scores")) == len(before) + night["events"]
    assert without_spark(folder / "nightly/decisions").day.tolist() == [began]
    for period in ("day", "hour"):
        result = watch(events, "at", output=folder / f"watch_{period}", period=period, through=last)
        assert {start.date() for start in result.periods} == {last}
        named = [(f["slice"], f["column"], f["since"].date()) for f in result.findings]
        assert ("page = '/help'", "server", began) in named


@pytest.mark.slow
@pytest.mark.parametrize("name", ["forecast", "banded", "density", "mixed"])
def test_format_2_has_a_report(spark, format_2, name):
    model = load(spark, format_2 / name)
    entries = Page(model.report()).entries
    assert sum(entry["events"] for entry in entries) == model.run["events"]

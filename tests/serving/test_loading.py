"""`load_scorer` reads one whole run, or the chosen part of it, or says why it cannot."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import urllib.request
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from example_models import COUNTS
from marks import exhaustive, slow
from servers import free_port, wait_for

from lowrank_spark import Catalog, InputError, fit_joint, load, load_scorer
from lowrank_spark.api import FITS
from lowrank_spark.storage.output import RunHistory

EVENTS = pd.DataFrame(
    [(g, a, b) for g in [*COUNTS, "q"] for a in (3, 4, 99, None) for b in (0, 7, 99)],
    columns=["g", "a", "b"],
)


@pytest.fixture(scope="module")
def stored(pairs, tmp_path_factory):
    pairs.save(path := tmp_path_factory.mktemp("stored") / "a model #1 100%")
    return path


@pytest.fixture(scope="module")
def small_models(spark):
    return [fit_joint(spark.range(size), "id", "id") for size in (3, 4)]


@pytest.fixture
def output(small_models, tmp_path):
    small_models[0].save(tmp_path / "output")
    return tmp_path / "output"


def test_a_stored_model_answers_as_the_fitted_one(spark, pairs, stored):
    expected = pairs.scorer().score(EVENTS, "x", True)
    for scorer in (load_scorer(stored), load_scorer(stored.as_uri()), load(spark, stored).scorer()):
        pd.testing.assert_frame_equal(scorer.score(EVENTS, "x", True), expected)


def test_chosen_groups_and_labels_answer_as_the_whole_and_the_rest_is_not_loaded(spark, stored):
    whole = load_scorer(stored).score(EVENTS, "x", True)
    is_loaded = (EVENTS.g == "q") | (EVENTS.g.isna() & (EVENTS.a != 4))
    chosen = {"groups": [None], "labels": ["3", 99.0]}
    for scorer in (load_scorer(stored, **chosen), load(spark, stored).scorer(**chosen)):
        found = scorer.score(EVENTS, "x", True)
        pd.testing.assert_frame_equal(found[is_loaded], whole[is_loaded], check_dtype=False)
        assert set(found.status[~is_loaded]) == {"not_loaded"}
        assert found[~is_loaded].iloc[:, 3:].drop(columns="status").isna().all(axis=None)
        with pytest.raises(InputError, match="4 is not among the groups and labels"):
            scorer.top_y_given_x(4, group=None)
    only_new = load_scorer(stored, labels=[99]).score(EVENTS, "x", True)[EVENTS.a == 99]
    pd.testing.assert_frame_equal(only_new, whole[EVENTS.a == 99], check_dtype=False)


def test_a_model_too_large_is_refused_with_its_size_and_a_part_is_not(pairs, stored):
    with pytest.raises(
        InputError, match=rf"about [\d.]+ kB for {pairs.run['listed_cells']:,} cells"
    ):
        load_scorer(stored, max_memory=150_000)
    assert load_scorer(stored, groups=["p"], labels=[3], max_memory=150_000).top_y_given_x(
        3, group="p"
    )
    for wrong, message in (
        ({"groups": ["z"]}, "has no group 'z'"),
        ({"groups": "p"}, "groups must be a list"),
        ({"labels": ["three"]}, "can take the model's type, bigint"),
    ):
        with pytest.raises(InputError, match=message):
            load_scorer(stored, **wrong)


def test_a_run_that_is_being_written_is_not_seen_until_it_is_finished(small_models, output):
    scorer, seen, add = pickle.loads(pickle.dumps(load_scorer(output))), [], RunHistory.add

    def looking(history, run):  # every other table has the new run by now
        seen.append((scorer.refresh(), load_scorer(output).top_y_given_x(3)))
        return add(history, run)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RunHistory, "add", looking)
        small_models[1].save(output)
    assert seen == [(False, [])]
    assert (scorer.refresh(), scorer.refresh(), len(scorer.top_y_given_x(3, 9))) == (True, False, 4)
    assert load_scorer(output, run_id="previous").run["events"] == 3
    small_models[0].save(output)  # restored, it has two copies
    assert (scorer.refresh(), len(scorer.top_y_given_x(0, 9))) == (True, 3)


def test_runs_without_a_copy_are_found_in_the_history_if_they_are_whole(small_models, output):
    small_models[1].save(output)
    shutil.rmtree(output / "kept_runs")
    DeltaTable(output / "joint").delete("x = 0")
    for run_id, labels in ((None, 4), ("previous", 3)):
        assert (
            len(
                load_scorer(output, run_id=run_id)
                .score(pd.DataFrame({"id": range(9)}))
                .query("probability > 0")
            )
            == labels
        )
    DeltaTable(output / "joint").vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(InputError, match="is no longer in the tables joint or"):
        load_scorer(output)


def test_a_damaged_file_is_refused_and_a_refresh_keeps_the_old_run(small_models, output):
    scorer = load_scorer(output)
    small_models[1].save(output)
    (file,) = output.glob("kept_runs/sequence=2/*/*/*.parquet")
    data = file.read_bytes()
    file.write_bytes(data[:4] + bytes(byte ^ 1 for byte in data[4:2000]) + data[2000:])
    with pytest.raises(InputError, match=f"cannot read {output}"):
        scorer.refresh()
    assert scorer.run["events"] == 3


def test_what_is_no_readable_output_is_named(output, tmp_path):
    with pytest.raises(InputError, match="absent holds no finished estimate"):
        load_scorer(tmp_path / "absent")
    assert not (tmp_path / "absent").exists()
    with pytest.raises(InputError, match=r"use load\(spark, schema\).scorer"):
        load_scorer(Catalog("models"))
    runs = DeltaTable(output / "runs").to_pyarrow_dataset().to_table()
    newer = runs.drop_columns("format_version").append_column("format_version", [[99]])
    write_deltalake(output / "runs", newer, mode="append")
    with pytest.raises(InputError, match="is in format 99"):
        load_scorer(output)


def test_a_service_needs_neither_java_nor_pyspark(stored):
    program = """
import json, sys
sys.modules["pyspark"] = sys.modules["py4j"] = None
from lowrank_spark import load_scorer
print(json.dumps(load_scorer(sys.argv[1]).score_event({"g": "p", "a": 3, "b": 7}, "x", True)))
"""
    no_java = {**os.environ, "PATH": str(Path(sys.executable).parent), "JAVA_HOME": ""}
    printed = subprocess.check_output([sys.executable, "-c", program, stored], env=no_java)
    assert json.loads(printed) == load_scorer(stored).score_event(
        {"g": "p", "a": 3, "b": 7}, "x", True
    )


@pytest.mark.parametrize("name", ["p%20q", "a b#é+?", "day=2026-03-01T10:00"])
def test_a_path_is_taken_as_it_is(output, name):
    moved = output.rename(output.with_name(name))
    assert load_scorer(moved).run["events"] == load_scorer(moved.as_uri()).run["events"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("mapping", ["name", *exhaustive("id")])
def test_tables_with_mapped_columns_and_deletion_vectors_are_read(
    spark, pairs, stored, tmp_path, mapping
):
    """Each table is copied with one row too many, which a deletion vector then takes away."""
    features = {"delta.columnMapping.mode": mapping, "delta.enableDeletionVectors": "true"}
    for name in ("runs", "kept_runs", "joint", "groups", "marginals"):
        rows, copy = spark.read.load(str(stored / name), "delta"), tmp_path / name
        parts = DeltaTable(stored / name).metadata().partition_columns
        both = rows.selectExpr("*", "false AS extra").union(rows.limit(1).selectExpr("*", "true"))
        both.coalesce(1).write.save(str(copy), "delta", partitionBy=parts, **features)
        spark.sql(f"DELETE FROM delta.`{copy}` WHERE extra")
        assert list(copy.rglob("deletion_vector*.bin"))
    expected = pairs.scorer().score(EVENTS, "x", True)
    pd.testing.assert_frame_equal(load_scorer(tmp_path).score(EVENTS, "x", True), expected)
    shutil.rmtree(tmp_path / "kept_runs")
    pd.testing.assert_frame_equal(load_scorer(tmp_path).score(EVENTS, "x", True), expected)


@pytest.mark.slow
def test_an_output_that_gained_features_takes_a_new_run_and_a_shallow_clone_is_read(
    spark, small_models, output, tmp_path
):
    features = "delta.enableDeletionVectors = true, delta.columnMapping.mode = 'name'"
    scorer, tables = load_scorer(output), list(output.iterdir())
    for table in tables:
        spark.sql(f"ALTER TABLE delta.`{table}` SET TBLPROPERTIES ({features})")
    small_models[1].save(output)
    assert (scorer.refresh(), scorer.score_event({"id": 3})["status"]) == (True, "ok")
    for name in ("runs", "kept_runs"):
        spark.sql(
            f"CREATE TABLE delta.`{tmp_path}/clone/{name}` SHALLOW CLONE delta.`{output}/{name}`"
        )
    assert load_scorer(tmp_path / "clone").score_event({"id": 3}) == scorer.score_event({"id": 3})


def test_long_labels_count_towards_the_limit(spark, tmp_path):
    events = spark.range(200).selectExpr("concat(id, repeat('q', 10000)) AS a", "id % 3 AS b")
    model = fit_joint(events, "a", "b", output=tmp_path, method="histogram")
    for loading in (partial(load_scorer, tmp_path), model.scorer):
        with pytest.raises(InputError, match=r"needs about 12\.\d MB"):
            loading(max_memory=2_000_000)
        assert loading(max_memory=2_000_000, labels=["0" + "q" * 10_000]).run["events"] == 200


@pytest.mark.parametrize("kind", ["joint", *slow("mixed")])
def test_a_label_that_is_not_utf8_is_scored_and_shown(spark, tmp_path, kind):
    odd = "IF(id % 4 < 3, string(X'636166E9'), 'tea')"
    y = odd if kind == "joint" else "id"
    spark.range(80).selectExpr(f"{odd} AS a", f"{y} AS b", f"{odd} AS g").write.parquet(
        events := str(tmp_path / "events")
    )
    model = FITS[kind](events, "a", "b", group_by="g", output=tmp_path / "out")
    asked, scorer = spark.read.parquet(events).toArrow(), load_scorer(tmp_path / "out")
    assert set(scorer.score(asked)["status"].to_pylist()) == {"ok"}
    event = {"a": b"caf\xe9", "g": b"caf\xe9", "b": "tea" if kind == "joint" else 3}
    answer = scorer.score_event(event, explain=True)
    assert (answer["x_events"], answer.get("likeliest_y", "caf\ufffd")) == (60, "caf\ufffd")
    assert "caf\ufffd" in model.report()
    assert model.plot().axes
    assert model.drift(model).total_variation == 0


SERVICE = """
import json, os, sys
from lowrank_spark import load_scorer
scorer = load_scorer(os.environ["MODEL"])

def app(request, respond):
    try:
        answer = [scorer.refresh(), scorer.score_event({"id": 3})["status"]]
    except ValueError as error:
        answer = str(error)
    respond("200 OK", [])
    return [json.dumps(answer).encode()]
"""


@pytest.mark.slow
def test_a_worker_of_gunicorn_refreshes_what_its_parent_loaded(small_models, output, tmp_path):
    (tmp_path / "service.py").write_text(SERVICE)
    address, log = f"127.0.0.1:{free_port()}", tmp_path / "gunicorn.log"
    command = sys.executable, "-m", "gunicorn", "--preload", "--bind", address, "service:app"
    environment = {**os.environ, "MODEL": str(output), "HOME": str(tmp_path)}
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask():
        with direct.open(f"http://{address}") as response:
            return json.load(response)

    with (
        log.open("w") as file,
        subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=file) as server,
    ):
        try:
            wait_for(lambda: "Booting worker" in log.read_text(), 60)
            assert ask() == [False, "unknown_label"]
            small_models[1].save(output)
            assert ask() == [True, "ok"]
            shutil.rmtree(output)
            assert "holds no finished estimate" in ask()
        finally:
            server.terminate()
    assert "panic" not in log.read_text()


def test_a_fork_loads_a_scorer_after_its_parent_used_deltalake_itself(output):
    program = """
import os, sys, deltalake
deltalake.DeltaTable(sys.argv[1] + "/runs")
if os.fork() == 0:
    from lowrank_spark import load_scorer
    print(load_scorer(sys.argv[1]).run["events"], flush=True)
    os._exit(0)
os.wait()
"""
    assert subprocess.check_output([sys.executable, "-c", program, output], text=True) == "3\n"

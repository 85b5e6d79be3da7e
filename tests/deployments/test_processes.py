"""Faults with real processes."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from servers import JAVA_OPTIONS
from tables import without_spark

pytestmark = pytest.mark.slow
TABLES = "joint", "groups", "counts", "marginals"
QUICK = "--conf", f"spark.driver.extraJavaOptions={JAVA_OPTIONS}"


def start(folder, *more, **options):
    arguments = "joint --input events --x a --y b --weight n --output out --incremental"
    command = [sys.executable, "-m", "lowrank_spark", *arguments.split(), *QUICK, *more]
    return subprocess.Popen(command, cwd=folder, start_new_session=True, **options)


def assert_all_of_the_last_run(folder, events):
    last = without_spark(folder / "out/runs").sort_values("sequence").iloc[-1]
    for name in TABLES:
        assert set(without_spark(folder / "out" / name).run_id) == {last.run_id}
    assert without_spark(folder / "out/joint").observed.sum() == last.events == events


def test_two_runs_at_once_and_then_a_sigkill_between_commits(tmp_path, counts):
    rivals = [start(tmp_path, "--seed", str(seed)) for seed in (0, 1)]
    assert [rival.wait(600) for rival in rivals] == [0, 0]
    runs = without_spark(tmp_path / "out/runs").sort_values("sequence")
    assert runs.sequence.tolist() == [1, 2]
    assert_all_of_the_last_run(tmp_path, counts.sum())

    def versions():
        return [DeltaTable(str(tmp_path / "out" / name)).version() for name in TABLES]

    write_deltalake(
        tmp_path / "events", pd.DataFrame({"a": [0], "b": [0], "n": [7]}), mode="append"
    )
    seed = "--seed", str(json.loads(runs.options.iloc[-1])["options"]["seed"])
    before, doomed = versions(), start(tmp_path, *seed)
    while versions() == before and doomed.poll() is None:
        time.sleep(0.02)
    os.killpg(doomed.pid, signal.SIGKILL)
    assert doomed.wait() == -signal.SIGKILL
    assert len(without_spark(tmp_path / "out/runs")) == 2
    assert all(without_spark(tmp_path / "out" / name).run_id.nunique() == 1 for name in TABLES)

    assert start(tmp_path, *seed).wait(600) == 0
    assert without_spark(tmp_path / "out/runs").sort_values("sequence").incremental.iloc[-1]
    assert_all_of_the_last_run(tmp_path, counts.sum() + 7)


def test_jars_that_cannot_be_fetched_get_one_line_and_can_be_supplied(tmp_path, counts):
    (tmp_path / "ivy.xml").write_text(
        '<ivysettings><settings defaultResolver="none"/><resolvers><filesystem name="none">'
        f'<artifact pattern="{tmp_path}/[artifact].[ext]"/></filesystem></resolvers></ivysettings>'
    )
    offline = f"--conf spark.jars.ivy={tmp_path}/ivy --conf spark.jars.ivySettings=ivy.xml".split()
    failing = start(tmp_path, *offline, stderr=subprocess.PIPE, text=True)
    lines = failing.communicate(timeout=120)[1].splitlines()
    assert (failing.returncode, len(lines)) == (2, 3)
    assert "Fetching Delta's JARs" in lines[1]
    assert "LOWRANK_SPARK_JARS" in lines[2]

    (jars,) = Path.home().glob(".ivy2.*/jars")
    assert (
        start(tmp_path, *offline, env={**os.environ, "LOWRANK_SPARK_JARS": str(jars)}).wait(600)
        == 0
    )
    assert_all_of_the_last_run(tmp_path, counts.sum())

    own = [*offline, "--conf", "spark.jars.packages=org.example:missing:1"]
    environment = {**os.environ, "LOWRANK_SPARK_JARS": str(jars)}
    failing = start(tmp_path, *own, env=environment, stderr=subprocess.PIPE, text=True)
    assert "cannot fetch org.example:missing" in failing.communicate(timeout=120)[1]

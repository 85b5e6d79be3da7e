"""What the command line checks before Spark starts."""

import datetime
from pathlib import Path

import pytest

from lowrank_spark import Catalog, InputError
from lowrank_spark.cli.job_file import read_job_file
from lowrank_spark.cli.main import main

JOB = """
[parameters]
run_date = 2026-01-01

[spark.conf]
spark.sql.ansi.enabled = false

[[estimate]]
kind = "density"
input_table = "logs.events"
x = "größe"
y = "b"
x_bounds = [1970-01-02, "1970-01-05"]
where = "day <= :run_date"
output = "out/{run_date}"
"""
MONITOR = """
[estimate.monitor]
day = "{run_date}"
day_column = "day"
"""
WATCH = """
[[watch]]
input = "events"
time_column = "at"
output = "watched"
"""


def read(tmp_path, text=JOB, encoding="utf-8", **parameters):
    (tmp_path / "job.toml").write_bytes(text.encode(encoding))
    return read_job_file(tmp_path / "job.toml", parameters)


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_job_file_reads_the_same_from_any_editor(tmp_path, encoding, end):
    file = read(tmp_path, JOB.replace("\n", end), encoding, run_date="2026-03-04")
    (job,) = file.jobs.values()
    assert (job.input, job.output, job.request.spec.x) == (
        Catalog("logs.events"),
        "out/2026-03-04",
        "größe",
    )
    assert job.request.spec.parameters == {"run_date": datetime.date(2026, 3, 4)}
    assert job.request.spec.options.x_bounds == (1, 4)
    assert file.settings == {"spark.sql.ansi.enabled": "false"}


@pytest.mark.parametrize(
    ("text", "parameters", "message"),
    [
        (JOB + "wieght = 'n'", {}, "unknown key 'wieght'; did you mean 'weight'"),
        (JOB.replace("[[estimate]]", "[[estimates]]"), {}, "did you mean 'estimate'"),
        (JOB + "seed = '1'", {}, "seed must be a whole number"),
        (JOB + "seed = true", {}, "seed must be a whole number"),
        (JOB + "keep_nulls = true", {}, "does not apply to a density"),
        (JOB + "window_days = 3", {}, "needs both"),
        (JOB + "seed =", {}, "not valid TOML"),
        (JOB + JOB[JOB.index("[[") :], {}, "output of an earlier estimate"),
        (JOB + "[estimate.monitor]", {}, "monitor needs its day"),
        (JOB + MONITOR.replace('day_column = "day"', ""), {}, "give day_column"),
        (JOB + MONITOR + "max_drfit = 0.1", {}, "did you mean 'max_drift'"),
        (JOB + MONITOR + "max_alarm_rate = 5", {}, "must be from 0 to 1"),
        (JOB + MONITOR + "alarm_level = 0", {}, "between 0 and 1"),
        (JOB + MONITOR + 'scores = "out/{run_date}"', {}, "output of an earlier"),
        (WATCH + 'period = "week"', {}, "period must be one of day, hour"),
        (WATCH + "colums = 'a'", {}, "did you mean 'columns'"),
        (WATCH.replace('time_column = "at"', ""), {}, "give time-column"),
        (JOB + WATCH.replace("watched", "out/{run_date}"), {}, "output of an estimate"),
        (JOB + "forecast = true", {}, "a forecast needs time_column"),
        (JOB, {"run_dat": "x"}, "did you mean 'run_date'"),
        (JOB, {"run_date": "1 OR true"}, "must be a date"),
        (JOB.replace("{run_date}", "{team}"), {}, "give --param team="),
        (JOB.replace("{run_date}", "{team}"), {"team": "../other"}, "reach beyond"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_faults_in_a_job_file_are_named(tmp_path, text, parameters, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **parameters)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("conf/*.toml")), ids=lambda p: p.name
)
def test_the_examples_are_valid(path):
    assert read_job_file(path, {}).places


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (None, "no Java in JAVA_HOME"),
        ("echo 'java version \"1.8.0_392\"' >&2", "is Java 8"),
        ("exit 1", "does not run"),
    ],
)
def test_a_missing_or_old_java_gets_one_line(tmp_path, monkeypatch, capsys, script, message):
    if script:
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin/java").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin/java").chmod(0o755)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    assert main(["joint", "--input", "a", "--x", "x", "--y", "y", "--output", "b", "--quiet"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line

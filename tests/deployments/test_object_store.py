"""S3, as moto serves it on loopback. Nothing here asks any other host for data or credentials."""

import json
import os
import subprocess
import sys
import urllib.parse
import urllib.request
from pathlib import Path

import pyspark
import pytest
from servers import free_port, wait_for

from lowrank_spark import InputError, fit_joint, load_scorer
from lowrank_spark.counting.event_counter import IN_TASKS

pytestmark = pytest.mark.slow
RUNS = int(os.environ.get("LOWRANK_RUNS", "30"))  # 500 take ten minutes
CONNECTOR = {"spark.jars.packages": "org.apache.hadoop:hadoop-aws:3.5.0"}


@pytest.fixture
def s3(tmp_path, monkeypatch, quick_java):
    """The settings for a server with the bucket `lake`, which logs each request to `moto.log`."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    port, log = free_port(), tmp_path / "moto.log"
    with log.open("w") as file:
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
        server = subprocess.Popen(command, stdout=file, stderr=file)
    try:
        wait_for(lambda: "Running on" in log.read_text())
        endpoint = f"http://127.0.0.1:{port}"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(urllib.request.Request(f"{endpoint}/lake", method="PUT")).close()
        settings = {
            "endpoint": endpoint,
            "endpoint.region": "us-east-1",
            "path.style.access": "true",
            "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
            "access.key": "test",
            "secret.key": "test",
        }
        yield {f"spark.hadoop.fs.s3a.{key}": value for key, value in settings.items()}
    finally:
        server.kill()
        server.wait()


def run(folder, settings, program, *arguments):
    """One of the programs of `on_s3.py`, in a process of its own. It prints JSON."""
    script = Path(__file__).with_name("on_s3.py")
    command = [sys.executable, script, program, json.dumps(settings), *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])


def test_jobs_work_and_their_requests_do_not_grow(tmp_path, s3):
    found = run(tmp_path, s3 | CONNECTOR, "life", str(RUNS))
    print(found)  # the figures of the benchmarks
    assert found["events"] == [1000, 1100]
    assert found["report"].startswith("<!")
    assert not list(tmp_path.glob("s3a*"))
    assert found["load after many"] <= found["load after one"]
    assert found["repeated job"] <= 2.5 * found["bare count"]

    faults = found["faults"]
    assert [status for status, _ in faults] == [2] * 4
    causes = "bucket of s3a://absent does not", "no files at", "as s3a://", "no credentials"
    for (_, lines), cause in zip(faults, causes, strict=True):
        assert len(lines) == 1
        assert cause in lines[0]


def test_tasks_count_what_spark_counts_in_few_requests_or_give_way(tmp_path, s3):
    secret = {"spark.hadoop.fs.s3a.secret.key": "hush-hush"}
    found = run(tmp_path, s3 | CONNECTOR | secret, "counting")
    assert found["in tasks"] == [[IN_TASKS, True]] * 3
    assert found["requests"] < 60  # for 120 row groups, and with the listing and the schema
    for case, reason in (
        ("unknown setting", "fs.s3a.proxy.port"),
        ("out of reach", "cannot reach"),
    ):
        assert (reason in found[case][0], found[case][1]) == (True, True)
    assert "hush-hush" not in str(found) + (tmp_path / "spark.log").read_text()


@pytest.mark.parametrize("source", ["environment", "role"])
def test_tasks_get_the_credentials_that_the_connector_resolves(tmp_path, s3, monkeypatch, source):
    prefix = "spark.hadoop.fs.s3a."
    if source == "environment":
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "made-up")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hush-hush")
        monkeypatch.delenv("AWS_SESSION_TOKEN", raising=False)
        s3 = {key: value for key, value in s3.items() if not key.endswith(".key")}
        provider = "software.amazon.awssdk.auth.credentials.EnvironmentVariableCredentialsProvider"
    else:
        role = {"arn": "arn:aws:iam::123456789012:role/reader", "session.duration": "20m"}
        monkeypatch.setenv("AWS_ENDPOINT_URL_STS", s3[f"{prefix}endpoint"])  # S3A's own needs TLS
        monkeypatch.setenv("AWS_REGION", "us-east-1")
        s3 = s3 | {f"{prefix}assumed.role.{key}": value for key, value in role.items()}
        provider = "org.apache.hadoop.fs.s3a.auth.AssumedRoleCredentialProvider"
    settings = s3 | CONNECTOR | {f"{prefix}aws.credentials.provider": provider}
    found = run(tmp_path, settings, "with_credentials")
    if source == "environment":
        assert (found["key"], found["lifetime"]) == ("made-up", 1e9)
    else:
        assert (found["key"][:4], 1000 < found["lifetime"] <= 1200) == ("ASIA", True)
    assert (found["counted"], found["renewed"]) == ([IN_TASKS, 8000], [IN_TASKS, 8000, 1])
    assert (found["written"], found["written by Spark"]) == (["lowran", 3000], ["Apache", 3000])
    assert "hush-hush" not in (tmp_path / "spark.log").read_text()


def test_a_run_goes_on_after_a_kill_within_a_commit_of_two_steps(tmp_path, s3):
    jars = [*Path.home().glob(".ivy2*/jars/io.delta_delta-storage-*.jar")]
    jars += Path(pyspark.__file__).with_name("jars").glob("hadoop-client-api-*.jar")
    source, class_path = (
        Path(__file__).with_name("TwoStepLogStore.java"),
        os.pathsep.join(map(str, jars)),
    )
    subprocess.run(["javac", "-cp", class_path, "-d", tmp_path / "classes", source], check=True)
    settings = s3 | CONNECTOR | {"spark.delta.logStore.s3a.impl": "TwoStepLogStore"}
    settings["spark.driver.extraClassPath"] = str(tmp_path / "classes")
    with pytest.raises(AssertionError):
        run(tmp_path, settings, "killed_in_commit", "/joint/")
    assert f"joint/_delta_log/.prepared/{1:020d}.json" in (tmp_path / "moto.log").read_text()
    assert run(tmp_path, settings, "after_kill") == [5, 25]


def test_large_tables_of_every_kind_are_saved_and_loaded(tmp_path, s3):
    assert run(tmp_path, s3 | CONNECTOR, "many_batches") == [1000 * 1000, False]


def test_a_models_scorer_refreshes_with_the_sessions_settings(tmp_path, s3):
    assert run(tmp_path, s3 | CONNECTOR, "refreshing") == [[True, "ok"]] * 2


def test_a_missing_connector_is_named(tmp_path, s3):
    status, lines = run(tmp_path, s3, "without_connector")
    assert (status, len(lines)) == (2, 1)
    assert "add hadoop-aws to spark.jars.packages" in lines[0]


def test_a_scorer_reads_a_store_with_its_options_and_keeps_them_secret(spark, tmp_path, s3):
    import boto3  # it comes with moto, which only `make test-slow` installs

    endpoint, output = s3["spark.hadoop.fs.s3a.endpoint"], tmp_path / "model"
    keys = {"aws_access_key_id": "test-id", "aws_secret_access_key": "hush"}
    client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)

    def fit_and_upload(size):
        fit_joint(spark.range(size), "id", "id", output=output)
        for file in filter(Path.is_file, output.rglob("*")):
            client.upload_file(file, "lake", str(file.relative_to(tmp_path)))

    options = {"AWS_ENDPOINT_URL": endpoint, "AWS_ALLOW_HTTP": "true", "AWS_REGION": "us-east-1"}
    options |= {"AWS_ACCESS_KEY_ID": "test-id", "AWS_SECRET_ACCESS_KEY": "hush"}
    fit_and_upload(3)
    scorer = load_scorer("s3a://lake/model", storage_options=options)
    assert scorer.score_event({"id": 2}) == load_scorer(output).score_event({"id": 2})
    fit_and_upload(4)
    assert (scorer.refresh(), scorer.score_event({"id": 3})["status"]) == (True, "ok")
    with pytest.raises(InputError, match="s3://absent/model") as error:
        load_scorer("s3://absent/model", storage_options=options)
    assert "hush" not in f"{error.value}{scorer!r}"

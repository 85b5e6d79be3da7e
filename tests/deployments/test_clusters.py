"""A standalone cluster and a Spark Connect server, both on loopback."""

import contextlib
import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pandas as pd
import pyspark
import pytest
from servers import free_port, wait_for
from tables import matrix, without_spark

from lowrank_spark import estimate_density, estimate_joint, fit_joint

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
BIN = Path(pyspark.__file__).parent / "bin"
RELEASE = ".".join(pyspark.__version__.split(".")[:2])


@pytest.fixture
def launch(tmp_path, quick_java):
    """Start a Spark program whose Python has the dependencies, but not this package."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "python"], check=True)
    # A folder named in a .pth file is importable, but its own .pth files are not run, so the
    # editable install of this package stays out of reach.
    (site,) = (tmp_path / "python").glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python = str(tmp_path / "python/bin/python")
    assert subprocess.run(
        [python, "-c", "import lowrank_spark"], cwd=tmp_path, capture_output=True
    ).returncode
    environment = {**os.environ, "SPARK_HOME": str(BIN.parent), "PYSPARK_PYTHON": python}
    zipping = [
        sys.executable,
        "-m",
        "zipfile",
        "-c",
        tmp_path / "lowrank_spark.zip",
        "lowrank_spark",
    ]
    subprocess.run(zipping, cwd=ROOT, check=True)
    properties = (ROOT / "conf/spark.properties").read_text().replace("_4.2_", f"_{RELEASE}_")
    small = "spark.sql.shuffle.partitions 4\nspark.ui.enabled false\n"
    (tmp_path / "spark.properties").write_text(properties + small)
    started = []

    def start(name, program, *arguments):
        with (tmp_path / f"{name}.log").open("w") as log:
            command = [BIN / program, *map(str, arguments)]
            started.append(
                subprocess.Popen(
                    command,
                    cwd=tmp_path,
                    env=environment,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            )
        return started[-1]

    yield start
    for process in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture
def submit(tmp_path, launch):
    """Run a job on two workers, and kill an executor once the job has logged some text."""
    port, deploy = free_port(), "org.apache.spark.deploy"
    master = f"spark://127.0.0.1:{port}"
    launch(
        "master",
        "spark-class",
        f"{deploy}.master.Master",
        "-h",
        "127.0.0.1",
        "-p",
        port,
        "--webui-port",
        free_port(),
    )
    wait_for(lambda: "ALIVE" in (tmp_path / "master.log").read_text())
    workers = [
        launch(
            name,
            "spark-class",
            f"{deploy}.worker.Worker",
            master,
            "-h",
            "127.0.0.1",
            "-c",
            1,
            "-m",
            "1g",
            "-d",
            tmp_path / name,
            "--webui-port",
            free_port(),
        )
        for name in ("one", "two")
    ]

    def run(kind, options, killed_at):
        job, log = launch(
            "job", "spark-submit", "--master", master, "--properties-file", "spark.properties",
            "--driver-java-options", f"-Dlog4j2.configurationFile={ROOT}/conf/log4j2.properties",
            "--py-files", "lowrank_spark.zip", ROOT / f"jobs/{kind}.py", *options.split(),
        ), tmp_path / "job.log"  # fmt: skip
        wait_for(lambda: killed_at in log.read_text() or job.poll(), 400)
        finding = ["pgrep", "-P", str(workers[0].pid), "-f", "ExecutorBackend"]
        os.kill(int(subprocess.check_output(finding).split()[0]), signal.SIGKILL)
        assert job.wait(900) == 0, log.read_text()[-3000:]
        assert "Lost executor" in log.read_text()

    return run


def test_many_densities_survive_a_killed_executor(tmp_path, submit):
    events = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 2)), columns=["a", "b"])
    events.assign(g=events.index % 20).to_parquet(tmp_path / "points.parquet")
    options = f"--input {tmp_path}/points.parquet --output {tmp_path}/out --x a --y b --group-by g"
    submit("density", options, killed_at="Fitting 20 groups on the executors")
    cells = without_spark(tmp_path / "out/density")
    assert cells.groupby("g")["observed"].sum().tolist() == [200] * 20
    expected = estimate_density(events.a[7::20], events.b[7::20]).mass
    np.testing.assert_allclose(matrix(cells[cells.g == 7]), expected, atol=1e-10)


def test_a_joint_in_partitions_survives_a_killed_executor(tmp_path, counts, submit):
    options = f"--input {tmp_path}/events --output-schema out --x a --y b --weight n"
    submit("joint", f"{options} --driver-cells 300 --max-rank 2", killed_at="Projecting all rows")
    cells = without_spark(tmp_path / "spark-warehouse/out.db/joint")
    assert cells.observed.tolist() == counts[cells.x, cells.y].tolist()
    assert cells.observed.sum() == counts.sum()

    # The schema outlives the job that made it.
    query = "sql", "--model-schema", "out", "SELECT sum(observed) FROM joint", "--csv"
    answer = subprocess.check_output([sys.executable, "-m", "lowrank_spark", *query], cwd=tmp_path)
    assert int(answer.split()[-1]) == counts.sum()


CLIENT = """
import sys
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from lowrank_spark import fit_density, fit_joint, fit_mixed, load

remote, folder = sys.argv[1:]
spark = SparkSession.builder.remote(remote).getOrCreate()
spark.addArtifacts("lowrank_spark.zip", pyfile=True)
events = spark.read.format("delta").load(f"{folder}/events")
fit_joint(f"{folder}/events", "a", "b", weight="n", denoise_on="executors").save(f"{folder}/out")
model = load(spark, f"{folder}/out")
model.register()
density = fit_density(events, "a", "b", weight="n", method="histogram")
scores = density.score(model.score(events), prefix="d_")
mixed = fit_mixed(events, "a", "b", weight="n")
scores = mixed.score(scores, given="x", prefix="m_")
assert mixed.drift(mixed).total_variation == 0
timed = events.selectExpr("*", "explode(sequence(1, 9)) AS t")
forecast = fit_joint(timed, "a", "b", weight="n", time_column="t", forecast=True)
assert forecast.run["forecast_groups"] == 1
assert forecast.score(events, given="x").where("tail_probability > 0").count() == events.count()
assert forecast.drift(model).labels.count() == 40
mixed.register(prefix="m_")
assert spark.sql("SELECT m_conditional_quantile(0, 0.9)").first()[0] > 0
assert mixed.sample(10).count() == 10
assert model.oddest(events, 3).count() == 3
for each in (model, density, mixed, fit_joint(events, "a", "b", importance="n")):
    assert "How good is the estimate?" in each.report()
grouped = fit_joint(timed, "a", "b", weight="n", group_by="t", denoise_on="executors")
banded = fit_joint(events, "a", "b", weight="n", driver_cells=300)
halves = spark.range(100).selectExpr("id", "id % 2 AS half")
assert abs(banded.roll_up(halves, halves).toPandas().probability.sum() - 1) < 1e-6
assert grouped.cells().selectExpr("sum(observed)").first()[0] == 9 * banded.run["events"]
pq.write_table(scores.selectExpr("*", "pair_probability(a, b) AS in_sql").toArrow(), "scores.pq")
"""


LARGE_CLIENT = """
import sys
from many_batches import FITS, round_trip
from pyspark.sql import SparkSession

remote, folder = sys.argv[1:]
spark = SparkSession.builder.remote(remote).getOrCreate()
spark.addArtifacts("lowrank_spark.zip", pyfile=True)
print(*(round_trip(spark, name, f"{folder}/{name}") for name in FITS))
"""

FILES_CLIENT = """
import sys
from pyspark.sql import SparkSession
from lowrank_spark import InputError, fit_joint, fit_mixed

remote, folder = sys.argv[1:]
spark = SparkSession.builder.remote(remote).getOrCreate()
spark.addArtifacts("lowrank_spark.zip", pyfile=True)
wrapped = fit_mixed(f"{folder}/a.json", "key", "r.ms", derive={"key": "upper(r.u)"})
print(wrapped.run["events"], wrapped.score(f"{folder}/a.json").first().key)
print(round(fit_mixed(f"{folder}/a.parquet", "u", "took").percentiles().first().p50))
for _ in range(2):
    spark.sql("SELECT 1 a, 2 b").write.save(f"{folder}/t", "delta", "append", partitionBy="a")
    run = fit_joint(f"{folder}/t", "a", "b", output=f"{folder}/out", incremental=True).run
print(run["events"], run["incremental"])
try:
    fit_joint(f"{folder}/table", "u", "took")
except InputError as error:
    print("Hudi" in str(error))
"""


@pytest.fixture
def connect(tmp_path, launch):
    """Run a program as the client of a server of its own, and give what it printed."""
    port = free_port()
    binding = [
        f"--conf=spark.connect.grpc.binding.{s}" for s in ("address=127.0.0.1", f"port={port}")
    ]
    server = "org.apache.spark.sql.connect.service.SparkConnectServer"
    launch(
        "server", "spark-submit", "--master", "local[2]", "--driver-memory", "3g",
        "--properties-file", "spark.properties", *binding, "--class", server, "spark-internal",
    )  # fmt: skip
    wait_for(lambda: "Spark Connect server started" in (tmp_path / "server.log").read_text())

    def run(program):
        client = [sys.executable, "-c", program, f"sc://127.0.0.1:{port}", tmp_path]
        return subprocess.check_output(client, cwd=tmp_path, timeout=1200, text=True).split()

    return run


def test_large_tables_of_every_kind_pass_through_connect(connect):
    assert connect(LARGE_CLIENT)[0] == str(1000 * 1000)


def test_files_and_logs_are_read_through_connect(tmp_path, connect):
    (tmp_path / "a.json").write_text('{"r": [{"u": "a", "ms": "1,5"}, {"u": "a", "ms": "2"}]}' * 2)
    (tmp_path / "table/.hoodie").mkdir(parents=True)
    (tmp_path / "table/.hoodie/hoodie.properties").write_text("hoodie.table.name=table")
    for file in ("a.parquet", "table/a.parquet"):
        pd.DataFrame({"u": [1] * 50, "took": pd.Timedelta(3, "s")}).to_parquet(tmp_path / file)
    assert connect(FILES_CLIENT) == ["4", "A", "3", "2", "True", "True"]


def test_fit_save_load_and_score_through_connect(tmp_path, counts, connect):
    connect(CLIENT)
    scores = pd.read_parquet(tmp_path / "scores.pq")
    expected = estimate_joint(counts).probability(scores.a, scores.b)
    np.testing.assert_allclose(scores[["probability", "in_sql"]].T, [expected] * 2)
    assert (scores.d_density > 0).all()
    assert (scores.m_density > 0).all()


SERVERLESS = """
import sys
from pyspark.errors import AnalysisException
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame

def refuse(*arguments, **options):
    raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS] This is not supported.")

def get(conf, key, *default, allowed=RuntimeConf.get):
    is_shown = key in ("spark.sql.session.timeZone", "spark.sql.ansi.enabled")
    is_ours = "lowrank_spark" in sys._getframe(1).f_code.co_filename
    return allowed(conf, key, *default) if is_shown or not is_ours else refuse()

for name in ("persist", "cache", "unpersist", "checkpoint", "localCheckpoint"):
    setattr(DataFrame, name, refuse)
RuntimeConf.get, RuntimeConf.set, RuntimeConf.getAll = get, refuse, property(refuse)
"""

SERVERLESS_JOBS = """
import numpy as np
from lowrank_spark import monitor_day, watch

def matrix(model):
    return model.score(events).orderBy("a", "b").toArrow()["probability"].to_numpy()

np.save("partitioned", matrix(banded))
options = {"weight": "n", "output": f"{folder}/nightly", "incremental": True}
for day in ("2026-03-01", "2026-03-02"):
    rows = events.selectExpr("*", f"DATE '{day}' AS day")
    rows.write.save(f"{folder}/days", "delta", "append")
    night = monitor_day("joint", f"{folder}/days", "a", "b", day=day, day_column="day", **options)
    run = fit_joint(f"{folder}/days", "a", "b", **options).run
print(night["events"], run["events"], run["incremental"])

day, shop = "DATE '2026-03-01' + int(id DIV 100) AS day", "IF(id < 2950, id % 3, NULL) AS shop"
spark.range(3000).selectExpr(day, shop).write.save(f"{folder}/sales", "delta")
for through in ("2026-03-29", "2026-03-30"):
    result = watch(f"{folder}/sales", "day", output=f"{folder}/watch", through=through)
print(*(finding["column"] for finding in result.findings))
"""


def test_a_server_that_refuses_caching_checkpoints_and_settings(tmp_path, counts, connect, spark):
    printed = connect(SERVERLESS + CLIENT + SERVERLESS_JOBS)
    assert printed == [str(counts.sum()), str(2 * counts.sum()), "True", "shop"]
    scores = pd.read_parquet(tmp_path / "scores.pq")
    expected = estimate_joint(counts).probability(scores.a, scores.b)
    np.testing.assert_allclose(scores[["probability", "in_sql"]].T, [expected] * 2)
    with_checkpoints = fit_joint(tmp_path / "events", "a", "b", weight="n", driver_cells=300)
    expected = with_checkpoints.scorer().score(scores[["a", "b"]].sort_values(["a", "b"]))
    np.testing.assert_allclose(np.load(tmp_path / "partitioned.npy"), expected.probability, 1e-6)

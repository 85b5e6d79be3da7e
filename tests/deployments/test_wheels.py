"""The two wheels and a logged model, each in a new environment, which pip fills."""

import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import mlflow
import pandas as pd
import pytest

from lowrank_spark import fit_joint

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
EVENTS = pd.DataFrame({"user": [*"aab"] * 9, "item": [*"pqq"] * 9})


def run(*command, folder, status=0):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == status, done.stderr[-2000:]
    return done.stdout + done.stderr * bool(status)


def new_environment(folder, *requirements):
    run(sys.executable, "-m", "venv", "env", folder=folder)
    run("env/bin/python", "-m", "pip", "install", "--no-compile", *requirements, folder=folder)


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    dist = tmp_path_factory.mktemp("dist")
    run("make", "wheels", f"DIST={dist}", folder=ROOT)
    return {wheel.name.partition("-")[0]: wheel for wheel in dist.iterdir()}


def test_the_usual_wheel_fits_and_the_skinny_one_scores(wheels, tmp_path, quick_java):
    (job := tmp_path / "job").mkdir()
    EVENTS.to_csv(job / "events.csv", index=False)
    new_environment(job, wheels["lowrank_spark"])
    fit = "joint", "--input", "events.csv", "--x", "user", "--y", "item", "--output", "../model"
    assert "Tables: ../model" in run("env/bin/lowrank-spark", *fit, folder=job)

    new_environment(tmp_path, f"{wheels['lowrank_spark_skinny']}[scorer]")
    installed = run("env/bin/python", "-m", "pip", "freeze", folder=tmp_path).lower()
    assert not [name for name in ("pyspark", "delta-spark", "plotly", "jinja") if name in installed]
    score = "import lowrank_spark as l; print(l.load_scorer('model').top_y_given_x('b')[0][0])"
    assert run("env/bin/python", "-c", score, folder=tmp_path) == "q\n"
    assert "needs pyspark" in run("env/bin/lowrank-spark", *fit, folder=tmp_path, status=2)


def test_the_wheels_hold_the_same_code(wheels):
    usual, skinny = (
        {i.filename: i.CRC for i in zipfile.ZipFile(wheel).infolist() if "-info" not in i.filename}
        for wheel in wheels.values()
    )
    assert usual == skinny
    assert "lowrank_spark/templates/report.js" in usual


LOG = """
import pickle, sys
sys.path.insert(0, "package.zip")
import mlflow, lowrank_spark.mlflow
assert "package.zip" in lowrank_spark.__file__
mlflow.set_tracking_uri(sys.argv[1])
mlflow.set_experiment("tests")
print(lowrank_spark.mlflow.log_model(pickle.load(open("scorer", "rb"))).model_uri)
"""
PREDICT = """
import mlflow
print(*mlflow.pyfunc.load_model("model").predict([{"user": "a", "item": "p"}]).status)
"""


def test_a_model_logged_from_a_zip_loads_with_its_requirements_alone(spark, mlflow_store, tmp_path):
    run(
        sys.executable,
        "-m",
        "zipfile",
        "-c",
        tmp_path / "package.zip",
        "lowrank_spark",
        folder=ROOT,
    )
    (tmp_path / "scorer").write_bytes(pickle.dumps(fit_joint(EVENTS, "user", "item").scorer()))
    uri = run(sys.executable, "-c", LOG, mlflow_store, folder=tmp_path).split()[-1]
    mlflow.artifacts.download_artifacts(uri, dst_path=str(tmp_path / "model"))
    new_environment(tmp_path, "-r", "model/requirements.txt")
    assert run("env/bin/python", "-c", PREDICT, folder=tmp_path) == "ok\n"

"""A real MLflow store in a local folder."""

import datetime
import subprocess
import sys

import mlflow
import pandas as pd
import pytest

from lowrank_spark import fit_joint, fit_mixed
from lowrank_spark.mlflow import log_model

LOAD_AND_PREDICT = """
import sys
sys.modules["pyspark"] = None
import mlflow, pandas as pd
store, model, folder = sys.argv[1:]
mlflow.set_tracking_uri(store)
scores = mlflow.pyfunc.load_model(model).predict(pd.read_pickle(f"{folder}/events"))
scores.to_pickle(f"{folder}/scores")
"""


@pytest.mark.slow
def test_a_logged_model_gives_sparks_scores_in_a_new_process(spark, mlflow_store, tmp_path):
    events = pd.DataFrame({"user": [*"aaabbc"] * 9, "item": [1, 1, 2, 3, 3, 1] * 9, "shop": True})
    model = fit_joint(events, "user", "item", group_by="shop")
    logged = log_model(model, given="x", explain=True)
    assert mlflow.active_run() is None
    assert logged.signature.inputs.input_names() == ["user", "item", "shop"]
    metrics = mlflow.get_run(logged.run_id).data.metrics
    assert (metrics["events"], metrics["rows"], metrics["columns"]) == (54, 3, 3)

    asked = pd.DataFrame({"user": ["a", "z", None], "item": [2, 1, 1], "shop": True})
    asked.to_pickle(tmp_path / "events")
    command = sys.executable, "-c", LOAD_AND_PREDICT, mlflow_store, logged.model_uri, tmp_path
    subprocess.run(command, check=True, cwd=tmp_path)
    found = pd.read_pickle(tmp_path / "scores").astype({"likeliest_y": float})
    assert list(found) == logged.signature.outputs.input_names()
    expected = model.score(asked, given="x", explain=True).toPandas()[list(found)]
    pd.testing.assert_frame_equal(found, expected)


def test_the_signature_lets_through_what_the_scorer_can_match(spark, mlflow_store, setting):
    """Dates, times in any zone, and whole numbers that a null has made floats."""
    setting("spark.sql.session.timeZone", "Asia/Tokyo")
    times = pd.date_range("2026-03-01", periods=60, freq="h", tz="Europe/Paris")
    events = pd.DataFrame({"user": [1, 2] * 30, "at": times, "day": datetime.date(2026, 3, 1)})
    scorer = fit_mixed(events, "user", "at", group_by="day").scorer()
    with mlflow.start_run() as run:
        logged = log_model(scorer)
    assert logged.run_id == run.info.run_id
    pyfunc = mlflow.pyfunc.load_model(logged.model_uri)
    for asked in (events, events.assign(user=[1, None] * 30)):
        expected = scorer.score(asked).iloc[:, 3:]
        assert "ok" in set(expected.status)
        pd.testing.assert_frame_equal(pyfunc.predict(asked), expected)

"""A real MLflow store in a local folder."""

import datetime
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations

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


LONG_ID = 1234567890123456789
CALLS = [
    {"http": {"page": page, "at": "2024-03-05T10:00:00Z"}, "user": LONG_ID}
    for page in ("007", "7.0")
]


@pytest.fixture(scope="module")
def served(spark, mlflow_store):
    call = "named_struct('page', '007', 'at', timestamp_seconds(1709632000 + 20 * id)) AS http"
    events = spark.range(80).selectExpr(call, f"{LONG_ID} AS user")
    model = fit_mixed(events, "http.page", "http.at", group_by="user", method="histogram")
    logged = log_model(
        model, given="x", explain=True, extra_pip_requirements=["flask"], params={"a": 1}
    )
    return mlflow.pyfunc.load_model(logged.model_uri)


def post(model, body, content_type="application/json"):
    """The predictions that MLflow's server answers with, read as strict JSON."""
    text = body if isinstance(body, str) else json.dumps(body)
    answer = invocations(text, content_type, model, model.metadata.get_input_schema())
    return json.loads(answer.response, parse_constant=pytest.fail)["predictions"]


def test_a_request_may_be_json_csv_or_nested(served):
    flat = pd.json_normalize(CALLS)
    expected = post(served, {"dataframe_records": CALLS})
    assert [row["status"] for row in expected] == ["ok", "unknown_label"]
    assert (expected[1]["density"], expected[1]["usual_low"]) == (None, None)
    assert expected[0]["usual_low"].startswith("2024-03-05T09:")
    assert post(served, flat.to_csv(index=False), "text/csv") == expected
    for body in (
        {"dataframe_split": flat.to_dict("split")},
        {"inputs": CALLS},
        {"inputs": flat.to_dict("list")},
        {"instances": CALLS},
    ):
        assert post(served, body) == expected
    assert served.predict(flat.astype("category")).status.tolist() == ["ok", "unknown_label"]


def test_an_impossible_event_has_the_greatest_surprisal(served):
    (found,) = post(served, f"http.page,http.at,user\n007,1999-01-01,{LONG_ID}\n", "text/csv")
    assert (found["status"], found["surprisal"]) == ("off_grid", sys.float_info.max)


def test_a_long_id_beside_a_null_is_exact_or_refused(served):
    text = f"http.page,http.at,user\n007,2024-03-05 10:00Z,{LONG_ID}\n007,2024-03-05 10:00Z,\n"
    assert [row["status"] for row in post(served, text, "text/csv")] == ["ok", "unknown_group"]
    with pytest.raises(MlflowException) as error:
        post(served, {"dataframe_records": [CALLS[0], CALLS[0] | {"user": None}]})
    assert "too large to be exact" in str(error.value.__context__)


def test_the_requirements_do_not_name_this_package(served):
    listed = Path(mlflow.pyfunc.get_model_dependencies(f"models:/{served.metadata.model_id}"))
    names = {re.split("[<=]", line)[0] for line in listed.read_text().split()}
    assert names == {"mlflow", "numpy", "pandas", "pyarrow", "scipy", "flask"}


@pytest.mark.parametrize("kind", ["joint", "mixed", "density"])
def test_a_model_that_was_logged_in_format_3_gives_its_answers(tmp_path, kind):
    fixture = Path(__file__).parent / "fixtures/mlflow_format_3.tar.gz"
    shutil.unpack_archive(fixture, tmp_path, filter="data")
    found = mlflow.pyfunc.load_model(str(tmp_path / kind)).predict(
        pd.read_parquet(tmp_path / "asked.parquet")
    )
    pd.testing.assert_frame_equal(found, pd.read_parquet(tmp_path / f"{kind}.parquet"))

"""Fixtures for the tests, and for the examples in the package's docstrings."""

import doctest
import gc
import os
import tempfile
from contextlib import nullcontext

import pytest
from filelock import FileLock
from hypothesis import settings
from servers import JAVA_OPTIONS
from sessions import FOR_SMALL_DATA, INTERPRETED, OTHER, compiled

from lowrank_spark import Model, Scorer
from lowrank_spark.cli.main import main
from lowrank_spark.cli.session import start_session
from lowrank_spark.maths.arrays import reuse_pages

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # tests talk to no other host

pytest_plugins = ["example_models", "reported"]

reuse_pages()
gc.set_threshold(50_000)  # Py4J makes many small objects

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--other-settings", action="store_true", help="start Spark with unusual ones")


@pytest.fixture(scope="session")
def quick_java():
    """For the shared session, and for the commands that tests start as processes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAVA_TOOL_OPTIONS", JAVA_OPTIONS)
        yield


@pytest.fixture(scope="session")
def spark(tmp_path_factory, quick_java, pytestconfig):
    folder = tmp_path_factory.mktemp("spark")
    chosen = FOR_SMALL_DATA | {"spark.sql.warehouse.dir": str(folder / "warehouse")}
    chosen |= OTHER if pytestconfig.getoption("other_settings") else INTERPRETED
    # Each test process has a session. The first to start may have to fetch Delta's JARs.
    with FileLock(tmp_path_factory.getbasetemp().parent / "lowrank-spark-start.lock"):
        started = start_session("local[2]", chosen, folder / "spark.log")
    yield started
    started.stop()


@pytest.fixture(autouse=True)
def compiled_if_marked(request):
    is_marked = request.node.get_closest_marker("compiled")
    is_needed = is_marked and not request.config.getoption("other_settings")
    with compiled(request.getfixturevalue("spark")) if is_needed else nullcontext():
        yield


@pytest.fixture(scope="module")
def example_model(spark):
    return made_by_docstring(Model, spark, "events", "model")


@pytest.fixture(scope="module")
def example_scorer(spark):
    return made_by_docstring(Scorer, spark, "events", "scorer", "fit_joint")


def made_by_docstring(documented, spark, *wanted):
    """Some of the names that the examples in a class's docstring define."""
    names = {"spark": spark}
    for example in doctest.DocTestParser().get_examples(documented.__doc__):
        exec(example.source, names)
    return {name: names[name] for name in wanted}


@pytest.fixture(autouse=True)
def names_for_examples(request, doctest_namespace, tmp_path_factory, monkeypatch):
    if not isinstance(request.node, pytest.DoctestItem):
        return
    module = request.node.path.stem
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.getbasetemp()))
    if module in ("api", "model", "ml", "distance", "scorer", "mlflow"):
        doctest_namespace["spark"] = request.getfixturevalue("spark")
    if module == "model":
        doctest_namespace |= request.getfixturevalue("example_model")
    if module == "scorer":
        doctest_namespace |= request.getfixturevalue("example_scorer")


@pytest.fixture(scope="module")
def mlflow_store(tmp_path_factory):
    """The URI of a real store in a local folder, which MLflow is set to use."""
    import mlflow  # it takes seconds

    folder = tmp_path_factory.mktemp("mlflow")
    mlflow.set_tracking_uri(uri := f"sqlite:///{folder}/mlflow.db")
    mlflow.set_experiment(experiment_id=mlflow.create_experiment("tests", str(folder)))
    return uri


@pytest.fixture
def setting(spark):
    """Change a setting of the shared session for one test."""
    before = {}

    def change(key, value):
        before.setdefault(key, spark.conf.get(key, None))
        spark.conf.unset(key) if value is None else spark.conf.set(key, value)

    yield change
    for key, value in before.items():
        change(key, value)


@pytest.fixture
def command(spark, capsys):
    """Run the command line in the shared session. Gives its status, output and error lines."""

    def run(*arguments):
        status = main([*map(str, arguments), "--quiet"])
        printed = capsys.readouterr()
        return status, printed.out, printed.err.splitlines()

    return run

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lowrank_spark"
BOTTOM = ["errors", "printable"]
LAYERS = ["maths", "lake", "scan", "sources", "stages", "storage", "fitting", "queries"]
LAYERS += ["request", "monitor", "model", "api"]


def files(layer):
    found = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert found
    return found


def imports(layer):
    """The modules that a folder or module of the package imports."""
    nodes = [node for file in files(layer) for node in ast.walk(ast.parse(file.read_text()))]
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


def layers_used(layer):
    ours = (name for name in imports(layer) if name.startswith("lowrank_spark"))
    return {name.removeprefix("lowrank_spark.").split(".")[0] for name in ours}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    assert layers_used(layer) <= {*BOTTOM, *LAYERS[: LAYERS.index(layer) + 1]}


def test_the_mathematics_needs_no_spark():
    assert [name for name in imports("maths") if name.startswith("pyspark")] == []


def test_queries_need_no_fitting():
    assert "fitting" not in layers_used("queries")


@pytest.mark.parametrize("front", ["cli", "ml"])
def test_the_fronts_reach_spark_through_the_public_names_only(front):
    # The others only check options, handle text and write a file.
    helpers = {
        f"lowrank_spark.{name}"
        for name in (*BOTTOM, "api", "request", "lake.sql_text", "lake.faults", "lake.store")
    }
    inner = {name for name in imports(front) if name.startswith("lowrank_spark.")}
    assert {name for name in inner if not name.startswith("lowrank_spark.cli")} <= helpers
    assert [file.name for file in files(front) if "._estimate" in file.read_text()] == []

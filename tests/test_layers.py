import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import get_args

import pytest

from lowrank_spark.kinds import KINDS, Part

PACKAGE = Path(__file__).parents[1] / "lowrank_spark"
BOTTOM = ["errors", "printable", "templating", "option", "kinds", "limits"]
LAYERS = ["maths", "spec", "distributed", "lake", "inputs", "counting", "storage", "fitting"]
QUESTIONS = ["precomputed", "serving", "scoring", "sampling", "roll_up", "drift", "sql", "report"]
LAYERS += [*QUESTIONS, "request", "monitoring", "watching", "model", "running", "api", "mlflow"]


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


@pytest.mark.parametrize("layer", ["maths", "precomputed", "serving"])
def test_the_mathematics_and_the_scorer_need_no_spark(layer):
    assert [name for name in imports(layer) if name.startswith("pyspark")] == []


def test_the_package_and_its_array_estimators_load_no_pyspark():
    program = """
import sys, numpy as np, lowrank_spark
from lowrank_spark import InputError, Scorer, load_scorer
lowrank_spark.estimate_joint([[3, 1], [2, 5]])
lowrank_spark.estimate_density(*np.random.default_rng(0).normal(size=(2, 50)))
lowrank_spark.estimate_density_1d(np.arange(50))
print(sorted({name.partition(".")[0] for name in sys.modules} & {"pyspark", "py4j", "delta"}))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


@pytest.mark.parametrize("layer", QUESTIONS)
def test_a_question_to_a_model_needs_no_fitting(layer):
    assert "fitting" not in layers_used(layer)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_each_part_of_a_kind_exists_in_the_layer_that_loads_it(kind):
    layers = {"partitioned": "fitting", "figure": "report"}
    for part, name in kind.parts.items():
        assert (name.split(".")[0], bool(kind.load(part))) == (layers.get(part, part), True)
    assert {*get_args(Part)} - {*kind.parts} <= {"partitioned"}


def test_no_two_modules_or_classes_share_a_name_or_differ_by_a_plural():
    sources = [file for file in PACKAGE.rglob("*.py") if not file.stem.startswith("__")]
    nodes = [node for file in sources for node in ast.parse(file.read_text()).body]
    classes = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    for names in ([file.stem for file in sources], classes):
        times = Counter(name.strip("_").removesuffix("s") for name in names)
        assert [name for name, count in times.items() if count > 1] == []


@pytest.mark.parametrize("front", ["cli", "ml"])
def test_the_fronts_reach_spark_through_the_public_names_only(front):
    # The others only check options, handle text and write a file.
    helpers = {
        f"lowrank_spark.{name}"
        for name in (
            *BOTTOM,
            "api",
            "request",
            "running",
            "spec",
            "inputs.file_options",
            "precomputed.added_columns",
        )
    }
    helpers |= {
        f"lowrank_spark.lake.{name}" for name in ("sql_text", "spark_errors", "hadoop_files")
    }
    inner = {name for name in imports(front) if name.startswith("lowrank_spark.")}
    assert {name for name in inner if not name.startswith("lowrank_spark.cli")} <= helpers
    assert [file.name for file in files(front) if "._estimate" in file.read_text()] == []


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_files_that_a_page_names_exist(page):
    names = re.findall(r"`(\w+/[\w/.]*|\w+\.py)`", (PACKAGE.parent / page).read_text())
    roots = PACKAGE.parent, PACKAGE, PACKAGE / "counting"
    assert names
    assert [name for name in names if not any((root / name).exists() for root in roots)] == []


@pytest.mark.parametrize(
    ("missing", "program", "message"),
    [
        ("pyspark", "from lowrank_spark import fit_joint", "fit_joint needs pyspark"),
        ("deltalake", "import lowrank_spark; lowrank_spark.load_scorer('a')", "needs deltalake"),
        ("delta", "import lowrank_spark.__main__ as m; exit(m.main())", "needs delta-spark"),
    ],
)
def test_a_missing_library_is_named(missing, program, message):
    without = f"import sys; sys.modules[{missing!r}] = None; {program}"
    command = [sys.executable, "-c", without, "sql", "--model", "a", "SELECT 1"]
    assert message in subprocess.run(command, capture_output=True, text=True).stderr

"""Log a model to MLflow as a pyfunc that needs no Spark. It needs the `mlflow` extra."""

import decimal
import json
import sys
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow.parquet as pq

from lowrank_spark.errors import InputError, needed_for
from lowrank_spark.precomputed.added_columns import (
    added_names,
    explanation_names,
    is_given_x,
    score_names,
)
from lowrank_spark.serving.loaded_run import LoadedRun, Selection
from lowrank_spark.serving.scorer import Scorer
from lowrank_spark.serving.times import DATED_TYPES
from lowrank_spark.spec import Spec
from lowrank_spark.storage.records import Run, runs_table
from lowrank_spark.storage.whole_run import (
    runs_of,
)

if TYPE_CHECKING:
    from mlflow.models import ModelSignature
    from mlflow.models.model import ModelInfo

    from lowrank_spark.model import Model

__all__ = ["log_model"]

_FIGURES = (
    *("events", "dropped", "groups", "rows", "columns", "rank", "listed_cells"),
    *("held_out_error", "histogram_error", "smoothed_error", "decayed_error"),
)
_LIBRARIES = "numpy", "pandas", "pyarrow", "scipy"  # all that a scorer imports
_MLFLOW_TYPES = {name: name for name in ("string", "boolean", "binary", "float", "double")}
_MLFLOW_TYPES |= {"tinyint": "integer", "smallint": "integer", "int": "integer", "bigint": "long"}


def log_model(
    model: "Model | Scorer",
    name: str = "model",
    *,
    given: str | None = None,
    explain: bool = False,
    **mlflow_options: Any,
) -> "ModelInfo":
    """Log a model, its signature, and the figures of its run, to the active or a new MLflow run.

    The pyfunc's `predict` takes a pandas table of events, and gives the columns of their scores.
    The model carries a copy of this package, and so needs only NumPy, pandas, PyArrow and SciPy.

    Args:
        model: a `Model`, or a `Scorer`, which may hold only some groups or labels.
        name: the logged model's name.
        given: "x" makes it score how likely y is for each row's x.
        explain: make it add the events of each x and pair, and what was expected for the x.
        mlflow_options: for `mlflow.pyfunc.log_model`, such as `registered_model_name`.

    Returns:
        MLflow's `ModelInfo`, whose `model_uri` is for `mlflow.pyfunc.load_model`.

    Raises:
        InputError: if MLflow is not installed, or the model is too large for a scorer.

    >>> import mlflow, tempfile
    >>> from lowrank_spark import fit_joint
    >>> mlflow.set_tracking_uri(f"sqlite:///{(folder := tempfile.mkdtemp())}/mlflow.db")
    >>> _ = mlflow.set_experiment(experiment_id=mlflow.create_experiment("shop", folder))
    >>> logged = log_model(fit_joint(spark.range(9).selectExpr("id AS a", "0 AS b"), "a", "b"))
    >>> logged.signature.outputs.input_names()
    ['probability', 'surprisal', 'tail_probability', 'status']
    """
    with needed_for("logging a model"):
        import mlflow
    if not (isinstance(model, Scorer) or hasattr(model, "scorer")):
        raise InputError(f"model must be a Model or a Scorer, not {type(model).__name__}")
    question = {"given": "x" if is_given_x(given) else None, "explain": bool(explain)}
    loaded = (model if isinstance(model, Scorer) else model.scorer())._loaded
    run, spec = loaded.run, Spec.from_json(loaded.run.options)
    options = {"signature": _signature(run, spec, explain), **mlflow_options}
    described = {"kind": run.kind, "x": spec.x, "y": spec.y, "lowrank_run_id": run.run_id}
    options["params"] = described | (options.get("params") or {})
    if options.get("pip_requirements") is None and options.get("conda_env") is None:
        options["pip_requirements"] = _requirements(options.pop("extra_pip_requirements", None))
    figures = {name: value for name in _FIGURES if (value := getattr(run, name)) is not None}
    active = nullcontext() if mlflow.active_run() else mlflow.start_run()
    with active, tempfile.TemporaryDirectory() as scratch:
        _write(loaded, question, folder := Path(scratch, "estimate"))
        _copy_code(files("lowrank_spark"), code := Path(scratch, "lowrank_spark"))
        options["code_paths"] = [str(code), *(options.get("code_paths") or ())]
        logged: ModelInfo = mlflow.pyfunc.log_model(
            name=name, loader_module=__name__, data_path=str(folder), **options
        )
        mlflow.log_metrics(figures, model_id=logged.model_id)
    return logged


def _requirements(extra: str | Iterable[str] | None) -> list[str]:
    """As MLflow takes it, `extra` is a list or the path of a file."""
    # Not `==`, since the MLflow that is added to them may not yet allow the newest release.
    ours = [f"{library}<={version(library)}" for library in _LIBRARIES]
    return [*ours, *([f"-r {extra}"] if isinstance(extra, str) else extra or ())]


def _copy_code(source: Traversable, target: Path) -> None:
    """From a folder or from a ZIP file."""
    if source.is_file():
        target.write_bytes(source.read_bytes())
    elif source.name != "__pycache__":
        target.mkdir()
        for entry in source.iterdir():
            _copy_code(entry, target / entry.name)


def _signature(run: Run, spec: Spec, explain: bool) -> "ModelSignature":
    """Every input takes any type, and the scorer matches it.

    MLflow would refuse 5 for a double, a category for text, and whole numbers that a null has
    turned into floats. It has no type for dates, decimals or time zones.
    """
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema

    anything = AnyType()  # type: ignore[no-untyped-call]
    columns = dict.fromkeys((spec.x, spec.y, *spec.group_by))
    inputs = [ColSpec(anything, name, required="." not in name) for name in columns]
    # A field may come under its dotted name, or within its event. MLflow drops what is not listed.
    parents = {name[:at]: None for name in columns for at, c in enumerate(name) if c == "."}
    inputs += [ColSpec(anything, name, required=False) for name in parents if name not in columns]
    outputs = dict(zip(score_names(spec), ("double", "double", "double", "string"), strict=True))
    if explain:
        y_type = run.input_types[1]
        of_range = y_type if y_type in DATED_TYPES else "double"
        expected = (of_range, of_range) if spec.grid_axes else (y_type, "double")
        outputs |= zip(explanation_names(spec), ("bigint", "bigint", *expected), strict=True)
    added = [ColSpec(_MLFLOW_TYPES.get(t, anything), name) for name, t in outputs.items()]
    return ModelSignature(Schema([*inputs]), Schema([*added]))


def _write(loaded: LoadedRun, question: Mapping[str, Any], folder: Path) -> None:
    """Parquet files with the stored format's columns, which outlast a pickle."""
    folder.mkdir()
    for name, table in {**loaded.tables, "runs": runs_table([loaded.run])}.items():
        pq.write_table(table, folder / f"{name}.parquet")
    (folder / "question.json").write_text(json.dumps(question))


class _Pyfunc:
    def __init__(self, folder: Path) -> None:
        tables = {file.stem: pq.ParquetFile(file).read() for file in folder.glob("*.parquet")}
        (run,) = runs_of(tables.pop("runs"), folder)
        self._scorer = Scorer(LoadedRun(run, tables), Selection(), None)
        self._question = json.loads((folder / "question.json").read_text())
        self._spec = Spec.from_json(run.options)

    def get_raw_model(self) -> Scorer:
        return self._scorer

    def predict(self, model_input: pd.DataFrame, params: object = None) -> pd.DataFrame:
        scored = self._scorer.score(model_input, **self._question)
        added = added_names(self._spec, self._question["explain"], [*scored.columns])
        return _Scores(scored[[*added.values()]].set_axis([*added], axis=1))


class _Scores(pd.DataFrame):  # type: ignore[misc]
    """MLflow's server answers with `to_dict`, and would write NaN and Infinity into its JSON."""

    def to_dict(self, *arguments: Any, **options: Any) -> Any:
        columns = {name: [*map(_for_json, column)] for name, column in self.items()}
        return pd.DataFrame(columns, self.index, dtype=object).to_dict(*arguments, **options)


def _for_json(value: object) -> object:
    if pd.isna(value):
        return None
    if isinstance(value, float):  # an impossible event keeps the greatest surprisal
        return min(max(value, -sys.float_info.max), sys.float_info.max)
    return str(value) if isinstance(value, decimal.Decimal) else value


@cache
def _read_csv_requests_as_text() -> None:
    """MLflow's server guesses the type of a CSV column that is "any", or in older releases fails.

    No signature avoids that and still takes all that a scorer does. So such a request is read as
    text, which keeps a long id or a leading zero. Other models' requests are read as before.
    """
    from mlflow.pyfunc import scoring_server
    from mlflow.types.schema import AnyType

    original: Any = scoring_server.parse_csv_input

    def parse_csv_input(csv_input: Any, schema: Any = None) -> Any:
        if schema is not None and all(isinstance(each.type, AnyType) for each in schema.inputs):
            return pd.read_csv(csv_input, dtype=object)
        return original(csv_input, schema)

    scoring_server.parse_csv_input = parse_csv_input


def _load_pyfunc(data_path: str) -> _Pyfunc:
    """MLflow calls this by its name."""
    _read_csv_requests_as_text()
    return _Pyfunc(Path(data_path))

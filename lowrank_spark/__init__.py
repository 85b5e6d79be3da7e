"""How two columns of labels or numbers go together, by localized SVD on Spark and Delta.

The names below, and those of `lowrank_spark.ml` and `lowrank_spark.mlflow`, are the whole public
interface. Each is imported on its first use, so scorers and array estimates load no PySpark.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from lowrank_spark.errors import needed_for

if TYPE_CHECKING:
    from lowrank_spark.api import (
        accept_day,
        check_fit,
        exclude_day,
        fit_density,
        fit_joint,
        fit_mixed,
        load,
        monitor_day,
        watch,
    )
    from lowrank_spark.drift.distance import Drift
    from lowrank_spark.errors import InputError, LowRankError
    from lowrank_spark.lake.table import Catalog
    from lowrank_spark.maths.density.density_estimate import (
        DensityEstimate,
        DensityEstimate1D,
        estimate_density,
        estimate_density_1d,
    )
    from lowrank_spark.maths.joint.joint_estimate import JointEstimate, estimate_joint
    from lowrank_spark.model import Model
    from lowrank_spark.serving.scorer import Scorer, load_scorer
    from lowrank_spark.watching.watch_result import WatchResult

__version__ = "0.3.0"

__all__ = [
    "Catalog",
    "DensityEstimate",
    "DensityEstimate1D",
    "Drift",
    "InputError",
    "JointEstimate",
    "LowRankError",
    "Model",
    "Scorer",
    "WatchResult",
    "__version__",
    "accept_day",
    "check_fit",
    "estimate_density",
    "estimate_density_1d",
    "estimate_joint",
    "exclude_day",
    "fit_density",
    "fit_joint",
    "fit_mixed",
    "load",
    "load_scorer",
    "monitor_day",
    "watch",
]

# A name is taken from the first of these that has it.
_MODULES = {
    "errors": ("InputError", "LowRankError"),
    "maths.density.density_estimate": (
        *("DensityEstimate", "DensityEstimate1D"),
        *("estimate_density", "estimate_density_1d"),
    ),
    "maths.joint.joint_estimate": ("JointEstimate", "estimate_joint"),
    "serving.scorer": ("Scorer", "load_scorer"),
    "lake.table": ("Catalog",),
    "drift.distance": ("Drift",),
    "model": ("Model",),
    "watching.watch_result": ("WatchResult",),
    "api": __all__,
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                with needed_for(name):
                    return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

"""How two columns of labels or numbers go together, by localized SVD on Spark and Delta.

The names below, and those of `lowrank_spark.ml`, are the whole public interface.
"""

from lowrank_spark.api import (
    accept_day,
    check_fit,
    exclude_day,
    fit_density,
    fit_joint,
    fit_mixed,
    load,
    monitor_day,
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
    "monitor_day",
]

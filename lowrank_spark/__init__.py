"""Joint distributions and densities of two columns, by localized SVD on Spark and Delta.

The names below, and those of `lowrank_spark.ml`, are the whole public interface.
"""

from lowrank_spark.errors import InputError, LowRankError
from lowrank_spark.maths.density.estimate import (
    DensityEstimate,
    DensityEstimate1D,
    estimate_density,
    estimate_density_1d,
)
from lowrank_spark.maths.joint.estimate import JointEstimate
from lowrank_spark.maths.joint.fit import estimate_joint
from lowrank_spark.models.drift import Drift
from lowrank_spark.models.fit import fit_density, fit_joint
from lowrank_spark.models.model import Model, load
from lowrank_spark.storage.table import Catalog

__all__ = [
    "Catalog",
    "DensityEstimate",
    "DensityEstimate1D",
    "Drift",
    "InputError",
    "JointEstimate",
    "LowRankError",
    "Model",
    "estimate_density",
    "estimate_density_1d",
    "estimate_joint",
    "fit_density",
    "fit_joint",
    "load",
]

"""The options of a fit, checked once for arrays, Spark and the command line."""

import math
import sys
from dataclasses import dataclass
from numbers import Integral, Real

from lowrank_spark.errors import InputError

Bounds = tuple[float, float]
"""The least and the greatest value. An open side is infinite."""

METHODS = ("auto", "localized", "paper", "histogram")

DEFAULT_ALPHA = 1.6
"""The paper's bounds on the expected error need alpha above 3/2."""


def finite_range(bounds: Bounds | None) -> Bounds:
    """The least and the greatest finite value within any bounds."""
    low, high = bounds or (-math.inf, math.inf)
    return max(low, -sys.float_info.max), min(high, sys.float_info.max)


def whole(name: str, value: object, least: int = 0) -> int:
    """`value` as an integer that fits a BIGINT, or an error that names it."""
    if not (isinstance(value, Integral) and least <= int(value) < 2**63):
        raise InputError(f"{name} must be a whole number from {least} to 2^63 - 1, not {value!r}")
    return int(value)


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the estimators take. `alpha`, `N`, `K` and `beta` are named as in the paper."""

    method: str = "auto"
    seed: int = 0
    alpha: float | None = None
    N: float | None = None
    K: int | None = None
    beta: float | None = None
    max_rank: int | None = None
    x_bounds: Bounds | None = None
    y_bounds: Bounds | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        whole("seed", self.seed)
        for name in ("alpha", "N"):
            self._only_for(name, "paper")
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 1 < float(value) < math.inf):
                raise InputError(f"{name} must be a number above 1, not {value!r}")
        self._only_for("K", "paper", "localized")
        self._only_for("beta", "paper", "localized")
        self._only_for("max_rank", "auto", "localized")
        for name in ("K", "max_rank"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name), least=1)
        if self.beta is not None and not (isinstance(self.beta, Real) and 0 < self.beta <= 1):
            raise InputError(f"beta must be above 0 and at most 1, not {self.beta!r}")

    def bounds(self, axis: str) -> Bounds | None:
        return self.x_bounds if axis == "x" else self.y_bounds

    def _only_for(self, name: str, *methods: str) -> None:
        if getattr(self, name) is not None and self.method not in methods:
            allowed = " or ".join(methods)
            raise InputError(f"{name} applies only to method {allowed}, not to {self.method}")

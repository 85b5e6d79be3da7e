"""The options that the estimators take, from arrays and from Spark alike."""

import math
import sys
from dataclasses import dataclass

from lowrank_spark.errors import InputError
from lowrank_spark.limits import LIMITS, Limits
from lowrank_spark.option import check_options, number_in, one_of, option, whole, whole_from

Bounds = tuple[float, float]
"""The least and the greatest value. An open side is infinite."""

METHODS = ("auto", "localized", "paper", "histogram")

DEFAULT_ALPHA = 1.6
"""The paper's bounds on the expected error need alpha above 3/2."""

_ABOVE_ONE = number_in("a number above 1", lambda value: 1 < value < math.inf)
_BOUNDS_HELP = (
    "the least and greatest possible {}, or None for an open side; values outside are dropped and "
    "counted"
)


def finite_range(bounds: Bounds | None) -> Bounds:
    """The least and the greatest finite value within any bounds."""
    low, high = bounds or (-math.inf, math.inf)
    return max(low, -sys.float_info.max), min(high, sys.float_info.max)


@dataclass(frozen=True, kw_only=True)
class Options:
    """`alpha`, `N`, `K` and `beta` are named as in the paper."""

    method: str = option(
        "auto",
        str,
        "METHOD",
        "auto (the default), localized, paper or histogram",
        check=one_of(*METHODS),
    )
    seed: int = option(0, int, "N", "fixes the sample split; the default is 0", check=whole)
    alpha: float | None = option(
        None,
        float,
        "A",
        "for method paper, the constant alpha of its thresholds: above 1, and 1.6 by default",
        check=_ABOVE_ONE,
    )
    N: float | None = option(
        None,
        float,
        "N",
        "for method paper, the constant N of its thresholds; by default the events or labels",
        check=_ABOVE_ONE,
        kinds=("joint", "mixed"),
    )
    K: int | None = option(
        None,
        int,
        "K",
        "for methods paper and localized, the density's rank; chosen from the data by default",
        check=whole_from(1),
        kinds=("density",),
    )
    beta: float | None = option(
        None,
        float,
        "B",
        "for methods paper and localized, the smoothness, up to 1; chosen by default",
        check=number_in("above 0 and at most 1", lambda value: 0 < value <= 1),
        kinds=("density",),
    )
    max_rank: int | None = option(
        None,
        int,
        "N",
        "the highest rank to try, in place of what a budget of time and memory allows",
        check=whole_from(1),
        kinds=("joint",),
    )
    x_bounds: Bounds | None = option(None, tuple, "X", _BOUNDS_HELP.format("x"), kinds=("density",))
    y_bounds: Bounds | None = option(
        None, tuple, "Y", _BOUNDS_HELP.format("y"), kinds=("density", "mixed")
    )
    limits: Limits = LIMITS

    def __post_init__(self) -> None:
        self._only_for("alpha", "paper")
        self._only_for("N", "paper")
        self._only_for("K", "paper", "localized")
        self._only_for("beta", "paper", "localized")
        self._only_for("max_rank", "auto", "localized")
        check_options(self)

    def bounds(self, axis: str) -> Bounds | None:
        return self.x_bounds if axis == "x" else self.y_bounds

    def _only_for(self, name: str, *methods: str) -> None:
        if getattr(self, name) is not None and self.method not in methods:
            allowed = " or ".join(methods)
            raise InputError(f"{name} applies only to method {allowed}, not to {self.method}")

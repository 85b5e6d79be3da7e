"""From counts to an estimate, by any of the four methods."""

import logging
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from lowrank_spark.errors import InputError
from lowrank_spark.maths.arrays import Runner, run_here
from lowrank_spark.maths.density.units import numbers
from lowrank_spark.maths.held_out import HeldOut, compare, known
from lowrank_spark.maths.joint import auto_joint, small_tables
from lowrank_spark.maths.joint.baselines import histogram, independence
from lowrank_spark.maths.joint.blocks import Fit
from lowrank_spark.maths.joint.factored import Factored, JointEstimate
from lowrank_spark.maths.joint.kneser_ney import learn_discounts
from lowrank_spark.maths.joint.localized import localized
from lowrank_spark.maths.joint.paper import algorithm_1
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import (
    EVERYTHING,
    FIRST,
    MOST_EVENTS,
    TEST,
    TRAINING,
    VALIDATION,
    SplitCounts,
    split_counts,
)

log = logging.getLogger("lowrank_spark")

RANK_NOTICE = "The rank is at its limit; a higher max_rank may gain more, and takes longer."


def estimate_joint(
    counts: Any,
    *,
    method: str = "auto",
    seed: int = 0,
    alpha: float | None = None,
    N: float | None = None,
    max_rank: int | None = None,
) -> JointEstimate:
    """Estimate the probability matrix behind a table of event counts. No JVM starts.

    Memory grows with the non-zero cells and the labels, not with rows x columns.

    Args:
        counts: whole numbers >= 0 of shape (rows, columns), as an array, a data frame or a SciPy
            sparse array. A masked cell has no events.
        method: "auto", "localized", "paper" or "histogram".
        seed: fixes the sample split.
        alpha, N: the constants of the paper's Algorithm 1, for method "paper".
        max_rank: the highest rank to try, in place of what a budget of time and memory allows.
            A warning is logged where either binds.

    >>> estimate = estimate_joint([[300, 100], [450, 150]])
    >>> estimate.to_dense().round(2).tolist()
    [[0.3, 0.1], [0.45, 0.15]]
    """
    options = Options(method=method, seed=seed, alpha=alpha, N=N, max_rank=max_rank)
    fit = fit_counts(split_counts(_checked(counts), seed), options)
    if fit.limited:
        log.warning(RANK_NOTICE)
    return JointEstimate(fit.matrix, fit.rank)


def fit_and_test(
    split: SplitCounts, options: Options, run: Runner = run_here
) -> tuple[Fit, HeldOut | None]:
    """The estimate from all counts, and the test error of its like from the training counts."""
    if small_tables.suits(split, options):
        parts = split.dense_parts()
        return small_tables.fit(parts.sum(0), options), small_tables.test(parts, options)
    fit, trained = _fit_in_steps(split, options, run)
    training = split.matrix(*TRAINING)
    if training.nnz == 0:
        return fit, None
    validation, test = (known(split.matrix(part), training) for part in (VALIDATION, TEST))
    base = independence(training.sign())
    smoothed = learn_discounts(training, validation, base).smoothed(training, base)
    return fit, compare(
        trained().at,
        histogram(training).matrix.at,
        independence(training).at,
        validation,
        test,
        smoothed=smoothed.at,
    )


def fit_parts(split: SplitCounts, parts: tuple[int, ...], options: Options, run: Runner) -> Fit:
    """The estimate from some parts of the split, by a method that has no choices to make."""
    bins = split.row_bins, split.column_bins
    if options.method == "paper":
        halves = split.matrix(FIRST), split.matrix(*parts[1:])
        return algorithm_1(*halves, *bins, alpha=options.alpha, N=options.N, run=run)
    if options.method == "localized":
        return localized(split.matrix(*parts), *bins, options.seed, run, options.max_rank)
    return histogram(split.matrix(*parts))


def fit_counts(split: SplitCounts, options: Options) -> Fit:
    if small_tables.suits(split, options):
        return small_tables.fit(split.dense_parts().sum(0), options)
    return _fit_in_steps(split, options, run_here)[0]


def _fit_in_steps(
    split: SplitCounts, options: Options, run: Runner
) -> tuple[Fit, Callable[[], Factored]]:
    """The estimate from all counts, and a way to get its like from the training counts."""
    if options.method == "auto":
        counts, training = split.matrix(*EVERYTHING), split.matrix(*TRAINING)
        if training.nnz == 0:
            training = counts  # a handful of events: nothing is held out, and no error is reported
        validation = known(split.matrix(VALIDATION), training)
        recipe = auto_joint.choose(split, training, validation, options, run)
        return auto_joint.refit(recipe, split, counts, options, run), recipe.trained

    return (
        fit_parts(split, EVERYTHING, options, run),
        lambda: fit_parts(split, TRAINING, options, run).matrix,
    )


def _as_array(counts: Any) -> NDArray[Any]:
    """Dense counts in a type and a byte order that SciPy takes."""
    try:
        array = np.asarray(counts.filled(0) if np.ma.isMaskedArray(counts) else counts)
    except ValueError:
        raise InputError("counts must be a 2-D array, but its rows differ in length") from None
    if array.dtype == object:  # as pandas' nullable types give
        is_whole = all(isinstance(value, Integral) for value in array.flat)
        array = np.array(array.tolist()) if is_whole else array
    if array.dtype == object or array.dtype.kind == "f":
        return numbers("counts", array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _checked(counts: Any) -> sp.csr_array:
    array = counts if sp.issparse(counts) else _as_array(counts)
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(f"counts must be a 2-D array of numbers, not {array.ndim}-D {array.dtype}")
    cells = sp.coo_array(array)
    values = cells.data.astype(float)
    wrong = ~np.isfinite(values) | (values < 0) | (values != np.floor(values))
    if wrong.any():
        at = wrong.argmax()
        raise InputError(
            f"counts must be whole numbers >= 0, but cell ({cells.row[at]}, {cells.col[at]}) "
            f"holds {cells.data[at]}"
        )
    if not 0 < values.sum() < MOST_EVENTS:
        raise InputError(f"counts must add up to between 1 and 2^62, not {values.sum():g}")
    # Widen first: the conversion adds up repeated cells, which could overflow a narrow type.
    matrix = sp.csr_array((cells.data.astype(np.int64), cells.coords), shape=cells.shape)
    matrix.eliminate_zeros()
    return matrix

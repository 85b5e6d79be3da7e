"""From counts to an estimate, by any of the four methods."""

from collections.abc import Callable

from lowrank_spark.maths.arrays import Floats, Runner, run_here
from lowrank_spark.maths.held_out import HeldOut, compare, known
from lowrank_spark.maths.joint import auto_joint, small_tables
from lowrank_spark.maths.joint.baselines import histogram, independence, learn_discounts
from lowrank_spark.maths.joint.blocks import JointFit
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.localized import localized
from lowrank_spark.maths.joint.paper import algorithm_1
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import EVERYTHING, FIRST, TEST, TRAINING, VALIDATION, SplitCounts


def fit_and_test(
    split: SplitCounts, options: Options, run: Runner = run_here
) -> tuple[JointFit, HeldOut | None]:
    """The estimate from all counts, and the test loss of the same method on the training counts."""
    if small_tables.suits(split, options):
        (tested,) = small_tables.test((parts := split.dense_parts())[:, None], options)
        return _fit_small(parts.sum(0), options), tested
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


def fit_parts(
    split: SplitCounts, parts: tuple[int, ...], options: Options, run: Runner
) -> JointFit:
    """The estimate from some parts of the split, by a method that has nothing to tune."""
    bins = split.row_bins, split.column_bins
    if options.method == "paper":
        halves = split.matrix(FIRST), split.matrix(*parts[1:])
        return algorithm_1(*halves, *bins, alpha=options.alpha, N=options.N, run=run)
    if options.method == "localized":
        return localized(split.matrix(*parts), *bins, options.seed, run, options.max_rank)
    return histogram(split.matrix(*parts))


def fit_split(split: SplitCounts, options: Options) -> JointFit:
    if small_tables.suits(split, options):
        return _fit_small(split.dense_parts().sum(0), options)
    return _fit_in_steps(split, options, run_here)[0]


def _fit_small(counts: Floats, options: Options) -> JointFit:
    return small_tables.fit(counts[None], options)[0].factored(counts)


def _fit_in_steps(
    split: SplitCounts, options: Options, run: Runner
) -> tuple[JointFit, Callable[[], Factored]]:
    """The estimate from all counts, and a function that gives the one from the training counts."""
    if options.method == "auto":
        counts, training = split.matrix(*EVERYTHING), split.matrix(*TRAINING)
        if training.nnz == 0:
            training = counts  # a handful of events: nothing is held out, and no error is reported
        validation = known(split.matrix(VALIDATION), training)
        hyperparameters = auto_joint.choose(split, training, validation, options, run)
        return auto_joint.refit(
            hyperparameters, split, counts, options, run
        ), hyperparameters.trained

    return (
        fit_parts(split, EVERYTHING, options, run),
        lambda: fit_parts(split, TRAINING, options, run).matrix,
    )

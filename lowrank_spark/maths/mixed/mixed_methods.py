"""From the counts of labels by intervals to each label's distribution, by any of the methods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from lowrank_spark.maths.arrays import (
    Floats,
    Integers,
    Runner,
    ratio,
    row_indices,
    run_here,
    with_values,
)
from lowrank_spark.maths.density.axis import Axis
from lowrank_spark.maths.effective_events import unit_folds
from lowrank_spark.maths.held_out import HeldOut, compare, known
from lowrank_spark.maths.joint.baselines import histogram
from lowrank_spark.maths.joint.blocks import BlockRecord, PaperConstants, Spectrum
from lowrank_spark.maths.joint.factored import Factored
from lowrank_spark.maths.joint.joint_methods import fit_parts
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.mixed import auto_mixed
from lowrank_spark.maths.mixed.auto_mixed import LabelEstimates
from lowrank_spark.maths.mixed.intervals import Intervals, intervals
from lowrank_spark.maths.mixed.overall_shape import OverallShape
from lowrank_spark.maths.mixed.percentiles import limited, pinned
from lowrank_spark.maths.split import EVERYTHING, TEST, TRAINING, VALIDATION, SplitCounts

_TESTED_LABELS = 20_000  # of more, an evenly spaced sample gives the held-out loss


@dataclass(frozen=True)
class MixedFit:
    """An estimate of a number by label. Labels x intervals may be too many to hold at once."""

    shares: Floats
    """The probability of each label."""
    estimates: Callable[[Integers], LabelEstimates]
    """For some labels that have events."""
    rank: int | None = None
    blocks: Sequence[BlockRecord] = ()
    pooled: Spectrum | None = None
    hyperparameters: auto_mixed.MixedHyperparameters | None = None
    """For the method `auto`, what it takes to estimate other labels in the same way."""
    constants: PaperConstants | None = None
    limited: ClassVar[bool] = False

    def distributions(self, rows: Integers) -> Floats:
        return self.estimates(rows).distributions


def on_intervals(split: SplitCounts, grid: Axis, options: Options) -> tuple[SplitCounts, Intervals]:
    """Counts on the counting grid, moved to the intervals of the estimate."""
    axis = intervals(grid, split.column_events, options.y_bounds)
    return on_axis(split, axis), axis


def on_axis(split: SplitCounts, axis: Intervals) -> SplitCounts:
    return split.moved(split.rows, axis.of_cell[split.columns], (split.shape[0], axis.size))


def fit_and_test(
    split: SplitCounts, axis: Intervals, options: Options, run: Runner = run_here
) -> tuple[MixedFit, HeldOut | None]:
    """The estimate from all counts, and the test loss of the same method on the training counts."""
    held_out = None
    if split.parts[list(TRAINING)].any():
        held_out = held_out_loss(fit_conditionals(split, TRAINING, axis, options, run), split, axis)
    return fit_conditionals(split, EVERYTHING, axis, options, run), held_out


def learn_hyperparameters(
    split: SplitCounts, parts: tuple[int, ...], axis: Intervals, seed: int
) -> auto_mixed.MixedHyperparameters:
    return auto_mixed.learn(split.matrix(*parts), unit_folds(split, parts), axis, seed)


def fit_with(
    hyperparameters: auto_mixed.MixedHyperparameters, split: SplitCounts, parts: tuple[int, ...]
) -> MixedFit:
    counts, folds = split.matrix(*parts), unit_folds(split, parts)

    def blended(rows: Integers) -> LabelEstimates:
        chunk = counts[rows]
        estimates = hyperparameters.estimates(chunk, [fold[rows] for fold in folds])
        held = limited(estimates.distributions, chunk, estimates.effective_events)
        return replace(estimates, distributions=pinned(held, chunk))

    shares = ratio(counts.sum(1), counts.sum())
    return MixedFit(
        shares,
        blended,
        hyperparameters.candidates.shapes.rank,
        (),
        hyperparameters.pooled,
        hyperparameters,
    )


def fit_conditionals(
    split: SplitCounts, parts: tuple[int, ...], axis: Intervals, options: Options, run: Runner
) -> MixedFit:
    if options.method == "auto":
        return fit_with(learn_hyperparameters(split, parts, axis, options.seed), split, parts)

    counts = split.matrix(*parts)
    fit, overall = fit_parts(split, parts, options, run), OverallShape.of(counts, axis).shape
    events = counts.sum(1) / auto_mixed.binned_design_effect(unit_folds(split, parts), axis)

    def conditional(rows: Integers) -> LabelEstimates:
        mass = fit.matrix.dense(rows)
        mass[~mass.any(1)] = overall  # the paper's thresholds can leave nothing of a label
        return LabelEstimates(mass / mass.sum(1, keepdims=True), events[rows])

    return MixedFit(
        fit.matrix.marginals[0], conditional, fit.rank, fit.blocks, constants=fit.constants
    )


def held_out_loss(fit: MixedFit, split: SplitCounts, axis: Intervals) -> HeldOut | None:
    """The test loss of an estimate that was fitted to the training counts."""
    training, labels = split.matrix(*TRAINING), np.arange(split.shape[0])
    sampled = sp.diags_array(1.0 * (labels % -(-len(labels) // _TESTED_LABELS) == 0))
    validation, test = (
        known((sampled @ split.matrix(part)).sorted_indices(), training, np.ones(axis.size))
        for part in (VALIDATION, TEST)
    )
    shares, overall = training.sum(1) / training.sum(), OverallShape.of(training, axis).shape
    return compare(
        _evaluated_at(fit, validation + test).at,
        histogram(training).matrix.at,
        lambda rows, columns: shares[rows] * overall[columns],
        validation,
        test,
        lambda _, columns: axis.widths[columns],
    )


def _evaluated_at(fit: MixedFit, wanted: sp.csr_array) -> Factored:
    """The estimate at the non-zero cells of `wanted`."""
    values = [np.zeros(0)]
    for rows in auto_mixed.row_chunks(np.flatnonzero(np.diff(wanted.indptr)), wanted.shape[1]):
        chunk = wanted[rows]
        mass = fit.shares[rows, None] * fit.distributions(rows)
        values.append(mass[row_indices(chunk), chunk.indices])
    return Factored.listed(with_values(wanted, np.concatenate(values)))

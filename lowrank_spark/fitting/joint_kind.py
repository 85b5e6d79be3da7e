"""What a joint adds to the pipeline: the listing of its pairs."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.fitting.kind import (
    FitGroup,
    GroupCounts,
    GroupResult,
    Kind,
    LabelCounts,
    group_row_for,
)
from lowrank_spark.maths.arrays import Flags, Floats, Integers, Runner
from lowrank_spark.maths.design_effect import design_effect, unit_folds
from lowrank_spark.maths.forecast.joint_forecast import forecast_or_fit
from lowrank_spark.maths.joint import listing
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import EVERYTHING, SplitCounts
from lowrank_spark.storage import format
from lowrank_spark.storage.group_row import GroupRow

MOST_LISTED = 5_000_000
"""Cells, over all groups, up to which `joint` lists every pair."""


def joint_rows(
    group: int,
    rows: Integers,
    columns: Integers,
    *,
    probability: Floats,
    p_x: Floats,
    p_y: Floats,
    expected: Floats,
    observed: Integers,
    tails: Floats,
) -> pa.Table:
    """Rows of the `joint` table. A probability given a label of probability 0 is null."""
    p_x, p_y = (np.where(marginal > 0, marginal, np.nan) for marginal in (p_x, p_y))
    return format.arrow(
        "joint",
        group_id=group,
        x_index=rows,
        y_index=columns,
        probability=probability,
        p_y_given_x=probability / p_x,
        p_x_given_y=probability / p_y,
        lift=probability / p_x / p_y,
        expected=expected,
        observed=observed,
        tail_probability=tails,
    )


def with_design_effect(row: GroupRow, fitted: SplitCounts, events: int) -> GroupRow:
    """`fitted` are the counts that so many `events` became, which differ by any importance.

    A forecast has none. Its error is mostly change over time, which its events do not measure.
    """
    if row.forecast_trials:
        return row
    effect = design_effect(unit_folds(fitted)) * events / fitted.events
    return replace(row, design_effect=max(effect, 1.0))


def _fitter(labels: LabelCounts, options: Options) -> FitGroup:
    """Decide which groups list every pair: the smallest ones, up to `MOST_LISTED` cells in all.

    So does any group that has fewer cells than its tail curve would have items.
    """
    sizes = labels["x"] * labels["y"]
    order, is_whole = np.argsort(sizes, kind="stable"), np.empty(len(sizes), dtype=bool)
    is_whole[order] = np.cumsum(sizes[order]) <= MOST_LISTED
    return partial(_fit, options, is_whole | (sizes <= listing.CURVE_LENGTH))


def _fit(options: Options, is_whole: Flags, run: Runner, counts: GroupCounts) -> GroupResult:
    fit, tested = forecast_or_fit(counts.split, options, run)
    fit = replace(fit, matrix=counts.effective.matrix(fit.matrix))
    split = counts.observed
    matrix, (p_x, p_y) = fit.matrix, fit.matrix.marginals
    row = group_row_for(counts.group, split.events, matrix.shape, fit, tested)
    row = with_design_effect(row, counts.split, split.events)

    rows: Integers
    columns: Integers
    if is_whole[counts.group]:
        rows, columns = np.indices(matrix.shape, dtype=np.int32).reshape(2, -1)
        probability, low_rank = matrix.dense().ravel(), fit.low_rank.dense().ravel()
        tails = listing.tail_probabilities(probability, probability)
    else:
        rows, columns = listing.wide_cells(matrix, split.matrix(*EVERYTHING), matrix.shape[0])
        probability, low_rank = matrix.at(rows, columns), fit.low_rank.at(rows, columns)
        curve = listing.tail_curve(matrix, options.seed, matrix.shape[0])
        tails = listing.on_curve(curve, probability)
        row = replace(row, complete=False, listed_cells=len(rows), tail_curve=curve.tolist())

    cells = joint_rows(
        counts.group,
        rows,
        columns,
        probability=probability,
        p_x=p_x[rows],
        p_y=p_y[columns],
        expected=split.events * low_rank,
        observed=split.counts_at(rows, columns),
        tails=tails,
    )
    factors = np.vstack([matrix.left, matrix.right])
    return GroupResult(
        replace(row, listed_mass=float(probability.sum())),
        {"joint": cells},
        format.arrow("marginals", probability=np.append(p_x, p_y), factors=factors),
    )


# The factors of five million labels take a few GB.
KIND = Kind(fitter=_fitter, most_labels=5_000_000)

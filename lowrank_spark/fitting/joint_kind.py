"""What a joint adds to the pipeline: the listing of its pairs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from lowrank_spark.fitting.context import (
    FitGroup,
    FitSteps,
    GroupCounts,
    GroupResult,
    LabelCounts,
    group_row_for,
)
from lowrank_spark.maths.arrays import Flags, Floats, Integers, Runner, chunks
from lowrank_spark.maths.effective_events import design_effect, unit_folds
from lowrank_spark.maths.forecast.joint_forecast import forecast_or_fit
from lowrank_spark.maths.joint import listing, small_tables
from lowrank_spark.maths.joint.unseen_pairs import stacks_with_self_pairs, with_self_pairs
from lowrank_spark.maths.method_options import Options
from lowrank_spark.maths.split import EVERYTHING, PARTS, SplitCounts
from lowrank_spark.storage import format
from lowrank_spark.storage.records import GroupRow


def joint_rows(
    group: int | Integers,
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


def _is_whole(labels: LabelCounts, options: Options) -> Flags:
    """Which groups list every pair: the smallest ones, up to a limit on all their cells.

    So does any group that has fewer cells than its tail curve would have items.
    """
    sizes = labels["x"] * labels["y"]
    order, is_whole = np.argsort(sizes, kind="stable"), np.empty(len(sizes), dtype=bool)
    is_whole[order] = np.cumsum(sizes[order]) <= options.limits.listed_cells
    return is_whole | (sizes <= listing.CURVE_LENGTH)


def _fitter(labels: LabelCounts, options: Options) -> FitGroup:
    return partial(_fit, options, _is_whole(labels, options))


def _fit(options: Options, is_whole: Flags, run: Runner, counts: GroupCounts) -> GroupResult:
    fit, tested = forecast_or_fit(counts.split, options, run)
    if options.method == "auto":
        fit = with_self_pairs(fit, counts.split.matrix(*EVERYTHING), counts.twins)
    corrected = counts.effective.matrix
    fit = replace(fit, matrix=corrected(fit.matrix), low_rank=corrected(fit.low_rank))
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
        observed = split.matrix(*EVERYTHING)
        rows, columns = listing.wide_cells(matrix, observed, matrix.shape[0], fit.low_rank)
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


def _fit_together(
    labels: LabelCounts, options: Options, groups: Sequence[GroupCounts]
) -> dict[int, GroupResult]:
    """Fit the small groups of plain events in stacks, each of which has one shape."""
    is_whole, by_shape = _is_whole(labels, options), defaultdict(list)
    for counts in groups:
        if is_whole[counts.group] and small_tables.suits(counts.split, options):
            by_shape[counts.split.shape].append(counts)
    return {
        result.row.group_id: result
        for (height, width), alike in by_shape.items()
        for part in chunks(len(alike), len(PARTS) * height * width)
        for result in _fit_stack(options, alike[part])
    }


def _fit_stack(options: Options, groups: Sequence[GroupCounts]) -> Iterator[GroupResult]:
    """As `_fit` for each of these groups, with the Arrow tables made once for them all."""
    parts = np.stack([counts.split.dense_parts() for counts in groups], axis=1)
    observed = parts.sum(0)
    fits, tested = small_tables.fit(observed, options), small_tables.test(parts, options)
    (size, height, width), events = observed.shape, observed.sum((1, 2))
    is_twin = np.array([counts.twins for counts in groups])[..., None] == np.arange(width)
    mass, scales = stacks_with_self_pairs(np.array([fit.mass for fit in fits]), observed, is_twin)
    p_x, p_y, flat = mass.sum(2), mass.sum(1), mass.reshape(size, -1)
    tables, rows, columns = np.indices(mass.shape, dtype=np.int32).reshape(3, -1)
    cells = joint_rows(
        np.array([counts.group for counts in groups])[tables],
        rows,
        columns,
        probability=flat.ravel(),
        p_x=p_x[tables, rows],
        p_y=p_y[tables, columns],
        expected=events[tables] * np.ravel([fit.left @ fit.right.T for fit in fits]),
        observed=observed.astype(np.int64).ravel(),
        tails=listing.tail_probabilities(flat, flat).ravel(),
    )
    factors = [
        side.ravel()
        for fit, of_rows in zip(fits, scales, strict=True)
        for side in (fit.share * of_rows[:, None] * fit.left, fit.right)
    ]
    lengths = np.repeat([fit.rank for fit in fits], height + width)
    lists = pa.ListArray.from_arrays(np.append(0, np.cumsum(lengths)), np.concatenate(factors))
    labels = pa.table({"probability": np.hstack([p_x, p_y]).ravel(), "factors": lists})
    for n, (counts, fit, held_out) in enumerate(zip(groups, fits, tested, strict=True)):
        row = group_row_for(counts.group, int(events[n]), (height, width), fit, held_out)
        yield GroupResult(
            replace(row, design_effect=1.0),
            {"joint": cells.slice(n * height * width, height * width)},
            labels.slice(n * (height + width), height + width),
        )


# The factors of five million labels take a few GB.
STEPS = FitSteps(fitter=_fitter, fit_together=_fit_together, most_labels=5_000_000)

"""What a joint adds to the pipeline: its limits, and the listing of its pairs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lowrank_spark.errors import InputError
from lowrank_spark.fitting.kind import FitGroup, GroupCounts, GroupResult, Kind, describe
from lowrank_spark.fitting.limits import check_labels
from lowrank_spark.lake.rows import Rows
from lowrank_spark.maths.arrays import Floats, Integers, Runner
from lowrank_spark.maths.forecast.joint import forecast_or_fit
from lowrank_spark.maths.joint import listing
from lowrank_spark.maths.options import Options
from lowrank_spark.maths.split import EVERYTHING
from lowrank_spark.stages.spec import Spec
from lowrank_spark.storage import format
from lowrank_spark.storage.rows import FactorRows, JointRows

MOST_LISTED = 5_000_000
"""Cells, over all groups, up to which `joint` lists every pair."""

MOST_LABELS = 5_000_000
"""Labels of both columns, over all groups: the driver holds their factors."""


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
) -> JointRows:
    """What is conditional on a label without probability is null."""
    p_x, p_y = (np.where(marginal > 0, marginal, np.nan) for marginal in (p_x, p_y))
    return JointRows(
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


def _fits_driver(cells: Rows, size: int, spec: Spec) -> bool:
    check_labels(cells, size, spec, MOST_LABELS)
    if size > spec.driver_cells and (spec.group_by or spec.options.method != "auto"):
        raise InputError(
            f"{size:,} distinct pairs are more than driver_cells ({spec.driver_cells:,}), past "
            "which only method auto without groups works; use that, raise driver_cells, or split "
            "the job with a filter"
        )
    if size > spec.driver_cells and spec.importance is not None:
        raise InputError(
            f"{size:,} distinct pairs are more than driver_cells ({spec.driver_cells:,}), past "
            "which importance does not work; raise driver_cells, or split the job with a filter"
        )
    return size <= spec.driver_cells


def _fitter(groups: Sequence[GroupCounts], options: Options) -> FitGroup:
    """The smallest groups are listed whole, for as long as all their cells fit."""
    sizes = sorted((c.split.shape[0] * c.split.shape[1], c.group) for c in groups)
    so_far = np.cumsum([cells for cells, _ in sizes])
    whole = {group for (_, group), cells in zip(sizes, so_far, strict=True) if cells <= MOST_LISTED}
    return partial(_fit, options, whole)


def _fit(options: Options, whole: set[int], run: Runner, counts: GroupCounts) -> GroupResult:
    fit, tested = forecast_or_fit(counts.split, options, run)
    fit = replace(fit, matrix=counts.weighed.matrix(fit.matrix))
    split = counts.observed
    matrix, (p_x, p_y) = fit.matrix, fit.matrix.marginals
    row = describe(counts.group, split.events, matrix.shape, fit, tested)

    rows: Integers
    columns: Integers
    if counts.group in whole:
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
        {"joint": format.arrow("joint", cells)},
        format.arrow("marginals", FactorRows(probability=np.append(p_x, p_y), factors=factors)),
    )


KIND = Kind(fitter=_fitter, fits_driver=_fits_driver)

"""Tell from their sizes which groups are too large for one process, and refuse what cannot work."""

import numpy as np

from lowrank_spark.errors import InputError
from lowrank_spark.fitting.context import FitContext
from lowrank_spark.maths.arrays import Integers


def large_groups(cells: Integers, context: FitContext) -> dict[int, str]:
    """The groups that must be partitioned, each with the axis to cut.

    `cells` has each group's count.
    """
    spec = context.spec
    is_large = cells > spec.driver_cells
    for axis, labels in context.labels.items():
        can_be_cut = axis == "x" or spec.forecast is None
        is_large |= labels > (spec.driver_labels if can_be_cut else spec.limits.short_axis_labels)
    groups = map(int, np.flatnonzero(is_large))
    if spec.options.method == "auto" and spec.importance is None:
        return {group: _long_axis(group, context) for group in groups}
    for group in groups:
        _check_fits_whole(group, int(cells[group]), context)
    return {}


def _long_axis(group: int, context: FitContext) -> str:
    """The axis to partition. A forecast is of y given x, so it cannot be transposed."""
    spec, labels = (
        context.spec,
        {axis: int(by_group[group]) for axis, by_group in context.labels.items()},
    )
    is_transposed = spec.forecast is None and labels.get("y", 0) > max(
        labels["x"], spec.driver_labels
    )
    if labels.get("x" if is_transposed else "y", 0) > (most := spec.limits.short_axis_labels):
        which = "both columns have" if spec.forecast is None else "the y of a forecast has"
        raise InputError(
            f"{_sizes(group, context)}, so {which} more than {most:,}; use coarser "
            "labels, or filter out the rare ones"
        )
    return "y" if is_transposed else "x"


def _check_fits_whole(group: int, cells: int, context: FitContext) -> None:
    spec, most = context.spec, context.steps.most_labels
    works = "past which only method auto without importance works; use that,"
    if sum(labels[group] for labels in context.labels.values()) > most:
        raise InputError(
            f"{_sizes(group, context)}, more than {most:,} in all, {works} or use coarser labels"
        )
    if cells > spec.driver_cells:
        raise InputError(
            f"{cells:,} non-zero cells are more than driver_cells ({spec.driver_cells:,}), {works} "
            "raise driver_cells, or split the job with a filter"
        )


def _sizes(group: int, context: FitContext) -> str:
    each = (
        f"{context.spec.column(a)!r} has about {by_group[group]:,}"
        for a, by_group in context.labels.items()
    )
    return f"{' and '.join(each)} labels{' in one group' if context.spec.group_by else ''}"

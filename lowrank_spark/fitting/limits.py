"""Tell from their sizes which groups are too large for one process, and refuse what cannot work."""

import numpy as np

from lowrank_spark.errors import InputError
from lowrank_spark.fitting.context import Job
from lowrank_spark.maths.arrays import Integers

MOST_SHORT_LABELS = 5_000_000
"""Of a large joint's shorter axis, whose factors every task needs."""


def large_groups(cells: Integers, job: Job) -> dict[int, str]:
    """Those that are fitted in bands, each with the axis to cut. `cells` are each group's."""
    spec = job.spec
    is_large = cells > spec.driver_cells
    for axis, labels in job.labels.items():
        can_be_cut = axis == "x" or spec.forecast is None
        is_large |= labels > (spec.driver_labels if can_be_cut else MOST_SHORT_LABELS)
    groups = map(int, np.flatnonzero(is_large))
    if spec.options.method == "auto" and spec.importance is None:
        return {group: _long_axis(group, job) for group in groups}
    for group in groups:
        _check_fits_whole(group, int(cells[group]), job)
    return {}


def _long_axis(group: int, job: Job) -> str:
    """A forecast is of y given x, and so cannot be turned."""
    spec, labels = job.spec, {axis: int(own[group]) for axis, own in job.labels.items()}
    is_turned = spec.forecast is None and labels.get("y", 0) > max(labels["x"], spec.driver_labels)
    if labels.get("x" if is_turned else "y", 0) > MOST_SHORT_LABELS:
        which = "both columns have" if spec.forecast is None else "the y of a forecast has"
        raise InputError(
            f"{_sizes(group, job)}, so {which} more than {MOST_SHORT_LABELS:,}; use coarser "
            "labels, or filter out the rare ones"
        )
    return "y" if is_turned else "x"


def _check_fits_whole(group: int, cells: int, job: Job) -> None:
    spec, most = job.spec, job.kind.most_labels
    works = "past which only method auto without importance works; use that,"
    if sum(labels[group] for labels in job.labels.values()) > most:
        raise InputError(
            f"{_sizes(group, job)}, more than {most:,} in all, {works} or use coarser labels"
        )
    if cells > spec.driver_cells:
        raise InputError(
            f"{cells:,} non-zero cells are more than driver_cells ({spec.driver_cells:,}), {works} "
            "raise driver_cells, or split the job with a filter"
        )


def _sizes(group: int, job: Job) -> str:
    each = (f"{job.spec.column(a)!r} has about {own[group]:,}" for a, own in job.labels.items())
    return f"{' and '.join(each)} labels{' in one group' if job.spec.group_by else ''}"

"""The tail probabilities of events that have no cell: with a new label or group, or past the grid.

`maths.forecast.calibration` explains the method.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.maths.arrays import Floats
from lowrank_spark.maths.forecast.calibration import NEW_LABELS_PART, new_share
from lowrank_spark.maths.joint.listing import tail_probabilities
from lowrank_spark.maths.ragged import along_rows, run_starts
from lowrank_spark.storage.records import Run

_MOST_OFF_GRID = 1e-30
"""Far below the tail probability of any cell that has some probability."""

PAST_THE_END = 1 + 1e-9
"""A `distance` above this is past the grid, whatever the rounding."""


def new_group_tail(run: Run) -> float:
    return min(run.groups / run.events / NEW_LABELS_PART, 1.0)


def new_label_tails(groups: pa.Table, singletons: pa.Table) -> pa.Table:
    """Each `group_id` with `new_x_tail` and `new_y_tail`, in the order of `groups`.

    Without backtests, the share of new labels is the Good-Turing estimate: that of labels seen
    once. `singletons` has their number as `events`, by `group_id` and `axis`.
    """
    tails = {"group_id": groups["group_id"]}
    for axis in "xy":
        of_axis = singletons.filter(pc.field("axis") == axis)
        positions = pc.index_in(groups["group_id"], value_set=of_axis["group_id"].combine_chunks())
        seen_once = of_axis["events"].take(positions).fill_null(0).to_numpy()
        share: Floats = new_share(seen_once, groups["events"].to_numpy())
        if "forecast_trials" in groups.column_names:
            tested = pc.struct_field(groups["forecast_trials"], f"new_{axis}").to_numpy()
            share = np.where(np.isnan(tested), share, tested)
        tails[f"new_{axis}_tail"] = np.minimum(share / NEW_LABELS_PART, 1)
    return pa.table(tails)


def label_tails(labels: pa.Table) -> pa.Table:
    """Add `marginal_tail` to whole groups' rows of `marginals` for a label y, and sort them."""
    labels = _in_order(labels)
    starts = run_starts(labels["group_id"].to_numpy())
    probability = labels["probability"].to_numpy()
    tails = along_rows(lambda mass: tail_probabilities(mass, mass, 0), starts, probability)
    return labels.append_column("marginal_tail", pa.array(tails))


def value_tails(bins: pa.Table) -> pa.Table:
    """The two-sided tail probabilities of a number y, from whole groups' rows of `marginals`.

    Each `group_id` gets the `value_edges` of its bins that have events, their `value_tails`, and
    the `tail_beyond` them.
    """

    def two_sided(events: Floats) -> Floats:
        so_far = np.cumsum(events, axis=1)
        total = so_far[:, -1:]
        return np.asarray(np.minimum(2 * np.minimum(so_far, total - so_far + events) / total, 1))

    bins = _in_order(bins.filter(pc.field("events") > 0))
    groups, events = bins["group_id"].to_numpy(), bins["events"].to_numpy().astype(float)
    starts = run_starts(groups)
    greatest = bins["greatest"].to_numpy()[starts[1:] - 1]
    edges = np.insert(bins["least"].to_numpy(), starts[1:], greatest)
    return pa.table(
        {
            "group_id": groups[starts[:-1]],
            "value_edges": pa.ListArray.from_arrays(starts + np.arange(len(starts)), edges),
            "value_tails": pa.ListArray.from_arrays(starts, along_rows(two_sided, starts, events)),
            "tail_beyond": 1 / (np.add.reduceat(events, starts[:-1]) + 1),
        }
    )


def _in_order(marginals: pa.Table) -> pa.Table:
    return marginals.sort_by([("group_id", "ascending"), ("index", "ascending")])


def distance(value: Any, low: Any, high: Any, absolute: Callable[[Any], Any]) -> Any:
    """1 anywhere on the grid, and more past its ends, for NumPy arrays and Spark columns alike."""
    return (absolute(value - low) + absolute(value - high)) / (high - low)


def off_grid_tail(distances: Sequence[Any]) -> Any:
    """From the `distance` on each grid axis."""
    return _MOST_OFF_GRID / sum(distances, 1)

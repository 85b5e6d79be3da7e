"""The tail probabilities given x of new labels, and a forecast's calibration, in NumPy."""

from functools import cached_property

import numpy as np
import pyarrow.compute as pc

from lowrank_spark.maths.arrays import Floats, Integers
from lowrank_spark.maths.forecast.calibration import LEVELS, STEPS_IN_A_DECADE
from lowrank_spark.maths.ragged import ABSENT, SortedRows, interpolated, take_or
from lowrank_spark.precomputed import marginal_tails
from lowrank_spark.serving.run_index import Located, RunIndex, sorted_lists


class AlarmTails:
    def __init__(self, index: RunIndex) -> None:
        self._run, self._tables = index.run, index.tables
        self._label_axes = index.spec.label_axes

    def of(self, at: Located, own_tails: Floats) -> Floats:
        """`own_tails` are the model's own, and NaN where it has none."""
        tails = self._ranked(at, own_tails) if self._run.forecast_groups else own_tails
        is_unanswered = np.isnan(tails)
        if not is_unanswered.any():
            return tails
        if "x" in self._label_axes:
            tails = np.where(is_unanswered, self._of_new_labels(at), tails)
        return np.where(at.group == ABSENT, marginal_tails.new_group_tail(self._run), tails)

    def _ranked(self, at: Located, tails: Floats) -> Floats:
        """The rank of each tail among the held-out events of labels of about this size."""
        sizes, first_classes, ranks = self._backtests
        rows = np.flatnonzero((tails > 0) & (take_or(first_classes, at.group, ABSENT) != ABSENT))
        groups = at.group[rows]
        events = self._label_events[at.x[rows]] if "x" in self._tables else np.zeros(len(rows))
        reached = sizes.last_up_to(groups, events)
        classes = np.where(reached == ABSENT, 0, reached - sizes.starts[groups] + 1)
        steps = np.clip(-STEPS_IN_A_DECADE * np.log10(tails[rows]), 0, len(LEVELS) - 1)
        ranked = tails.copy()
        ranked[rows] = interpolated(ranks, (first_classes[groups] + classes) * len(LEVELS), steps)
        return ranked

    def _of_new_labels(self, at: Located) -> Floats:
        new_x, new_y = (take_or(tails, at.group, np.nan) for tails in self._new_label_tails)
        if "y" in self._label_axes:
            for_y = np.where(at.y == ABSENT, new_y, take_or(self._label_tails, at.y, np.nan))
        else:
            edges, tails, beyond = self._value_tails
            bins = edges.locate(at.group, at.values["y"])
            inside = take_or(
                tails.items, np.where(bins == ABSENT, bins, tails.starts[at.group] + bins), 0
            )
            for_y = np.where(bins == ABSENT, take_or(beyond, at.group, np.nan), inside)
        return np.asarray(np.minimum(np.where(at.x == ABSENT, new_x, 1), for_y))

    @cached_property
    def _backtests(self) -> tuple[SortedRows, Integers, Floats]:
        """Each group's class sizes, the number of its first class among all, and all ranks."""
        backtests = self._tables["groups"]["forecast_trials"]
        sizes, ranks = (pc.struct_field(backtests, name) for name in ("sizes", "ranks"))
        classes = pc.list_value_length(ranks).fill_null(0).to_numpy()
        firsts = np.where(classes > 0, np.cumsum(classes) - classes, ABSENT)
        return sorted_lists(sizes), firsts, pc.list_flatten(ranks, recursive=True).to_numpy()

    @cached_property
    def _label_events(self) -> Integers:
        return np.asarray(self._tables["x"]["events"].to_numpy())

    @cached_property
    def _new_label_tails(self) -> list[Floats]:
        tails = marginal_tails.new_label_tails(self._tables["groups"], self._tables["singletons"])
        return [tails[f"new_{axis}_tail"].to_numpy() for axis in "xy"]

    @cached_property
    def _label_tails(self) -> Floats:
        labels = self._tables["y"].select(["group_id", "index", "probability"])
        return np.asarray(marginal_tails.label_tails(labels)["marginal_tail"].to_numpy())

    @cached_property
    def _value_tails(self) -> tuple[SortedRows, SortedRows, Floats]:
        table = marginal_tails.value_tails(self._tables["y"])
        edges, tails = (sorted_lists(table[name]) for name in ("value_edges", "value_tails"))
        return edges, tails, table["tail_beyond"].to_numpy()

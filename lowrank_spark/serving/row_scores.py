"""The scores and explanations of located events, as `scoring.score_columns` gives them in Spark."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa

from lowrank_spark.kinds import KINDS
from lowrank_spark.maths.arrays import Flags, Floats, Integers
from lowrank_spark.maths.density.rounding import Rounding, rounded
from lowrank_spark.maths.ragged import ABSENT, run_starts, take_or
from lowrank_spark.precomputed.cells_by_row import packed_keys
from lowrank_spark.precomputed.conditional_tails import cells_given_x
from lowrank_spark.precomputed.explanations import USUAL_LEVELS, expectations
from lowrank_spark.precomputed.off_grid import PAST_THE_END, distance, off_grid_tail
from lowrank_spark.serving.alarm_tails import AlarmTails
from lowrank_spark.serving.conversions import from_units
from lowrank_spark.serving.run_index import Located, RunIndex, sorted_lists
from lowrank_spark.serving.wide_joint import WideJoint

_STATUSES = pa.array(["not_loaded", "unknown_group", "null", "unknown_label", "off_grid", "ok"])


class RowScores:
    """What a question needs is worked out when it is first asked. Threads may share it."""

    def __init__(self, index: RunIndex) -> None:
        self.index, self._kind = index, KINDS[index.run.kind]
        self._wide = None if index.run.complete else WideJoint(index)
        self._alarms = AlarmTails(index)

    def scores(self, at: Located, given_x: bool) -> list[pa.Array]:
        """The columns of `precomputed.added_columns.score_names`."""
        axes = {"x": at.x == ABSENT, "y": at.y == ABSENT}
        spec, never = self.index.spec, np.zeros(len(at.x), dtype=bool)
        is_new, is_off_grid = (
            np.logical_or.reduce([never, *(axes[axis] for axis in names)])
            for names in (spec.label_axes, spec.grid_axes)
        )
        faults = np.array([at.is_left_out, at.group == ABSENT, at.is_missing, is_new])
        status = np.concatenate([faults, [is_off_grid, ~never]]).argmax(0)
        is_answered = np.asarray(~faults.any(0))

        value, tail = self._likelihood(at, is_answered, given_x)
        value, tail = (np.where(is_answered, column, np.nan) for column in (value, tail))
        if given_x:
            tail = np.where(at.is_missing | at.is_left_out, np.nan, self._alarms.of(at, tail))
        if spec.grid_axes:
            tail = self._ranked_off_grid(at, tail, is_off_grid & is_answered)
        with np.errstate(divide="ignore"):
            numbers = value, -np.log(value), tail
        return [*(pa.array(column, from_pandas=True) for column in numbers), _STATUSES.take(status)]

    def explanations(self, at: Located) -> list[pa.Array]:
        """The columns of `precomputed.added_columns.explanation_names`."""
        events, *expected = self._expectations
        rows = pa.array(at.row, mask=at.row == ABSENT)
        seen = take_or(events, at.row, 0), take_or(self.index.cells["observed"], at.cell, 0)
        counts = (pa.array(column, pa.int64(), mask=at.is_left_out) for column in seen)
        return [*counts, *(column.take(rows) for column in expected)]

    def distribution_of_y(self, at: Located) -> tuple[int, Floats]:
        """For the one x of a joint: where its group's labels start in the table `y`, and the
        probability of each given x.
        """
        cells, row = self.index.cells, at.row[0]
        listed = slice(cells.starts[row], cells.starts[row + 1])
        group = cells["group_id"][listed.start]
        first, stop = np.searchsorted(self._y_keys, np.array([group, group + 1], np.int64) << 32)
        given_x = np.zeros(stop - first)
        if self._wide and self._p_x[at.x[0]] > 0:
            pairs = np.full(len(given_x), at.x[0]), np.arange(first, stop)
            given_x = self._wide.products(*pairs) / self._p_x[at.x[0]]
        given_x[cells["y_index"][listed]] = cells.p_y_given_x[listed]
        return int(first), given_x

    def quantiles(self, at: Located, level: float) -> pa.Array:
        """Of a number y, for events whose x has a row."""
        return self._as_y(self.index.cells.quantiles(at.row, level), at.group, upwards=level == 0)

    def _as_y(self, values: Floats, groups: Integers, *, upwards: bool = False) -> pa.Array:
        """Round as the data are in the groups at these rising positions, and take y's type."""
        pieces, starts = [], run_starts(groups)
        for start, stop in pairwise(starts):
            pieces.append(
                rounded(values[start:stop], self._roundings[groups[start]], upwards=upwards)
            )
        return from_units(np.concatenate([values[:0], *pieces]), self.index.run.input_types[1])

    @cached_property
    def _roundings(self) -> list[Rounding | None]:
        groups = self.index.tables["groups"]
        if not self.index.run.keeps_values:
            return [None] * len(groups)
        return [fields and Rounding(**fields) for fields in groups["y_rounding"].to_pylist()]

    def _likelihood(self, at: Located, is_answered: Flags, given_x: bool) -> tuple[Floats, Floats]:
        """The probability or density, and its tail before any calibration."""
        if self._wide:
            return self._of_wide_joint(self._wide, at, np.flatnonzero(is_answered), given_x)
        values, tails = self._given_x if given_x else self._unconditional
        value, tail = take_or(values, at.cell, 0.0), take_or(tails, at.cell, 0.0)
        if self._kind.likelihood in self._kind.stored_given_x and not given_x:
            value *= take_or(self._p_x, at.x, 0.0)
        return value, tail

    def _ranked_off_grid(self, at: Located, tail: Floats, is_off_grid: Flags) -> Floats:
        """Replace the tail past the grid. The rows there have no cell, as do new labels."""
        rows = np.flatnonzero((at.cell == ABSENT) & (at.group != ABSENT) & ~np.isnan(tail))
        if len(rows) == 0:
            return tail
        with np.errstate(over="ignore"):
            distances = [
                distance(at.values[axis][rows], low[at.group[rows]], high[at.group[rows]], np.abs)
                for axis, (low, high) in self._grid_ends.items()
            ]
        is_past = is_off_grid[rows] | (np.max(distances, axis=0) > PAST_THE_END)
        tail[rows[is_past]] = off_grid_tail(distances)[is_past]
        return tail

    def _of_wide_joint(
        self, wide: WideJoint, at: Located, answered: Integers, given_x: bool
    ) -> tuple[Floats, Floats]:
        value, tail = (take_or(column, at.cell, 0.0) for column in self._unconditional)
        unlisted = answered[at.cell[answered] == ABSENT]
        value[unlisted] = wide.products(at.x[unlisted], at.y[unlisted])
        if not given_x:
            tail[unlisted] = wide.tails(at.group[unlisted], value[unlisted])
            return value, tail
        p_x = take_or(self._p_x, at.x, 0.0)
        value /= np.where(p_x > 0, p_x, 1)
        has_row = answered[at.row[answered] != ABSENT]
        tail[:] = 0
        tail[has_row] = wide.tails_given_x(at.x[has_row], at.row[has_row], value[has_row])
        return value, tail

    @cached_property
    def _unconditional(self) -> tuple[Floats, Floats]:
        return self.index.cells[self._kind.likelihood], self.index.cells["tail_probability"]

    @cached_property
    def _given_x(self) -> tuple[Floats, Floats]:
        if self._kind.stored_given_x:
            values, tails = (self.index.cells[name] for name in self._kind.stored_given_x)
            return values, tails
        cells = cells_given_x(self.index.cells)
        return cells["given_x"].to_numpy(), cells["tail_given_x"].to_numpy()

    @cached_property
    def _grid_ends(self) -> dict[str, Floats]:
        """For each grid axis, its first and last edge in each group; of shape (2, groups)."""
        groups = self.index.tables["groups"]
        edges = {axis: sorted_lists(groups[f"{axis}_edges"]) for axis in self.index.spec.grid_axes}
        return {a: e.items[[e.starts[:-1], e.stops[:-1] - 1]] for a, e in edges.items()}

    @cached_property
    def _p_x(self) -> Floats:
        return np.asarray(self.index.tables["x"]["probability"].to_numpy())

    @cached_property
    def _y_keys(self) -> Integers:
        return packed_keys(self.index.tables["y"]["group_id"], self.index.tables["y"]["index"])

    @cached_property
    def _expectations(self) -> tuple[Integers, pa.Array, pa.Array]:
        """For each row: its events, and the two columns that say what was expected."""
        table = expectations(self.index.cells)
        events = table["x_events"].to_numpy()
        if self._kind.grid_axes:
            groups = self.index.group_positions(table["group_id"].to_numpy())
            low, high = (self._as_y(table[name].to_numpy(), groups) for name in USUAL_LEVELS)
            return events, low, high
        indices = table["likeliest_index"]
        found = np.searchsorted(self._y_keys, packed_keys(table["group_id"], indices.fill_null(0)))
        labels = self.index.tables["y"]["y"].take(
            pa.array(found, mask=indices.is_null().to_numpy())
        )
        return events, labels.combine_chunks(), table["likeliest_probability"].combine_chunks()
